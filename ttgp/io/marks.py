"""Numbers such as -9999 that mark a gap, though the file does not say so."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.io.text.numbers import parse_numbers

_MARK = re.compile(
    r"-?99+(\.9+)?|-?9\.99+|-?(7777|8888)+|-3276[78]|32767|65535|-?2\.14748e\+09|-?[\d.]+e\+(20|3\d)",
)
_FAR = 3  # A mark of gaps lies beyond the other values by more than this many times their range.


def looks_like_a_mark(value: float) -> bool:
    """Tell whether a number is one of those that commonly mark a gap."""
    return any(_MARK.fullmatch(f"{value:.{digits}g}") for digits in (6, 7, 10))


def masked(variable: xr.Variable, missing: Sequence[str]) -> xr.Variable:
    """Return a variable with gaps at the marks that were typed."""
    for value in parse_numbers(missing, "point"):
        # Single-precision values only come near to what was typed.
        slack = 1e-7 * abs(float(value)) if np.isfinite(value) else 0.0
        kept = (variable < value - slack) | (variable > value + slack) | np.isnan(value)
        variable = variable.copy(data=variable.where(kept).data)
    return variable


def undeclared_marks(variable: xr.Variable) -> list[Any]:
    """Return the values at either end of a variable that look like marks of gaps, and lie far from all the others."""
    ends: list[Any] = []
    while True:
        rest = variable.where(~variable.copy(data=np.isin(variable.data, ends))) if ends else variable
        low, high = xr.Variable.concat([rest.min(), rest.max()], "end").values  # Data on disk is read once for both.
        if np.isnan(low):
            return [end for end in ends if len(ends) == 1 or np.isinf(end)]
        if not (marks := [end for end in dict.fromkeys([low, high]) if np.isinf(end) or looks_like_a_mark(float(end))]):
            return [end for end in ends if _is_far(float(end), float(low), float(high))]
        ends += marks


def _is_far(mark: float, low: float, high: float) -> bool:
    is_beyond = max(low - mark, mark - high) > max(_FAR * (high - low), abs(mark) / 10)
    return is_beyond or max(-low, high) < abs(mark) / 2 or (mark <= -99 and low >= 0)


def tell_of_marks(name: str, variable: xr.Variable, source: Path | str) -> None:
    """Tell of gaps that the file does not declare."""
    for mark in undeclared_marks(variable):
        if np.isinf(mark):
            raise InputError(f"{source}: {name!r} holds {mark}. If that marks a gap, give --missing={mark}.")
        note(f"{name!r} holds {mark:g}, far from its other values. If a gap, give --missing={mark!s}.")
