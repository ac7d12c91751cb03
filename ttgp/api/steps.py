"""Completing an evenly stepped axis from which some steps are absent, such as days with no row in a table."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.model.axes import Axis, Indices
from ttgp.model.conventions.dates import year_and_month
from ttgp.model.names import direction_of
from ttgp.protocols import HostArray

_STEP_TOLERANCE = 0.01  # A coordinate may miss its position on an even axis by this share of a step.
# At most this many steps are added for each that is there. More, as in a record of summers, are absent by design.
_MOST_ADDED = 2
# At least this share of the intervals must be one step long, in time (True) and along other axes (False), which are
# often uneven on purpose.
_SINGLE_STEPS = {True: 1 / 3, False: 3 / 4}
_MID_MONTH_DAYS = 2.0  # Dates that stand for their months may differ in their day by this much.


def completed(axis: Axis, zone: Any = None) -> tuple[NDArray[Any], Indices]:
    """Return an axis's coordinates with its absent steps added, and where its own stand among them.

    Dates in UTC that belong to a time ``zone`` step by its clock, if they keep their time of day there.
    """
    values = axis.values
    if zone is not None and axis.kind == "date" and (local := _by_the_clock(axis, zone)):
        return local
    is_open = not axis.is_discrete and direction_of(axis.name, axis.attrs) != "Z"
    if is_open and values.ndim == 1 and len(values) > 2 and values.dtype.kind != "b":
        straight = replace(axis, name="", period=None, attrs={})
        numbers = straight.encode(values)[:, 0]
        order = np.argsort(numbers)
        found = _filled_in(straight, values[order], numbers[order], axis.is_time)
        if found is not None:
            whole, positions = found[0].astype(values.dtype), found[1][np.argsort(order)]
            whole[positions] = values
            return (whole[::-1], len(whole) - 1 - positions) if (np.diff(numbers) < 0).all() else (whole, positions)
    return values, np.arange(len(values))


def _by_the_clock(axis: Axis, zone: Any) -> tuple[NDArray[Any], Indices] | None:
    """Complete dates in their local time, or return None if they step evenly in UTC, as hours do."""
    import pandas

    local = pandas.DatetimeIndex(axis.values).tz_localize("UTC").tz_convert(zone).tz_localize(None).to_numpy()
    on_the_clock, in_utc = (len(np.unique(times - times.astype("datetime64[D]"))) for times in (local, axis.values))
    if len(local) < 3 or np.diff(np.sort(local)).min() <= np.timedelta64(1, "h") or in_utc < on_the_clock:
        return None
    whole, positions = completed(replace(axis, values=local))
    zoned = pandas.DatetimeIndex(whole).tz_localize(zone, np.ones(len(whole), dtype=bool), "shift_forward")
    whole = zoned.tz_convert(None).to_numpy().astype(axis.values.dtype)
    whole[positions] = axis.values
    return whole, positions


def _filled_in(
    axis: Axis, values: NDArray[Any], numbers: HostArray, is_timed: bool
) -> tuple[NDArray[Any], Indices] | None:
    """Return the whole of a sorted axis, by calendar months or by a fixed step, or None."""
    may_be_monthly = axis.kind == "date" and np.diff(numbers).min() > 27 - _MID_MONTH_DAYS
    if may_be_monthly and (found := _by_months(axis, values, numbers, slack=1e-6)):
        return found
    positions = _even_positions(numbers, is_timed)
    if positions is None:
        return _by_months(axis, values, numbers, slack=_MID_MONTH_DAYS) if may_be_monthly else None
    whole = np.linspace(numbers[0], numbers[-1], positions[-1] + 1)
    if axis.kind == "number":
        return axis.decode(np.round(whole).astype(np.int64) if values.dtype.kind in "iu" else _tidy(whole)), positions
    steps = (np.arange(len(whole)) * round(86_400e3 * (whole[1] - whole[0]))).astype("timedelta64[ms]")
    return values[0] + (steps.astype(object) if values.dtype == object else steps), positions


def _tidy(numbers: HostArray) -> HostArray:
    return np.array([float(f"{number:.14g}") for number in numbers])


def _even_positions(numbers: HostArray, is_timed: bool) -> Indices | None:
    """Return each sorted number's index on an even axis with absent steps, or None if they lie on no such axis."""
    steps = np.diff(numbers)
    if steps.min() <= 0 or np.ptp(numbers) > 2 * (1 + _MOST_ADDED) * len(numbers) * steps.min():
        return None
    multiples = np.round(steps / np.mean(steps[steps < 1.5 * steps.min()])).astype(np.intp)
    positions = np.concatenate([[0], np.cumsum(multiples)])
    step = np.ptp(numbers) / positions[-1]
    is_even = np.abs(numbers - numbers[0] - step * positions).max() <= _STEP_TOLERANCE * step
    is_short = len(numbers) <= positions[-1] < (1 + _MOST_ADDED) * len(numbers)
    return positions if is_even and is_short and np.mean(multiples == 1) >= _SINGLE_STEPS[is_timed] else None


def _by_months(axis: Axis, values: NDArray[Any], days: HostArray, slack: float) -> tuple[NDArray[Any], Indices] | None:
    """Complete dates that keep their distance from the start, the middle or the end of their months."""
    months = np.array([12 * year + month - 1 for year, month in map(year_and_month, values)])
    positions = _even_positions(months.astype(np.float64), is_timed=True)
    if positions is None:
        return None
    every = months[0] + np.arange(positions[-1] + 1) * ((months[-1] - months[0]) // positions[-1])
    starts, ends = (
        axis.encode(axis.parse([f"{m // 12:04}-{m % 12 + 1:02}-01" for m in every + later]))[:, 0] for later in (0, 1)
    )
    anchors = min((starts, ends, (starts + ends) / 2), key=lambda anchor: np.ptp(days - anchor[positions]).round(6))
    offsets = np.sort(days - anchors[positions])
    if np.ptp(offsets) > slack:
        return None
    return axis.decode(np.round(86_400 * (anchors + offsets[len(offsets) // 2])) / 86_400), positions
