"""Measures a train against the function, at fresh entries that are chosen to find where it is wrong.

Interpolation goes wrong where a rare row of an unfolding meets a rare column, and uniform entries seldom fall there.
So most entries are drawn by the leverage of their row and column, at each bond in turn, and weighted by the inverse of
their chance (Owen and Zhou's mixture sampling, 2000). The worst of them then climb the misfit along whole fibres.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ttgp.protocols import HostArray
from ttgp.tt.interpolation.sampler import Indices, Sampler
from ttgp.tt.rounding import stable_norm
from ttgp.tt.tensor import TensorTrain

_CLIMBED_AXES = 16  # A climb reads a fibre on each of at most this many axes, which change from sweep to sweep.
_LEAST_CLIMBERS = 4  # At least this many climbs start from the worst entries, and as many from random ones.
_ENTRIES_PER_CLIMBER = 250  # One climb is made for this many entries drawn by leverage, so both cost about the same.
_CORNERS = 256  # At most this many corners are read, where monotone functions have their rarest values.
_REMEMBERED = 1024  # This many of the worst entries of earlier checks are kept, and every later train must fit them.
_BLOCK = 2**20  # The temporaries of one block of draws hold this many numbers.


@dataclass(frozen=True)
class ErrorEstimate:
    """A train's relative error, and the entries (m, D) that it fits worst, the worst first."""

    error: float
    worst: Indices


