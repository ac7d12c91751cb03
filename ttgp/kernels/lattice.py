"""Evenly spaced coordinates, on which a stationary kernel is a table of lags."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ttgp.protocols import HostArray

Indices: TypeAlias = NDArray[np.intp]

STORAGE_ERROR = 2e-3
"""This is the fraction of a step by which float32, or a few decimals in a file, may move a coordinate."""

ROUNDING_ERROR = 1e-8
"""This is the fraction of a step by which arithmetic in float64 may move a coordinate."""

_SPARSEST = 8  # A lattice with this many nodes for each coordinate is too empty to save any work.


@dataclass(frozen=True)
class Lattice:
    """The points ``origin + step × k`` for whole k, give or take ``slack`` steps."""

    origin: float
    step: float
    slack: float

    def nodes(self, values: HostArray) -> Indices | None:
        """Return each value's k, or None unless all lie on the lattice."""
        steps = (values - self.origin) / self.step
        nearest = np.rint(steps)
        return nearest.astype(np.intp) if np.abs(steps - nearest).max() <= self.slack else None

    def snapped(self, values: HostArray) -> HostArray:
        """Return the values, with those that lie on the lattice exactly on it."""
        nearest = self.origin + self.step * np.rint((values - self.origin) / self.step)
        return np.where(np.abs(values - nearest) <= self.slack * self.step, nearest, values)


def find_lattice(values: HostArray, slack: float) -> Lattice | None:
    """Return a lattice that holds all the values, which may skip nodes and repeat; or None."""
    levels = np.unique(values)
    if len(levels) == 1:
        return Lattice(float(levels[0]), 1.0, 0.0)
    gaps = np.diff(levels)
    nodes = np.r_[0.0, np.cumsum(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()))]
    if nodes[-1] >= _SPARSEST * len(levels):
        return None
    centred = nodes - nodes.mean()
    step = float(centred @ (levels - levels.mean()) / (centred @ centred))
    origin = float(levels.mean() - step * nodes.mean())
    misses = levels - origin - step * nodes  # Refit these, as on a long axis rounding exceeds the slack.
    tilt = float(centred @ misses / (centred @ centred))
    lattice = Lattice(origin + float(misses.mean() - tilt * nodes.mean()), step + tilt, slack)
    return None if lattice.nodes(levels) is None else lattice
