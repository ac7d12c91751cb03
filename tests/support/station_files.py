"""A small record of stations, and the files that people keep such records in."""

import numpy as np
import pandas as pd
import xarray as xr

NAMES = ["007", "7", "12", "NA", "Zoo"]


def record(days=8):
    """Return days × 5 stations. Two stand at one place, one has a single value, and some cells are missing."""
    lat, lon = np.array([52.51, 52.51, 48.14, 50.94, 53.55]), np.array([13.4, 13.4, 11.58, 6.96, 9.99])
    height = np.array([34.0, 36, 519, 53, 6])
    values = 20 + 5 * np.sin(np.arange(days)[:, None] / 3 + lat / 5) - height / 200
    values = np.round(values + 0.1 * np.random.default_rng(0).normal(size=values.shape), 2)
    values[2, 0] = values[4:6, 2] = values[1:, 4] = np.nan
    places = {"lat": ("station", lat), "lon": ("station", lon), "height": ("station", height)}
    coordinates = {"date": pd.date_range("2020-01-01", periods=days).values.astype("M8[ns]"), "station": NAMES}
    return xr.DataArray(values, coordinates | places, ("date", "station"), name="pm10")


def long_frame(field):
    """Return a row for each value."""
    return field.to_dataframe().dropna().reset_index()[["date", "station", "lat", "lon", "height", "pm10"]]


def station_frame(field):
    """Return a row for each station."""
    return pd.DataFrame({name: field[name].values for name in ("station", "lat", "lon", "height")})


def time_series(field, layout):
    """Return an undecoded Dataset in one of CF's layouts, with a further station that is only reserved."""

    def reserved(values, fill):
        return np.append(values, fill)

    mark = {"_FillValue": -999.0}
    variables = {
        "lat": ("station", reserved(field.lat, -999), {"units": "degrees_north"} | mark),
        "lon": ("station", reserved(field.lon, -999), {"units": "degrees_east"} | mark),
        "height": ("station", reserved(field.height, -999), {"standard_name": "surface_altitude"} | mark),
        "name": ("station", np.char.ljust(reserved(field.station, ""), 5).astype("S"), {"cf_role": "timeseries_id"}),
        "network": ("station", np.arange(6, dtype="int32") * 7),
    }
    days, stations = np.nonzero(field.notnull().values)
    units, packing = {"units": "days since 2020-01-01"}, {"scale_factor": 0.01, "_FillValue": np.int16(-1)}
    packed = np.round(100 * field.fillna(-0.01).values).astype("int16")
    if layout == "orthogonal":
        variables["date"] = ("date", np.arange(len(packed), dtype=float), units)
        variables["pm10"] = (("station", "date"), np.vstack([packed.T, np.full(len(packed), -1, "int16")]), packing)
    elif layout == "incomplete":
        times, values = np.full((6, len(packed)), -999.0), np.full((6, len(packed)), -1, "int16")
        for station in range(5):
            own = days[stations == station]
            times[station, : len(own)], values[station, : len(own)] = own, packed[own, station]
        variables |= {"date": (("station", "obs"), times, units | mark), "pm10": (("station", "obs"), values, packing)}
    else:
        order = np.argsort(stations, kind="stable") if layout == "contiguous" else np.arange(len(days))[::-1]
        days, stations = days[order], stations[order].astype("int32")
        variables |= {"date": ("obs", days.astype(float), units), "pm10": ("obs", packed[days, stations], packing)}
        counts = ("station", np.bincount(stations, minlength=6).astype("int32"), {"sample_dimension": "obs"})
        variables["index"] = counts if layout == "contiguous" else ("obs", stations, {"instance_dimension": "station"})
    return xr.Dataset(variables, attrs={"featureType": "timeSeries"})
