"""From stored numbers to values, and back: signs, missing cells and packing.

xarray does part of this, but knows neither valid ranges nor default fill values, and both apply before unpacking.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note

DEFAULT_FILL = "default_fill"
"""The key of a variable's encoding that holds what its format leaves in cells that were never written."""

_FLOAT_FILL = 9.969209968386869e36  # This is NetCDF's default fill value, which outlives conversion to other formats.
# A value that would read back as missing is moved by fewer than this many steps, to one that does not.
_MOST_MARKS = 64

RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset")
STORAGE = ("_FillValue", "missing_value", "_Unsigned", *PACKING)
"""The attributes that say how values are stored, and are not true of them once they are unpacked."""


def unpacked(name: str, variable: xr.Variable, *, ranges: bool = True) -> xr.Variable:
    """Return a stored variable's values, with NaN at its missing cells. Dask arrays stay lazy.

    Without ``ranges`` the valid range is not applied: that of a longitude is often one of the other convention.
    """
    if variable.dtype.kind not in "fiu":
        return variable
    attrs, stored = variable.attrs, variable.dtype.newbyteorder("=")
    raw = variable.data.astype(meant_type(stored, attrs), copy=False)
    scale, offset = (_number(name, attrs, key) for key in PACKING)
    values = raw
    packing = (1 if scale is None else scale, 0 if offset is None else offset)
    if scale is not None or offset is not None:
        values = raw.astype(_unpacked_type(raw.dtype, scale, offset))
        values *= packing[0]
        values += packing[1]
    missing = np.zeros_like(raw, dtype=bool)
    for mark in _marks(variable, stored):
        if raw.dtype.kind == "f" or _fits(mark, stored, raw.dtype):
            missing |= raw == _as_stored(mark, raw.dtype)
        elif values is not raw:  # It is given unpacked.
            missing |= abs(values - mark) <= abs(packing[0]) / 2
    if ranges and any(key in attrs for key in RANGES):
        invalid = _outside_range(raw, values, _limits(attrs), stored, packing) & ~missing
        if variable.chunks is None and np.count_nonzero(invalid) > np.count_nonzero(~missing) / 2:
            note(f"Most values of {name!r} lie outside its valid range, and were read as missing.")
        missing |= invalid
    if variable.chunks is not None or missing.any():
        values = np.where(missing, np.nan, values.astype(np.promote_types(values.dtype, "float32"), copy=False))
    kept = {key: value for key, value in attrs.items() if key not in (*STORAGE, *RANGES)}
    return xr.Variable(variable.dims, values, kept)


