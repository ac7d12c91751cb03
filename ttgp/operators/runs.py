"""Coordinates that are evenly spaced within a few runs, such as a large field's sample or the summers of a record."""

from dataclasses import dataclass

import numpy as np

from ttgp.kernels.lattice import Indices, Lattice, find_lattice
from ttgp.protocols import HostArray

_MOST_RUNS = 8  # At most this many runs are sought, since tables of lags grow with the square of their number.


@dataclass(frozen=True)
class Runs:
    """Copies of one lattice, moved by each of the ascending ``starts``."""

    starts: HostArray
    lattice: Lattice

    def locate(self, values: HostArray) -> tuple[Indices, Indices | None]:
        """Return each value's run; and its node there, or None unless all lie on one."""
        which = np.searchsorted(self.starts[1:] + self.lattice.origin - self.lattice.step / 2, values)
        return which, self.lattice.nodes(values - self.starts[which])


def find_runs(values: HostArray, slack: float) -> Runs | None:
    """Return runs that hold all the values, or None. There are several only if that leaves out half of the span."""
    levels = np.unique(values)
    gaps, span, whole = np.diff(levels), np.ptp(levels), find_lattice(levels, slack)
    widest = np.argsort(gaps)[1 - _MOST_RUNS :]
    parts = np.split(levels, np.sort(widest[gaps[widest] > span / (2 * _MOST_RUNS)]) + 1)
    if len(parts) ** 2 < len(levels) and len(parts) * max(map(np.ptp, parts)) < span / 2:
        firsts, longest = np.array([part[0] for part in parts]), max(parts, key=len)
        # A factor moves its sites onto the whole lattice if there is one, so the runs must then lie on that.
        lattice = whole or find_lattice(longest, slack)
        starts = firsts - longest[0] if whole is None else whole.snapped(firsts) - whole.origin
        if lattice is not None and (runs := Runs(starts, lattice)).locate(levels)[1] is not None:
            return runs
    return None if whole is None else Runs(np.zeros(1), whole)
