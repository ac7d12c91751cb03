"""Small station records, and dense algebra for them that shares no code with the library."""

import numpy as np
import pandas as pd
import xarray as xr


def matern32(distance, lengthscale):
    s = np.sqrt(3) * distance / lengthscale
    return (1 + s) * np.exp(-s)


def apart(x, z):
    x, z = (np.asarray(each, float).reshape(len(each), -1) for each in (x, z))
    return np.linalg.norm(x[:, None] - z, axis=2)


def record(days=40, stations=8, seed=0, *, places=True, hidden=0.2, noise=0.1):
    """Return a noise-free field of weather and height, and the same with noise and gaps."""
    rng = np.random.default_rng(seed)
    x, y, height = rng.random((3, stations)) * [[100], [100], [800]]
    in_time = np.linalg.cholesky(matern32(apart(*[np.arange(days)] * 2), 3.0) + 1e-9 * np.eye(days))
    in_space = np.linalg.cholesky(matern32(apart(*[np.c_[x, y]] * 2), 80.0) + 1e-9 * np.eye(stations))
    values = 10 + in_time @ rng.standard_normal((days, stations)) @ in_space.T - 0.002 * height
    coords = {"time": pd.date_range("2020", periods=days), "station": [f"{k:03}" for k in rng.permutation(stations)]}
    truth = xr.DataArray(values, coords, name="t")
    if places:
        truth = truth.assign_coords(x=("station", x), y=("station", y), height=("station", height))
    return truth, (truth + rng.normal(0, noise, truth.shape)).where(rng.random(truth.shape) >= hidden)


class Dense:
    """Universal kriging from the prior covariance of all the cells, of which those with a finite value are observed."""

    def __init__(self, prior, noise, values, regressors=None):
        values = np.ravel(values)
        seen = np.isfinite(values)
        design = np.zeros((len(values), 0)) if regressors is None else regressors
        covariance = prior[np.ix_(seen, seen)] + np.diag(np.broadcast_to(np.ravel(noise), seen.shape)[seen])
        inverse = np.linalg.inv(covariance)
        self.coefficient_covariance = np.linalg.inv(design[seen].T @ inverse @ design[seen])
        self.coefficients = self.coefficient_covariance @ design[seen].T @ inverse @ values[seen]
        rest, weights = values[seen] - design[seen] @ self.coefficients, prior[:, seen] @ inverse
        self.nll = (seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1] + rest @ inverse @ rest) / 2
        self.mean = design @ self.coefficients + weights @ rest
        left = design - weights @ design[seen]
        explained = np.sum(weights * prior[:, seen], axis=1) - np.sum(left @ self.coefficient_covariance * left, axis=1)
        self.std = np.sqrt(np.diag(prior) - explained)
