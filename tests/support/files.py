"""Small files of each format, written by that format's own library."""

import warnings

import netCDF4
import numpy as np

ROWS, COLUMNS = np.mgrid[:8, :10]
MAP = 20 + np.sin(ROWS / 3) + np.cos(COLUMNS / 4)
UTM = (30.0, 0.0, 500_000.0, 0.0, -30.0, 5_000_000.0)


def geotiff(path, bands, transform=UTM, crs="EPSG:32632", titles=(), scale=None, **profile):
    import rasterio

    bands = np.reshape(bands, (-1, *np.shape(bands)[-2:]))
    profile |= dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile |= {"transform": rasterio.Affine(*transform), "crs": crs} if transform else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(path, "w", driver="GTiff", dtype=bands.dtype, **profile) as file:
            file.write(bands)
            file.descriptions = titles or [None] * len(bands)
            if scale:
                file.scales, file.offsets = ([number] * len(bands) for number in scale)
    return path


def raster(path):
    """Return what rasterio finds: the bands with NaN for no data, the transform, the CRS and the descriptions."""
    import rasterio

    with rasterio.open(path) as file:
        bands = np.where(file.read_masks() == 0, np.nan, file.read())
        return bands, tuple(file.transform)[:6], file.crs, file.descriptions


def oblique():
    """Return an affine whose axes are out of order, flipped and slightly turned."""
    turn = np.array([[np.cos(0.2), -np.sin(0.2), 0], [np.sin(0.2), np.cos(0.2), 0], [0, 0, 1]])
    affine = np.eye(4)
    affine[:3] = np.column_stack([turn @ [[0, -2, 0], [3, 0, 0], [0, 0, 4]], [90, -120, -70]])
    return affine


def nifti(path, values, affine, seconds=2.5):
    import nibabel

    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4], image.header["descrip"] = seconds, b"a scan"
    nibabel.save(image, path)
    return path


def grib(path, maps, edition=2, **keys):
    """Write (step, 8, 10) values from 50°N 10°E, a degree and six hours apart, with NaN as missing."""
    import eccodes

    corners = {"latitudeOfFirst": 50, "latitudeOfLast": 43, "longitudeOfFirst": 10, "longitudeOfLast": 19}
    grid = {f"{corner}GridPointInDegrees": degrees for corner, degrees in corners.items()}
    grid |= {"Ni": 10, "Nj": 8, "iDirectionIncrementInDegrees": 1, "jDirectionIncrementInDegrees": 1}
    with open(path, "ab") as file:
        for step, values in enumerate(maps):
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            settings = {"dataDate": 20200101, "dataTime": 0, "step": 6 * step, "bitsPerValue": 24, "bitmapPresent": 1}
            for key, value in (grid | settings | keys).items():
                eccodes.codes_set(message, key, value)
            flat = np.ravel(values, order="F" if keys.get("jPointsAreConsecutive") else "C")
            eccodes.codes_set_values(message, np.nan_to_num(flat, nan=eccodes.codes_get(message, "missingValue")))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def weather_model(path, values):
    """Write (3, 8, 10) values as WRF does, and return its latitudes and longitudes."""
    places = {"XLAT": 40 + ROWS / 2 + COLUMNS / 10, "XLONG": 5 + COLUMNS / 2 - ROWS / 10}
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.TITLE = "a run"
        for name, size in {"Time": None, "DateStrLen": 19, "south_north": 8, "west_east": 10}.items():
            file.createDimension(name, size)
        times = [list(f"2000-01-24_{hour}:00:00") for hour in (12, 15, 18)]
        file.createVariable("Times", "S1", ("Time", "DateStrLen"))[:] = np.array(times, "S1")
        dims = ("Time", "south_north", "west_east")
        for (name, degrees), units in zip(places.items(), ("degree_north", "degree_east"), strict=True):
            file.createVariable(name, "f4", dims)[:] = np.broadcast_to(degrees, values.shape)
            file[name].setncatts({"units": units, "coordinates": "XLONG XLAT"})
        file.createVariable("XTIME", "f4", ("Time",))[:] = [0, 180, 360]
        file["XTIME"].units = "minutes since 2000-01-24 12:00:00"
        file.createVariable("T2", "f4", dims)[:] = np.ma.masked_invalid(values)
        file["T2"].setncatts({"units": "K", "coordinates": "XLONG XLAT XTIME"})
    return places["XLAT"], places["XLONG"]
