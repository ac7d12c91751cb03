"""Converting between units. pint does it, and is imported only when two spellings differ."""

import math
import re
from functools import cache
from typing import Any

import numpy as np

from ttgp.errors import InputError

# Data files use these spellings, which pint lacks or misreads: its mb is a millibarn, and its C a coulomb.
_SPELLINGS = {
    "degree": r"(deg(rees?)?|°)[ _]?(n|e|north|east|t|true)?|decimal[ _]degrees?|arc[ _]?degrees?",
    "degC": r"((deg(rees?)?|°|º)[ _]?)?(c|celsius|centigrade)|℃",
    "degF": r"((deg(rees?)?|°|º)[ _]?)?(f|fahrenheit)|℉",
    "K": r"((deg(rees?)?|°)[ _]?)?(k|kelvins?)",
    "hPa": r"hpa|mb|mbars?|millibars?|hectopascals?",
    "Pa": r"pa|pascals?",
    "m": r"m|met(er|re)s?|gpm",
    "km": r"km|kilomet(er|re)s?",
    "survey_foot": r"us[ _]survey[ _]f(oo|ee)t",
    "hour": r"h|hrs?|hours?",
    "psu": r"psu|pss-?(78)?|1e-0?3|0\.001",
    "1": r"1|-|none|unitless|dimensionless|index|levels?|layers?",
}
# A conversion is sampled up to this value, which is large beside any scale's offset yet finite as decibels.
_FAR = 1000.0
_WORD = re.compile(r"[^\W\d]+")
_LONGEST_SYMBOL = 4  # A unit's symbol has at most this many letters with its prefix, as mmol has.
_POWER = re.compile(r"(?<=[A-Za-z])\^?(-?\d)(?!\d)")
# This matches products of names with small powers. Nothing else is given to pint, which would evaluate any expression.
_PRODUCT = re.compile(r"[^\W\d]+(\*\*-?\d)?(( ?[*/] ?| )[^\W\d]+(\*\*-?\d)?){0,5}")
# Months and years vary in length, and a count since an epoch is no plain quantity.
_AMBIGUOUS = re.compile(r"\b(months?|years?|yr|a|since)\b", re.IGNORECASE)


def converted(values: Any, source: str, target: str, subject: str, *, differences: bool = False) -> Any:
    """Return values in the target unit, or as they are if either unit is unknown.

    With ``differences``, the values are standard deviations, on which the zero of a temperature scale has no effect.
    """
    theirs, ours = _standard(source), _standard(target)
    if not theirs or not ours or theirs == ours or _differ_in_case_alone(theirs, ours):
        return values
    line = _scale_and_offset(theirs, ours)
    if line is None:
        raise InputError(
            f"{subject} is in {source}, which cannot be converted to the data's {target}. Give it in {target}."
        )
    return values.astype("float64") * line[0] + (0.0 if differences else line[1])


def _differ_in_case_alone(theirs: str, ours: str) -> bool:
    """Tell whether two spellings are one unit, as mg/L and MG/L are. In Mg and mg, the case is a prefix."""
    if len(theirs) <= 2 or theirs.lower() != ours.lower():
        return False
    for a, b in zip(_WORD.findall(theirs), _WORD.findall(ours), strict=True):
        is_prefixed = a[0] != b[0] and a[1:] == b[1:] and a[0] in "mMpP" and 1 < len(a) <= _LONGEST_SYMBOL
        if a != b and (is_prefixed or _scale_and_offset(a, b) not in (None, (1.0, 0.0))):
            return False
    return True


def _standard(units: str) -> str:
    text = " ".join(units.split())
    known = next((name for name, forms in _SPELLINGS.items() if re.fullmatch(forms, text, re.IGNORECASE)), None)
    return known or _POWER.sub(r"**\1", re.sub(r"(?<=\w)\.(?=[A-Za-z])", " ", text))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _scale_and_offset(source: str, target: str) -> tuple[float, float] | None:
    if not all(_PRODUCT.fullmatch(text) and not _AMBIGUOUS.search(text) for text in (source, target)):
        return None
    try:
        with np.errstate(all="ignore"):
            zero, near, far = (_registry().Quantity(value, source).to(target) for value in (0.0, _FAR / 2, _FAR))
    except Exception:  # pint's parser fails in many ways on what is no unit.
        return None
    if far.dimensionless and not {source, target} <= {"degree", "rad", "radian", "radians"}:
        return None  # A percentage may be of anything.
    rises = near.magnitude - zero.magnitude, far.magnitude - near.magnitude
    if not (np.isfinite(rises).all() and math.isclose(*rises, rel_tol=1e-6)):
        return None  # Decibels are no multiple of watts.
    # Rounded, so that 850 hPa is exactly 85000 Pa.
    return float(f"{(far.magnitude - zero.magnitude) / _FAR:.13g}"), float(f"{zero.magnitude:.13g}")
