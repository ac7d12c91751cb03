"""Powers of two kept apart from the cores, so that long products neither overflow nor underflow."""

import math
from collections.abc import Sequence

from ttgp.backend import Backend
from ttgp.protocols import Array

ZERO_EXPONENT = -(2**40)
"""Stands for the exponent of zero: below every real one, and safe to add up in 64 bits."""
_CACHED = 2**15  # entries, beyond which a temporary copy costs more than a second pass


def exponent_range(backend: Backend) -> int:
    """Return the largest binary exponent of the backend's floats."""
    return 1024 if backend.itemsize == 8 else 128


def comfortable(exponent: int, backend: Backend) -> bool:
    """Return whether a few numbers of this binary exponent can be multiplied and squared safely."""
    return abs(exponent) <= exponent_range(backend) // 10


def largest_entry(array: Array, backend: Backend) -> float:
    """Return the largest magnitude, or NaN if there is one."""
    xp = backend.xp
    if math.prod(array.shape) > _CACHED:
        return float(xp.maximum(xp.max(array), -xp.min(array)))
    return float(xp.max(abs(array)))


def shifted(array: Array, exponent: int) -> Array:
    """Return ``array * 2**exponent``, exactly, in steps that float32 can hold."""
    exponent = max(-2200, min(2200, exponent))
    while exponent:
        step = max(-120, min(120, exponent))
        array, exponent = array * 2.0**step, exponent - step
    return array


def normalised(array: Array, backend: Backend) -> tuple[Array, int]:
    """Split an array into one of moderate size and a binary exponent."""
    exponent = math.frexp(largest_entry(array, backend))[1]
    return (array, 0) if abs(exponent) < 4 else (shifted(array, -exponent), exponent)


def to_float(mantissa: float, exponent: int) -> float:
    """Return ``mantissa * 2**exponent``, infinite if it is beyond float64."""
    try:
        return math.ldexp(mantissa, max(-4000, min(4000, exponent)))
    except OverflowError:
        return math.copysign(math.inf, mantissa)


def rescaled(cores: Sequence[Array], exponent: int, backend: Backend, at: int = 0) -> list[Array]:
    """Multiply a train by ``2**exponent``: at one core if that is safe, or else evenly over all."""
    cores = list(cores)
    if comfortable(exponent, backend) or exponent < ZERO_EXPONENT // 2:
        cores[at] = shifted(cores[at], exponent)
        return cores
    return spread(cores, exponent)


def spread(cores: Sequence[Array], exponent: int) -> list[Array]:
    """Multiply a train by ``2**exponent``, evenly along it."""
    order = len(cores)
    return [shifted(core, exponent * (k + 1) // order - exponent * k // order) for k, core in enumerate(cores)]
