"""Sums of many trains by alternating least squares: x minimises ‖x - Σ_j c_j y_j‖ one core at a time.

As in AMEn (Dolgov and Savostyanov, 2014), the ranks grow by enrichment, here with a random sketch of the sum.
"""

import math
from collections.abc import Sequence

import numpy as np

from ttgp.checks import check_count
from ttgp.errors import ConvergenceError
from ttgp.protocols import Array
from ttgp.tt.amen.solve import TrainResult
from ttgp.tt.checks import check_accuracy
from ttgp.tt.implicit import Frame, ImplicitSum
from ttgp.tt.rounding import (
    largest_possible_rank,
    project,
    relative_norm,
    right_frames,
    sketch,
    sketched_frames,
    stable_norm,
)
from ttgp.tt.scaling import rescaled
from ttgp.tt.sums.rounded import weighted_sum
from ttgp.tt.tensor import TensorTrain
from ttgp.tt.truncation import Truncation, truncate_left_orthogonal

_LEAST_ENRICHMENT = 8  # A sweep adds at least this many sketched directions, since fewer would miss too much.
_EXACT_ERROR_RANK = 200  # Up to this rank of the unrounded sum, its exact error costs no more than a few sweeps.
_NORM_WIDTH = 64  # A sketch of this width plus twice the order gives a larger sum's norm to about a tenth.
_SKETCHED_MARGIN = 0.7  # A sketched error must be below this share of the tolerance, which allows for its own error.
_PATIENCE, _GAIN = 3, 0.95  # The method stops after so many sweeps that each leave more than this share of the error.


def amen_sum(
    tensors: Sequence[TensorTrain],
    coefficients: Sequence[float] | None = None,
    tol: float = 1e-8,
    *,
    max_rank: int | None = None,
    max_sweeps: int = 30,
    seed: int = 0,
) -> TrainResult:
    """Approximate a weighted sum of trains by alternating least squares, with enrichment.

    The cost is linear in the number of trains.

    Parameters
    ----------
    tensors : list of TensorTrain
    coefficients : list of float, optional
        One for each train; ones by default.
    tol : float
        The bound on the error, relative to the norm of the sum.
    max_rank, max_sweeps, seed
        As in `amen_solve`.

    Returns
    -------
    TrainResult
        ``residual`` is the relative error: exact while the trains' ranks add up to at most 200, and beyond
        that estimated by a random sketch. Error that is only the round-off of cancelling terms is accepted.

    Raises
    ------
    ConvergenceError
        If the error stays above ``tol``, with the last approximation as its ``result``.

    Examples
    --------
    >>> x = TensorTrain.random((4, 5, 6), 2)
    >>> amen_sum([x, x], [1.0, 2.0]).value.ranks
    (1, 2, 2, 1)
    """
    total = weighted_sum(tensors, coefficients)
    check_accuracy(tol, max_rank, allow_zero=False)
    check_count(max_sweeps, "max_sweeps")
    backend, rng = total.backend, np.random.default_rng(seed)
    exact = largest_possible_rank(total) <= _EXACT_ERROR_RANK

    def frames(total: ImplicitSum) -> list[Frame] | None:
        return None if exact else sketched_frames(total, _NORM_WIDTH + 2 * total.order, rng)

    if (size := stable_norm(total, frames(total)))[0] == 0:
        return TrainResult(TensorTrain.zeros(total.shape, backend=backend), True, 0, 0.0)
    # Terms that cancel leave round-off in proportion to their own size.
    shares = [relative_norm(ImplicitSum([x], [w]), size) for x, w in zip(total.terms, total.weights, strict=True)]
    tol = max(tol, 16 * backend.eps * math.sqrt(total.order) * math.hypot(*shares))
    cores = [backend.zeros((1, n, 1)) for n in total.shape]
    extra, best, idle = max(_LEAST_ENRICHMENT, *(max(term.ranks) for term in total.terms)), math.inf, 0
    for sweep in range(1, max_sweeps + 1):
        cores, exponent = _sweep(total, cores, extra, rng)
        truncation = Truncation(min(tol, 1.0) / 2, max_rank, total.order - 1, backend)
        cores = truncate_left_orthogonal(cores, truncation, backend)
        x = TensorTrain._of(rescaled(cores, exponent, backend), backend)
        difference = ImplicitSum([*total.terms, x._explicit], [*total.weights, -1.0])
        error = relative_norm(difference, size, frames(difference))
        if error <= (tol if exact else _SKETCHED_MARGIN * tol):
            return TrainResult(x, True, sweep, error)
        idle, best = 0 if error < _GAIN * best else idle + 1, min(best, error)
        if idle == _PATIENCE:
            break
        extra = max(_LEAST_ENRICHMENT, max(x.ranks))
    remedy = "Loosen tol, or use float64." if idle == _PATIENCE else "Raise max_sweeps, or loosen tol."
    raise ConvergenceError(
        f"amen_sum did not converge: after {sweep} sweeps the error is {error:.2g}, above tol={tol:g}.",
        "The ranks reached max_rank: raise it, or loosen tol." if max(x.ranks) == max_rank else remedy,
        TrainResult(x, False, sweep, error),
    )


def _sweep(total: ImplicitSum, cores: list[Array], extra: int, rng: np.random.Generator) -> tuple[list[Array], int]:
    """Replace each core of a right-orthogonal train by the best one given the others, plus a sketch of what is left."""
    backend, xp = total.backend, total.backend.xp

    def compress(k: int, matrix: Array) -> Array:
        rank, size, after = cores[k].shape
        rows = xp.reshape(matrix, (size, -1, matrix.shape[1]))
        kept = xp.reshape(cores[k], (rank, -1)) @ xp.reshape(rows[:, :after, :], (size * after, -1))
        return xp.concat([kept, sketch(matrix, extra, rng, backend)], axis=0)

    def choose(left: Array, right: Array) -> tuple[Array, Array]:
        basis = backend.qr(left @ right.T)[0]
        return basis, basis.T @ left

    return project(total, right_frames(total, compress), choose)
