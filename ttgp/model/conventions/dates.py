"""Dates of any calendar, and durations, as numbers of days."""

import datetime
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.protocols import HostArray

_DAY = np.timedelta64(1, "D")
_YEARS = {"360_day": 360.0, "noleap": 365.0, "all_leap": 366.0, "julian": 365.25}
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
_ISO = re.compile(r"(-?\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d+))?)?)?Z?)?)?)?")


def is_date(value: Any) -> bool:
    """Tell whether a value is a date of NumPy, pandas, cftime or the standard library."""
    return isinstance(value, datetime.date | np.datetime64) or hasattr(value, "calendar")


def are_dates(values: Any) -> bool:
    """Tell whether an array or an xarray variable holds dates."""
    if values.dtype != object:
        return bool(values.dtype.kind == "M")
    return values.size > 0 and is_date(np.asarray(values).flat[0])


def shown(value: Any) -> str:
    """Return a coordinate as short text."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value.astype("datetime64[s]"))).removesuffix("T00:00:00")
    if isinstance(value, np.floating):
        return f"{value:.6g}"
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'D'):.6g} days"
    return str(value).removesuffix(" 00:00:00")


def calendar_of(dates: NDArray[Any]) -> str:
    """Return the CF name of the dates' calendar."""
    return str(getattr(dates.flat[0], "calendar", "proleptic_gregorian"))


def date_class(calendar: str) -> Any:
    """Return cftime's own class for a calendar, which xarray wants in place of the general one."""
    import cftime

    return type(cftime.num2date(0, "days since 2000-01-01", calendar))


def year_and_month(date: Any) -> tuple[int, int]:
    """Return the year and the month of a date of NumPy or cftime."""
    if hasattr(date, "year"):
        return date.year, date.month
    years, month = divmod(int(date.astype("datetime64[M]").astype(int)), 12)
    return 1970 + years, month + 1


def year_length(calendar: str) -> float:
    """Return the mean number of days in a year."""
    return _YEARS.get(calendar, 365.2425)


def as_dates(values: NDArray[Any], like: Any) -> NDArray[Any]:
    """Return dates or ISO strings in the calendar of the date ``like``; raise ValueError for anything else."""
    if not hasattr(like, "calendar"):
        if values.dtype.kind == "M":
            return values
        return np.array([_to_numpy(value) for value in values]).astype("datetime64")
    return np.array([_to_cftime(value, like) for value in values], dtype=object)


def days_since(values: NDArray[Any], origin: Any) -> HostArray:
    """Return the days from a date to others of its calendar."""
    if values.dtype.kind != "M":
        return np.array([(value - origin) / datetime.timedelta(days=1) for value in values], dtype=np.float64)
    # Whole days are taken apart, since a difference in nanoseconds overflows after 292 years.
    days, first = values.astype("datetime64[D]"), origin.astype("datetime64[D]")
    within = (values.astype(np.promote_types(values.dtype, days.dtype)) - days) / _DAY
    start = (origin.astype(np.promote_types(origin.dtype, first.dtype)) - first) / _DAY
    return np.asarray((days - first) / _DAY + (within - start))


def as_durations(days: HostArray) -> NDArray[Any]:
    """Return numbers of days as NumPy durations, to the microsecond."""
    return np.asarray(np.round(days * 86_400e6).astype("timedelta64[us]"))


def dates_after(origin: Any, days: HostArray) -> NDArray[Any]:
    """Return the dates that lie some days after a date."""
    if hasattr(origin, "calendar"):
        return np.array([origin + step for step in as_durations(days).tolist()], dtype=object)
    return np.asarray(origin.astype("datetime64[us]") + as_durations(days))  # Nanoseconds would overflow in 2262.


def _check_calendar(value: Any, calendar: str) -> None:
    own = getattr(value, "calendar", calendar)
    if own != calendar and not (own in _GREGORIAN and calendar in _GREGORIAN):
        raise ValueError(f"{value} is of the {own} calendar")


def _to_numpy(value: Any) -> np.datetime64:
    if not (is_date(value) or isinstance(value, str)):
        raise ValueError(f"{value} is not a date")
    _check_calendar(value, "proleptic_gregorian")
    if isinstance(value, np.datetime64):
        return value
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    text = value.strip().removesuffix("Z") if isinstance(value, str) else value.isoformat()
    return np.datetime64(text)


def _to_cftime(value: Any, like: Any) -> Any:
    _check_calendar(value, like.calendar)
    if getattr(value, "calendar", None) == like.calendar:
        return value
    match = _ISO.fullmatch(value.strip() if isinstance(value, str) else str(_to_numpy(value)))
    if match is None:
        raise ValueError(f"{value!r} is not a date such as 2000-01-30")
    *whole, fraction = match.groups()
    fields = [int(text or default) for text, default in zip(whole, (0, 1, 1, 0, 0, 0), strict=True)]
    microsecond = int((fraction or "").ljust(6, "0")[:6])
    names = ("year", "month", "day", "hour", "minute", "second")
    return like.replace(**dict(zip(names, fields, strict=True)), microsecond=microsecond)
