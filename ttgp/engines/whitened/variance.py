"""Unbiased estimates of a variance at every target at once, each with its standard error."""

from collections.abc import Callable, Sequence

import numpy as np

from ttgp.engines.whitened.smoother import Smoother
from ttgp.protocols import Array
from ttgp.whitening.gaps.projection import Gaps
from ttgp.whitening.probes import Allocation, batch_sizes, signs
from ttgp.whitening.system import System

Sampler = Callable[[int], Array]
"""Returns so many independent terms of a mean, shape (count, *targets.shape)."""

_FIRST_PROBES = 16
_WORST_CELL = 1.15  # the largest of many estimated errors lies about this far above their true size
_SOLVE_ERROR = 1e-5  # squared residual for each cell


class FieldEstimate:
    """A positive field: a known part plus the means of some samplers."""

    def __init__(self, system: System, known: Array, samplers: Sequence[Sampler], batch_size: int) -> None:
        self._system, self._known, self._xp = system, known, system.precise.backend.xp
        self._means = [_Mean(self, sampler, system, batch_size) for sampler in samplers]

    def refine(self, tolerance: float, budget: float) -> bool:
        """Sample until the field's root has this relative standard error everywhere, or the budget ends."""
        allocation = Allocation(self._means, [_FIRST_PROBES] * len(self._means), self._system.meter)
        return allocation.reach((2 * _WORST_CELL * tolerance) ** 2, budget)

    def stderr(self) -> Array:
        return self._xp.sqrt(sum((mean.squared_error() for mean in self._means), start=0.0 * self._known))

    def value(self) -> Array:
        """Return the field. An estimate below its own standard error is raised to it."""
        return self._xp.maximum(sum((mean.value() for mean in self._means), start=self._known), self.stderr())


class _Mean:
    def __init__(self, field: FieldEstimate, sampler: Sampler, system: System, batch_size: int) -> None:
        self._field, self._sampler, self._backend, self._batch_size = field, sampler, system.precise.backend, batch_size
        self._sum: Array = 0.0
        self._squares: Array = 0.0
        self.count = 0

    @property
    def variance(self) -> float:
        """The squared standard error relative to the whole field, in the worst cell."""
        xp = self._backend.xp
        return float(xp.max(self.squared_error() / (self._field.value() ** 2 + 1e-200)))

    def add(self, count: int) -> None:
        for size in batch_sizes(count, self._batch_size):
            terms = self._backend.asarray(self._sampler(size))
            self._sum = self._sum + self._backend.xp.sum(terms, axis=0)
            self._squares = self._squares + self._backend.xp.sum(terms**2, axis=0)
        self.count += count

    def value(self) -> Array:
        return self._sum / self.count

    def squared_error(self) -> Array:
        return abs(self._squares / self.count - self.value() ** 2) / (self.count - 1)


def variance_samplers(system: System, smoother: Smoother, rng: np.random.Generator) -> list[Sampler]:
    """Return samplers of what `Smoother.variance_if_diagonal` leaves out, where all cells have the same noise.

    Gaps add the variance of the mean's response to the unknown values in them. It is large, but nearly all of it
    is already there with A as the identity, where a probe needs only the gap system.
    """
    target, gaps = _SOLVE_ERROR * system.cells, system.gaps

    def probe(count: int) -> Array:
        return system.fast.backend.asarray(signs(rng, (count, *system.shape)))

    def solve_complete(batch: Array) -> Array:
        return system.iterate(batch, target, complete=True).solution.array

    def into_gaps(gaps: Gaps, batch: Array) -> tuple[Array, Array]:
        """Return the part of each member that Π removes, and H times the values in the gaps that make it."""
        coefficients = gaps.solve(gaps.restrict(batch), _SOLVE_ERROR * gaps.index.count).solution.array
        return gaps.expand(coefficients), smoother.predict(gaps.fill(coefficients))

    def gap_response(gaps: Gaps, count: int) -> Array:
        removed, predicted = into_gaps(gaps, probe(count))
        return (predicted + smoother.correction(removed)) ** 2

    def remainder(count: int) -> Array:
        probes = probe(count)
        terms = smoother.correction(probes) * smoother.correction(probes - solve_complete(probes))
        if gaps is None:
            return terms
        removed, predicted = into_gaps(gaps, probes)
        rough = predicted + smoother.correction(removed)
        # Filling the gaps once through G^-1 and once through the exact (K^-1)_mm^-1 makes the product unbiased.
        exact = removed - system.iterate(system.project_fast(system.fast.apply(removed), target), target).solution.array
        first = into_gaps(gaps, system.fast.apply(exact))[1] + smoother.correction(exact)
        second = predicted + smoother.correction(solve_complete(removed))
        return terms + first * second - rough**2

    samplers: list[Sampler] = [] if system.diagonal else [remainder]
    return samplers if gaps is None else [*samplers, lambda count: gap_response(gaps, count)]


def precision_estimate(system: System, rng: np.random.Generator, observed: Array | float) -> FieldEstimate:
    """Return an estimate of the inverse covariance's diagonal, which is one where ``observed`` is zero."""
    backend, target = system.fast.backend, _SOLVE_ERROR * system.cells
    diagonal, excess = system.precise.precision_diagonal(), system.precise.excess
    # What a cell's own excess noise would do to its entry if no other cell had any.
    share = backend.ones(()) if excess is None else backend.asarray(1 / (1 + excess * diagonal))
    mask = backend.asarray(observed)

    def sample(count: int) -> Array:
        probes = backend.asarray(signs(rng, (count, *system.shape)))
        solutions = system.iterate(system.project_fast(probes, target), target).solution.array
        cells = system.fast.unwhiten(probes)
        return mask * cells * (system.fast.unwhiten(solutions) - share * cells)

    known = observed * system.precise.backend.asarray(share) * diagonal + (1 - observed)
    return FieldEstimate(system, known, [] if system.diagonal and system.gaps is None else [sample], system.batch_size)
