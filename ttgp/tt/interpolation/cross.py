"""TT-cross: a train from a few of a function's entries (Oseledets and Tyrtyshnikov, 2010).

Each unfolding A is replaced by its skeleton A[:, J] A[I, J]⁻¹ A[I, :]. The rows I and columns J are nested sets of
indices, which the maxvol algorithm chooses so that the submatrix A[I, J] has nearly the largest determinant.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ttgp.backend.threads import one_host_thread
from ttgp.checks import check_count
from ttgp.errors import ConvergenceError, InputError
from ttgp.krylov.result import Result
from ttgp.protocols import HostArray
from ttgp.tt.checks import check_accuracy, check_shape
from ttgp.tt.cores import mirrored
from ttgp.tt.implicit import ImplicitSum
from ttgp.tt.interpolation.sampler import Indices, OutOfEvaluationsError, Sampler
from ttgp.tt.interpolation.validation import ErrorEstimate, Validator
from ttgp.tt.rounding import relative_norm, stable_norm
from ttgp.tt.scaling import normalised, rescaled
from ttgp.tt.tensor import TensorTrain
from ttgp.tt.truncation import Truncation

_TEST_ENTRIES = 500  # This many entries test each sweep, which is enough to choose the next pivots.
_CONFIRMING_SHARE = 0.05  # The last check draws this share of the evaluations so far by leverage.
_LEAST_CONFIRMING = 2000  # It draws at least this many, which hit a fault of 0.2% of the leverage 98 times in 100.
_LONGEST_SEARCH = 2**20  # A search reads at most this many entries, which takes a cheap function about a second.
_LONGEST_SCAN = 2**24  # A scan of the whole grid reads at most this many entries, which take 134 MB.
_UNDERSTATED = 10.0  # An error that proves so many times its estimate lies in entries too rare for samples to find.
_DISTINCT_SHARE = 0.9  # A function may be piecewise if fewer than this share of its sampled values are distinct.
_EXACT_FIT = 1000  # A train fits its samples exactly if their relative error is within this many times eps.
_SUPERBLOCK_SHARE = 2  # Such a train is checked on up to this many times the evaluations so far.
_FEWEST_NONZEROS = 8  # A search must find this many nonzeros before later ones of its size can be relied on.
_LEAST_ENRICHMENT = 4  # A sweep adds at least this many indices at each bond.
_PATIENCE = 4  # The method stops after this many sweeps without progress, two from each end.
_LARGEST_COEFFICIENT = 1.05  # Maxvol stops when no coefficient exceeds this (Goreinov et al., 2010).
_RANK_REMEDY = "The ranks reached max_rank: raise it, or loosen tol."
_NOISE_REMEDY = "Loosen tol if the function is noisy, rough or float32"


@dataclass(frozen=True)
class CrossResult(Result[TensorTrain]):
    """A train from `cross`; ``iterations`` counts sweeps.

    Attributes
    ----------
    value, converged, iterations
        As in `ttgp.krylov.Result`.
    error : float
        The relative error in the Frobenius norm, estimated on entries that the train was not built from and that
        seek out where it is wrong. It is no bound: a feature that no sample comes near stays unseen.
    evaluations : int
        The number of entries asked of the function.
    """

    error: float
    evaluations: int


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

    It stops when two sweeps agree and fresh entries, drawn where faults are likeliest, confirm the tolerance. Like any
    sampling method it can miss an isolated feature on a tiny share of the grid. A function that is zero at a million
    random entries is taken to be zero.

    Parameters
    ----------
    function : callable
        Maps a NumPy array of integer indices (m, D) to values (m,) of any backend.
    shape : tuple of int
        The D lengths of the axes.
    tol : float
        The relative error wanted, in the Frobenius norm.
    max_rank, max_sweeps, max_evaluations : int
        Limits on the ranks, the passes over the cores and the entries evaluated.
    seed : int
        Seeds the choice of entries.

    Returns
    -------
    CrossResult
        ``value`` is the train, and ``error`` the estimate of its relative error.

    Raises
    ------
    ConvergenceError
        If a limit is reached first, with the best train as its ``result``.

    Examples
    --------
    >>> result = cross(lambda indices: np.sin(indices.sum(axis=1) / 7), (10,) * 6)
    >>> result.value.ranks
    (1, 2, 2, 2, 2, 2, 1)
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
    if remedy and run.error <= tol:  # Samples that found no fault prove little until two sweeps agree.
        run.error = max(run.error, run.doubt)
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
        # Interpolation magnifies what each bond cuts, so the bonds get a tenth of their share.
        self._local_tol = min(tol, 0.1) / (10 * math.sqrt(self._order))
        self._tests, self._validator = _TEST_ENTRIES, Validator(sampler)
        # For each core, the indices of the axes that the next sweep has yet to reach.
        self._ahead = [np.zeros((0, self._order - 1 - k), dtype=np.int64) for k in range(self._order)]
        self._suffixes = list(self._ahead)  # These are the ones that the last sweep used, in its own order of the axes.
        self._saturated = [False] * self._order
        self.best: TensorTrain | None = None
        self.error, self.sweeps = math.inf, 0
        self._can_scan = sampler.size <= min(_LONGEST_SCAN, sampler.spare // 2)
        self._was_misled = self._is_piecewise = False
        self.doubt = 0.0  # The distance from the train before, of the last one whose samples showed no fault.

    def iterate(self, max_sweeps: int) -> str:
        """Sweep until the tolerance is met, and return ''; or else return a remedy."""
        sampler = self._sampler
        indices, values = self._search()
        if len(indices) == sampler.size or not values.any():
            return self._from_all(values)
        self._is_piecewise = len(np.unique(values)) < _DISTINCT_SHARE * len(np.unique(indices, axis=0))
        worst, previous, idle, most_ranks = indices[np.argsort(-np.abs(values), kind="stable")], None, 0, 0
        leveraged = 0  # No entries are drawn by leverage until uniform ones have been misleading.
        error = math.inf
        while self.sweeps < max_sweeps:
            train = self._sweep(worst)
            estimate = self._validator.estimate(train, self._tests, leveraged)
            change = _change(train, previous)
            # By the triangle inequality, an earlier train is at least as wrong as its distance less this one's error.
            if previous is not None and math.isfinite(change):
                self._was_misled |= change - estimate.error > _UNDERSTATED * max(error, self._tol)
            if max(estimate.error, change) <= self._tol / 2:
                rounded = train.round(self._tol / 3)  # A sixth of tol is left for the check's own error.
                estimate, leveraged = self._confirmed(train), _TEST_ENTRIES
                if estimate.error <= self._tol / 2:
                    self.best, self.error = rounded, math.hypot(estimate.error, rounded.rounding_error)
                    return ""
                self._was_misled |= estimate.error > _UNDERSTATED * self._tol
            error, worst = estimate.error, estimate.worst
            idle = 0 if error < 0.9 * self.error or sum(train.ranks) > most_ranks else idle + 1
            if error <= self._tol < change < math.inf:
                self.doubt = change
            # Later checks know more entries, so the best train's figure is corrected by the next train like it.
            distance = _change(train, self.best)
            if math.isfinite(distance):
                self.error = max(self.error, distance - error)
            if error <= self.error or distance <= error / 2:
                self.best, self.error = train, error
            capped = max(train.ranks) == self._max_rank
            if idle == _PATIENCE:
                return _RANK_REMEDY if capped else f"{_NOISE_REMEDY}."
            if idle and not capped:
                self._local_tol /= 4
            previous, most_ranks = train, max(most_ranks, sum(train.ranks))
        return "Raise max_sweeps, or loosen tol."

    def _search(self) -> tuple[Indices, HostArray]:
        """Sample ever more entries until some are not zero. Later tests need as many to see the same."""
        sampler = self._sampler
        if self._order == 1 or sampler.size <= 8 * self._tests:  # Sweeps and checks would read as many.
            self._tests = sampler.size
        while True:
            indices = sampler.random_indices(self._tests)
            values = self._validator.read(indices)
            found = np.count_nonzero(values)
            if found >= _FEWEST_NONZEROS or self._tests >= min(sampler.size, _LONGEST_SEARCH):
                return indices, values
            # Samples would miss isolated entries of so sparse a function, so read them all if that is affordable.
            self._tests = sampler.size if sampler.size <= _LONGEST_SEARCH else min(4 * self._tests, _LONGEST_SEARCH)

    def _from_all(self, values: HostArray) -> str:
        """Finish from every entry, or from a long search that found only zeros."""
        backend, shape = self._sampler.backend, self._sampler.shape
        if not values.any():
            self.best = TensorTrain.zeros(shape, backend=backend)
        else:
            self.best = TensorTrain._compressed(
                backend.asarray(values.reshape(shape)), self._tol, self._max_rank, backend
            )
        self.error = self.best.rounding_error
        return _RANK_REMEDY if self.error > self._tol and max(self.best.ranks) == self._max_rank else ""

    def _confirmed(self, train: TensorTrain) -> ErrorEstimate:
        """Check a train that seems to have converged on far more entries; on all, if that only doubles the cost.

        Once samples have missed a fault, as they do along a step, all are read if the limits allow it.
        """
        sampler = self._sampler
        if self._was_misled and self._can_scan:
            return self._validator.scan(train)
        count = max(_LEAST_CONFIRMING, int(_CONFIRMING_SHARE * sampler.evaluations))
        count = min(count, max(_TEST_ENTRIES, sampler.spare // 8), _LONGEST_SEARCH // 16)
        exhaustive = sampler.size <= min(sampler.evaluations + 3 * count, sampler.spare, _LONGEST_SEARCH)
        estimate = self._validator.estimate(train, sampler.size if exhaustive else max(self._tests, count // 2), count)
        if exhaustive or not self._is_piecewise or estimate.error > _EXACT_FIT * sampler.backend.eps:
            return estimate
        # The rank of a piecewise function ends abruptly, so an exact fit says nothing of a rank that is still missing.
        budget = min(_SUPERBLOCK_SHARE * sampler.evaluations, sampler.spare // 2, _LONGEST_SEARCH)
        if sampler.size <= budget:
            return self._validator.scan(train)
        self._validator.read(self._superblocks(budget))
        return max(estimate, self._validator.estimate(train, self._tests, 0), key=lambda each: each.error)

    def _superblocks(self, count: int) -> Indices:
        """Return up to ``count`` indices that pair the last sweep's pivots with any two neighbouring axes between them.

        A sweep frees one axis at a time. A missing rank shows where a new row meets a new column, which takes two.
        """
        step, blocks = 1 if self.sweeps % 2 else -1, []
        shape, rng = self._sampler.shape[::step], self._sampler.rng
        sides = list(zip(self._ahead[:0:-1], self._suffixes[1:], strict=True))
        extents = [(len(before), *shape[k : k + 2], len(after)) for k, (before, after) in enumerate(sides)]
        share = min(count / sum(map(math.prod, extents)), 1.0)
        for (before, after), extent in zip(sides, extents, strict=True):
            chosen = rng.choice(math.prod(extent), int(share * math.prod(extent)), replace=False)
            row, first, second, column = np.unravel_index(chosen, extent)
            blocks.append(np.column_stack([before[row, ::-1], first, second, after[column]])[:, ::step])
        return np.concatenate(blocks)

    def _sweep(self, worst: Indices) -> TensorTrain:
        """Rebuild the train. Odd sweeps work on the tensor with its axes reversed."""
        backend, xp, reverse = self._sampler.backend, self._sampler.backend.xp, self.sweeps % 2 == 1
        shape, worst = (self._sampler.shape[::-1], worst[:, ::-1]) if reverse else (self._sampler.shape, worst)
        cores, behind, saturated = [], [np.zeros((1, 0), dtype=np.int64)], [False]
        for k, size in enumerate(shape):
            self._suffixes[k] = suffixes = self._enriched(k, worst[:, k + 1 :])
            values, exponent = normalised(self._sampler.fibres(behind[k], suffixes, reverse), backend)
            if k == self._order - 1:
                cores.append(xp.reshape(values, (-1, size, 1)))
                break
            basis = Truncation(self._local_tol, self._max_rank, 1, backend).basis(values)
            rows, coefficients = _maxvol(backend.to_numpy(basis).astype(float))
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


def _maxvol(basis: HostArray) -> tuple[Indices, HostArray]:
    """Return r rows of a matrix (m, r) of full rank, and the small coefficients ``basis @ inv(basis[rows])``."""
    with one_host_thread():  # SciPy's threads would compete with NumPy's
        rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: basis.shape[1]].astype(np.int64)
    coefficients = np.asarray(np.linalg.solve(basis[rows].T, basis.T).T, dtype=np.float64)
    for _ in range(10 * len(rows)):  # Each swap raises the volume, and a few are usual.
        row, column = divmod(int(np.abs(coefficients).argmax()), len(rows))
        if abs(pivot := coefficients[row, column]) <= _LARGEST_COEFFICIENT:
            break
        change = coefficients[row] / pivot
        change[column] -= 1 / pivot
        coefficients -= np.outer(coefficients[:, column], change)
        rows[column] = row
    return rows, coefficients


def _change(train: TensorTrain, other: TensorTrain | None) -> float:
    """Return the norm of the difference, relative to the first train's."""
    norm = stable_norm(train._total)
    if other is None or norm[0] == 0:
        return math.inf
    return relative_norm(ImplicitSum([train._explicit, other._explicit], [1.0, -1.0]), norm)
