"""Small synthetic fields, and posteriors on them of every kind that a model file or a picture must handle."""

import numpy as np
import xarray as xr

import ttgp
from support.stations import record
from ttgp.backend import backend_of
from ttgp.kernels import Coregion, Learned, Matern32, Matern52, Periodic, Separable, SquaredExponential, Stations
from ttgp.tt import TensorTrain


def smooth_field(noise=0.05, calendar="360_day"):
    """Return 8 × 6 × 7 cells with dates, a descending axis and units."""
    time = xr.date_range("2000-01-01", periods=8, freq="MS", calendar=calendar, use_cftime=calendar != "standard")
    lat, lon = np.linspace(50, 25, 6), np.linspace(0, 30, 7)
    values = 280 + np.sin(np.arange(8) / 3)[:, None, None] * np.cos(lat / 9)[:, None] + np.sin(lon / 11)
    values += noise * np.random.default_rng(0).normal(size=values.shape)
    coordinates = {
        "time": time,
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
        "height": ((), 2.0, {"units": "m"}),
    }
    return xr.DataArray(values, coordinates, ("time", "lat", "lon"), name="heat", attrs={"units": "K"})


def with_gaps(field):
    field = field.copy()
    field[:, :2, :2] = field[2] = np.nan
    return field


def _two_terms(**more):
    slow = {"time": Matern32(120.0) * Periodic(2.0, 360.0), "lat": SquaredExponential(12.0), "lon": Matern52(20.0)}
    fast = {"time": Matern32(40.0), "lat": Matern32(8.0), "lon": Matern32(8.0)}
    return Separable(slow | more, 0.8) + Separable(fast | more, 0.1)


def labelled():
    field = with_gaps(smooth_field())
    cell_std = 0.01 + 0.001 * field.lon
    return ttgp.GaussianProcess(_two_terms(), 0.05, "linear").condition(field, cell_std=cell_std, circular={"lon": 360})


def several():
    heat = smooth_field(calendar="standard")[:4]
    dataset = xr.Dataset({"heat": heat, "salt": (3 * (heat - 270)).assign_attrs(units="1e-3")})
    gp = ttgp.GaussianProcess(_two_terms(variable=Coregion(2)), 0.05, "constant", output_scales=[1.0, 3.0])
    return gp.condition(dataset)


def bare():
    random = np.random.default_rng(1)
    kernel = Separable([Matern32(1.0), SquaredExponential(0.5)])
    return ttgp.GaussianProcess(kernel, 0.2).condition(
        random.normal(size=(5, 4)), [[3, 1, 2, 2, 7], random.random((4, 2))]
    )


def line():
    x = np.linspace(0, 6, 30)
    y = np.where(abs(x - 3) < 0.6, np.nan, np.sin(x) + 0.1 * np.random.default_rng(2).normal(size=30))
    return ttgp.GaussianProcess(Separable([Matern52(1.5)]), 0.1).condition(y, [x])


def train():
    x = np.linspace(0, 1, 5)
    y = TensorTrain([np.sin(2 * x + d).reshape(1, -1, 1) for d in range(3)])
    kernel = Separable([Matern32(0.6)] * 3) + Separable([SquaredExponential(0.3)] * 3, 0.3)
    return ttgp.GaussianProcess(kernel, 0.1).condition(y, [x] * 3, engine="tt")


def streamed():
    """Return a model that keeps only a projection of its data, as for data beyond memory."""
    import dask.array

    x = np.linspace(0, 1, 110)
    values = np.sin(3 * x)[:, None, None] * np.cos(2 * x)[:, None] + x
    values += 0.5 * np.random.default_rng(3).normal(size=values.shape)
    kernel = Separable([SquaredExponential(1.0)] * 3) + Separable([SquaredExponential(2.0)] * 3, 0.3)
    field = xr.DataArray(dask.array.from_array(values, chunks=55), dict.fromkeys("abc", x), tuple("abc"))
    return ttgp.GaussianProcess(kernel, 0.5, "constant").condition(field)


def stations():
    """Return a model with all that format 2 added, but for tiles."""
    y = np.exp(record(12, 5)[1] - 10)
    y[6, 2] = 400.0
    near = Stations(Matern32(70.0), 0.1, 0.05, places=("x", "y", "height"))
    own = Learned(
        Stations(nugget=2.0), sites=y.station.values.tolist(), scales=np.linspace(0.5, 1, 5), loadings=np.eye(5, 2)
    )
    kernel = Separable({"time": Matern32(3.0), "station": near}) + Separable(
        {"time": Matern32(9.0), "station": own}, 0.1
    )
    options = {"covariates": ["height"], "transform": "log", "noise_by": ["time", "station"], "outliers": True}
    return ttgp.fit(y, kernel=kernel, noise_std=0.1, fixed="*", **options)


POSTERIORS = {build.__name__: build for build in (labelled, several, bare, line, train, streamed)}


def corner(posterior):
    """Predict at two points: the first and the last cell of the grid."""
    return posterior.predict_at({axis.name: axis.values[[0, -1]] for axis in posterior.axes})


def as_numpy(result):
    """Return a result of any kind as one NumPy array."""
    if isinstance(result, xr.Dataset):
        result = result.to_dataarray().transpose(..., "variable")
    if isinstance(result, xr.DataArray):
        return result.values
    result = result.to_dense() if isinstance(result, TensorTrain) else result
    return np.asarray(backend_of(result).to_numpy(result))