class Validator:
    """Checks one train after another, and keeps the entries that it has read."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._indices, self._values = np.zeros((0, len(sampler.shape)), dtype=np.int64), np.zeros(0)
        self._hashes = np.random.default_rng(0).integers(2**63, size=len(sampler.shape))  # These find repeats quickly.

    def read(self, indices: Indices) -> HostArray:
        """Return the function's values (m,) at indices (m, D), on the host."""
        found = self._sampler.at(indices)
        values = np.asarray(self._sampler.backend.to_numpy(found), dtype=np.float64)
        self._indices, self._values = np.concatenate([indices, self._indices]), np.concatenate([values, self._values])
        return values

    def estimate(self, train: TensorTrain, uniform: int, leveraged: int) -> ErrorEstimate:
        """Estimate the error from so many uniform entries and so many by leverage, or from all if they are fewer."""
        sampler, (mantissa, exponent) = self._sampler, stable_norm(train._total)
        indices = sampler.random_indices(uniform)
        log_chances = np.full(len(indices), math.log(len(indices)) - math.log(sampler.size))
        exhaustive = uniform >= sampler.size
        if mantissa and leveraged and not exhaustive:
            leverage, each = _Leverage(train), math.ceil(leveraged / train.ndim)
            indices = np.concatenate([indices, leverage.draw(each, sampler.rng)])
            log_chances = np.logaddexp(log_chances[0], math.log(each) + leverage.log_sum(indices))
        misfit = np.abs(self.read(indices) - _entries(train, indices))
        if not exhaustive:
            count = max(_LEAST_CLIMBERS, leveraged // _ENTRIES_PER_CLIMBER)
            self._climb(
                train, np.concatenate([indices[np.argsort(-misfit)[:count]], sampler.rng.choice(indices, count + 2)])
            )
            if leveraged:
                self.read(_corners(train.ndim, sampler.rng) * np.subtract(train.shape, 1))
        first = np.unique(self._indices @ self._hashes, return_index=True)[1]
        seen = np.abs(self._values[first] - _entries(train, self._indices[first]))
        ranked = first[np.argsort(-seen, kind="stable")]
        worst = self._indices[ranked]
        self._indices, self._values = worst[:_REMEMBERED], self._values[ranked[:_REMEMBERED]]
        if not mantissa:
            return ErrorEstimate(math.inf, worst)
        # The entries read so far give a lower bound, which holds whatever the estimate says.
        with np.errstate(divide="ignore", over="ignore"):
            squares = max(np.logaddexp.reduce(2 * np.log(misfit) - log_chances), np.logaddexp.reduce(2 * np.log(seen)))
            return ErrorEstimate(float(np.exp(squares / 2 - math.log(mantissa) - exponent * math.log(2))), worst)

    def scan(self, train: TensorTrain) -> ErrorEstimate:
        """Return the exact error, from every entry, read in blocks."""
        sampler, shape = self._sampler, self._sampler.shape
        misfit = np.array(train.backend.to_numpy(train.to_dense()), dtype=np.float64).ravel()
        norm = scipy.linalg.norm(misfit)  # Unlike NumPy's, it does not overflow.
        step = _BLOCK // len(shape)
        for start in range(0, sampler.size, step):
            cells = np.arange(start, min(start + step, sampler.size))
            misfit[cells] -= sampler.backend.to_numpy(sampler.at(np.column_stack(np.unravel_index(cells, shape))))
        np.abs(misfit, out=misfit)
        kept = min(_REMEMBERED, sampler.size)
        cells = np.argpartition(misfit, -kept)[-kept:]
        worst = np.column_stack(np.unravel_index(cells[np.argsort(-misfit[cells], kind="stable")], shape))
        self.read(worst)
        return ErrorEstimate(float(scipy.linalg.norm(misfit) / norm), worst)

    def _climb(self, train: TensorTrain, points: Indices) -> None:
        """Follow the misfit by coordinate ascent, to peaks too narrow for drawn entries to hit.

        The last two points seek the function's extremes instead, where a change of its form is most often hidden.
        """
        sampler = self._sampler
        for axis in sampler.rng.permutation(train.ndim)[:_CLIMBED_AXES]:
            lines = np.repeat(points, sampler.shape[axis], axis=0)
            lines[:, axis] = np.tile(np.arange(sampler.shape[axis]), len(points))
            values = self.read(lines).reshape(len(points), -1)
            heights = np.abs(values - _entries(train, lines).reshape(values.shape))
            heights[-2:] = values[-2:] * [[1], [-1]]
            points[:, axis] = heights.argmax(axis=1)


def _corners(order: int, rng: np.random.Generator) -> Indices:
    """Return the corners of the unit cube, or a sample of them."""
    if 2**order <= _CORNERS:
        return np.indices([2] * order, dtype=np.int64).reshape(order, -1).T
    return rng.integers(2, size=(_CORNERS, order))


def _entries(train: TensorTrain, indices: Indices) -> HostArray:
    return np.asarray(train.backend.to_numpy(train.entries(indices)), dtype=np.float64)


class _Leverage:
    """For each bond, the distribution that draws rows and columns of the unfolding by their leverage.

    The bond after the last core counts too, where the leverage of an entry is its square.
    """

    def __init__(self, train: TensorTrain) -> None:
        self._left, self._right = _orthonormal_cores(train), _orthonormal_cores(train.transpose())
        self._largest = max(core.shape[0] * max(core.shape[1:]) for core in self._left)

    def _blocks(self, rows: Indices) -> list[Indices]:
        return np.array_split(rows, min(len(rows), math.ceil(len(rows) * self._largest / _BLOCK)))

    def draw(self, each: int, rng: np.random.Generator) -> Indices:
        """Return ``each`` indices from every bond's distribution, shape (D × each, D)."""
        order = len(self._left)
        blocks = self._blocks(np.repeat(np.arange(1, order + 1), each))
        return np.concatenate([_walk(self._left, k, rng) + _walk(self._right, order - k, rng)[:, ::-1] for k in blocks])

    def log_sum(self, indices: Indices) -> HostArray:
        """Return the logarithm of the sum of all bonds' chances of each index."""
        sums = []
        for block in self._blocks(indices):
            rows, columns = _log_leverages(self._left, block), _log_leverages(self._right, block[:, ::-1])
            sums.append(np.logaddexp.reduce(rows[1:] + columns[-2::-1], axis=0))
        return np.concatenate(sums)


def _orthonormal_cores(train: TensorTrain) -> list[HostArray]:
    cores = [train.backend.to_numpy(core).astype(np.float64) for core in train.orthogonalize().cores]
    cores = [core / np.abs(core).max() for core in cores]
    return [core * math.sqrt(core.shape[2]) / np.linalg.norm(core) for core in cores]


def _walk(cores: Sequence[HostArray], lengths: Indices, rng: np.random.Generator) -> Indices:
    """Draw prefixes of the given lengths by their leverage, from the last index back. The other indices are zero."""
    indices, vectors = np.zeros((len(lengths), len(cores)), dtype=np.int64), np.zeros((len(lengths), 1))
    for k in reversed(range(len(cores))):
        before, size, after = cores[k].shape
        starting, active = np.flatnonzero(lengths == k + 1), np.flatnonzero(lengths > k)
        vectors[starting, rng.integers(after, size=len(starting))] = 1
        options = (vectors[active] @ cores[k].reshape(-1, after).T).reshape(-1, before, size)
        masses = np.cumsum(np.einsum("mri,mri->mi", options, options), axis=1)
        indices[active, k] = np.sum(masses < rng.random((len(active), 1)) * masses[:, -1:], axis=1)
        chosen = options[np.arange(len(active)), :, indices[active, k]]
        vectors = np.zeros((len(lengths), before))
        vectors[active] = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
    return indices


def _log_leverages(cores: Sequence[HostArray], indices: Indices) -> HostArray:
    """Return the logarithm of the chance of each index's prefix of every length, shape (D + 1, m)."""
    rows, total, logs = np.ones((len(indices), 1)), np.zeros(len(indices)), [np.zeros(len(indices))]
    for core, column in zip(cores, indices.T, strict=True):
        grown = (rows[:, None, :] @ core.transpose(1, 0, 2)[column])[:, 0]
        squares = np.sum(grown**2, axis=1).clip(np.finfo(np.float64).tiny)
        rows, total = grown / np.sqrt(squares)[:, None], total + np.log(squares)
        logs.append(total - math.log(core.shape[2]))
    return np.array(logs)
