"""The method for a large field with gaps, against a dense computation written out here."""

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.engines import KroneckerEngine
from ttgp.kernels import Matern12, Separable
from ttgp.protocols import HostArray
from ttgp_conformance.harness import check, fetch, require
from ttgp_conformance.problems import representable

# The grid is large enough for that method, and so little of it is observed that dense algebra is quick.
_SHAPE, _OBSERVED, _WANTED = (6, 46, 46), 500, 300


def _prior(first: HostArray, second: HostArray, lengths: tuple[float, float], over_map: bool) -> HostArray:
    time, *lags = np.abs(first[:, :, None] - second[:, None, :])
    distance = np.hypot(*lags) if over_map else lags[0] + lags[1]
    return np.asarray(np.exp(-time / lengths[0] - distance / lengths[1]))


@check(cost=20, over_map=strategies.booleans())
def check_kriged_residual(backend: Backend, rng: Generator, over_map: bool) -> None:
    """A solve that stops early gives nearly the exact mean, and a few draws nearly the exact standard deviation."""
    lengths, noise = (rng.uniform(2, 6), rng.uniform(8, 20)), 0.2
    across = Matern12(lengths[1])
    kernels = {("y", "x"): across} if over_map else {"y": across, "x": across}
    gp = ttgp.GaussianProcess(Separable({"t": Matern12(lengths[0]), **kernels}), noise)
    seen, wanted = np.split(rng.choice(np.prod(_SHAPE), _OBSERVED + _WANTED, replace=False), [_OBSERVED])
    here, there = (np.array(np.unravel_index(cells, _SHAPE), dtype=float) for cells in (seen, wanted))
    covariance = _prior(here, here, lengths, over_map) + noise**2 * np.eye(_OBSERVED)
    y, where = np.full(_SHAPE, np.nan), np.zeros(_SHAPE, dtype=bool)
    values = representable(backend, np.linalg.cholesky(covariance) @ rng.standard_normal(_OBSERVED))
    y.flat[seen], where.flat[wanted] = values, True
    cross = _prior(there, here, lengths, over_map)
    weights = np.linalg.solve(covariance, cross.T).T
    mean, std = weights @ values, np.sqrt(1 - np.vecdot(weights, cross))

    axes = {name: np.arange(float(size)) for name, size in zip("tyx", _SHAPE, strict=True)}
    engine = KroneckerEngine(max_steps=6)
    prediction = gp.condition(backend.asarray(y), axes, engine=engine).predict(where=where)
    missed = np.abs(fetch(backend, prediction.mean).take(wanted) - mean) / std
    require(missed.max() < 0.05, f"the mean errs by {missed.max():.3g} standard deviations")
    missed = np.abs(fetch(backend, prediction.std).take(wanted) / std - 1)
    require(missed.max() < 0.03, f"the standard deviation errs by {missed.max():.1%}")
