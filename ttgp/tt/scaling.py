"""Powers of two kept apart from the cores, so that long products neither overflow nor underflow."""

import math
from collections.abc import Sequence

from ttgp.backend import Backend
from ttgp.protocols import Array

# This stands for the exponent of zero. It is below every real one, and safe to add up in 64 bits.
ZERO_EXPONENT = -(2**40)
_FULL_RANGE = 2200  # This many binary orders take any float64 to zero or infinity.
_STEP = 120  # One float32 factor can hold this many binary orders.
_NEAR_ONE = 4  # An array within this many binary orders of one is not worth a pass to scale it.


def exponent_range(backend: Backend) -> int:
    """Return the largest binary exponent of the backend's floats."""
    return 1024 if backend.itemsize == 8 else 128


def is_moderate(exponent: int, backend: Backend) -> bool:
    """Return whether a few numbers of this binary exponent can be multiplied and squared safely."""
    return abs(exponent) <= exponent_range(backend) // 10


def largest_entry(array: Array, backend: Backend) -> float:
    """Return the largest magnitude, or NaN if there is one."""
    return float(backend.xp.max(abs(array)))


def ldexp(array: Array, exponent: int) -> Array:
    """Return ``array * 2**exponent``, exactly."""
    exponent = max(-_FULL_RANGE, min(_FULL_RANGE, exponent))
    while exponent:
        step = max(-_STEP, min(_STEP, exponent))
        array, exponent = array * 2.0**step, exponent - step
    return array


def normalised(array: Array, backend: Backend) -> tuple[Array, int]:
    """Split an array into one of moderate size and a binary exponent."""
    exponent = math.frexp(largest_entry(array, backend))[1]
    return (array, 0) if abs(exponent) < _NEAR_ONE else (ldexp(array, -exponent), exponent)


def to_float(mantissa: float, exponent: int) -> float:
    """Return ``mantissa * 2**exponent``, infinite if it is beyond float64."""
    try:
        return math.ldexp(mantissa, exponent)
    except OverflowError:
        return math.copysign(math.inf, mantissa)


def rescaled(cores: Sequence[Array], exponent: int, backend: Backend, at: int = 0) -> list[Array]:
    """Multiply a train by ``2**exponent``: at one core if that is safe, or else evenly over all."""
    cores = list(cores)
    if is_moderate(exponent, backend) or exponent < ZERO_EXPONENT // 2:
        cores[at] = ldexp(cores[at], exponent)
        return cores
    return distributed(cores, exponent)


def distributed(cores: Sequence[Array], exponent: int) -> list[Array]:
    """Multiply a train by ``2**exponent``, evenly along it."""
    order = len(cores)
    return [ldexp(core, exponent * (k + 1) // order - exponent * k // order) for k, core in enumerate(cores)]
