"""Properties of kernels over a map with a hole in it, against a dense computation written out here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.backend.backend import open_backend
from ttgp.inference.problem import Problem
from ttgp.kernels import Anisotropic, Matern12, Separable
from ttgp.model import checking
from ttgp.protocols import HostArray
from ttgp.whitening.choice import choose_whitener
from ttgp_conformance.harness import by_precision, check, fetch, require, require_close, shapes, using
from ttgp_conformance.matrices import representable

Axes = dict[str, HostArray]

maps = shapes((2, 2), (18, 21))  # large enough that a cell is regressed on only some of the others


def _kernel(parameters: Mapping[str, float], axes: Axes) -> Any:
    dy, dx = (np.subtract.outer(x.ravel(), x.ravel()) for x in np.meshgrid(*axes.values(), indexing="ij"))
    angle = np.radians(parameters["term0.y,x.angle"])
    along, across = dy * np.cos(angle) + dx * np.sin(angle), dx * np.cos(angle) - dy * np.sin(angle)
    distance = np.hypot(along, across / parameters["term0.y,x.ratio"]) / parameters["term0.y,x.lengthscale"]
    return parameters["term0.amplitude"] ** 2 * np.exp(-distance)


def _observed(parameters: Mapping[str, float], y: HostArray, axes: Axes) -> Any:
    seen = ~np.isnan(y.ravel())
    return _kernel(parameters, axes)[np.ix_(seen, seen)] + parameters["noise_std"] ** 2 * np.eye(seen.sum())


def _nll(parameters: Mapping[str, float], y: HostArray, axes: Axes) -> float:
    covariance, values = _observed(parameters, y, axes), y[~np.isnan(y)]
    return float(np.linalg.slogdet(2 * np.pi * covariance)[1] + values @ np.linalg.solve(covariance, values)) / 2


def _problem(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> tuple[Any, HostArray, Axes]:
    """Return a process, a draw from it with a hole, and its axes."""
    axes = {
        name: np.cumsum(np.ones(n) if even else rng.uniform(0.5, 1.5, n)) for name, n in zip("yx", shape, strict=True)
    }
    turned = Anisotropic(Matern12(rng.uniform(3, 10)), ratio=rng.uniform(0.3, 1), angle=rng.uniform(10, 170))
    gp = ttgp.GaussianProcess(Separable({("y", "x"): turned}), noise_std=0.2)
    root = np.linalg.cholesky(_observed(gp.parameters, np.zeros(shape), axes))
    y = representable(backend, root @ rng.standard_normal(len(root))).reshape(shape)
    row, column = rng.integers(12, size=2)
    y[row : row + 6, column : column + 6] = np.nan
    return gp, y, axes


@check(cost=5, shape=maps, even=strategies.booleans())
def check_neighbour_bound(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> None:
    """The neighbours' bound lies above the true log-determinant, and close to it."""
    gp, y, axes = _problem(backend, rng, shape, even)
    problem = Problem(checking.check_data(backend.asarray(y), axes, None, None))
    covariance, count = problem.covariance(gp), problem.data.count
    setup = choose_whitener(problem.observations(), covariance)[0].set_up(covariance, warm=False, tolerance=None)
    bound = setup.system.bound + count * np.log(setup.noise_unit)
    excess = bound - np.linalg.slogdet(_observed(gp.parameters, y, axes))[1]
    require(-1e-8 < excess < 0.01 * count, f"the bound exceeds the log-determinant by {excess:.3g}")


@check(cost=5, shape=maps, even=strategies.booleans())
def check_map_kernels(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> None:
    """The NLL, gradient and mean match the dense ones, and the estimates are NumPy's on the same seed."""
    gp, y, axes = _problem(backend, rng, shape, even)
    posterior = gp.condition(backend.asarray(y), axes, engine="kronecker")
    value, parameters = posterior.likelihood, gp.parameters
    require_close(value.nll, _nll(parameters, y, axes), 1.0, "the NLL", 8 * value.stderr + 0.01)
    for name, start in parameters.items():
        up, down = (_nll(parameters | {name: start * np.exp(step)}, y, axes) for step in (1e-5, -1e-5))
        allowed = 8 * value.gradient_stderr[name] + 0.01
        require_close(value.gradient[name], (up - down) / 2e-5, 1.0, f"the gradient for {name}", allowed)
    seen = ~np.isnan(y.ravel())
    mean = _kernel(parameters, axes)[:, seen] @ np.linalg.solve(_observed(parameters, y, axes), y.ravel()[seen])
    require_close(fetch(backend, posterior.predict().mean).ravel(), mean, 1e-3, "the mean")
    with using(open_backend("numpy", "cpu", backend.dtype_name)):
        reference = gp.evaluate(y, axes, engine="kronecker")
    ours, numpys = ([each.nll, each.stderr, *each.gradient.values()] for each in (value, reference))
    require_close(ours, numpys, by_precision(backend, 1e-5, 1e-3), "the estimate, against NumPy's,", y.size)
