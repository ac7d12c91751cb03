"""Small cloudy fields under kernels over a map, each with its dense reference."""

from functools import cache

import numpy as np
import xarray as xr

import ttgp
from support.dense import DenseProcess, draw
from ttgp.kernels import Anisotropic, Matern12, Matern32, Matern52, OnSphere, Separable

TURNED = Anisotropic(Matern32(5.0), ratio=0.4, angle=35)


def _curvilinear(rows, columns):
    i, j = np.meshgrid(np.arange(rows) / rows, np.arange(columns) / columns, indexing="ij")
    lat, lon = 60 + 12 * i + 4 * j**2, (170 + 25 * j - 6 * i + 180) % 360 - 180  # across the date line
    return {"y": np.arange(rows), "x": np.arange(columns), "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}


def _case(name, rows, columns):
    rng = np.random.default_rng(3)
    even = {"y": np.arange(rows) * 1.0, "x": np.arange(columns) * 0.7}
    match name:
        case "even":
            return Separable({("y", "x"): TURNED}) + Separable({("x", "y"): Matern12(9.0)}, 0.5), even
        case "uneven":
            return Separable({("y", "x"): TURNED}), {
                k: np.cumsum(rng.uniform(0.5, 1.5, len(x))) for k, x in even.items()
            }
        case "mixed":  # time lies between the map's axes, and one term keeps them apart
            weather = Separable({"t": Matern12(2.0), ("y", "x"): TURNED})
            pattern = Separable({"t": Matern52(20.0), "y": Matern32(4.0), "x": Matern12(6.0)}, 0.7)
            return weather + pattern, {"y": even["y"], "t": np.array([0.0, 1.0, 3.0]), "x": even["x"][: columns // 3]}
        case "globe":  # with both poles
            axes = {"lat": np.linspace(-90, 90, rows), "lon": np.arange(columns) * 360 / columns}
            return Separable({("lat", "lon"): OnSphere(Matern12(5000.0))}), axes
        case "curvilinear":
            return Separable({("lat", "lon"): OnSphere(Matern32(400.0))}), _curvilinear(rows, columns)


CASES = ("even", "uneven", "mixed", "globe", "curvilinear")


@cache
def cloudy(name, rows=20, columns=24):
    """Return a process, a DataArray with a solid hole and scattered gaps, its axes and the dense process."""
    kernel, axes = _case(name, rows, columns)
    gp = ttgp.GaussianProcess(kernel, 0.1, mean="constant")
    y = 5 + draw(gp, axes)
    index = np.indices(y.shape)
    hole = np.hypot(index[0] / y.shape[0] - 0.4, index[-1] / y.shape[-1] - 0.55) < 0.22
    y[hole | (np.random.default_rng(1).random(y.shape) < 0.05)] = np.nan
    field = xr.DataArray(y, axes, [name for name, values in axes.items() if not isinstance(values, tuple)])
    return gp, field, axes, DenseProcess(gp, y, axes)
