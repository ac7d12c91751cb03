"""Numbers such as -9999 that mark a gap, though the file does not say so."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.io.text.numbers import parse_numbers

_MARK = re.compile(r"-99+(\.9+)?|999+(\.9+)?|-3276[78]|32767|65535|-?2\.14748e\+09|-?[\d.]+e\+(20|3\d)")


def looks_like_a_mark(value: float) -> bool:
    """Tell whether a number is one of those that commonly mark a gap."""
    return bool(_MARK.fullmatch(f"{value:g}"))


def masked(variable: xr.Variable, missing: Sequence[str]) -> xr.Variable:
    """Return a variable with gaps at the marks that were typed."""
    for value in parse_numbers(missing, "point"):
        # Single-precision values only come near to what was typed.
        slack = 1e-7 * abs(float(value)) if np.isfinite(value) else 0.0
        kept = (variable < value - slack) | (variable > value + slack) | np.isnan(value)
        variable = variable.copy(data=variable.where(kept).data)
    return variable


def tell_of_marks(name: str, values: NDArray[Any], source: Path | str) -> None:
    """Tell of gaps that the file does not declare."""
    for extreme in (np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)):
        if np.isinf(extreme):
            raise InputError(f"{source}: {name!r} holds {extreme}. If that marks a gap, give --missing={extreme}.")
        if looks_like_a_mark(extreme):
            others = np.abs(values[values != extreme], dtype=np.float64)
            if np.fmax.reduce(others, initial=0) < abs(float(extreme)) / 2:
                note(f"{name!r} holds {extreme:g}, far from its other values. If a gap, give --missing={extreme!s}.")
