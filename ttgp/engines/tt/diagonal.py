"""Sums over the diagonal of the covariance, on grids of any size.

In units of the noise the diagonal is 1 + κ, where κ is a sum of rank-one tensors. Most cells of a large grid
have a negligible κ, so the sums are taken over cells drawn by importance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ttgp.protocols import HostArray

DIAGONAL_CELLS = 1 << 16  # A sample of this many cells sums the bound to about 0.3%.

_TINY = 1e-150  # This is a floor for divisors, whose square does not underflow.
_BATCHES = 8  # A lattice sample has this many independent parts, whose scatter gives its variance.
_GOLDEN = (math.sqrt(5) - 1) / 2  # The multiples of this number cover the unit interval most evenly.
# These powers are tried, finely enough that the best envelope's sum is missed by little.
_POWERS = np.linspace(0.02, 1, 50)
# These logarithms run from where log(1 + κ) is κ to beyond the limit of precision.
_LOG_SIGNALS = np.linspace(-20, 60, 400)
_LOG_ENVELOPES = (np.log(np.logaddexp(0, _LOG_SIGNALS)) - _POWERS[:, None] * _LOG_SIGNALS).max(axis=1)
"""For each power β, the logarithm of the least c with log(1 + κ) ≤ c κ^β."""


@dataclass(frozen=True)
class Change:
    """A direction in the bases: a term with ``matrix`` on ``axis``, or twice the term. The noise is the last term."""

    term: int
    axis: int
    matrix: HostArray | None


@dataclass(frozen=True)
class Cells:
    """Weighted cells: the sum of a quantity over the grid is estimated by ``weights @ quantity``.

    Attributes
    ----------
    diagonals : [axis] of (R, n_d)
        The positive diagonals of the factors, without the noise.
    indices : (D, m)
    weights : (m,)
    batches : int
        The number of equal parts that are independent of each other, or 0 if every cell is there.
    """

    diagonals: Sequence[HostArray]
    indices: NDArray[np.intp]
    weights: HostArray
    batches: int

    @classmethod
    def every(cls, stacks: Sequence[HostArray]) -> Self:
        """Return all the cells of a small grid, in row-major order, from the (R + 1, n_d, n_d) factors."""
        shape = [stack.shape[1] for stack in stacks]
        indices = np.array(np.unravel_index(np.arange(math.prod(shape)), shape))
        return cls([_positive_diagonals(stack[:-1]) for stack in stacks], indices, np.ones(math.prod(shape)), 0)

    @classmethod
    def peak(cls, stacks: Sequence[HostArray]) -> Self:
        """Return the one cell at which the largest term is largest."""
        diagonals = [_positive_diagonals(stack[:-1]) for stack in stacks]
        term = np.argmax(np.sum([np.log(diagonal.max(axis=1)) for diagonal in diagonals], axis=0))
        return cls(diagonals, np.array([[diagonal[term].argmax()] for diagonal in diagonals]), np.ones(1), 0)

    @classmethod
    def draw(cls, stacks: Sequence[HostArray], count: int, rng: np.random.Generator, *, even: bool = False) -> Self:
        """Draw cells nearly in proportion to log(1 + κ), or take them all if there are no more than ``count``.

        Each term proposes from the product distribution κ_r^β, at the power whose envelope c κ_r^β has the least
        sum. The envelopes together lie above log(1 + κ), so no draw can have an outsized effect.

        With ``even``, the cells are sorted by their signal so far before each axis, and take its positions from a
        lattice (L'Ecuyer, Lécot and Tuffin's array-RQMC, 2008). That is far more accurate. Without it, most cells stay
        in place when the hyperparameters move a little, as training needs.
        """
        if math.prod(stack.shape[1] for stack in stacks) <= count:
            return cls.every(stacks)
        diagonals = [_positive_diagonals(stack[:-1]) for stack in stacks]
        log_sums = _LOG_ENVELOPES[:, None] + sum(np.log((d ** _POWERS[:, None, None]).sum(axis=2)) for d in diagonals)
        best = log_sums.argmin(axis=0)
        log_total = np.logaddexp.reduce(log_sums.min(axis=0))
        batches = _BATCHES if even else count
        lattice = np.arange(count // batches)
        proposers = _inverse_cdf(
            np.exp(log_sums.min(axis=0) - log_total), ((rng.random((batches, 1)) + lattice) / len(lattice)).ravel()
        )
        indices = np.empty((len(stacks), count), dtype=np.intp)
        so_far = 1e6 * proposers  # This exceeds any logarithm, so the cells sort by their term first.
        by_term = [np.flatnonzero(proposers == term) for term in range(len(best))]
        for axis, diagonal in enumerate(diagonals):
            uniform = rng.random((batches, 1))
            if even:
                points, uniform = (uniform + _GOLDEN * lattice) % 1, np.empty((batches, len(lattice)))
                np.put_along_axis(uniform, np.argsort(so_far.reshape(batches, -1)), points, axis=1)
            for term, chosen in enumerate(by_term):
                order = np.argsort(diagonal[term]) if even else np.arange(diagonal.shape[1])
                at = order[_inverse_cdf(diagonal[term, order] ** _POWERS[best[term]], uniform.ravel()[chosen])]
                indices[axis, chosen] = at
                so_far[chosen] += np.log(diagonal[term])[at]
        envelopes = _LOG_ENVELOPES[best, None] + _POWERS[best, None] * _log_signals(diagonals, indices)
        return cls(diagonals, indices, 1 / (count * np.exp(envelopes - log_total).sum(axis=0)), batches)

    @cached_property
    def signals(self) -> HostArray:
        """Each term's part of κ at the cells, shape (R, m)."""
        return np.exp(_log_signals(self.diagonals, self.indices)).clip(_TINY)

    @cached_property
    def signal(self) -> HostArray:
        """κ at the cells, shape (m,)."""
        return np.asarray(self.signals.sum(axis=0))

    def choose(self, count: int, rng: np.random.Generator) -> Self:
        """Return cells drawn from these in exact proportion to log(1 + κ)."""
        shares = np.log1p(self.signal)
        chosen = _inverse_cdf(self.weights * shares, rng.random(count))
        return type(self)(
            self.diagonals, self.indices[:, chosen], self.weights @ shares / count / shares[chosen], count
        )

    def coupling(self, stacks: Sequence[HostArray], shifts: HostArray) -> HostArray:
        """Return Σ_j K_ij² / (κ_j + s_i) over the cells j that differ from each cell i along one axis, shape (m,)."""
        total = np.zeros(len(shifts))
        for stack, diagonal, at in zip(stacks, self.diagonals, self.indices, strict=True):
            rest, beside = (self.signals / diagonal[:, at]).T, stack[:-1] * (1 - np.eye(stack.shape[1]))
            for position in np.unique(at):
                here = np.flatnonzero(at == position)
                entries, variances = rest[here] @ beside[:, position], rest[here] @ diagonal + shifts[here, None]
                total[here] += np.vecdot(entries, entries / variances)
        return total

    def slope(self, change: Change) -> HostArray:
        """Return the derivative of κ at the cells. More noise lowers κ, which is measured in its units."""
        if change.term == len(self.signals):
            return -2 * self.signal
        if change.matrix is None:
            return np.asarray(2 * self.signals[change.term])
        ratios = np.diagonal(change.matrix) / self.diagonals[change.axis][change.term]
        return np.asarray(self.signals[change.term] * ratios[self.indices[change.axis]])

    def bound(self, changes: Sequence[Change]) -> tuple[HostArray, HostArray]:
        """Return Σ log(1 + κ) followed by its derivatives, and the variances of these estimates."""
        scale = self.weights / (1 + self.signal)
        moments = [self._moments(self.weights * np.log1p(self.signal))]
        moments += [self._moments(scale * self.slope(change)) for change in changes]
        totals, variances = np.array(moments).T
        return totals, variances

    def freedom(self) -> float:
        """Return Σ κ / (1 + κ), about the number of values that the data determine."""
        return float(self.weights @ (self.signal / (1 + self.signal)))

    def information(self, changes: Sequence[Change]) -> HostArray:
        """Return the Fisher information of the process whose covariance is the diagonal."""
        slopes = np.reshape([self.slope(change) / (1 + self.signal) for change in changes], (-1, len(self.weights)))
        noise = np.array([2.0 * (change.term == len(self.signals)) for change in changes])
        # The noise also scales every cell alike, and that part of the sum needs no sample.
        cells = math.prod(diagonal.shape[1] for diagonal in self.diagonals)
        mixed = np.outer(slopes @ self.weights, noise)
        matrix = ((slopes * self.weights) @ slopes.T + mixed + mixed.T + float(cells) * np.outer(noise, noise)) / 2
        scales = np.sqrt(np.abs(np.diagonal(matrix))).clip(_TINY)
        values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
        return np.asarray((vectors * np.abs(values)) @ vectors.T * np.outer(scales, scales))

    def axis_weights(self, axis: int) -> HostArray:
        """Return the derivative of Σ log(1 + κ) in the diagonals of one axis, shape (R, n_d).

        Each cell stands for its whole fibre along the axis, so rarely drawn positions get sound weights too.
        """
        rest = self.signals / self.diagonals[axis][:, self.indices[axis]]
        fibres = self.diagonals[axis].T @ rest
        shares = np.log1p(self.signal) / np.log1p(fibres).sum(axis=0)
        return np.asarray((rest * (self.weights * shares)) @ (1 / (1 + fibres)).T)

    def _moments(self, terms: HostArray) -> tuple[float, float]:
        variance = self.batches * terms.reshape(self.batches, -1).sum(axis=1).var(ddof=1) if self.batches else 0.0
        return terms.sum(), variance


def _positive_diagonals(stack: HostArray) -> HostArray:
    """Return the diagonals, with whatever is only rounding error raised to the size of that error."""
    diagonals = np.diagonal(stack, axis1=1, axis2=2)
    floor = np.finfo(np.float64).eps * diagonals.max(axis=1, keepdims=True)
    return np.asarray(np.maximum(diagonals, floor.clip(_TINY)))


def _log_signals(diagonals: Sequence[HostArray], indices: NDArray[np.intp]) -> HostArray:
    return np.asarray(sum(np.log(diagonal).take(at, axis=1) for diagonal, at in zip(diagonals, indices, strict=True)))


def _inverse_cdf(masses: HostArray, uniform: HostArray) -> NDArray[np.intp]:
    """Return draws in proportion to the masses."""
    cumulative = np.cumsum(masses)
    return np.asarray(np.searchsorted(cumulative[:-1], uniform * cumulative[-1], side="right"))
