"""Small cloudy fields, and a way to have them solved in tiles at known parameters."""

import numpy as np
import xarray as xr

import ttgp
from support.dense import draw
from support.gaps import clouds
from ttgp.kernels import Matern12, Matern32, Separable

GP = ttgp.GaussianProcess(Separable([Matern12(1.5), Matern32(1.5)]), 0.3, "constant")
TILE = 130
HELD = {"kernel": GP.kernel, "noise_std": GP.noise_std, "fixed": "*"}
"""With these, `ttgp.fit` arrives at GP."""


def cloudy(rows=3, columns=120):
    """Return a field that is long enough for three tiles or more. Its first axis is too short to be cut."""
    axes = {"time": np.arange(float(rows)), "x": np.arange(float(columns))}
    values = 5 + draw(GP, list(axes.values()))
    return xr.DataArray(np.where(clouds(values.shape, 0.3, 0.7), np.nan, values), axes, name="sst")


def tiled(y, gp=GP, tiles=TILE, **options):
    return gp.condition(y, tiles=tiles, **options)
