"""One axis of a grid: the coordinates that the user gave, and the numbers that kernels see."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.errors import InputError, Message, Option
from ttgp.model.conventions import dates
from ttgp.model.names import are_degrees, declared_role, direction_of, folded, names_bands, names_individuals, role_of
from ttgp.protocols import HostArray

AxisKind: TypeAlias = Literal["number", "date", "duration", "label"]
Indices: TypeAlias = NDArray[np.intp]

_EXACT_INTEGERS = 2**53  # Up to here, float64 holds every integer exactly.
_TIME_NAMES = ("t", "year", "month", "week", "day", "hour", "minute", "second")


@dataclass(frozen=True, eq=False)
class Axis:
    """An axis of the training grid.

    Attributes
    ----------
    name : str
        ``axis0``, ``axis1``, ... where the user gave none.
    values : (n,) or (n, k)
        The coordinates in the user's order: numbers, dates, durations or labels, as ``kind`` says.
    period : float or None
        The circumference of a circular axis.
    attrs : dict
        The attributes of an xarray coordinate.
    occupied : (n,) of bool, or None
        False at the slices that hold no observed cell.
    is_straight : bool
        Whether a regional longitude is taken as it stands, and not unwrapped where it jumps by 360 degrees.
    coordinates : tuple of str
        On an axis of points, stations or runs, the names of the coordinates along it that shape its kernel.
    ranks : (n,) or None
        Each slice's rank when sorted by those coordinates. It then replaces the order of ``values``.
    """

    name: str
    values: NDArray[Any] = field(repr=False)
    kind: AxisKind
    period: float | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict, repr=False)
    occupied: NDArray[np.bool_] | None = field(default=None, repr=False)
    is_straight: bool = field(default=False, repr=False)
    coordinates: tuple[str, ...] = field(default=(), repr=False)
    ranks: Indices | None = field(default=None, repr=False)

    @property
    def units(self) -> str:
        """The unit of length scales and periods on this axis, or an empty string."""
        return "days" if self.kind in ("date", "duration") else str(self.attrs.get("units", ""))

    @property
    def calendar(self) -> str | None:
        """The calendar of a date axis."""
        return dates.calendar_of(self.values) if self.kind == "date" else None

    @property
    def year(self) -> float | None:
        """The days in a year, on a date axis."""
        return dates.year_length(self.calendar) if self.calendar else None

    @property
    def width(self) -> int:
        """The number of components in one coordinate."""
        return int(self.values.size // len(self.values))

    @property
    def is_time(self) -> bool:
        """Whether the axis runs along time."""
        is_named = direction_of(self.name, self.attrs) == "T" or folded(self.name) in _TIME_NAMES
        return self.kind in ("date", "duration") or (self.kind == "number" and is_named)

    @property
    def is_degrees_east(self) -> bool:
        """Whether the axis is a longitude in degrees, true or rotated, so that 360 more is the same meridian."""
        roles = {role_of(self.name, self.attrs), declared_role({"units": self.units})}
        is_in_degrees = self.kind == "number" and self.width == 1 and (not self.units or are_degrees(self.units))
        return is_in_degrees and bool(roles & {"longitude", "grid_longitude"})

    @property
    def may_be_names(self) -> bool:
        """Whether the axis holds labels, or whole numbers that measure nothing."""
        if self.width > 1 or self.is_time or direction_of(self.name, self.attrs) or self.units not in ("", "1"):
            return False
        is_whole = self.kind == "number" and not self.period and not np.mod(self.values * 1.0, 1).any()
        return self.kind == "label" or is_whole

    @property
    def holds_individuals(self) -> bool:
        """Whether its name and its coordinates both say that it only tells stations or ensemble members apart."""
        return names_individuals(self.name) and self.may_be_names

    @property
    def is_discrete(self) -> bool:
        """Whether nothing lies between its coordinates, as for labels, stations and bands."""
        return self.kind == "label" or self.holds_individuals or names_bands(self.name)

    @property
    def is_index(self) -> bool:
        """Whether the axis has no coordinates of its own, and counts from zero."""
        return self.kind == "number" and not self.units and np.array_equal(self.values, np.arange(len(self.values)))

    @cached_property
    def labels(self) -> list[Any]:
        """The distinct coordinates, in the order of their first appearance."""
        return list(dict.fromkeys(self.values.tolist()))

    @cached_property
    def encoded(self) -> HostArray:
        """All the coordinates as kernels see them, in the user's order, shape (n, k)."""
        return self.encode(self.values)

    @cached_property
    def order(self) -> Indices:
        """The positions in `values` of the slices that hold data, sorted by coordinate."""
        order = sorting_order(self.encoded) if self.ranks is None else np.argsort(self.ranks, kind="stable")
        return order if self.occupied is None else order[self.occupied[order]]

    def sorting(self, points: HostArray) -> Indices:
        """Return the order that sorts (m, k) encoded coordinates as `order` does. Any without a rank come first."""
        if self.ranks is None:
            return sorting_order(points)
        by_number = np.argsort(own := self.encoded[:, 0], kind="stable")
        found = by_number[np.searchsorted(own[by_number], points[:, 0]).clip(max=len(own) - 1)]
        return np.argsort(np.where(own[found] == points[:, 0], self.ranks[found], -1), kind="stable")

    @cached_property
    def points(self) -> HostArray:
        """The coordinates of the slices in `order`, as kernels see them, shape (n_d, k)."""
        return self.encoded[self.order]

    @cached_property
    def _origin(self) -> Any:
        if self.kind == "date":
            return np.nanmin(self.values) if self.values.dtype.kind == "M" else self.values.min()
        too_large = self.values.dtype.kind in "iu" and np.abs(self.values.astype(np.float64)).max() > _EXACT_INTEGERS
        return int(self.values.min()) if too_large else 0

    @cached_property
    def _far_meridian(self) -> float | None:
        """On a longitude axis that covers a region, the meridian opposite it, from which longitudes are counted."""
        if self.is_straight or not self.is_degrees_east or np.abs(self.values).max() > 360 or is_full_circle(self):
            return None
        degrees = np.unique(self.values.astype(np.float64))
        if degrees[-1] - degrees[0] >= 360:
            return None
        if (gaps := np.diff(degrees)).max(initial=0) > 180:  # As in 350, 355, 0, 5.
            return float(degrees[gaps.argmax()] + gaps.max() / 2)
        return float(degrees[0] + degrees[-1]) / 2 - 180

    def parse(self, values: Any, argument: str = "axes") -> NDArray[Any]:
        """Return new coordinates in the form of `values`. ISO strings do for dates of any calendar."""
        where = Message(Option(argument, key=self.name))
        array = as_coordinates(values, where, least_dimensions=1)
        if self.kind == "date" and array.ndim == 1:
            try:
                array = dates.as_dates(array, self._origin)
            except ValueError as error:
                raise InputError(where, f" must hold dates of the {self.calendar} calendar, but {error}.") from None
        array, kind = _classify(array, where)
        if self.kind == "label" and array.ndim == 1:
            if unknown := set(array.tolist()).difference(self.labels):
                raise InputError(where, f" holds {unknown.pop()!r}; expected one of {_listed(self.labels)}.")
        elif kind != self.kind:
            raise InputError(where, f" must hold {self.kind}s, as the training axis does, but holds {kind}s.")
        if array.size != len(array) * self.width:
            expected = "(m,)" if self.width == 1 else f"(m, {self.width})"
            raise InputError(where, f" must have shape {expected}, as in training, but has shape {array.shape}.")
        return array.copy()  # a prediction is computed later, when the caller may have reused the array

    def encode(self, values: NDArray[Any]) -> HostArray:
        """Return parsed coordinates as (m, k) floats: days since the first date, a label's position, or themselves."""
        numbers = self._numbers(values).reshape(len(values), self.width)
        if self.period is not None:
            return _wrapped(numbers, self._numbers(self.values).min(), self.period)
        return numbers if self._far_meridian is None else _wrapped(numbers, self._far_meridian, 360)

    def decode(self, numbers: HostArray) -> NDArray[Any]:
        """Return the coordinates that (m,) encoded numbers stand for."""
        if self.kind == "date":
            return dates.dates_after(self._origin, numbers)
        if self.kind == "label":
            return np.array(self.labels)[numbers.astype(np.intp)]
        return dates.as_durations(numbers) if self.kind == "duration" else numbers + self._origin

    def _numbers(self, values: NDArray[Any]) -> HostArray:
        if self.kind == "date":
            return dates.days_since(values, self._origin)
        if self.kind == "duration":
            return np.asarray(values / np.timedelta64(1, "D"))
        if self.kind == "label":
            positions = {label: position for position, label in enumerate(self.labels)}
            return np.array([positions[label] for label in values.tolist()], dtype=np.float64)
        return np.asarray(values.astype(object) - self._origin if self._origin else values, dtype=np.float64)


