"""Dates as files store them: counted from an epoch, as digits such as 20200131, or as text."""

import re
import warnings
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.io.cf.values import unpacked
from ttgp.io.options import note
from ttgp.io.text.dates import Stamp, split_date, split_digits, to_dates
from ttgp.model.names import folded, role_of

_COUNTED = re.compile(r"\s*\w+\s+since\s+\S", re.IGNORECASE)
# CF 4.4 takes these from UDUNITS.
_STEPS = {
    "days": r"d|days?",
    "hours": r"h|hrs?|hours?",
    "minutes": r"mins?|minutes?",
    "seconds": r"s|secs?|seconds?",
    "milliseconds": r"ms|msecs?|millisecs?|milliseconds?",
    "microseconds": r"[uµμ]s|usecs?|microsecs?|microseconds?",
    "nanoseconds": r"ns|nsecs?|nanoseconds?",
}
_DIGIT_UNITS = re.compile(r"|1|-|none|.*(yymm|%y%m).*", re.IGNORECASE)  # CDO writes "day as %Y%m%d.%f".


def is_counted(variable: xr.Variable) -> bool:
    """Tell whether a variable counts time from an epoch."""
    return bool(_COUNTED.match(str(variable.attrs.get("units", ""))))


def spelled_out(units: str) -> str:
    """Return units such as ``hr since 2000-01-01`` with the one name of their step that xarray can also write."""
    step, *epoch = re.split(r"\s+since\s+", units.strip(), maxsplit=1, flags=re.IGNORECASE)
    name = next((name for name, forms in _STEPS.items() if re.fullmatch(forms, step.lower())), step.lower())
    return " since ".join([name, *epoch])


def is_time(name: str, variable: xr.Variable) -> bool:
    """Tell whether a variable's name or attributes say that it holds times."""
    spelled = f"{folded(name)} {variable.attrs.get('units', '')}".lower()
    return role_of(name, variable.attrs) == "time" or is_counted(variable) or "yymm" in spelled or "%y%m" in spelled


def decoded(name: str, stored: xr.Variable) -> xr.Variable:
    """Return a stored coordinate in memory: unpacked, and as dates if it holds them."""
    variable = dated(name, unpacked(name, stored.to_base_variable().load(), ranges=False))
    return xr.Variable(variable.dims, variable.values, variable.attrs, variable.encoding)


def dated(name: str, variable: xr.Variable) -> xr.Variable:
    """Return a coordinate as dates if it holds them, and otherwise as it is, with text decoded."""
    if variable.dtype.kind == "S":
        variable = xr.Variable(variable.dims, np.char.decode(variable.values, errors="replace"), variable.attrs)
    if variable.dtype.kind in "fiu" and is_counted(variable):
        return _counted(name, variable)
    stamps = _stamps(variable) if is_time(name, variable) and variable.ndim <= 1 and variable.size else None
    if stamps is None:
        return variable
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    dates = to_dates(stamps, None, variable.attrs.get("calendar"))
    return xr.Variable(variable.dims, dates.reshape(variable.shape), attrs, {"spelled": True})


def _counted(name: str, variable: xr.Variable) -> xr.Variable:
    attrs = variable.attrs | {"units": spelled_out(str(variable.attrs["units"]))}
    attrs |= {"calendar": str(attrs["calendar"]).strip().lower()} if "calendar" in attrs else {}
    # Single precision would move the dates by minutes while they are scaled.
    values = variable.values.astype(np.float64) if variable.dtype.kind == "f" else variable.values
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # It falls back on cftime, as it should.
            return xr.coders.CFDatetimeCoder().decode(xr.Variable(variable.dims, values, attrs), name).load()
    except (ValueError, OverflowError, TypeError):
        note(f"The times in {name!r} cannot be read as dates (as with months, or a year 0), and are kept as numbers.")
        return variable


def _stamps(variable: xr.Variable) -> list[Stamp] | None:
    values: NDArray[Any] = np.ravel(variable.values)
    if values.dtype.kind in "UOT":
        stamps = [split_date(str(text)) for text in values]
    elif values.dtype.kind in "fiu" and _DIGIT_UNITS.fullmatch(str(variable.attrs.get("units", ""))):
        stamps = [split_digits(f"{number:.6f}".rstrip("0").rstrip(".")) for number in values.tolist()]
    else:
        return None
    return [stamp for stamp in stamps if stamp] if all(stamps) else None
