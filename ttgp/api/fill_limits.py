"""The limits on filling: ``max_gap`` and ``max_std``."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.checks import positive
from ttgp.errors import InputError, Message, Option
from ttgp.model.axes import Axis
from ttgp.model.conventions.units import converted
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.matching import axis_named
from ttgp.model.names import match_name
from ttgp.protocols import HostArray

TOO_LONG, TOO_UNCERTAIN = 1, 2
"""These are the values of the flag ``left_empty``, for cells that ``max_gap`` and ``max_std`` kept empty."""

_QUANTITY = re.compile(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)?\s*(.*?)\s*", re.IGNORECASE)
_SLACK = 1e-3  # A run may exceed the limit by this share of a step, since coordinates are rounded in storage.


def in_long_runs(gaps: Any, max_gap: Any, axes: Sequence[Axis], unordered: Collection[str]) -> Any:
    """Return which cells of a mask, which may be lazy, lie in a run that is longer than its axis's limit.

    A cell reaches halfway to each neighbour, so n gaps on an even axis are n steps long.
    """
    if not isinstance(max_gap, Mapping):
        ordered = [axis for axis in axes if axis.name not in unordered and len(axis.values) > 1]
        if len(meant := [axis for axis in ordered if axis.is_time] or ordered) != 1:
            example = Option("max_gap", {(meant or axes)[0].name: max_gap})
            raise InputError(Option("max_gap"), " must name an axis, as in ", example, ".")
        max_gap = {meant[0].name: max_gap}
    is_long = np.zeros((1,) * len(axes), dtype=bool)
    for name, given in max_gap.items():
        axis = axis_named(str(name), axes)
        subject, d = Message(Option("max_gap", key=axis.name)), list(axes).index(axis)
        if axis.name in unordered or axis.width > 1 or len(axis.values) < 2:
            raise InputError(
                subject, f" cannot be used, since {axis.name} has no steps along which a gap has a length."
            )
        x = axis.encoded[:, 0]
        order = np.argsort(x, kind="stable")
        steps = np.diff(x[order])
        ends = steps[[0, -1]] if axis.period is None else np.full(2, axis.period - np.ptp(x))
        widths = (np.r_[ends[0], steps] + np.r_[steps, ends[1]]) / 2
        step = float(np.median(widths))
        limit = _length(given, axis, step, subject) + _SLACK * step
        if limit < widths.min():
            raise InputError(
                subject,
                f" is {given}, less than one step of {f'{widths.min():g} {axis.units}'.strip()}, so no gap would be "
                "filled. Check its units.",
            )
        find = partial(_longer_runs, d=d, order=order, widths=widths, limit=limit, wraps=axis.period is not None)
        is_long = is_long | (
            gaps.rechunk({d: -1}).map_blocks(find, dtype=bool) if field_of(gaps).is_lazy else find(gaps)
        )
    return is_long


def _longer_runs(gaps: Any, d: int, order: Any, widths: HostArray, limit: float, wraps: bool) -> NDArray[np.bool_]:
    """Return the gaps in runs along axis d whose cells' ``widths`` add up to more than ``limit``."""
    lines = np.moveaxis(gaps, d, -1)[..., order]
    rows = lines.reshape(-1, len(order))
    is_first = np.diff(rows, axis=1, prepend=False) & rows
    runs = np.cumsum(is_first).reshape(rows.shape) * rows
    if wraps:  # A run that reaches the end goes on at the start.
        runs = np.where(rows[:, :1] & rows & (runs == runs[:, -1:]), runs[:, :1], runs)
    lengths = np.bincount(runs.ravel(), np.broadcast_to(widths, rows.shape).ravel())
    is_long = (rows & (lengths[runs] > limit)).reshape(lines.shape)
    return np.moveaxis(is_long[..., np.argsort(order)], -1, d)


def _length(given: Any, axis: Axis, step: float, subject: str) -> float:
    """Return a number, a duration or text such as "6h" or "5 km" in the axis's units."""
    import pandas as pd

    is_dated = axis.kind in ("date", "duration")
    if hasattr(given, "total_seconds") or isinstance(given, np.timedelta64):
        given = (
            str(given)
            if str(getattr(given, "dtype", ""))[-3:] in ("[M]", "[Y]")
            else f"{pd.Timedelta(given).total_seconds()} s"
        )
    number, units = given, ""
    if (isinstance(given, str) or hasattr(given, "magnitude")) and (parts := _QUANTITY.fullmatch(str(given))):
        number, units = parts[1] or ("1" if parts[2] else ""), parts[2]
    try:
        number = positive(float(number) if isinstance(number, str) else number, subject)
    except ValueError:
        raise InputError(subject, f' must be a positive length, such as 3, "6h" or "5km", but is {given!r}.') from None
    if not units:
        if is_dated and abs(step - 1) > _SLACK:
            logging.getLogger("ttgp").warning(subject + f' is taken as {number:g} days. Give its units, as in "6h".')
        return number
    if not (own := axis.units.partition(" since ")[0]):
        raise InputError(subject, f" is {given}, but {axis.name} has no units. Give a plain number.")
    if (
        is_dated
        and re.fullmatch(r"m|ms|me|mo|mon(th)?s?|y|ys|ye|yrs?|years?|a", units, re.IGNORECASE)
        and units != "ms"
    ):
        raise InputError(
            subject, f' is {given}, which is no fixed length of time. Give it as in "30min", "6h" or "31D".'
        )
    if units.rstrip("s") == own.rstrip("s"):
        return number
    units = {"D": "day", "H": "hour", "T": "minute", "S": "second", "W": "week", "w": "week"}.get(units, units)
    try:
        return float(converted(np.array(number), units, own, subject, differences=True))
    except InputError:
        raise InputError(
            subject, f" is {given}, but {axis.name} is in {own}, and one cannot be converted to the other."
        ) from None


def std_limits(max_std: Any, form: Form) -> HostArray:
    """Return the largest standard deviation that is filled, ready to broadcast: one for each variable of a Dataset."""
    if not isinstance(max_std, Mapping):
        return np.array(positive(max_std, "max_std"))
    variables = list(form.variable_attrs) or [form.name or "values"]
    given = {match_name(str(name), variables, "variable"): positive(each, "max_std") for name, each in max_std.items()}
    return np.array([given.get(str(name), np.inf) for name in variables])
