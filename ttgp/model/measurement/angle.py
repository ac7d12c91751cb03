"""Directions, which are kriged as unit vectors.

An angle θ becomes the components u = cos(θ − φ) and v = sin(θ − φ), two independent fields with the same kernel and
noise. The hyperparameters are trained on u, along the direction φ in which the vectors vary most. The mean direction
is φ + atan2(v̄, ū), which does not depend on φ. See Mardia and Jupp, Directional Statistics (2000), for the terms.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ttgp.backend import backend_of
from ttgp.errors import InputError, Message, Option
from ttgp.model.forms import Form
from ttgp.model.names import folded, listing
from ttgp.protocols import Array, HostArray

_RADIANS = re.compile(r"rad(ians?)?")
_DEGREES = re.compile(r"(arc ?)?(deg(rees?|s)?|°|º)\.?( ?\(?(t|true|mag|magnetic|compass|clockwise|from .*)\)?)?")
_DIRECTION = re.compile(
    r"\b(\w*direction|dir|[wc]dir|winddir|wd|mwd|drct|azimuth|bearing|heading|aspect(?! ratio))\d*\b"
)
# These are in degrees too, but do not go round.
_NO_DIRECTION = re.compile(r"temp|\b(t|t2m|tm?(ax|in)|sst|lat|lon|latitude|longitude)\b|slope|zenith|elevation|spread")


@dataclass(frozen=True)
class Angle:
    """How one variable's angles map to the components of unit vectors.

    Attributes
    ----------
    period : float
        A whole turn, in the data's units.
    start : float
        Results lie from here to a turn further.
    axis : float
        The direction φ of the first component, in radians.
    share : float
        The mean of (du/dθ)², which is the fraction of a small rotation's variance that u shows. At least a half.
    """

    period: float
    start: float
    axis: float
    share: float

    def __post_init__(self) -> None:
        if not (0 < self.period < math.inf and math.isfinite(self.start + self.axis) and 0 < self.share <= 1):
            raise ValueError("an angle is out of range")

    @classmethod
    def of(cls, values: HostArray, period: float) -> Self:
        """Return the mapping that suits some observed angles."""
        radians = values.astype(np.float64) * (math.tau / period)
        vectors = np.exp(1j * radians)
        axis = float(np.angle(np.mean((vectors - vectors.mean()) ** 2))) / 2
        # Variables that turn together keep their correlation if each has its mean on the same side.
        axis += math.pi * bool(np.sin(radians - axis).mean() < 0)
        share = float(np.clip(np.mean(np.sin(radians - axis) ** 2), 0.5, 1.0))
        return cls(period, -period / 2 if values.min() < 0 else 0.0, axis, share)

    @property
    def slope(self) -> float:
        """The typical change in u for one unit of the angle."""
        return math.sqrt(self.share) * math.tau / self.period

    def component(self, angles: Array, *, second: bool = False) -> Array:
        """Return u, or v."""
        xp = backend_of(angles).xp
        return (xp.sin if second else xp.cos)(angles * (math.tau / self.period) - self.axis)

    def direction(self, u: Array, v: Array) -> Array:
        """Return the angle of the vectors (u, v), in the data's units."""
        return self.wrapped((backend_of(u).xp.atan2(v, u) + self.axis) * (self.period / math.tau))

    def wrapped(self, angles: Array) -> Array:
        """Return angles within the turn that the data uses."""
        turned = (angles - self.start) % self.period
        return self.start + backend_of(angles).xp.where(turned >= self.period, 0.0, turned)  # as rounding can make it

    def difference(self, angles: Array, others: Array) -> Array:
        """Return the shorter turn from the others to the angles."""
        return (angles - others + self.period / 2) % self.period - self.period / 2

    def __str__(self) -> str:
        return "y as a unit vector"


def is_angle(transform: Any) -> bool:
    """Tell whether ``transform=`` asks for directions."""
    return isinstance(transform, str) and transform.lower() == "angle"


def period_of(form: Form) -> float:
    """Return a whole turn in the data's units. Refuse a Dataset of which only some variables are directions."""
    variables, named = _variables(form), directions(form)
    if named and (others := [name for name in variables if name not in named]):
        raise InputError(
            Option("transform", "angle"),
            f" applies to every variable, but only {listing(named)} looks like a direction, and not {listing(others)}. "
            "Fit the directions alone.",
        )
    periods = {math.tau if _RADIANS.fullmatch(_units(attrs)) else 360.0 for attrs in variables.values()}
    if len(periods) > 1:
        raise InputError(f"Some of {listing(variables)} are in radians, and some in degrees. Give all in one unit.")
    return periods.pop()


def directions(form: Form) -> list[str]:
    """Return the variables that are directions by their names or their units."""
    found = []
    for name, attrs in _variables(form).items():
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
        words = folded(" ".join([spaced, *(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))]))
        units = _units(attrs)
        is_angular = _DEGREES.fullmatch(units) or _RADIANS.fullmatch(units)
        if (is_angular or (not units and _DIRECTION.search(words))) and not _NO_DIRECTION.search(words):
            found.append(name)
    return found


def crosses_the_seam(form: Form, values: HostArray) -> bool:
    """Tell whether data is plainly a direction, with values at both ends of the turn."""
    variables, seen = _variables(form), values[np.isfinite(values)]
    if len(variables) > 1 or not directions(form) or not seen.size:
        return False
    period = period_of(form)
    start = -period / 2 if seen.min() < 0 else 0.0
    return bool(start <= seen.min() < start + period / 8 and start + 7 * period / 8 < seen.max() <= start + period)


def angle_note(form: Form, angles: Sequence[Angle], largest: float) -> str | None:
    """Return a note on directions that were fitted as plain numbers, or whose ``largest`` size is unlikely."""
    if not angles:
        if not (named := directions(form)):
            return None
        return Message(
            f"{listing(named)} looks like a direction, but was fitted as a plain number, to which 359° is far from 1°. "
            "Try ",
            Option("transform", "angle"),
            " on it alone." if len(named) < len(_variables(form)) else ".",
        )
    if largest > 2 * angles[0].period:
        return f"The angles reach {largest:g}, which is more than two turns. If that is a code for a gap, make it NaN."
    if largest <= math.tau < angles[0].period and not any(map(_units, _variables(form).values())):
        return "The angles were taken for degrees, though none is past 2π. If they are radians, give them those units."
    return None


def _variables(form: Form) -> Mapping[str, Mapping[str, Any]]:
    return form.variable_attrs or {form.name or "y": form.attrs}


def _units(attrs: Mapping[str, Any]) -> str:
    return folded(str(attrs.get("units", "")))
