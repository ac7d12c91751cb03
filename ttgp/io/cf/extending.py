"""What a stored variable holds at the steps that `fill` adds to an axis."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.io.text.dates import respelled
from ttgp.model.axes import Indices
from ttgp.model.conventions.dates import are_dates, days_since


def as_numbers(values: NDArray[Any], origin: Any) -> NDArray[np.float64]:
    """Return coordinates as numbers that are proportional to their distances from one of them."""
    if are_dates(values):
        return days_since(values.ravel(), origin).reshape(values.shape)
    if values.dtype.kind == "m":
        return np.asarray((values - origin) / np.timedelta64(1, "D"))
    return values.astype(np.float64) - float(origin)


def interpolated(stored: NDArray[Any], known: NDArray[Any], wanted: NDArray[Any]) -> NDArray[Any]:
    """Return what stands for the ``wanted`` coordinates, where ``stored[i]`` stands for ``known[i]``.

    Units, epochs and packing are all linear, so none of them needs to be understood.
    """
    ours, theirs = as_numbers(known, known[0]), as_numbers(wanted, known[0])
    ours, order = np.unique(ours, return_index=True)
    after = np.clip(np.searchsorted(ours, theirs), 1, len(ours) - 1)
    shares = ((theirs - ours[after - 1]) / (ours[after] - ours[after - 1])).reshape(-1, *[1] * (stored.ndim - 1))
    # Only the differences pass through floating point, which cannot hold nanoseconds since 1970.
    low, high = (stored[order[i]].astype("f8" if stored.dtype.kind == "f" else "i8") for i in (after - 1, after))
    offsets = shares * (high - low)
    return np.asarray(low + (offsets if stored.dtype.kind == "f" else np.round(offsets).astype("i8")), stored.dtype)


def is_linear(stored: NDArray[Any], known: NDArray[Any]) -> bool:
    """Tell whether stored numbers are a linear function of the coordinates, along their first axis."""
    if stored.dtype.kind not in "fiu":
        return False
    ends = [int(np.argmin(known)), int(np.argmax(known))]
    line, values = interpolated(stored[ends], known[ends], known).astype(np.float64), stored.astype(np.float64)
    rounding = 4 * np.finfo(stored.dtype).eps * np.abs(values) if stored.dtype.kind == "f" else 0
    return bool((np.abs(line - values) <= 1e-9 * np.ptp(values, axis=0) + rounding).all())


def spelled_like(stored: NDArray[Any], wanted: NDArray[Any]) -> NDArray[Any]:
    """Return the ``wanted`` dates in the spelling of stored ones, which are text or digits such as 20200131."""
    dates = list(pd.DatetimeIndex(wanted)) if wanted.dtype.kind == "M" else list(wanted)
    if stored.dtype.kind not in "fiu":
        example = stored[0].decode(errors="replace") if isinstance(stored[0], bytes) else str(stored[0])
        texts = np.array([respelled(example, date) for date in dates], dtype=str)
        return np.char.encode(texts) if stored.dtype.kind == "S" else texts
    digits = len(str(int(stored.max())))
    numbers = np.array([int(date.strftime("%Y%m%d%H%M%S")[:digits]) for date in dates])
    if digits == len("yyyymmdd") and stored.dtype.kind == "f":
        return np.asarray(numbers + [(3600 * d.hour + 60 * d.minute + d.second) / 86_400 for d in dates], stored.dtype)
    return numbers.astype(stored.dtype)


def extended(stored: NDArray[Any], index: Indices, new: Any) -> NDArray[Any]:
    """Return stored values at their positions along a longer first axis, with ``new`` where the index is -1."""
    values = stored[np.maximum(index, 0)]
    if stored.dtype.kind in "SU":
        values = values.astype(np.promote_types(stored.dtype, np.asarray(new).dtype))
    values[index < 0] = new
    return values


def extended_axis(stored: NDArray[Any], index: Indices, whole: NDArray[Any], *, is_spelled: bool) -> NDArray[Any]:
    """Return an axis as it is stored, with the steps of ``whole`` that it lacks."""
    own = index >= 0
    if is_spelled:
        return extended(stored, index, spelled_like(stored, whole[~own]))
    if stored.dtype.kind in "Mm":
        return extended(stored, index, whole[~own])
    return extended(stored, index, interpolated(stored[index[own]], whole[own], whole[~own]))
