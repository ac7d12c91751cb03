"""Noise levels that differ along some axes, by coordinate."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.model.geography import Geography
from ttgp.model.matching import axis_named
from ttgp.protocols import HostArray

Levels: TypeAlias = Mapping[str, Mapping[Any, float]]
"""By axis name and coordinate, the multiple of ``noise_std`` there."""


def check_levels(levels: Any) -> Levels:
    """Return levels as plain dicts, or raise InputError."""
    if not isinstance(levels, Mapping) or not all(isinstance(each, Mapping) and each for each in levels.values()):
        raise InputError(f"noise_levels must be {{axis: {{coordinate: multiple of noise_std}}}}, but is {levels!r}.")
    return {
        str(name): {site: positive(level, "Each of noise_levels") for site, level in each.items()}
        for name, each in levels.items()
    }


def sites_of(values: NDArray[Any]) -> list[Any]:
    """Return coordinates as keys. NumPy's dates and durations stay as they are, which keeps their resolution."""
    return list(values) if values.dtype.kind in "Mm" else list(values.tolist())


def levels_at(levels: Levels, geography: Geography, points: Sequence[HostArray]) -> list[HostArray]:
    """Return the multiples at each axis's coordinates: interpolated along an ordered axis, and one at a new label."""
    found = [np.ones(len(x)) for x in points]
    for name, each in levels.items():
        axis = axis_named(name, geography.axes)
        d = list(geography.axes).index(axis)
        known = {site: level for site, level in each.items() if axis.kind != "label" or site in axis.labels}
        if not known:
            continue
        sites, values = axis.encode(axis.parse(np.array(list(known)), "noise_levels"))[:, 0], np.log([*known.values()])
        order, wanted = np.argsort(sites), points[d][:, 0]
        found[d] = np.exp(np.interp(wanted, sites[order], values[order], period=axis.period))
        if not geography.is_ordered(d):
            found[d][~np.isin(wanted, sites)] = 1.0
    return found
