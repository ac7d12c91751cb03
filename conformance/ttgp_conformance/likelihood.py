"""Properties of the Gaussian process, on every engine, against a dense computation written out here."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

import ttgp
from ttgp.backend import Backend
from ttgp.engines import TTEngine
from ttgp.errors import ConvergenceError
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.protocols import HostArray
from ttgp_conformance.cases import Case, on_numpy
from ttgp_conformance.harness import by_precision, check, fetch, require, require_close, shapes
from ttgp_conformance.problems import representable

Shape = tuple[int, ...]
Axes = Sequence[HostArray]

grids = shapes((1, 3), (2, 6))
planes = shapes((2, 2), (3, 5))

_PROFILES: list[Callable[[Any], Any]] = [
    lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    lambda r: np.exp(-(r**2) / 2),
]


def _case(backend: Backend, rng: Generator, shape: Shape, terms: int = 2, gaps: bool = False) -> Case:
    """Return a process with a Matérn term and perhaps a squared-exponential one."""
    axes = [np.sort(rng.uniform(0, 1, size)) for size in shape]
    kernel: Any = Separable([Matern32(rng.uniform(0.3, 1)) for _ in shape], amplitude=1.0)
    if terms == 2:
        kernel = kernel + Separable([SquaredExponential(rng.uniform(0.1, 0.4)) for _ in shape], amplitude=0.5)
    case = Case(
        backend, rng, ttgp.GaussianProcess(kernel, noise_std=0.3), axes, partial(_kernel, rows=axes, columns=axes)
    )
    if gaps:
        case.y.flat[1::5] = np.nan
    return case


def _kernel(parameters: Mapping[str, float], rows: Axes, columns: Axes) -> Any:
    total: Any = 0.0
    for term, profile in enumerate(_PROFILES[: 1 + ("term1.amplitude" in parameters)]):
        factors = [
            profile(np.abs(left[:, None] - right) / parameters[f"term{term}.axis{axis}.lengthscale"])
            for axis, (left, right) in enumerate(zip(rows, columns, strict=True))
        ]
        total = total + parameters[f"term{term}.amplitude"] ** 2 * reduce(np.kron, factors)
    return total


@check(cost=2, shape=grids, gaps=strategies.booleans())
def check_exact_gradients(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """Where an engine is exact, its NLL is the dense one and its gradient matches finite differences."""
    _case(backend, rng, shape, gaps=gaps).require_exact("cholesky")
    _case(backend, rng, shape, terms=1).require_exact("kronecker")


@check(cost=2, shape=grids, gaps=strategies.booleans())
def check_kronecker_engine(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """The NLL and gradient are within their errors of the dense ones, and the same as NumPy's on the same seed."""
    _case(backend, rng, shape, gaps=gaps).require_within_errors("kronecker", 3e-3 * np.prod(shape))


@check(cost=10, shape=planes)
def check_tt_engine(backend: Backend, rng: Generator, shape: Shape) -> None:
    """The same holds for the tensor-train engine."""
    _case(backend, rng, shape).require_within_errors(TTEngine(probes=8), 3e-3 * np.prod(shape))


@check(cost=100)
def check_other_tt_methods(backend: Backend, rng: Generator) -> None:
    """The published algorithm, and the log-determinant from sampled cells, give NumPy's result on the same seed."""
    _case(backend, rng, (2, 3), terms=1).require_as_on_numpy(TTEngine.reference(probes=2))
    _case(backend, rng, (3, 4)).require_as_on_numpy(TTEngine(probes=4, probe_kind="cells"))


@check(cost=5, shape=planes, gaps=strategies.booleans())
def check_predictions(backend: Backend, rng: Generator, shape: Shape, gaps: bool) -> None:
    """The posterior mean and standard deviation match the dense ones, and stay on the device."""
    case, new = _case(backend, rng, shape, gaps=gaps), [np.linspace(0, 1, 3 + axis) for axis in range(len(shape))]
    across = _kernel(case.gp.parameters, new, case.axes)[:, case.seen]
    gain = case.solve(across.T).T
    mean, std = gain @ case.values, np.sqrt(np.diag(_kernel(case.gp.parameters, new, new) - gain @ across.T))
    points = np.stack(np.meshgrid(*new, indexing="ij"), axis=-1).reshape(-1, len(shape))
    for engine in ["cholesky", "kronecker"] + ["tt"] * (not gaps):
        posterior = case.condition(engine)
        for prediction in (posterior.predict(new), posterior.predict_at(points)):
            require_close(fetch(backend, prediction.mean).ravel(), mean, 1e-3, f"the {engine} engine's mean")
        require_close(fetch(backend, prediction.std), std, 0.05, f"the {engine} engine's standard deviation")


@check(cost=10, shape=planes)
def check_samples_agree_with_numpy(backend: Backend, rng: Generator, shape: Shape) -> None:
    """A seed gives the same posterior samples as on NumPy."""
    case = _case(backend, rng, shape)
    for engine in ("cholesky", "kronecker"):
        samples = case.condition(engine).predict().sample(2, seed=1)
        with on_numpy(backend.dtype_name):
            expected = case.gp.condition(case.y, case.axes, engine=engine).predict().sample(2, seed=1)
        require_close(fetch(backend, samples), expected, by_precision(backend, 1e-3, 1e-2), f"a {engine} sample")


@check(cost=5, noise_std=strategies.sampled_from([1e-4, 1e-6, 1e-10]))
def check_ill_conditioning_is_reported(backend: Backend, rng: Generator, noise_std: float) -> None:
    """With next to no noise, an engine either reports that it failed or is right."""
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
            with on_numpy("float64"):
                truth = gp.evaluate(y, axes, engine="kronecker").nll
            require_close(value.nll, truth, 1.0, f"the {engine} engine's NLL", 1 + 4 * value.stderr)
