"""Properties of the Gaussian process, on every engine, against a dense computation written out here."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.backend.backend import open_backend
from ttgp.engines import TTEngine
from ttgp.errors import ConvergenceError
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.protocols import HostArray
from ttgp_conformance.harness import by_precision, check, fetch, require, require_close, shapes, using
from ttgp_conformance.matrices import representable

Shape = tuple[int, ...]
Axes = Sequence[HostArray]
Problem = tuple[Any, HostArray, Axes]

grids = shapes((1, 3), (2, 6))
planes = shapes((2, 2), (3, 5))

_PROFILES: list[Callable[[Any], Any]] = [
    lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    lambda r: np.exp(-(r**2) / 2),
]
_NUMPY = open_backend("numpy", "cpu", "float64")


def _problem(backend: Backend, rng: Generator, shape: Shape, terms: int = 2, gaps: bool = False) -> Problem:
    """Return a process with a Matérn term and perhaps a squared-exponential one, data drawn from it, and its axes."""
    axes = [np.sort(rng.uniform(0, 1, size)) for size in shape]
    kernel: Any = Separable([Matern32(rng.uniform(0.3, 1)) for _ in shape], amplitude=1.0)
    if terms == 2:
        kernel = kernel + Separable([SquaredExponential(rng.uniform(0.1, 0.4)) for _ in shape], amplitude=0.5)
    gp = ttgp.GaussianProcess(kernel, noise_std=0.3)
    covariance = _kernel(gp.parameters, axes, axes) + 0.09 * np.eye(math.prod(shape))
    y = representable(backend, np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance)))
    if gaps:
        y[1::5] = np.nan
    return gp, y.reshape(shape), axes


def _kernel(parameters: Mapping[str, float], rows: Axes, columns: Axes) -> Any:
    total: Any = 0.0
    for term, profile in enumerate(_PROFILES[: 1 + ("term1.amplitude" in parameters)]):
        factors = [
            profile(np.abs(left[:, None] - right) / parameters[f"term{term}.axis{axis}.lengthscale"])
            for axis, (left, right) in enumerate(zip(rows, columns, strict=True))
        ]
        total = total + parameters[f"term{term}.amplitude"] ** 2 * reduce(np.kron, factors)
    return total


def _observed(parameters: Mapping[str, float], y: HostArray, axes: Axes) -> tuple[Any, Any]:
    """Return the mask of the observed cells, and their covariance."""
    seen = ~np.isnan(y.ravel())
    return seen, _kernel(parameters, axes, axes)[np.ix_(seen, seen)] + parameters["noise_std"] ** 2 * np.eye(seen.sum())


def _nll(parameters: Mapping[str, float], y: HostArray, axes: Axes) -> float:
    seen, covariance = _observed(parameters, y, axes)
    values = y.ravel()[seen]
    return float(np.linalg.slogdet(2 * np.pi * covariance)[1] + values @ np.linalg.solve(covariance, values)) / 2


def _gradient(parameters: Mapping[str, float], y: HostArray, axes: Axes) -> list[float]:
    def moved(name: str, step: float) -> float:
        return _nll({**parameters, name: parameters[name] * np.exp(step)}, y, axes)

    return [(moved(name, 1e-5) - moved(name, -1e-5)) / 2e-5 for name in parameters]


def _require_exact(backend: Backend, gp: Any, y: HostArray, axes: Axes, engine: str) -> None:
    value, tolerance = gp.evaluate(backend.asarray(y), axes, engine=engine), by_precision(backend, 1e-7, 1e-4)
    require_close(value.nll, _nll(gp.parameters, y, axes), tolerance, f"the {engine} engine's NLL", y.size)
    gradient = [value.gradient[name] for name in gp.parameters]
    require_close(gradient, _gradient(gp.parameters, y, axes), tolerance, f"the {engine} engine's gradient", y.size)


@check(cost=2, shape=grids, gaps=strategies.booleans())
def check_exact_gradients(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """Where an engine is exact, its NLL is the dense one and its gradient matches finite differences."""
    _require_exact(backend, *_problem(backend, rng, shape, gaps=gaps), engine="cholesky")
    _require_exact(backend, *_problem(backend, rng, shape, terms=1), engine="kronecker")


def _require_as_on_numpy(backend: Backend, gp: Any, y: HostArray, axes: Axes, engine: Any) -> ttgp.Likelihood:
    """Return an engine's estimate, having checked its solve and compared it with NumPy's from the same seed."""
    value: ttgp.Likelihood = gp.evaluate(backend.asarray(y), axes, engine=engine, seed=7)
    require(value.converged, "the evaluation did not converge")
    seen, covariance = _observed(gp.parameters, y, axes)
    quadratic = y.ravel()[seen] @ np.linalg.solve(covariance, y.ravel()[seen])
    require_close(value.quadratic, quadratic, 1e-2, "the quadratic form", y.size)
    with using(_NUMPY.with_dtype(backend.dtype_name)):
        reference = gp.evaluate(y, axes, engine=engine, seed=7)
    ours, numpys = ([each.nll, each.stderr, *each.gradient.values()] for each in (value, reference))
    require_close(ours, numpys, by_precision(backend, 1e-5, 1e-3), "the estimate, against NumPy's,", y.size)
    return value


def _require_within_errors(value: ttgp.Likelihood, gp: Any, y: HostArray, axes: Axes) -> None:
    exact = [_nll(gp.parameters, y, axes), *_gradient(gp.parameters, y, axes)]
    estimates = [value.nll, *value.gradient.values()]
    errors = [value.stderr, *value.gradient_stderr.values()]
    for name, estimate, truth, stderr in zip(["the NLL", *gp.parameters], estimates, exact, errors, strict=True):
        # Eight standard errors, since they are themselves estimated from a few probes.
        require_close(estimate, truth, 1.0, f"the estimate for {name}", 8 * stderr + 3e-3 * y.size)


@check(cost=2, shape=grids, gaps=strategies.booleans())
def check_kronecker_engine(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """The NLL and gradient are within their errors of the dense ones, and the same as NumPy's on the same seed."""
    problem = _problem(backend, rng, shape, gaps=gaps)
    _require_within_errors(_require_as_on_numpy(backend, *problem, "kronecker"), *problem)


