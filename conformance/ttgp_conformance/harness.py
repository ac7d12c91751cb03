"""How a check is run, and how it compares results."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Protocol

import numpy as np

from ttgp.backend import Backend, backend_of, config

try:
    import hypothesis
    from hypothesis import strategies
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "The conformance suite needs hypothesis. Install the extra: ttgp[conformance]."
    ) from error

EXAMPLES = 10

seeds = strategies.integers(0, 2**31 - 1)


class Check(Protocol):
    """Raises if a backend is at fault. A property is tried on ``examples`` drawn problems."""

    __name__: str

    def __call__(self, backend: Backend, examples: int = EXAMPLES) -> None: ...


def shapes(orders: tuple[int, int] = (1, 4), sizes: tuple[int, int] = (1, 5)) -> Any:
    """Return a strategy for tensor shapes."""
    return strategies.lists(strategies.integers(*sizes), min_size=orders[0], max_size=orders[1]).map(tuple)


def check(*, cost: int = 1, **drawn: Any) -> Callable[[Callable[..., None]], Check]:
    """Make a check of ``function(backend, rng, **drawn)``; a costly one gets a share of the examples."""

    def decorate(function: Callable[..., None]) -> Check:
        def run(backend: Backend, examples: int = EXAMPLES) -> None:
            # Hypothesis always starts with the simplest problem, so at least one more must follow it.
            @hypothesis.seed(0)
            @hypothesis.settings(
                max_examples=1 + max(examples // cost, 1 if drawn else 0),
                database=None,
                deadline=None,
                phases=[hypothesis.Phase.generate],
                report_multiple_bugs=False,
                suppress_health_check=list(hypothesis.HealthCheck),
            )
            @hypothesis.given(strategies.fixed_dictionaries({"seed": seeds, **drawn}))
            def holds(case: dict[str, Any]) -> None:
                function(backend, np.random.default_rng(case["seed"]), **{name: case[name] for name in drawn})

            with using(backend):
                holds()

        run.__name__, run.__doc__ = function.__name__, function.__doc__
        return run

    return decorate


def using(backend: Backend) -> AbstractContextManager[None]:
    """Return the config block that selects a backend."""
    return config(backend=backend.name, device=backend.device_name, dtype=backend.dtype_name)


def by_precision(backend: Backend, double: float, single: float) -> float:
    """Return the tolerance that suits the backend's precision."""
    return double if backend.dtype_name == "float64" else single


def require(condition: Any, message: str) -> None:
    """Fail unless a condition holds; unlike ``assert``, also under ``python -O``."""
    if not condition:
        raise AssertionError(message)


def fetch(backend: Backend, array: Any, what: str = "the result") -> Any:
    """Return a result on the host in float64, having checked its library, device and dtype."""
    found = backend_of(array)
    require(found == backend and array.dtype == backend.dtype, f"{what} is {found} ({array.dtype}), not {backend}")
    return backend.to_numpy(array).astype(np.float64)


def require_close(actual: Any, expected: Any, tolerance: float, what: str, scale: float | None = None) -> None:
    """Fail unless the error's norm is within the tolerance, relative to ``scale`` or else to the expected norm."""
    require(np.shape(actual) == np.shape(expected), f"{what} has shape {np.shape(actual)}, not {np.shape(expected)}")
    error = np.linalg.norm(np.subtract(actual, expected))
    allowed = tolerance * (np.linalg.norm(expected) if scale is None else scale)
    require(error <= allowed, f"{what} is off by {error:.3g}, where {allowed:.3g} is allowed")


@contextmanager
def must_raise(kind: type[Exception], what: str) -> Iterator[None]:
    """Fail unless the block raises an error of this kind."""
    try:
        yield
    except kind:
        return
    raise AssertionError(f"{what} did not raise {kind.__name__}")
