"""The log-determinant beyond memory: Hadamard's bound, corrected by importance sampling.

With K the signal's covariance in units of the noise, and in orthogonal bases,

    log det (I + K) = Σ_i ∫₁^∞ v_i(s) / s² ds,

where v_i(s) is the posterior variance at cell i under noise of variance s. If K were diagonal with entries κ_i, v_i
would be κ_i s / (κ_i + s) and the sum would be Hadamard's bound Σ log(1 + κ_i). The other cells can only lower a
variance. So a pair (i, s) drawn in proportion to the bound's integrand gives a ratio between 0 and 1, whose mean times
the bound is the log-determinant. Each variance is a minimum, so its derivatives need no further solve.

The variances come from trains of rank 2, and fewer and fewer pairs go on to higher ranks. That is multilevel Monte
Carlo (Giles, 2008), with the rank as the level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.tt.diagonal import DIAGONAL_CELLS, Cells
from ttgp.engines.tt.logdet.estimate import Estimate, Estimator, generator
from ttgp.engines.tt.logdet.kriging import KrigingSystems
from ttgp.engines.tt.system import System
from ttgp.errors import ConvergenceError, Message, Option, Wording
from ttgp.krylov.diagonalisation import is_diagonal
from ttgp.krylov.trace import mean_and_stderr
from ttgp.protocols import Array, HostArray
from ttgp.tt.cores import summed

CELLS_PER_DRAW = 128  # A draw solves for this many cells in one batch, which hides the cost of the calls.
_CANDIDATES = 64  # Each probe is chosen from this many cells, whose first-order estimates cost less than its solve.
_LARGEST_SHARE = 0.7  # First order counts some neighbours twice, so it may explain at most this share of a variance.
_DEFENSIVE_SHARE = 0.25  # This share of the probes is drawn without preference, so that no weight is above four.
_RANKS = 2, 4, 8, 16  # These are the levels. Each costs up to ten times as much for a probe as the one before.
_SETTLED = {4: 0.005, 8: 0.015, 16: 0.04}  # A rank may be the last if it moves the estimate by at most this share.
_NEGLIGIBLE = {4: 3e-4, 8: 3e-3, 16: 0.04}  # A final estimate goes on to the next rank unless the move is this small.
_DEEP_DRAWS = 4  # Of a final estimate's draws, one in this many goes beyond rank 4, where little variance is left.
_SWEEPS = 3  # Each rank gets this many sweeps, since one more changes the variances by less than the next rank does.
CHEAP_STEPS = 3 * _SWEEPS  # A draw that takes more sweeps than this has reached the last and most expensive rank.
_LOCAL_ACCURACY = 1e-4  # Each variance is solved to this relative accuracy, which is below the standard error.
_OUTLIER = 0.5  # A ratio too rare to have been drawn is taken to lie here, in the middle of its range.
_ENUMERATED_CELLS = 1 << 20  # The bound is summed exactly over up to this many cells, in about a tenth of a second.


@dataclass(frozen=True)
class CellProbes(Estimator):
    """Each draw solves for its cells at a low rank, and takes a few on to higher ranks.

    ``total`` is the number of cells that all draws share, or None for as many draws of a standard size as it takes.
    ``focused`` draws the cells where the diagonal is likely to be most wrong. That is more accurate, but the cells
    then change with the hyperparameters, which would hide the small gains of training.
    """

    total: int | None
    max_rank: int
    focused: bool

    def __call__(self, index: int) -> Estimate:
        rng, system = generator(self.seed, index), self.system
        count = CELLS_PER_DRAW
        if self.total is not None:
            count = len(range(index, self.total, math.ceil(self.total / CELLS_PER_DRAW)))
        pool = Cells.draw(system.whitening.rotated, DIAGONAL_CELLS, rng, even=self.focused)
        bound, variances = pool.bound(system.changes)
        cells = pool.choose(count * _CANDIDATES if self.focused else count, rng)
        shifts = cells.signal / np.expm1((1 - rng.random(len(cells.signal))) * np.log1p(cells.signal))
        weights, control, unseen = np.ones((count, 1)), np.zeros((count, len(bound))), _OUTLIER
        if self.focused:
            guesses = _first_order(system, cells, shifts)
            chances = _DEFENSIVE_SHARE + (1 - _DEFENSIVE_SHARE) * guesses / guesses.mean()
            chosen = rng.choice(len(chances), count, p=chances / chances.sum())
            cells = Cells(cells.diagonals, cells.indices[:, chosen], np.ones(count), count)
            shifts, weights = shifts[chosen], 1 / chances[chosen, None]
            control[:, 0] = guesses[chosen] * weights[:, 0] - guesses.mean()
            unseen = _OUTLIER / _CANDIDATES + guesses.mean()
        probes = _Probes(system, cells, shifts, rng)
        # Where the bound is nearly exact a few cells hold all of the correction, and the sample may miss them.
        outlier = unseen * bound[0] * probes.typical_ratios(weights)
        ranks = [rank for rank in _RANKS if rank <= max(self.max_rank, 4)]
        levels, ratios = [(bound, variances)], np.zeros((count, len(bound)))
        for level, rank in enumerate(ranks):
            # The ranks share the work about equally, but each needs a few probes for its variance.
            kept = min(count, max(count // 8**level, 8 if rank < _RANKS[-1] else 4))
            previous, ratios = ratios[:kept], probes.corrections(kept, rank)
            changes = bound[0] * (ratios - previous)
            mean, stderr = mean_and_stderr(weights[:kept] * changes + (0.0 if level else bound[0] * control))
            of_candidates = self.focused * np.mean(weights[:kept] * changes**2, axis=0) / (count * _CANDIDATES)
            levels.append((mean, stderr**2 + of_candidates))
            if not level:
                continue
            head, tail = np.sum(levels[:3], axis=0), np.sum(np.array(levels)[3:], axis=0)
            estimate = Estimate(head[0], head[1], count, (level + 1) * _SWEEPS, outlier=outlier)
            if self.focused and index % _DEEP_DRAWS:
                return estimate
            moved = abs(mean[0] / sum(values[0] for values, _ in levels))
            if moved <= (_NEGLIGIBLE if self.focused and rank < ranks[-1] else _SETTLED)[rank]:
                # Each doubling of the rank has been seen to leave less than a third of the last correction.
                return replace(estimate, tail=Estimate(tail[0], tail[1], kept, 0, abs(mean[0]) / 3))
        raise ConvergenceError(
            f"The log-determinant still moved by {moved:.1%} at the highest rank of its probes.",
            Message(
                Wording("Keep whitening on, raise max_rank, use", "Use"),
                " fewer terms or use a larger ",
                Option("noise_std"),
                ".",
            ),
        )


def _first_order(system: System, cells: Cells, shifts: HostArray) -> HostArray:
    """Return, to first order, the share by which each cell's neighbours lower its posterior variance."""
    share = cells.coupling(system.whitening.rotated, shifts) / (cells.signal + shifts)
    return np.asarray(np.minimum(share * shifts / cells.signal / (1 - np.minimum(share, _LARGEST_SHARE)), 1.0) + 1e-12)