def make_axis(name: str, values: Any, length: int, attrs: Mapping[str, Any] | None = None) -> Axis:
    """Check one axis's coordinates against the data's length along it. None counts from zero."""
    where = Message(Option("axes", key=name))
    array, kind = _classify(as_coordinates(np.arange(length) if values is None else values, where), where)
    if len(array) != length:
        raise InputError(where, f" has {len(array)} coordinates, but y has {length} along that axis; expected as many.")
    return Axis(name, array.copy(), kind, attrs=dict(attrs or {}))


def _wrapped(numbers: HostArray, start: float, period: float) -> HostArray:
    inside = (start <= numbers) & (numbers < start + period)
    return np.where(inside, numbers, start + (numbers - start) % period)


def is_full_circle(axis: Axis) -> bool:
    """Tell whether an axis is a longitude whose ends are no further apart than its neighbouring points."""
    if not axis.is_degrees_east:
        return False
    degrees = np.unique(np.mod(axis.values.astype(np.float64), 360))
    steps = np.sort(np.diff(degrees, append=degrees[0] + 360))
    return len(steps) >= 4 and bool(steps[-1] <= 1.01 * steps[-2] and steps[-1] < 2.01 * np.median(steps))


def sorting_order(points: HostArray) -> Indices:
    """Return the stable order that sorts (n, k) points, by their first component first."""
    return np.asarray(np.lexsort(points.T[::-1]))