@check(cost=10, shape=planes)
def check_tt_engine(backend: Backend, rng: Generator, shape: Shape) -> None:
    """The same holds for the tensor-train engine."""
    problem = _problem(backend, rng, shape)
    _require_within_errors(_require_as_on_numpy(backend, *problem, TTEngine(probes=8)), *problem)


@check(cost=100)
def check_other_tt_methods(backend: Backend, rng: Generator) -> None:
    """The published algorithm, and the cell probes for grids beyond memory, give NumPy's result on the same seed."""
    _require_as_on_numpy(backend, *_problem(backend, rng, (2, 3), terms=1), TTEngine.reference(probes=2))
    _require_as_on_numpy(backend, *_problem(backend, rng, (3, 4)), TTEngine(probes=4, probe_kind="cells"))


@check(cost=5, shape=planes, gaps=strategies.booleans())
def check_predictions(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """The posterior mean and spread match the dense ones, and stay on the device."""
    gp, y, axes = _problem(backend, rng, shape, gaps=gaps)
    new = [np.linspace(0, 1, 3 + axis) for axis in range(len(shape))]
    seen, covariance = _observed(gp.parameters, y, axes)
    across = _kernel(gp.parameters, new, axes)[:, seen]
    gain = np.linalg.solve(covariance, across.T).T
    mean, std = gain @ y.ravel()[seen], np.sqrt(np.diag(_kernel(gp.parameters, new, new) - gain @ across.T))
    points = np.stack(np.meshgrid(*new, indexing="ij"), axis=-1).reshape(-1, len(shape))
    for engine in ["cholesky", "kronecker"] + ["tt"] * (not gaps):
        posterior = gp.condition(backend.asarray(y), axes, engine=engine)
        for prediction in (posterior.predict(new), posterior.predict_at(points)):
            require_close(fetch(backend, prediction.mean).ravel(), mean, 1e-3, f"the {engine} engine's mean")
        require_close(fetch(backend, prediction.std), std, 0.05, f"the {engine} engine's spread")


@check(cost=10, shape=planes)
def check_samples_agree_with_numpy(backend: Backend, rng: Generator, shape: Shape) -> None:
    """A seed gives the same posterior samples as on NumPy."""
    gp, y, axes = _problem(backend, rng, shape)
    for engine in ("cholesky", "kronecker"):
        samples = gp.condition(backend.asarray(y), axes, engine=engine).predict().sample(2, seed=1)
        with using(_NUMPY.with_dtype(backend.dtype_name)):
            expected = gp.condition(y, axes, engine=engine).predict().sample(2, seed=1)
        require_close(fetch(backend, samples), expected, by_precision(backend, 1e-3, 1e-2), f"a {engine} sample")


@check(cost=5, noise_std=strategies.sampled_from([1e-4, 1e-6, 1e-10]))
def check_ill_conditioning_is_reported(backend: Backend, rng: Generator, noise_std: float) -> None:
    """With next to no noise, an engine either says that it failed or is right: never silently wrong."""
    axes = [np.linspace(0, 1, 12), np.linspace(0, 1, 10)]
    kernel = Separable([SquaredExponential(0.5), SquaredExponential(0.7)], amplitude=1.0)
    noise_std = max(noise_std, by_precision(backend, 0.0, 1e-5))
    gp = ttgp.GaussianProcess(kernel, noise_std=noise_std)
    y = representable(backend, np.outer(np.sin(axes[0]), np.cos(axes[1])) + noise_std * rng.standard_normal((12, 10)))
    for engine in ("cholesky", "kronecker"):
        try:
            value = gp.evaluate(backend.asarray(y), axes, engine=engine)
        except ConvergenceError as error:
            require(error.remedy, "the failure has no remedy")
            continue
        require(np.isfinite(value.nll), f"the {engine} engine's NLL is {value.nll}")
        if noise_std >= 1e-6:  # below this, float64 cannot serve as the truth
            with using(_NUMPY):
                truth = gp.evaluate(y, axes, engine="kronecker").nll
            require_close(value.nll, truth, 1.0, f"the {engine} engine's NLL", 1 + 4 * value.stderr)
