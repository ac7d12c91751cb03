"""Cross approximation: a train from a few of a function's entries."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ttgp.checks import check_count
from ttgp.errors import ConvergenceError, InputError
from ttgp.protocols import Array
from ttgp.tt.chains import ChainSum
from ttgp.tt.checks import check_accuracy, check_shape
from ttgp.tt.cores import mirrored
from ttgp.tt.interpolation.maxvol import maxvol
from ttgp.tt.interpolation.sampler import Indices, OutOfEvaluationsError, Sampler
from ttgp.tt.results import CrossResult
from ttgp.tt.rounding import stable_norm
from ttgp.tt.scaling import largest_entry, normalised, rescaled, to_float
from ttgp.tt.tensor import TensorTrain
from ttgp.tt.truncation import Truncation, frobenius

_TEST_ENTRIES = 1000
_LONGEST_SEARCH = 2**20
_LEAST_ENRICHMENT = 4
_PATIENCE = 4
_CLIMBERS = 4
_CLIMBED_AXES = 16
_RANK_REMEDY = "The ranks reached max_rank: raise it, or loosen tol."
_NOISE_REMEDY = "Loosen tol if the function is noisy, rough or float32"


def cross(
    function: Callable[[Indices], Any],
    shape: Sequence[int],
    tol: float = 1e-8,
    *,
    max_rank: int | None = None,
    max_sweeps: int = 30,
    max_evaluations: int = 20_000_000,
    seed: int = 0,
) -> CrossResult:
    """Approximate a tensor by a train from a few of its entries, finding the ranks as it goes.

    It stops when two sweeps agree and fresh random entries confirm the tolerance. Like any sampling method it
    can miss a feature on a tiny share of the grid. A function that is zero at a million random entries is
    taken to be zero.

    Parameters
    ----------
    function : callable
        Maps a NumPy array of integer indices (m, D) to values (m,) of any backend.
    shape : tuple of int
    tol : float
        The relative error wanted, in the Frobenius norm.
    max_rank, max_sweeps, max_evaluations : int
        Limits on the ranks, the passes over the cores and the entries evaluated.
    seed : int

    Raises
    ------
    ConvergenceError
        If a limit is reached first, with the best train as its ``result``.
    """
    if not callable(function):
        raise InputError(f"function must be callable, not a {type(function).__name__}.")
    check_accuracy(tol, max_rank, allow_zero=False)
    check_count(max_sweeps, "max_sweeps")
    sampler = Sampler(function, check_shape(shape), check_count(max_evaluations, "max_evaluations"), seed)
    run = _Cross(sampler, tol, max_rank)
    try:
        remedy = run.iterate(max_sweeps)
    except OutOfEvaluationsError:
        remedy = f"{_NOISE_REMEDY}, or raise max_evaluations."
    result = None if run.best is None else CrossResult(run.best, not remedy, run.sweeps, run.error, sampler.evaluations)
    if remedy or result is None:
        problem = f"cross did not converge: after {sampler.evaluations} evaluations the error is about {run.error:.2g}"
        raise ConvergenceError(f"{problem}, and tol={tol:g} is not confirmed.", remedy, result)
    return result


class _Cross:
    """Interpolates on nested index sets, which each sweep renews from one end.

    The entries that the last train fitted worst join the index sets, which is what raises the ranks.
    """

    def __init__(self, sampler: Sampler, tol: float, max_rank: int | None) -> None:
        self._sampler, self._tol, self._max_rank = sampler, tol, max_rank
        self._order = len(sampler.shape)
        self._local_tol = min(tol, 0.1) / (10 * math.sqrt(self._order))
        self._tests = _TEST_ENTRIES
        # For each core, the indices of the axes that the next sweep has yet to reach.
        self._ahead = [np.zeros((0, self._order - 1 - k), dtype=np.int64) for k in range(self._order)]
        self._saturated = [False] * self._order
        self.best: TensorTrain | None = None
        self.error, self.sweeps = math.inf, 0

    def iterate(self, max_sweeps: int) -> str:
        """Sweep until the tolerance is met, and return ''; or else return a remedy."""
        sampler = self._sampler
        indices, values = self._search()
        if len(indices) == sampler.size or largest_entry(values, sampler.backend) == 0:
            return self._from_all(values)
        worst, previous, idle, most_ranks = self._ranked(indices, values), None, 0, 0
        while self.sweeps < max_sweeps:
            train = self._sweep(worst)
            error, change, worst = self._judge(train, previous)
            if max(error, change) <= self._tol / 2:
                self.best = train.round(self._tol / 3)
                self.error = math.hypot(error, self.best.rounding_error)
                return ""
            idle = 0 if error < 0.9 * self.error or sum(train.ranks) > most_ranks else idle + 1
            if error <= self.error:
                self.best, self.error = train, error
            capped = max(train.ranks) == self._max_rank
            if idle == _PATIENCE:
                return _RANK_REMEDY if capped else f"{_NOISE_REMEDY}."
            if idle and not capped:
                self._local_tol /= 4
            previous, most_ranks = train, max(most_ranks, sum(train.ranks))
        return "Raise max_sweeps, or loosen tol."

    def _search(self) -> tuple[Indices, Array]:
        """Sample ever more entries until some are not zero. Later tests need as many to see the same."""
        sampler = self._sampler
        if self._order == 1 or sampler.size <= 4 * self._tests:
            self._tests = sampler.size
        while True:
            indices = sampler.random_indices(self._tests)
            values = sampler.at(indices)
            found = np.count_nonzero(sampler.backend.to_numpy(values))
            if found >= 8 or self._tests >= min(sampler.size, _LONGEST_SEARCH):
                return indices, values
            # Samples would miss isolated entries of so sparse a function, so read them all if that is affordable.
            self._tests = sampler.size if sampler.size <= _LONGEST_SEARCH else min(4 * self._tests, _LONGEST_SEARCH)

    def _from_all(self, values: Array) -> str:
        """Finish from every entry, or from a long search that found only zeros."""
        backend, shape = self._sampler.backend, self._sampler.shape
        if largest_entry(values, backend) == 0:
            self.best = TensorTrain.zeros(shape, backend=backend)
        else:
            self.best = TensorTrain._compressed(backend.xp.reshape(values, shape), self._tol, self._max_rank, backend)
        self.error = self.best.rounding_error
        return _RANK_REMEDY if self.error > self._tol and max(self.best.ranks) == self._max_rank else ""

    def _ranked(self, indices: Indices, misfit: Array) -> Indices:
        return indices[np.argsort(-np.abs(self._sampler.backend.to_numpy(misfit)), kind="stable")]

    def _judge(self, train: TensorTrain, previous: TensorTrain | None) -> tuple[float, float, Indices]:
        """Return the relative error, the relative change from the previous train, and the worst entries found."""
        sampler, backend = self._sampler, train.backend
        indices = sampler.random_indices(self._tests)
        misfit, own = normalised(sampler.at(indices) - train.entries(indices), backend)
        worst = self._ranked(indices, misfit)
        peaks, height = self._climb(train, np.concatenate([worst[:_CLIMBERS], indices[:_CLIMBERS]]))
        worst = np.concatenate([peaks[: _CLIMBERS // 2], worst])
        norm, exponent = stable_norm(train._total)
        if norm == 0:
            return math.inf, math.inf, worst
        half_bits, fraction = divmod(math.log2(sampler.size) / 2, 1)
        root_mean_square = frobenius(misfit, backend) / math.sqrt(len(indices))
        sampled = to_float(root_mean_square * 2**fraction / norm, own + int(half_bits) - exponent)
        error = max(sampled, to_float(height, -exponent) / norm)
        if previous is None:
            return error, math.inf, worst
        change, own = stable_norm(ChainSum([train._chain, previous._chain], [1.0, -1.0], backend))
        return error, to_float(change / norm, own - exponent), worst

    def _climb(self, train: TensorTrain, points: Indices) -> tuple[Indices, float]:
        """Follow the misfit uphill, an axis at a time, to peaks too narrow for random entries to hit.

        Returns the points reached, highest first, and the largest misfit.
        """
        sampler = self._sampler
        for axis in sampler.rng.permutation(self._order)[:_CLIMBED_AXES]:
            lines = np.repeat(points, sampler.shape[axis], axis=0)
            lines[:, axis] = np.tile(np.arange(sampler.shape[axis]), len(points))
            misfit = sampler.backend.to_numpy(abs(sampler.at(lines) - train.entries(lines))).reshape(len(points), -1)
            points[:, axis] = misfit.argmax(axis=1)
        return points[np.argsort(-misfit.max(axis=1))], float(misfit.max())

    def _sweep(self, worst: Indices) -> TensorTrain:
        """Rebuild the train. Odd sweeps work on the tensor with its axes reversed."""
        backend, xp, reverse = self._sampler.backend, self._sampler.backend.xp, self.sweeps % 2 == 1
        shape, worst = (self._sampler.shape[::-1], worst[:, ::-1]) if reverse else (self._sampler.shape, worst)
        cores, behind, saturated = [], [np.zeros((1, 0), dtype=np.int64)], [False]
        for k, size in enumerate(shape):
            suffixes = self._enriched(k, worst[:, k + 1 :])
            values, exponent = normalised(self._sampler.fibres(behind[k], suffixes, reverse), backend)
            if k == self._order - 1:
                cores.append(xp.reshape(values, (-1, size, 1)))
                break
            basis = Truncation(self._local_tol, self._max_rank, 1, backend).basis(values)
            rows, coefficients = maxvol(backend.to_numpy(basis).astype(float))
            cores.append(xp.reshape(backend.asarray(coefficients), (-1, size, len(rows))))
            behind.append(np.column_stack([behind[k][rows // size], rows % size]))
            saturated.append(len(rows) >= len(suffixes) - 1)
        self._ahead, self._saturated = [prefixes[:, ::-1] for prefixes in behind[::-1]], saturated[::-1]
        self.sweeps += 1
        cores = rescaled(cores, exponent, backend, at=-1)
        return TensorTrain._of(mirrored(cores, backend) if reverse else cores, backend)

    def _enriched(self, k: int, candidates: Indices) -> Indices:
        """Return core k's suffixes and the first few new candidates; more where the last few were all needed."""
        known = self._ahead[k]
        extra = max(_LEAST_ENRICHMENT, len(known) // 2 if self._saturated[k] else 0)
        rows = dict.fromkeys(map(tuple, [*known.tolist(), *candidates[: 4 * (len(known) + extra)].tolist()]))
        return np.array(list(rows)[: len(known) + extra], dtype=np.int64)
