"""Draws from processes on grids too large for dense algebra, and the sample data."""

from pathlib import Path

import numpy as np

from support.dense import axis_matrix


def draw_on_grid(gp, axes, seed=0):
    """Return a noise-free draw and the same with noise, through a square root of each term's factors."""
    rng, shape = np.random.default_rng(seed), [len(axis) for axis in axes]
    field = np.zeros(shape)
    for term in gp.kernel.terms:
        part = term.amplitude * rng.standard_normal(shape)
        for kernel, axis in zip(term.kernels, axes, strict=True):
            x = np.asarray(axis, dtype=float).reshape(len(axis), -1)
            values, vectors = np.linalg.eigh(axis_matrix(kernel, x, x))
            part = np.tensordot(part, (vectors * np.sqrt(values.clip(0))) @ vectors.T, axes=(0, 0))
        field += part
    return field, field + gp.noise_std * rng.standard_normal(shape)


def sample_data(file, variable):
    """Return a variable of the iris-sample-data package."""
    import iris_sample_data
    import xarray as xr

    with xr.open_dataset(Path(iris_sample_data.path) / file, decode_timedelta=False) as dataset:
        return dataset[variable].load().astype(float)