@dataclass(frozen=True)
class DiagonalSum(Estimator):
    """The bound alone, which for one term in its eigenvectors is the log-determinant."""

    even: bool

    @property
    def is_exact(self) -> bool:
        """Whether one draw visits every cell."""
        return self.system.cells <= _ENUMERATED_CELLS

    def __call__(self, index: int) -> Estimate:
        count = self.system.cells if self.is_exact else DIAGONAL_CELLS
        cells = Cells.draw(self.system.whitening.rotated, count, generator(self.seed, index), even=self.even)
        return Estimate(*cells.bound(self.system.changes), probes=0 if self.is_exact else count, steps=0)


class _Probes:
    """Pairs of a cell and a noise level, with the solves that give their posterior variances."""

    def __init__(self, system: System, cells: Cells, shifts: HostArray, rng: np.random.Generator) -> None:
        self.system, self.rng = system, rng
        backend, signal = system.backend, cells.signal
        damping = shifts / (signal + shifts)
        self.diagonal_variance = signal * damping
        self.diagonal = np.column_stack([signal * damping, *(cells.slope(c) * damping**2 for c in system.changes)])
        axes = list(zip(system.whitening.rotated, cells.indices, strict=True))
        self.units = [backend.asarray(1.0 * (at[:, None] == np.arange(stack.shape[1]))) for stack, at in axes]
        # Where every term is diagonal, the solution is the cell's own unit vector and the axis only scales the terms.
        self.coupled = [d for d, (stack, _) in enumerate(axes) if not is_diagonal(stack, backend.eps)] or [0]
        scales = np.ones((len(signal), system.terms))
        for stack, at in (axis for d, axis in enumerate(axes) if d not in self.coupled):
            scales *= stack[:-1, at, at].T.clip(0)
        coupled = [axes[d] for d in self.coupled]
        rows = [backend.asarray(stack[:-1, at].transpose(1, 0, 2)) for stack, at in coupled]
        self.prior = np.sum(scales.T * np.prod([stack[:-1, at, at] for stack, at in coupled], axis=0), axis=0)
        start = [self.units[d] for d in self.coupled]
        start[0] = backend.asarray(signal / (signal + shifts))[:, None] * start[0]
        self.solves = KrigingSystems([system.stacks[d][:-1, ...] for d in self.coupled], rows, shifts, start, scales)

    def typical_ratios(self, weights: HostArray) -> HostArray:
        """Return the root mean square of the diagonal's variance and its derivatives, relative to that variance."""
        return np.asarray(np.sqrt(np.mean(weights * (self.diagonal / self.diagonal_variance[:, None]) ** 2, axis=0)))

    def corrections(self, count: int, rank: int) -> HostArray:
        """Return, for the first probes, what the off-diagonal adds to the variance and its derivatives, as ratios."""
        system, scale = self.system, self.diagonal_variance[:count]
        self.solves.keep(range(count))
        self.solves.grow(rank, self.rng)
        for _ in range(_SWEEPS):
            explained = self.solves.sweep(_LOCAL_ACCURACY * scale)
        units = [unit[:count, :] for unit in self.units]
        errors = _difference([units[d] for d in self.coupled], self.solves.cores, system.backend)
        for d, unit in enumerate(units):
            if d not in self.coupled:
                passing = system.backend.eye(errors[d - 1].shape[3] if d else 1)
                errors.insert(d, unit[:, None, :, None] * passing[:, None, :])
        terms, slopes = system.forms(errors)
        slopes = np.where(system.is_noise, -2 * terms[:, :-1].sum(axis=1, keepdims=True), slopes)
        exact = np.column_stack([self.prior[:count] - explained, slopes])
        return np.asarray((exact - self.diagonal[:count]) / scale[:, None])


def _difference(units: Sequence[Array], cores: Sequence[Array], backend: Backend) -> list[Array]:
    """Return the cores of e - y, for a batch of rank-one trains e and a batch of trains y."""
    swap = partial(backend.xp.permute_dims, axes=(1, 0, 2, 3))  # The batch passes through a sum as a middle axis.
    trains = [unit[None, :, :, None] for unit in units], [-swap(cores[0]), *map(swap, cores[1:])]
    return [swap(core) for core in summed(trains, backend)]