def packed(name: str, values: NDArray[Any], like: xr.Variable, avoided: NDArray[Any]) -> tuple[NDArray[Any], int]:
    """Return the numbers that a stored variable would hold for some values, and how many of those do not fit it.

    Each is the nearest that `unpacked` reads as a value, and not as a gap or as one of the ``avoided`` values.
    """
    stored = like.dtype.newbyteorder("=")
    meant, given = meant_type(stored, like.attrs), [_number(name, like.attrs, key) for key in PACKING]
    scale, offset = (usual if x is None else float(x) for x, usual in zip(given, (1.0, 0.0), strict=True))
    exact = (values.astype(np.float64) - offset) / scale
    low, high = _storable(like.attrs, stored, meant, None if given == [None, None] else (scale, offset))
    is_whole = meant.kind != "f"
    nearest = np.clip(np.round(exact) if is_whole else exact, low, high)
    # Readers compare floats with a mark to within single precision.
    step = 1.0 if is_whole else np.maximum(np.abs(nearest), 1e-20) * max(1e-6, 2 * float(np.finfo(meant).eps))
    step = np.where(exact < nearest, -step, step)
    numbers, is_open = np.empty(len(exact), stored), np.ones(len(exact), dtype=bool)
    for trial in range(1, 2 * _MOST_MARKS):
        tried = np.clip(nearest[is_open] + (-1) ** trial * (trial // 2) * step[is_open], low, high)
        numbers[is_open] = tried.astype(meant).astype(stored)
        back = unpacked(name, xr.Variable("cell", numbers[is_open], like.attrs, like.encoding), ranges=False).values
        is_open[is_open] = np.isnan(back) | np.isclose(back[:, None], avoided, rtol=2e-7, atol=0).any(axis=1)
        if not is_open.any():
            misses = np.abs(numbers.astype(meant) - exact) > 0.5 + 1e-6 if is_whole else exact != nearest
            return numbers, int(np.count_nonzero(misses))
    raise InputError(f"The type of {name!r} has no number near {values[is_open][0]:g} that does not mark a gap.")


def _storable(
    attrs: Mapping[Any, Any], stored: np.dtype[Any], meant: np.dtype[Any], packing: tuple[float, float] | None
) -> tuple[float, float]:
    """Return the least and the greatest number of a type that lie in the valid range, before unpacking."""
    limits = _limits(attrs)
    if packing is not None and _are_unpacked(limits, meant, *packing):
        ends = [(end - packing[1]) / packing[0] for end in _ordered(limits)]
    else:
        ends = _ordered(_wrapped(limits, stored, meant))
    low, high = sorted(map(float, ends))
    if meant.kind == "f":
        return max(low, float(np.finfo(meant).min)), min(high, float(np.finfo(meant).max))
    greatest = np.floor(np.nextafter(float(np.iinfo(meant).max + 1), 0))  # A double rounds that of 64 bits up.
    return max(np.ceil(low - 1e-3), float(np.iinfo(meant).min)), min(np.floor(high + 1e-3), greatest)


def default_fill(dtype: np.dtype[Any]) -> Any:
    """Return what NetCDF leaves in cells that were never written, or None. Bytes have too few values to spare one."""
    import netCDF4

    return netCDF4.default_fillvals[dtype.str[1:]] if dtype.kind in "iuf" and dtype.itemsize > 1 else None


def declared_mark(attrs: Mapping[Any, Any], dtype: np.dtype[Any]) -> Any:
    """Return the first number that some attributes name as a gap and a type can hold, or None."""
    marks = [*_numbers(attrs.get("_FillValue")), *_numbers(attrs.get("missing_value"))]
    stored = dtype.newbyteorder("=")
    usable = [mark for mark in marks if dtype.kind == "f" or _fits(mark, stored, meant_type(stored, attrs))]
    return _as_stored(usable[0], stored) if usable else None


def gap_mark(variable: xr.Variable) -> Any:
    """Return what to store in a missing cell of a variable of numbers, which none of its values is."""
    dtype = variable.dtype.newbyteorder("=")
    for mark in (declared_mark(variable.attrs, dtype), variable.encoding.get(DEFAULT_FILL)):
        if mark is not None:
            return dtype.type(mark)
    return dtype.type(np.nan) if dtype.kind == "f" else unused_number([variable.values], dtype, variable.attrs)


def unused_number(blocks: Iterable[NDArray[Any]], dtype: np.dtype[Any], attrs: Mapping[Any, Any]) -> Any:
    """Return the greatest number of an integer type that no block of a stored variable holds, or None."""
    meant = meant_type(dtype.newbyteorder("="), attrs)
    limits = np.iinfo(meant)
    spare = meant.type(limits.max) - np.arange(min(2**16, limits.max - limits.min + 1)).astype(meant)
    for block in blocks:
        spare = spare[~np.isin(spare, block.astype(meant))]
    return spare.astype(dtype)[0] if len(spare) else None


def widened(stored: np.dtype[Any], attrs: Mapping[Any, Any]) -> tuple[Callable[[Any], NDArray[Any]], dict[Any, Any]]:
    """For integers with no value to spare, return the cast to a wider, and attributes with its gap mark."""
    meant = meant_type(stored.newbyteorder("="), attrs)
    wider = np.dtype(f"i{2 * meant.itemsize}")
    kept = {key: value for key, value in attrs.items() if key != "_Unsigned"}
    return lambda values: values.astype(meant).astype(wider), kept | {"_FillValue": wider.type(np.iinfo(wider).max)}


def _numbers(value: Any) -> list[Any]:
    """Return an attribute's numbers. Some writers, and all of GDAL's tags, give them as text."""
    if isinstance(value, str):
        texts = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", value)
        return [np.int64(text) if re.fullmatch(r"[-+]?\d{1,18}", text) else np.float64(text) for text in texts]
    array = np.ravel(value)
    return list(array) if array.dtype.kind in "fiu" else []


def _number(name: str, attrs: dict[Any, Any], key: str) -> Any:
    numbers = _numbers(attrs.get(key))
    is_usable = len(numbers) == 1 and np.isfinite(numbers[0]) and (numbers[0] or key != "scale_factor")
    if key in attrs and not is_usable:
        raise InputError(f"The {key} of {name!r} is {attrs[key]!r}, with which it cannot be unpacked.")
    return numbers[0] if numbers else None


def _limits(attrs: Mapping[Any, Any]) -> list[Any]:
    both = _numbers(attrs.get("valid_range"))
    return both if len(both) == 2 else [next(iter(_numbers(attrs.get(key))), None) for key in RANGES[1:]]


def meant_type(stored: np.dtype[Any], attrs: Mapping[Any, Any]) -> np.dtype[Any]:
    """Classic files have no unsigned types. They say so with _Unsigned, or with a range that only those can hold."""
    if stored.kind == "f":
        return stored
    unsigned = np.dtype(f"u{stored.itemsize}")
    if "_Unsigned" in attrs:
        return unsigned if str(attrs["_Unsigned"]).strip().lower() == "true" else np.dtype(f"i{stored.itemsize}")
    low, high = _limits(attrs)
    if low is not None and high is not None and high.dtype.kind != "f" and low >= 0 and stored.itemsize <= 2:
        is_unsigned = np.iinfo(stored).max < high <= np.iinfo(unsigned).max or (high < 0 and high.dtype == stored)
        return unsigned if is_unsigned else stored
    return stored


def _unpacked_type(raw: np.dtype[Any], scale: Any, offset: Any) -> str:
    """CF gives unpacked values the type of these attributes. Single precision holds no more than short integers."""
    are_single = all(number.dtype == np.float32 for number in (scale, offset) if number is not None)
    return "float32" if are_single and np.can_cast(raw, "float32") else "float64"


def _marks(variable: xr.Variable, stored: np.dtype[Any]) -> list[Any]:
    fills = _numbers(variable.attrs.get("_FillValue", variable.encoding.get(DEFAULT_FILL)))
    marks = [*fills, *_numbers(variable.attrs.get("missing_value"))]
    return [*marks, np.float64(_FLOAT_FILL)] if stored.kind == "f" and stored.itemsize >= 4 else marks


def _fits(number: Any, *types: np.dtype[Any]) -> bool:
    is_whole = np.isfinite(number) and number == np.round(number)
    return bool(is_whole and any(np.iinfo(each).min <= int(number) <= np.iinfo(each).max for each in types))


def _as_stored(number: Any, dtype: np.dtype[Any]) -> Any:
    """Round a double as the values were rounded, and wrap a signed number as they were wrapped."""
    with np.errstate(over="ignore"):
        return (number if dtype.kind == "f" else np.array(int(number))).astype(dtype)


def _outside_range(raw: Any, values: Any, limits: list[Any], stored: np.dtype[Any], packing: tuple[Any, Any]) -> Any:
    if values is not raw and _are_unpacked(limits, raw.dtype, *packing):
        compared, half_step = values, abs(packing[0]) / 2
        limits = [x if x is None else x + side * half_step for x, side in zip(limits, (-1, 1), strict=True)]
    else:
        compared, limits = raw, _wrapped(limits, stored, raw.dtype)
    low, high = _ordered(limits)
    return (compared < low) | (compared > high)


def _wrapped(limits: list[Any], stored: np.dtype[Any], meant: np.dtype[Any]) -> list[Any]:
    wraps = [x is not None and (meant.kind == "f" or (stored != meant and _fits(x, stored))) for x in limits]
    return [_as_stored(x, meant) if wrap else x for x, wrap in zip(limits, wraps, strict=True)]


def _ordered(limits: list[Any]) -> list[Any]:
    return sorted(bound if x is None else x for x, bound in zip(limits, (-np.inf, np.inf), strict=True))


def _are_unpacked(limits: list[Any], raw: np.dtype[Any], scale: Any, offset: Any) -> bool:
    """CF gives limits in the packed type. Some files give them unpacked, which shows in their being floats."""
    given = [limit for limit in limits if limit is not None]
    if raw.kind == "f" or not any(limit.dtype.kind == "f" for limit in given):
        return False
    reach = sorted(float(end) * float(scale) + float(offset) for end in (np.iinfo(raw).min, np.iinfo(raw).max))
    margin = reach[1] - reach[0]  # Limits far beyond all that the type can hold are packed ones, written as floats.
    is_near = all(reach[0] - margin <= limit <= reach[1] + margin for limit in given)
    return is_near or not all(_fits(limit, raw) for limit in given)
