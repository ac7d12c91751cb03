"""Unbiased estimates of a variance at every target at once, each with its standard error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.whitened.local_predictor import LocalKriging
from ttgp.engines.whitened.separable_predictor import Smoother
from ttgp.kernels.lattice import Indices
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array
from ttgp.whitening.gaps.projection import Gaps
from ttgp.whitening.gaps.sparse_factor import colouring
from ttgp.whitening.neighbours.deflation import Deflated
from ttgp.whitening.probes import Allocation, batch_sizes, batch_slices, signs
from ttgp.whitening.system import System

_FIRST_PROBES = 16  # fewer give too rough a standard error to plan by
_FIRST_DEAR_PROBES = 6  # of a small correction that needs nested solves, or of a round through all the colours
_SMALL_GRID = 1 << 15  # cells, up to which those too are cheap enough for a steady standard error
_COLOURS = 12  # enough to part each cell from those around it in a plane, and in the next
_QUICK_STEPS = 25  # of a solve for scattered gaps; more show that they are tied to each other all the same
_EXCESS_ERROR = 1e-3  # squared residual for each cell, in a solve that only corrects a small correction
_EVERY_MODE = 1e-3  # squared residual in all, of a probe that has unit energy in each mode
_LOOSELY_BOUND = 0.002  # of the targets: fewer than the poles of a globe at a quarter of a degree
_WIDELY_LOOSE = 0.25  # of the targets: the excess then lies in many modes, of which none matters alone
_TRIFLING_FLOPS, _QUICK_FLOPS = 3e9, 1.5e11  # a tenth of a second, and about five seconds
SPARED = 0.01  # of the cells, which on a large grid may stay short of the tolerance
_OUT_OF_REACH = 4.0  # budgets, of which one would leave twice the error that is wanted
_BATCH_ENTRIES = 1 << 23  # in the probes that are handled together
_FACTOR_BATCH = 16  # probes that share one pass over the gaps' factor, whose weights are slow to read
_WORST_CELL = 1.15  # the largest of many estimated errors lies about this far above their true size
_SOLVE_ERROR = 1e-5  # squared residual for each cell


@dataclass(frozen=True)
class Sampler:
    """Draws so many independent terms of a mean, shape (count, ...); at most ``batch_size`` at once."""

    draw: Callable[[int], Array]
    batch_size: int
    first: int = _FIRST_PROBES


class FieldEstimate:
    """A positive field: a known part plus the means of some samplers."""

    def __init__(self, system: System, known: Array, samplers: Sequence[Sampler]) -> None:
        self._system, self._known, self._backend = system, known, system.precise.backend
        self._means = [_Mean(self._worst, sampler, self._backend) for sampler in samplers]
        self._spared = 0

    def refine(self, tolerance: float, budget: float, solve_flops: float = math.inf) -> Indices:
        """Sample until the field's root has this relative standard error, and return the cells where it has not.

        It aims for every cell while that is quick, and then for 99 in 100 until the budget ends; or for
        the typical cell and with a part of the budget, if all of it would come nowhere near that. A caller that can
        find one cell's exact value for ``solve_flops`` is left as many cells as are cheaper to get that way.
        """
        wanted, size = (2 * _WORST_CELL * tolerance) ** 2, math.prod(self._known.shape)
        allocation = Allocation(self._means, [mean.sampler.first for mean in self._means], self._system.meter)
        # Squared probes are skewed: a few that lack a large one understate their error, and would stop too soon.
        allocation.reach(wanted / 4, min(budget, _TRIFLING_FLOPS))
        for share, flops in ((0.0, min(budget, _QUICK_FLOPS)), (SPARED, budget)):
            self._spared = int(share * size)
            if share and allocation.needed(wanted) > _OUT_OF_REACH * budget:
                self._spared, flops = size // 2, budget / _OUT_OF_REACH
            allocation.reach(wanted, flops, lambda: len(self._short_of(wanted)) * solve_flops)
            if len(short := self._short_of(wanted)) * solve_flops <= allocation.spent or not len(short):
                break
        return short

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


def _dear_probes(system: System) -> int:
    return _FIRST_PROBES if system.cells <= _SMALL_GRID else _FIRST_DEAR_PROBES


def smoothed_estimate(
    system: System, smoother: Smoother, wanted: CellSubset, rng: np.random.Generator
) -> FieldEstimate:
    """Return the variance under the bases, with even noise: its value if A were the identity, and probes of the rest.

    Gaps add the variance of the mean's response to the unknown values in them. That is large, so it comes in three
    levels, each a smaller and dearer correction: with the gaps' factor as exact, with their system, and with A.
    """
    target, gaps, backend = _SOLVE_ERROR * system.cells, system.gaps, system.fast.backend

    def probe(count: int, shape: tuple[int, ...]) -> Array:
        return backend.asarray(signs(rng, (count, *shape)))

    def solve_complete(batch: Array) -> Array:
        return system.iterate(batch, target, complete=True).solution.array

    def complete_remainder(count: int) -> Array:
        probes = probe(count, system.shape)
        return wanted.gather(smoother.correction(probes) * smoother.correction(probes - solve_complete(probes)))

    def rough_response(gaps: Gaps, coefficients: Array) -> Array:
        count, fields = coefficients.shape[0], gaps.factor.apply(coefficients, transpose=True)
        system.meter.flops += gaps.factor.flops(count)
        grids = (gaps.index.scatter(fields[rows, :]) for rows in batch_slices(count, batch_size))
        kept = (values - smoother.noise * system.fast.unwhiten(system.fast.whiten(values)) for values in grids)
        return backend.xp.concat([wanted.gather(smoother.interpolate(values)) for values in kept])

    def solve_gaps(gaps: Gaps, coefficients: Array, share: float = 1.0) -> Array:
        return gaps.solve(coefficients, _EXCESS_ERROR * share * gaps.index.count).solution.array

    def by_factor(gaps: Gaps, probes: Array, share: float) -> Array:
        return rough_response(gaps, probes) ** 2

    def by_system(gaps: Gaps, probes: Array, share: float) -> Array:
        return rough_response(gaps, probes) * rough_response(gaps, solve_gaps(gaps, probes, share) - probes)

    def in_colours(
        gaps: Gaps, masks: Array, level: Callable[[Gaps, Array, float], Array], width: int, count: int
    ) -> Array:
        """Probe each colour apart and add up, so that gaps of different colours add no variance to each other."""
        colours, size = masks.shape
        probes = backend.xp.reshape(probe(count, (1, size)) * masks, (-1, size))
        parts = [level(gaps, probes[rows, :], 1 / colours) for rows in batch_slices(count * colours, width)]
        return backend.xp.sum(backend.xp.reshape(backend.xp.concat(parts), (count, colours, -1)), axis=1)

    def by_covariance(gaps: Gaps, count: int) -> Array:
        probes, loose = probe(count, (gaps.index.count,)), _EXCESS_ERROR * gaps.index.count
        solved = solve_gaps(gaps, probes)
        # The probes as they are on one side, and through the inverse of the exact (K⁻¹)_mm on the other.
        first = smoother.predict(gaps.fill(probes)) + smoother.correction(solve_complete(gaps.expand(probes)))
        exact = gaps.expand(solved)
        exact -= system.iterate(system.project_fast(system.fast.apply(exact) - exact, loose), loose).solution.array
        values = gaps.fill(solved + solve_gaps(gaps, gaps.restrict(system.fast.apply(exact)) - probes))
        second = smoother.predict(values) + smoother.correction(exact)
        return wanted.gather(first * second) - rough_response(gaps, probes) * rough_response(gaps, solved)

    batch_size = max(1, system.batch_size * system.cells // max(system.cells, math.prod(wanted.shape)))
    samplers = [] if system.diagonal else [Sampler(complete_remainder, batch_size)]
    if gaps is not None:
        # In a cloud every cell is tied to every other, and no colouring parts them.
        count = _COLOURS if gaps.factor.has_unit_diagonal and gaps.pilot.steps <= _QUICK_STEPS else 1
        masks = backend.asarray(colouring(gaps.operator, gaps.index.flat, count) == np.arange(count)[:, None])
        dear = _dear_probes(system)
        first = max(dear, _FIRST_PROBES // count)
        samplers = [
            *(replace(sampler, first=dear) for sampler in samplers),
            *(
                Sampler(partial(in_colours, gaps, masks, level, width), max(1, width // count), first)
                for level, width in ((by_factor, max(batch_size, _FACTOR_BATCH)), (by_system, batch_size))
            ),
            Sampler(partial(by_covariance, gaps), batch_size, dear),
        ]
    return FieldEstimate(system, wanted.gather(smoother.variance_if_diagonal()[None, ...])[0, :], samplers)


def local_estimate(system: System, local: LocalKriging, unit: float, rng: np.random.Generator) -> FieldEstimate:
    """Return the variance at the wanted targets, in units of ``unit``: the local bound, less probes of its excess.

    Nearly all of the excess is already there with A as the identity, where a probe needs no solve.
    """
    target = _EXCESS_ERROR * system.cells

    def probe(count: int, stream: np.random.Generator = rng) -> Array:
        return system.project_fast(system.fast.backend.asarray(signs(stream, (count, *system.shape))), target)

    def response(weights: Array) -> Array:
        system.meter.flops += weights.shape[0] * local.flops
        return local.response(weights) / unit

    def remainder(count: int) -> Array:
        probes = probe(count)
        changes = probes - system.iterate(probes, target).solution.array
        return response(system.fast.unwhiten(probes)) * response(system.fast.unwhiten(changes))

    def sampled(count: int, stream: np.random.Generator = rng) -> Array:
        unwhiten = system.fast.unwhiten_rest if isinstance(system.fast, Deflated) else system.fast.unwhiten
        return response(unwhiten(probe(count, stream))) ** 2

    size, bound = max(1, min(256, _BATCH_ENTRIES // local.cells)), local.variance / unit
    # Fixed patterns make most of the excess, in so few directions that those are summed and not sampled.
    for directions in system.fast.unwhitened_leading() if isinstance(system.fast, Deflated) else ():
        bound = bound - system.precise.backend.asarray(system.fast.backend.xp.sum(response(directions) ** 2, axis=0))
    # A loose solve misses single modes of A, which shows where the excess is most of the bound, as at a pole.
    host, pilot = system.fast.backend.to_numpy, rng.spawn(1)[0]
    excess = sum(host(sampled(count, pilot)).sum(axis=0) for count in batch_sizes(_FIRST_PROBES, size))
    if _LOOSELY_BOUND < np.mean(excess / _FIRST_PROBES > host(bound) / 2) < _WIDELY_LOOSE:
        target = min(target, _EVERY_MODE)
    samplers = [
        Sampler(lambda count: -sampled(count), size),
        Sampler(remainder, size, _dear_probes(system)),
    ]
    return FieldEstimate(system, bound, samplers[: 1 if system.diagonal else 2])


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
    return FieldEstimate(
        system, known, [] if system.diagonal and system.gaps is None else [Sampler(sample, system.batch_size)]
    )
