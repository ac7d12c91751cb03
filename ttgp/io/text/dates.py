"""The usual spellings of dates, in any CF calendar.

pandas and dateutil settle day against month one value at a time, and know only the Gregorian calendar.
Here the whole column decides, and 30 February can exist.
"""

import datetime
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.io.text.numbers import plain
from ttgp.model.conventions.dates import date_class

MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)

_GREGORIAN = (None, "standard", "gregorian", "proleptic_gregorian")
_CALENDARS = (*_GREGORIAN, "360_day", "365_day", "366_day", "noleap", "all_leap", "julian")
# A spreadsheet's day numbers are read as dates between these, which are in 1927 and 2119.
_SERIAL_DAYS = (10_000, 80_000)
_LONGEST = 80  # A date has at most this many characters, which is twice the wordiest spelling.
_DIGIT_YEARS = range(1000, 2600)  # Bare digits are a date only in these years, from reconstructions to projections.
# With a time of day the years are fewer, since ten digits may also be seconds since 1970.
_CLOCK_YEARS = range(1800, 2200)

_DIGITS = re.compile(r"(\d{4})(\d\d)(?:(\d\d)(?:(\.\d+)|(\d\d)(\d\d)?(\d\d)?)?)?", re.ASCII)
# The dates in the names of files and bands, from the most telling spelling to the least.
_IN_NAMES = [
    re.compile(rf"(?<!\d)(?P<year>(?:1[6-9]|2[0-3])\d\d){rest}(?!\d)", re.ASCII | re.IGNORECASE)
    for rest in (
        r"(?P<mark>[-_./]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
        r"(?:[-_.t ]?(?P<hour>[01]\d|2[0-3])(?:[-_:h]?(?P<minute>[0-5]\d)(?:[-_:]?(?P<second>[0-5]\d))?)?)?",
        r"[-_.]?(?P<ordinal>\d{3})",
        r"[-_./m]?(?P<month>\d\d)",
        "",
    )
]
_CLOCK = re.compile(
    r"(?:t|,?\s+|_)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<utc>z|utc|gmt)?\s?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?$"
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
    if len(text) > _LONGEST:
        return None
    rest = _WEEKDAY.sub("", plain(text).lower().strip())
    clock = _CLOCK.search(rest)
    rest = rest[: clock.start()] if clock else rest
    fields = next((found.groupdict() for spelling in _SPELLINGS if (found := spelling.fullmatch(rest))), None)
    month = month_number(fields["month"]) if fields else None
    since_midnight = _since_midnight(clock) if clock else datetime.timedelta()
    if fields is None or month is None or since_midnight is None:
        return None
    year, day = fields["year"], int(fields.get("day") or 1)
    return Stamp(text, int(year), month, day, since_midnight, fields.get("either"), len(year) == 2)


def split_digits(text: str) -> Stamp | None:
    """Return the fields of digits such as 202001, 20200131, 20200131.5 or 2020013112, or None for other text."""
    found = _DIGITS.fullmatch(text)
    if found is None:
        return None
    year, month, day = int(found[1]), int(found[2]), int(found[3] or 1)
    hour, minute, second = (int(digits or 0) for digits in found.groups()[4:])
    is_date = year in (_CLOCK_YEARS if found[5] else _DIGIT_YEARS) and 0 < month < 13 and 0 < day < 32
    if not is_date or hour > 24 or minute > 59 or second > 59:
        return None
    seconds = round(86_400 * float(found[4] or 0)) + 3600 * hour + 60 * minute + second
    return Stamp(text, year, month, day, datetime.timedelta(seconds=seconds), None, False)


def dates_in_names(names: Sequence[str]) -> NDArray[Any] | None:
    """Return the first date in each of some names, such as ``sst_20200131`` or ``A2020031``, if all have one."""
    for spelling in _IN_NAMES:
        dates = [next(filter(None, map(_named_date, spelling.finditer(name))), None) for name in names]
        if all(dates):
            return np.array(dates, dtype="datetime64[us]")
        if any(dates):  # A coarser spelling would fit them all, and drop the days of some.
            return None
    return None


def without_date(name: str, years: Collection[int]) -> str:
    """Return a name less the dates in it that lie in one of some years."""
    for spelling in _IN_NAMES:
        name = spelling.sub(lambda found: "" if _named_date(found) and int(found["year"]) in years else found[0], name)
    return name


def respelled(name: str, date: Any) -> str:
    """Return a name with another date in place of its own, in the same spelling; or else that date in ISO form."""
    found = next((each for spelling in _IN_NAMES for each in spelling.finditer(name) if _named_date(each)), None)
    has_words = found is not None and found.re is _IN_NAMES[-1] and split_date(name) is not None  # As 5 Jan 2020.
    if found is None or has_words:
        return str(date.isoformat()).removesuffix("T00:00:00")
    for key in found.groupdict().keys() - {"mark"}:
        if found[key]:
            number = date.timetuple().tm_yday if key == "ordinal" else getattr(date, key)
            name = f"{name[: found.start(key)]}{number:0{len(found[key])}}{name[found.end(key) :]}"
    return name


def _named_date(found: re.Match[str]) -> datetime.datetime | None:
    fields = {key: int(text) for key, text in found.groupdict().items() if text and key != "mark"}
    ordinal = fields.pop("ordinal", 1)
    try:
        date = datetime.datetime(**{"month": 1, "day": 1} | fields) + datetime.timedelta(days=ordinal - 1)  # type: ignore[arg-type]
    except ValueError:
        return None
    return date if date.year == fields["year"] else None


def hours_of_day(text: str) -> float | None:
    """Return the hours that a time of day such as 6:30 pm stands for, or None for other text."""
    clock = _CLOCK.fullmatch(f" {text.lower()}") if len(text) < _LONGEST else None
    since_midnight = _since_midnight(clock) if clock else None
    return None if since_midnight is None else since_midnight / datetime.timedelta(hours=1)


def has_zone(text: str) -> bool:
    """Tell whether a date or a time of day says how it stands to UTC."""
    clock = _CLOCK.search(f" {plain(text).lower()}") if len(text) < _LONGEST else None
    return bool(clock and (clock["utc"] or clock["sign"]))


def month_number(text: str) -> int | None:
    """Return the number that digits, or the start of an English month's name in lower case, stand for."""
    if text.isdigit():
        return int(text)
    return next((number for number, name in enumerate(MONTHS, 1) if name.startswith(text)), None)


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
    calendar = str(calendar).lower() if calendar else None
    if calendar not in _CALENDARS:
        raise InputError(f"--calendar must be one of {', '.join(map(str, _CALENDARS[1:]))}, not {calendar!r}.")
    if (order or _find_order(stamps)) == "mdy":
        stamps = [stamp._replace(day=stamp.month, month=stamp.day) if stamp.either else stamp for stamp in stamps]
    stamps = _with_centuries(stamps)
    if calendar in _GREGORIAN and all(1678 < stamp.year < 2262 for stamp in stamps):
        return np.array([_moment(stamp, None) for stamp in stamps], dtype="datetime64[ns]")
    with warnings.catch_warnings(action="error", category=UserWarning):  # cftime only warns of a year 0.
        return np.array([_moment(stamp, calendar or "proleptic_gregorian") for stamp in stamps], dtype=object)


def _moment(stamp: Stamp, calendar: str | None) -> Any:
    try:
        if calendar is None:
            return datetime.datetime(stamp.year, stamp.month, stamp.day) + stamp.since_midnight
        return date_class(calendar)(stamp.year, stamp.month, stamp.day) + stamp.since_midnight
    except (ValueError, UserWarning):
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
