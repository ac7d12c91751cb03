"""Properties of kernels over a map with a hole in it, against a dense computation written out here."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.inference.problem import Problem
from ttgp.kernels import Anisotropic, Matern12, Separable
from ttgp.model import checking
from ttgp.preconditioning.choice import choose_preconditioner
from ttgp.protocols import HostArray
from ttgp_conformance.cases import Case
from ttgp_conformance.harness import check, fetch, require, require_close, shapes

Axes = dict[str, HostArray]

maps = shapes((2, 2), (18, 21))  # These are large enough that a cell's Vecchia neighbours are only some of the others.


def _kernel(parameters: Mapping[str, float], axes: Axes) -> Any:
    dy, dx = (np.subtract.outer(x.ravel(), x.ravel()) for x in np.meshgrid(*axes.values(), indexing="ij"))
    angle = np.radians(parameters["term0.y,x.angle"])
    along, across = dy * np.cos(angle) + dx * np.sin(angle), dx * np.cos(angle) - dy * np.sin(angle)
    distance = np.hypot(along, across / parameters["term0.y,x.ratio"]) / parameters["term0.y,x.lengthscale"]
    return parameters["term0.amplitude"] ** 2 * np.exp(-distance)


def _case(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> Case:
    axes = {
        name: np.cumsum(np.ones(n) if even else rng.uniform(0.5, 1.5, n)) for name, n in zip("yx", shape, strict=True)
    }
    turned = Anisotropic(Matern12(rng.uniform(3, 10)), ratio=rng.uniform(0.3, 1), angle=rng.uniform(10, 170))
    gp = ttgp.GaussianProcess(Separable({("y", "x"): turned}), noise_std=0.2)
    case = Case(backend, rng, gp, axes, partial(_kernel, axes=axes))
    row, column = rng.integers(12, size=2)
    case.y[row : row + 6, column : column + 6] = np.nan
    return case


@check(cost=5, shape=maps, even=strategies.booleans())
def check_neighbour_bound(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> None:
    """The log-determinant of the Vecchia approximation lies above the true one, and close to it."""
    case = _case(backend, rng, shape, even)
    problem = Problem(checking.check_data(backend.asarray(case.y), case.axes, None, None))
    covariance, count = problem.covariance(case.gp), problem.data.count
    setup = choose_preconditioner(problem.observations(), covariance).set_up(covariance, warm=False, tolerance=None)
    bound = setup.system.bound + count * np.log(setup.noise_unit)
    excess = bound - np.linalg.slogdet(case.covariance(case.gp.parameters))[1]
    require(-1e-8 < excess < 0.01 * count, f"the bound exceeds the log-determinant by {excess:.3g}")


@check(cost=5, shape=maps, even=strategies.booleans())
def check_map_kernels(backend: Backend, rng: Generator, shape: tuple[int, ...], even: bool) -> None:
    """The NLL, gradient and mean match the dense ones, and the estimates are NumPy's on the same seed."""
    case = _case(backend, rng, shape, even)
    case.require_within_errors("kronecker", 0.01)
    mean = _kernel(case.gp.parameters, case.axes)[:, case.seen] @ case.solve(case.values)
    require_close(fetch(backend, case.condition("kronecker").predict().mean).ravel(), mean, 1e-3, "the mean")
