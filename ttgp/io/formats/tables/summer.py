"""Local times in which an hour comes twice, because the clocks went back at the end of summer time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ttgp.io.formats.tables.columns import Column, Table, with_levels
from ttgp.io.options import note
from ttgp.io.text.dates import has_zone

# There is one zone for each of the rules by which clocks change, on the day and at the hour that the clock shows.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland"),
    *(
        "America/Mexico_City",
        "America/Santiago",
        "America/Sao_Paulo",
        "Asia/Jerusalem",
        "Europe/Moscow",
        "Africa/Cairo",
    ),
)
_HOUR = np.timedelta64(1, "h")


def in_standard_time(table: Table) -> Table:
    """Return the table with its dates in standard time all year, if their repeats are those of a change of clocks."""
    for column in table.columns.values():
        is_timed = column.kind == "date" and column.levels.dtype.kind == "M" and len(column.levels) > 2
        if is_timed and column.codes.min() >= 0 and np.median(np.diff(column.levels)) <= _HOUR:
            counts = np.bincount(column.codes)
            if counts.max() > np.median(counts) and (standard := _standard(column, table, counts)) is not None:
                return table.having(standard)
    return table


def _standard(column: Column, table: Table, counts: NDArray[np.intp]) -> Column | None:
    spelled = (table.clock or column).typed
    if spelled is not None and any(map(has_zone, spelled[0])):
        return None
    times = pd.DatetimeIndex(column.levels)
    for zone in _ZONES:
        summer, winter = (times.tz_localize(zone, np.full(len(times), flag), "NaT") for flag in (True, False))
        is_twice = np.asarray(summer != winter)
        if summer.hasnans or is_twice.all() or not is_twice.any() or counts[is_twice].max() <= counts[~is_twice].max():
            continue
        is_second = _second_passes(column, is_twice, list(table.columns.values()))
        offset = winter[is_twice][0].utcoffset()
        first, second = ((each.tz_convert(None) + offset).to_numpy()[column.codes] for each in (summer, winter))
        note(
            f"The clocks went back on {times[is_twice][0]:%Y-%m-%d}, so the repeated hour in {column.name!r} was taken "
            "in the order of its rows, and summer time was counted as standard time."
        )
        by_row = replace(column, codes=np.arange(len(first)), zone=(zone, offset))
        return with_levels(by_row, np.where(is_second, second, first))
    return None


def _second_passes(column: Column, is_twice: NDArray[np.bool_], columns: Sequence[Column]) -> NDArray[np.bool_]:
    """Tell which rows belong to the repeat of an hour: those that an earlier row of their series has overtaken."""
    is_open, series = is_twice[column.codes], np.zeros_like(column.codes)

    def distinct(numbers: NDArray[np.intp]) -> int:
        return len(pd.unique((numbers * len(column.levels) + column.codes)[~is_open]))

    # A series is told by the coarsest columns that tell the rows of one time apart.
    for other in sorted(columns, key=lambda each: (each.kind != "label", len(each.levels))):
        finer = pd.factorize(series * (len(other.levels) + 1) + other.codes + 1)[0]
        series = finer if distinct(finer) > distinct(series) else series
    rows = np.flatnonzero(is_open)[:: -1 if np.sign(np.diff(column.codes)).sum() < 0 else 1]
    years, latest = column.levels.astype("datetime64[Y]"), dict[Any, int]()
    is_second = np.zeros(len(series), dtype=bool)
    for row in rows:
        key, code = (series[row], years[column.codes[row]]), int(column.codes[row])
        is_second[row], latest[key] = latest.get(key, -1) >= code, max(latest.get(key, -1), code)
    return is_second


def on_the_clock(column: Column, times: NDArray[Any]) -> NDArray[Any]:
    """Return times along a column's axis as its file's clock shows them."""
    if column.zone is None:
        return times
    zone, offset = column.zone
    return np.asarray((pd.DatetimeIndex(times) - offset).tz_localize("UTC").tz_convert(zone).tz_localize(None))
