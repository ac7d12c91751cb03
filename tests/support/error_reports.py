"""Random problems with known answers, on which the error reports of cross and of the sign probes are tried."""

from functools import reduce

import numpy as np

import ttgp
from support.large_grids import Grid
from support.trains import covariance_terms, dense, relative_error
from ttgp.engines import TTEngine
from ttgp.kernels import Matern32, SquaredExponential
from ttgp.krylov import estimate_trace
from ttgp.tt import TTOperator, cross


def random_function(rng, shape):
    """Return the name of a kind of function of indices, and one of that kind: smooth, kinked, broken or peaked."""
    order, top = len(shape), np.subtract(shape, 1)
    steps, slopes, centres = rng.integers(1, 3, order), rng.uniform(0.3, 2, order), rng.random((2, order))
    level, width = rng.uniform(0.5, 0.85), rng.uniform(0.05, 0.3)

    def squares(i, centre):
        return np.sum((i / top - centre) ** 2, axis=1)

    kinds = {
        "reciprocal": lambda i: 1 / (width + i / top @ slopes),
        "wave": lambda i: np.sin(3 * i / top @ slopes) * np.exp(-squares(i, centres[0])),
        "hinge": lambda i: np.maximum(i @ steps - np.round(level * top @ steps), 0),
        "step": lambda i: 1.0 + (i @ steps > level * top @ steps),
        "fold": lambda i: np.abs(i @ steps - np.round(level * top @ steps)),
        "maximum": lambda i: np.max(i / top, axis=1),
        "peaks": lambda i: sum(np.exp(-squares(i, centre) / width**2) for centre in centres),
        "cusp": lambda i: np.exp(-np.sqrt(squares(i, centres[0])) / width),
        "ball": lambda i: np.maximum((2 * width) ** 2 * order / 3 - squares(i, centres[0]), 0) ** 2,
        "corner": lambda i: 1 + np.maximum(np.min(i / top, axis=1) - level + 0.1, 0),
    }
    name = rng.choice(list(kinds))
    return name, kinds[name]


def random_cross(seed):
    """Return the kind of function, the tolerance, the reported error (None after an error) and the true one."""
    rng = np.random.default_rng(seed)
    order = rng.integers(3, 7)
    shape = tuple(np.round(10 ** (rng.uniform(4.2, 5) / order) * rng.uniform(0.85, 1.15, order)).astype(int).tolist())
    name, function = random_function(rng, shape)
    tol = 10 ** -rng.uniform(2, 5 if name in ("cusp", "ball") else 9)
    try:
        result = cross(function, shape, tol, seed=seed)
    except ttgp.ConvergenceError:
        return name, tol, None, None
    exact = function(np.indices(shape).reshape(order, -1).T)
    return name, tol, result.error, relative_error(dense(result.value).ravel(), exact) if exact.any() else 0.0


def random_estimate(seed):
    """Return the error of a log-determinant from probes of signs, and its reported standard error."""
    rng = np.random.default_rng(seed)
    order, probes = rng.integers(2, 7), int(rng.choice([2, 4, 8, 10]))
    points, noise_std = round(500 ** (1 / order)), 10 ** rng.uniform(-1.5, 0)
    lengthscales = np.exp(rng.uniform(-2, 1, (2, order)))
    if seed % 4 == 0:
        terms = covariance_terms(lengthscales, points, (1, 0.5), noise_std)
        exact = np.linalg.slogdet(sum(reduce(np.kron, term) for term in terms))[1]
        result = estimate_trace("log", TTOperator.from_kronecker(terms), probes, seed, tol=1e-4, krylov="rational")
        return result.value - exact, result.stderr
    grid = Grid(lengthscales, 0, points, noise_std=noise_std, family=rng.choice([SquaredExponential, Matern32]))
    kind = rng.choice(["rank-one", "rank-one", "train", "full"])
    options = {} if seed % 4 == 1 else {"whitening": False, "krylov": "rational"}
    engine = TTEngine(probes=probes, probe_kind=kind, krylov_tol=1e-4, **options)
    value = grid.gp.evaluate(0 * grid.y, grid.axes, engine=engine, seed=seed)
    return grid.informative(value) - grid.exact()[0], 2 * value.stderr
