"""The usual spellings of dates, in any CF calendar.

pandas and dateutil settle day against month one value at a time, and know only the Gregorian calendar.
Here the whole column decides, and 30 February can exist.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.io.tables.numbers import plain
from ttgp.model.dates import date_class

_MONTHS = "january february march april may june july august september october november december"
_GREGORIAN = (None, "standard", "gregorian", "proleptic_gregorian")
_CALENDARS = (*_GREGORIAN, "360_day", "365_day", "366_day", "noleap", "all_leap", "julian")
_SERIAL_DAYS = (10_000, 80_000)  # 1927 to 2119, as spreadsheets count.

_CLOCK = re.compile(
    r"(?:t|,?\s+|_)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_DAY, _NAME, _YEAR = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})", r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(spelling)
    for spelling in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d{1,2})(?P=mark)(?P<day>\d{1,2})",
        r"(?P<year>\d{4})[-/](?P<month>\d{1,2})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})年(?P<month>\d{1,2})月(?:(?P<day>\d{1,2})日)?",
        rf"(?P<day>\d{{1,2}})(?P<either>[-/.]) ?(?P<month>\d{{1,2}})(?P=either) ?{_YEAR}",
        r"(?P<month>\d{1,2})[-/](?P<year>\d{4})",
        rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_YEAR}",
        rf"{_NAME}[-/. ]*{_DAY}[-/, ]+{_YEAR}",
        rf"{_NAME}[-/., ]*{_YEAR}",
        rf"(?P<year>\d{{4}})[-/. ]{_NAME}(?:[-/. ]{_DAY})?",
    )
]


class Stamp(NamedTuple):
    """A date as written. ``either`` is the separator of a date whose day and month may be the other way round."""

    text: str
    year: int
    month: int
    day: int
    since_midnight: datetime.timedelta
    either: str | None
    short_year: bool


def split_date(text: str) -> Stamp | None:
    """Return the fields of a date, or None for other text. Times with an offset become UTC."""
    rest = _WEEKDAY.sub("", plain(text).lower().strip())
    clock = _CLOCK.search(rest)
    rest = rest[: clock.start()] if clock else rest
    fields = next((found.groupdict() for spelling in _SPELLINGS if (found := spelling.fullmatch(rest))), None)
    month = _month_number(fields["month"]) if fields else None
    since_midnight = _since_midnight(clock) if clock else datetime.timedelta()
    if fields is None or month is None or since_midnight is None:
        return None
    year, day = fields["year"], int(fields.get("day") or 1)
    return Stamp(text, int(year), month, day, since_midnight, fields.get("either"), len(year) == 2)


def hours_of_day(text: str) -> float | None:
    """Return the hours that a time of day such as 6:30 pm stands for, or None for other text."""
    clock = _CLOCK.fullmatch(f" {text.lower()}")
    since_midnight = _since_midnight(clock) if clock else None
    return None if since_midnight is None else since_midnight / datetime.timedelta(hours=1)


def _month_number(text: str) -> int | None:
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(_MONTHS.split(), 1) if name.startswith(text)), None)


def _since_midnight(clock: re.Match[str]) -> datetime.timedelta | None:
    hour, minute, second = int(clock["hour"]), int(clock["minute"]), float((clock["second"] or "0").replace(",", "."))
    if hour > (12 if clock["half"] else 24) or minute > 59 or second >= 61:
        return None
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    offset = (60 * int(clock["hours"] or 0) + int(clock["minutes"] or 0)) * (-1 if clock["sign"] == "-" else 1)
    return datetime.timedelta(hours=hour, minutes=minute - offset, seconds=second)


def to_dates(stamps: Sequence[Stamp], order: str | None, calendar: str | None) -> NDArray[Any]:
    """Return datetime64 values, or cftime objects where the calendar or the years need them."""
    calendar = calendar and calendar.lower()
    if calendar not in _CALENDARS:
        raise InputError(f"--calendar must be one of {', '.join(map(str, _CALENDARS[1:]))}, not {calendar!r}.")
    if (order or _find_order(stamps)) == "mdy":
        stamps = [stamp._replace(day=stamp.month, month=stamp.day) if stamp.either else stamp for stamp in stamps]
    stamps = _with_centuries(stamps)
    if calendar in _GREGORIAN and all(1678 < stamp.year < 2262 for stamp in stamps):
        return np.array([_moment(stamp, None) for stamp in stamps], dtype="datetime64[ns]")
    return np.array([_moment(stamp, calendar or "proleptic_gregorian") for stamp in stamps], dtype=object)


def _moment(stamp: Stamp, calendar: str | None) -> Any:
    try:
        if calendar is None:
            return datetime.datetime(stamp.year, stamp.month, stamp.day) + stamp.since_midnight
        return date_class(calendar)(stamp.year, stamp.month, stamp.day) + stamp.since_midnight
    except ValueError:
        remedy = "Check --date-order." if stamp.either else "Name another with --calendar, such as 360_day."
        raise InputError(f"{stamp.text!r} is not a date in the {calendar or 'standard'} calendar. {remedy}") from None


def _find_order(stamps: Sequence[Stamp]) -> str:
    open_stamps = [stamp for stamp in stamps if stamp.either and stamp.day != stamp.month]
    day_first = next((stamp.text for stamp in open_stamps if stamp.day > 12), None)
    month_first = next((stamp.text for stamp in open_stamps if stamp.month > 12), None)
    if day_first and month_first:
        raise InputError(f"{day_first!r} has the day first and {month_first!r} the month. Write them one way.")
    if month_first:
        return "mdy"
    if day_first or all(stamp.either == "." for stamp in open_stamps):  # Nobody writes month.day.year.
        return "dmy"
    raise InputError(
        f"{open_stamps[0].text!r} may have the day or the month first. Say which with --date-order dmy or mdy."
    )


def _with_centuries(stamps: Sequence[Stamp]) -> Sequence[Stamp]:
    """Put two-digit years in the shortest run of years that ends between 1969 and 2068, as POSIX reads them."""
    years = sorted({stamp.year for stamp in stamps if stamp.short_year})
    if not years:
        return stamps
    gaps = np.diff([*years, years[0] + 100])
    last = years[int(np.argmax(gaps))]
    last += 1900 if last >= 69 else 2000
    stamps = [stamp._replace(year=last - (last - stamp.year) % 100) if stamp.short_year else stamp for stamp in stamps]
    note(f"Two-digit years were read as {min(stamp.year for stamp in stamps)} to {last}. If wrong, write four digits.")
    return stamps


def from_serial_days(numbers: NDArray[Any], name: str) -> NDArray[Any] | None:
    """Return the dates that a spreadsheet shows as numbers once they lose their format, or None for other numbers."""
    if not len(numbers) or numbers.min() <= _SERIAL_DAYS[0] or numbers.max() >= _SERIAL_DAYS[1]:
        return None
    days: NDArray[Any] = np.datetime64("1899-12-30", "ns") + np.round(numbers * 86400.0).astype("timedelta64[s]")
    note(f"Column {name!r} was read as spreadsheet day numbers, starting on {days.min().astype('M8[D]')}.")
    return days
