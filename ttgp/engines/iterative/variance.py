"""Unbiased estimates of a variance at every target at once, each with its standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend
from ttgp.kernels.lattice import Indices
from ttgp.preconditioning.probes import Allocation, batch_sizes
from ttgp.preconditioning.system import System
from ttgp.protocols import Array

FIRST_PROBES = 16  # fewer give too rough a standard error to plan by
_FIRST_SOLVED_PROBES = 6  # of a small correction that needs solves, or of a round through all the colours
_SMALL_GRID = 1 << 15  # cells, up to which those too are cheap enough for a steady standard error
_TRIFLING_FLOPS, _QUICK_FLOPS = 3e9, 1.5e11  # a tenth of a second, and about five seconds
SPARED = 0.01  # of the cells, which on a large grid may stay short of the tolerance
# Where the budget cannot reach that, the last cells would take most of it and still miss. So more are spared, for less.
_GIVEN_UP, _SHORT_BUDGET = 0.1, 0.25
_WORST_CELL = 1.15  # the largest of many estimated errors lies about this far above their true size
# Squared residuals for each cell: in a probe's solve, and in one that only corrects a small correction.
SOLVE_ERROR, LOOSE_ERROR = 1e-5, 1e-3


@dataclass(frozen=True)
class Sampler:
    """Draws so many independent terms of a mean, shape (count, ...); at most ``batch_size`` at once."""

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
        """Sample until the field's root has this relative standard error, and return the cells where it has not.

        It aims for every cell while that is quick, and then for 99 in 100 until the budget ends; or for
        9 in 10 and with a part of the budget, if all of it would not be enough, even with solves. A caller that can
        find one cell's exact value for ``solve_flops`` is left as many cells as are cheaper to get that way.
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
        """Return a squared error relative to the field, in the worst cell that is not spared."""
        xp, relative = self._backend.xp, self._relative(squared_error)
        return float(xp.sort(relative, stable=False)[-1 - self._spared] if self._spared else xp.max(relative))


class _Mean:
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
