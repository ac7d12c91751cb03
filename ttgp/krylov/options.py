"""The options that all the matrix functions share."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from ttgp.checks import check_choice, check_count, check_fraction
from ttgp.protocols import Vector

Krylov: TypeAlias = Literal["polynomial", "rational"]

# These limit a run, whose basis costs the square of its steps. Eighty poles span any spectrum.
_DEFAULT_STEPS = {"polynomial": 500, "rational": 80}


@dataclass(frozen=True)
class Options:
    """How a Krylov run proceeds. Whatever is None is chosen from ``tol`` and the spectrum that the run meets.

    Attributes
    ----------
    tol
        The relative error wanted in the result.
    rounding
        The relative error allowed in rounding each basis vector.
    max_rank
        The largest rank that a basis vector may have.
    """

    tol: float = 1e-8
    krylov: Krylov = "polynomial"
    max_steps: int | None = None
    rounding: float | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.krylov, "krylov", _DEFAULT_STEPS)
        check_fraction(self.tol, "tol")
        if self.rounding is not None:
            check_fraction(self.rounding, "rounding")
        for name in ("max_steps", "max_rank"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)

    @property
    def step_limit(self) -> int:
        return self.max_steps or _DEFAULT_STEPS[self.krylov]

    def attainable_tol(self, eps: float) -> float:
        """Return ``tol``, raised to the round-off of a sum over the basis."""
        return max(self.tol, 25 * eps)

    def excess_rank(self, vector: Vector, rounding: float) -> int:
        """Return the rank that a vector needs if that is above ``max_rank``, and else 0."""
        if self.max_rank is None or _rank(vector) <= self.max_rank:
            return 0
        rank = _rank(vector.compressed(rounding))
        return rank if rank > self.max_rank else 0


def _rank(vector: Vector) -> int:
    return max(getattr(vector, "ranks", (1,)))


def precision_remedy(eps: float) -> str:
    """Return the sentence to add to a remedy in single precision, or nothing in double."""
    return " Or work in float64." if eps > 1e-10 else ""
