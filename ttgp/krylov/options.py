"""The options that all the matrix functions share."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, TypeAlias

from ttgp.errors import InputError

Krylov: TypeAlias = Literal["polynomial", "rational"]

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
    solve_tol
        The relative residual of the shifted solves.
    max_rank
        The largest rank that a basis vector may have.
    """

    tol: float = 1e-8
    krylov: Krylov = "polynomial"
    max_steps: int | None = None
    rounding: float | None = None
    solve_tol: float | None = None
    max_rank: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.krylov, "krylov", _DEFAULT_STEPS)
        check_fraction(self.tol, "tol")
        for name in ("rounding", "solve_tol"):
            if getattr(self, name) is not None:
                check_fraction(getattr(self, name), name)
        for name in ("max_steps", "max_rank"):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name)

    @property
    def step_limit(self) -> int:
        return self.max_steps or _DEFAULT_STEPS[self.krylov]


def precision_remedy(eps: float) -> str:
    """Return the sentence to add to a remedy in single precision, or nothing in double."""
    return " Or work in float64." if eps > 1e-10 else ""


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    """Refuse anything but one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_fraction(value: object, name: str) -> None:
    """Refuse anything but a relative tolerance."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} is a relative tolerance and must lie between 0 and 1, not {value!r}.")


def check_count(value: object, name: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
