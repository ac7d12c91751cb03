"""Rounded sums and products: the public functions, which check their arguments and choose a way to round."""

import math
from collections.abc import Sequence
from typing import get_args

import numpy as np

from ttgp.checks import check_choice
from ttgp.errors import InputError
from ttgp.tt.checks import as_list, check_accuracy, check_coefficients
from ttgp.tt.implicit import Explicit, ImplicitProduct, ImplicitSum, inner_product
from ttgp.tt.operator import TTOperator
from ttgp.tt.rounding import Method, round_implicit, sketched_frames, stable_norm
from ttgp.tt.sums.independent import cores_if_minimal
from ttgp.tt.tensor import TensorTrain

_LEAST_PRUNED_RANK = 128  # Below this rank, weighing the terms costs as much as leaving some out saves.
_PRUNED_SHARE = 0.05  # Terms that add up to this share of the tolerance are left out, and twice that is set aside.
_NORM_WIDTH = 16  # A sketch of this width plus the order gives the sum's norm to about a third.


def weighted_sum(tensors: Sequence[TensorTrain], coefficients: Sequence[float] | None) -> ImplicitSum:
    """Check the terms of a sum, and return it unformed."""
    tensors = as_list(tensors, "tensors", "TensorTrain objects")
    for k, tensor in enumerate(tensors):
        if not isinstance(tensor, TensorTrain):
            raise InputError(f"tensors[{k}] must be a TensorTrain, not a {type(tensor).__name__}.")
        tensors[0]._check_match(tensor, f"tensors[{k}]")
    return ImplicitSum([x._explicit for x in tensors], check_coefficients(coefficients, len(tensors)))


def round_sum(
    tensors: Sequence[TensorTrain],
    coefficients: Sequence[float] | None = None,
    *,
    tol: float = 1e-8,
    max_rank: int | None = None,
    method: Method = "auto",
    seed: int = 0,
) -> TensorTrain:
    """Return a weighted sum of trains, rounded, without forming it.

    Parameters
    ----------
    tensors : list of TensorTrain
    coefficients : list of float, optional
        One for each train; ones by default.
    tol, max_rank
        As in `TensorTrain.round`; ``tol`` is relative to the norm of the sum.
    method : {"auto", "deterministic", "randomized"}
        A randomised sketch widens until its own error estimate meets ``tol``. It is faster when the
        result's ranks are far below the sum of the terms' ranks; "auto" tries it only where that is possible.
    seed : int
        Seeds the sketch.

    Returns
    -------
    TensorTrain
        Of the terms' shape; its ``rounding_error`` is the relative error made.

    Examples
    --------
    >>> x = TensorTrain.random((4, 5, 6), 2)
    >>> round_sum([x, x, x], [1.0, 2.0, -0.5]).ranks
    (1, 2, 2, 1)
    """
    total = weighted_sum(tensors, coefficients)
    check_accuracy(tol, max_rank)
    check_choice(method, "method", get_args(Method))
    rank, left_out = max(max(term.ranks) for term in total.terms), 0.0
    if method != "deterministic" and max(total.ranks) >= _LEAST_PRUNED_RANK:
        total, left_out = _pruned(total, _PRUNED_SHARE * tol, seed)
        # What is left has few terms too small to matter, so a sketch only pays if it is narrow.
        tol, method = tol - 2 * left_out, "auto" if left_out else method
    if (cores := cores_if_minimal(total, tol, max_rank)) is not None:
        return TensorTrain._of(cores, total.backend, left_out)
    cores, error = round_implicit(total, rank, tol, max_rank, method, seed)
    return TensorTrain._of(cores, total.backend, math.hypot(error, left_out))


def _pruned(total: ImplicitSum, allowed: float, seed: int) -> tuple[ImplicitSum, float]:
    """Leave out the smallest terms, up to a share of the sum's sketched norm; return the rest and their share."""
    norms = []
    for term, weight in zip(total.terms, total.weights, strict=True):
        assert isinstance(term, Explicit)
        square, exponent = inner_product(term, term)
        if square <= 0:  # It cancels within itself, so only the slower way gives its norm.
            norm, exponent = stable_norm(ImplicitSum([term]))
            square, exponent = norm**2, 2 * exponent
        norms.append((math.log2(square) + exponent) / 2 + math.log2(abs(weight)) if square and weight else -math.inf)
    if len(norms) < 2 or not allowed or min(norms) > np.logaddexp2.reduce(norms) + math.log2(allowed):
        return total, 0.0
    frames = sketched_frames(total, _NORM_WIDTH + total.order, np.random.default_rng(seed))
    norm, exponent = stable_norm(total, frames)
    if not norm:
        return total, 0.0
    order = np.argsort(norms)
    shares = np.cumsum(np.exp2(np.minimum(np.array(norms)[order] - exponent - math.log2(norm), 0.0)))
    count = min(int(np.sum(shares <= allowed)), len(order) - 1)
    kept = np.sort(order[count:]).tolist()
    rest = ImplicitSum([total.terms[k] for k in kept], [total.weights[k] for k in kept])
    return rest, float(shares[count - 1]) if count else 0.0


def round_product(
    first: TTOperator | TensorTrain,
    second: TensorTrain,
    *,
    tol: float = 1e-8,
    max_rank: int | None = None,
    method: Method = "auto",
    seed: int = 0,
) -> TensorTrain:
    """Return ``first @ second`` for an operator, or ``first * second`` for a train, rounded, without forming it.

    Parameters
    ----------
    first : TTOperator or TensorTrain
        Of the column shape, or the shape, (n_1, ..., n_D).
    second : TensorTrain
        Of shape (n_1, ..., n_D).
    tol, max_rank, method, seed
        As in `round_sum`.

    Returns
    -------
    TensorTrain
    """
    if isinstance(first, TTOperator):
        first._check_columns(second, "second", TensorTrain)
        product = ImplicitProduct.applied(first._explicit, second._explicit)
    elif isinstance(first, TensorTrain):
        first._check_match(second, "second")
        product = ImplicitProduct.hadamard(first._explicit, second._explicit)
    else:
        raise InputError(f"first must be a TTOperator or a TensorTrain, not a {type(first).__name__}.")
    check_accuracy(tol, max_rank)
    check_choice(method, "method", get_args(Method))
    cores, error = round_implicit(ImplicitSum([product]), max(*first.ranks, *second.ranks), tol, max_rank, method, seed)
    return TensorTrain._of(cores, first.backend, error)


def column_squares(operator: TTOperator, tol: float) -> TensorTrain:
    """Return the diagonal of ``A.T @ A`` as a rounded train of the column shape, without forming it."""
    cores, error = round_implicit(
        ImplicitSum([ImplicitProduct.column_squares(operator._explicit)]), max(operator.ranks), tol
    )
    return TensorTrain._of(cores, operator.backend, error)
