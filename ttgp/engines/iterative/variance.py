"""Monte Carlo estimates of a variance at every target at once, each with its standard error.

An estimate is a known part plus the means of some unbiased samplers, such as Hutchinson probes or squared posterior
draws. Samples are added until the standard deviation has the relative standard error that was asked for.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend
from ttgp.kernels.lattice import Indices
from ttgp.preconditioning.probes import Allocation, batch_sizes
from ttgp.preconditioning.system import System
from ttgp.protocols import Array

FIRST_PROBES = 16  # A sampler starts with this many probes, as fewer give too rough a standard error to plan by.
_FIRST_SOLVED_PROBES = 6  # It starts with this many if each needs a solve and gives only a small correction.
_SMALL_GRID = 1 << 15  # Up to this many cells, even those probes are cheap enough to take FIRST_PROBES.
_TRIFLING_FLOPS = 3e9  # This much work, a tenth of a second, may go on halving the error that was asked for.
_QUICK_FLOPS = 1.5e11  # For this much, about five seconds, every cell aims for the tolerance.
SPARED = 0.01  # After that, this share of the cells may stay short of the tolerance.
# If the budget cannot reach even that, the hardest cells would use most of it and still miss.
_GIVEN_UP = 0.1  # This larger share of the cells may then stay short.
_SHORT_BUDGET = 0.25  # Only this share of the budget is then used.
_WORST_CELL = 1.15  # The largest of many estimated errors is about this many times their true size.
# These two are squared residuals for each cell.
SOLVE_ERROR = 1e-5  # A probe's solve stops at this.
LOOSE_ERROR = 1e-3  # A solve that only corrects a small correction stops at this.


@dataclass(frozen=True)
class Sampler:
    """A source of independent samples. ``draw(count)`` has shape (count, ...), for at most ``batch_size``."""

    draw: Callable[[int], Array]
    batch_size: int
    first: int = FIRST_PROBES


class FieldEstimate:
    """A positive field: a known part plus the means of some samplers."""

    def __init__(self, system: System, known: Array, samplers: Sequence[Sampler]) -> None:
        self._system, self._known, self._backend = system, known, system.precise.backend
        self._means = [_Mean(self._worst, sampler, self._backend) for sampler in samplers]
        self._spared = 0

    def refine(self, tolerance: float, budget: float, solve_flops: float = math.inf) -> Indices:
        """Sample until the field's square root has this relative standard error. Return the cells where it has not.

        It aims for every cell while that is quick, and then for 99 in 100 until the budget ends. If the whole budget
        would not be enough, it aims for 9 in 10 with a part of it. ``solve_flops`` is the caller's cost for one cell's
        exact value; sampling stops once the remaining cells are cheaper to get that way.
        """
        wanted, size = (2 * _WORST_CELL * tolerance) ** 2, math.prod(self._known.shape)
        allocation = Allocation(self._means, [mean.sampler.first for mean in self._means], self._system.meter)

        def by_solves() -> float:
            return len(self._short_of(wanted)) * solve_flops

        # Squared probes are skewed: a few that lack a large one understate their error, and would stop too soon.
        allocation.reach(wanted / 4, min(budget, _TRIFLING_FLOPS))
        for share, flops in ((0.0, min(budget, _QUICK_FLOPS)), (SPARED, budget)):
            self._spared = int(share * size)
            if share and min(allocation.needed(wanted), by_solves()) > budget:
                self._spared, flops = int(_GIVEN_UP * size), _SHORT_BUDGET * budget
            allocation.reach(wanted, flops, by_solves)
            if len(short := self._short_of(wanted)) * solve_flops <= allocation.spent or not len(short):
                break
        return short

    def short_of(self, tolerance: float) -> Indices:
        """Return the cells where the field's root has a larger relative standard error."""
        return self._short_of((2 * tolerance) ** 2)

    def stderr(self) -> Array:
        return self._backend.xp.sqrt(sum((mean.squared_error() for mean in self._means), start=0.0 * self._known))

    def value(self) -> Array:
        """Return the field. An estimate below its own standard error is raised to it."""
        return self._backend.xp.maximum(sum((mean.value() for mean in self._means), start=self._known), self.stderr())

    def _relative(self, squared_error: Array) -> Array:
        return self._backend.xp.reshape(squared_error / (self.value() ** 2 + 1e-200), (-1,))

    def _short_of(self, wanted: float) -> Indices:
        return np.flatnonzero(self._backend.to_numpy(self._relative(self.stderr() ** 2) > wanted))

    def _worst(self, squared_error: Array) -> float:
        """Return the largest relative squared error, leaving out the cells that may stay short of the tolerance."""
        xp, relative = self._backend.xp, self._relative(squared_error)
        return float(xp.sort(relative, stable=False)[-1 - self._spared] if self._spared else xp.max(relative))


class _Mean:
    """The running mean of one sampler, and its squared standard error."""

    def __init__(self, judge: Callable[[Array], float], sampler: Sampler, backend: Backend) -> None:
        self._judge, self.sampler, self._backend = judge, sampler, backend
        self._sum: Array = 0.0
        self._squares: Array = 0.0
        self.count = 0

    @property
    def variance(self) -> float:
        return self._judge(self.squared_error())

    def add(self, count: int) -> None:
        for size in batch_sizes(count, self.sampler.batch_size):
            terms = self._backend.asarray(self.sampler.draw(size))
            self._sum = self._sum + self._backend.xp.sum(terms, axis=0)
            terms *= terms
            self._squares = self._squares + self._backend.xp.sum(terms, axis=0)
        self.count += count

    def value(self) -> Array:
        return self._sum / self.count

    def squared_error(self) -> Array:
        return abs(self._squares / self.count - self.value() ** 2) / (self.count - 1)


def solved_probes(system: System) -> int:
    """Return how many probes a sampler starts with, if each needs a solve."""
    return FIRST_PROBES if system.cells <= _SMALL_GRID else _FIRST_SOLVED_PROBES
