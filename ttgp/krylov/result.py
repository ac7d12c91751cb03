"""What iterative methods return."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Result(Generic[Value]):
    """The answer of an iterative method.

    Attributes
    ----------
    value
        The answer: a number, an array or a tensor train.
    converged : bool
        False only in the partial result that a ConvergenceError carries.
    iterations : int
        The steps or sweeps taken.
    """

    value: Value
    converged: bool
    iterations: int


@dataclass(frozen=True)
class TraceResult(Result[float]):
    """An estimate of a trace; ``iterations`` counts the steps of all probes.

    Attributes
    ----------
    value, converged, iterations
        As in `ttgp.krylov.Result`.
    stderr : float
        The standard error of the value; infinite with one probe.
    samples : tuple of float
        The estimate of each probe.
    """

    stderr: float
    samples: tuple[float, ...]