def _listed(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:10])) + ", ..." * (len(labels) > 10)


def as_coordinates(values: Any, where: str, least_dimensions: int = 0) -> NDArray[Any]:
    """Return coordinates of any library as an (n,) or (n, k) array on the host."""
    if np.ma.is_masked(values):
        raise InputError(where, " has masked coordinates; expected a value for each.")
    try:
        array = backend_of(values).to_numpy(values)
    except (TypeError, ValueError):
        raise InputError(where, " must be an array of shape (n,) or (n, k), but its rows differ in length.") from None
    array = np.atleast_1d(array) if least_dimensions else array
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(where, f" must have shape (n,) or (n, k) and not be empty, but has shape {array.shape}.")
    return array


def _classify(array: NDArray[Any], where: str) -> tuple[NDArray[Any], AxisKind]:
    """Return the coordinates in a standard dtype, and what they are."""
    if array.dtype.kind in "OT":
        array = _from_objects(array.astype(object), where)
    kinds: dict[str, AxisKind] = {"M": "date", "O": "date", "m": "duration", "U": "label", "S": "label"}
    kind = kinds.get(array.dtype.kind, "number")
    if array.dtype.kind not in "MOmUSfiub" or (kind != "number" and array.ndim != 1):
        raise InputError(
            where,
            f" must hold real numbers, or one date, duration or label per point, "
            f"but has dtype {array.dtype} and shape {array.shape}.",
        )
    if array.dtype.kind in "fMm" and not np.isfinite(array).all():
        raise InputError(where, " holds NaN, NaT or infinity; expected finite coordinates.")
    if kind == "duration" and np.datetime_data(array.dtype)[0] in ("M", "Y"):
        raise InputError(where, " holds durations in months or years, whose lengths vary; expected days or numbers.")
    return (array.astype(str) if kind == "label" else array), kind


def _from_objects(array: NDArray[Any], where: str) -> NDArray[Any]:
    first = array.flat[0]
    if isinstance(first, tuple):
        raise InputError(where, " holds tuples, as a stacked dimension does. Unstack it, or give an (n, k) array.")
    try:
        if dates.is_date(first) and array.ndim == 1:
            return dates.as_dates(array, first)
        if isinstance(first, datetime.timedelta):
            return array.astype("timedelta64[us]")
        texts = [isinstance(value, str | bytes) for value in array.flat]
        if any(texts) and not all(texts):
            raise ValueError("some are text and some are not")
        return array.astype(str if texts[0] else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(where, f" must hold only numbers, only dates or only labels, but {error}.") from None
