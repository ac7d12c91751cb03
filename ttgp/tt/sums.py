"""Rounded sums and products that never form the large train."""

from collections.abc import Sequence
from itertools import pairwise
from typing import get_args

from ttgp.checks import check_choice
from ttgp.errors import InputError
from ttgp.tt.chains import Applied, Chain, ChainSum, Hadamard
from ttgp.tt.checks import as_list, check_accuracy, check_coefficients
from ttgp.tt.cores import expanded
from ttgp.tt.operator import TTOperator
from ttgp.tt.rounding import Method, round_chains, stable_norm
from ttgp.tt.scaling import normalised, rescaled
from ttgp.tt.tensor import TensorTrain
from ttgp.tt.truncation import Truncation, split_dense

_MOST_EXPANDED = 2**17


def weighted_sum(tensors: Sequence[TensorTrain], coefficients: Sequence[float] | None) -> ChainSum:
    """Check the terms of a sum, and return it unformed."""
    tensors = as_list(tensors, "tensors", "TensorTrain objects")
    for k, tensor in enumerate(tensors):
        if not isinstance(tensor, TensorTrain):
            raise InputError(f"tensors[{k}] must be a TensorTrain, not a {type(tensor).__name__}.")
        tensors[0]._check_match(tensor, f"tensors[{k}]")
    return ChainSum([x._chain for x in tensors], check_coefficients(coefficients, len(tensors)), tensors[0].backend)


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
    """
    total = weighted_sum(tensors, coefficients)
    return _rounded(total, max(max(chain.ranks) for chain in total.chains), tol, max_rank, method, seed)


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

    The options are those of `round_sum`.
    """
    chain: Chain
    if isinstance(first, TTOperator):
        first._check_columns(second, "second", TensorTrain)
        chain = Applied(first._chain, second._chain)
    elif isinstance(first, TensorTrain):
        first._check_match(second, "second")
        chain = Hadamard(first._chain, second._chain)
        largest_core = max(r * n * s for n, (r, s) in zip(chain.shape, pairwise(chain.ranks), strict=True))
        if method == "auto" and first.size <= min(largest_core, _MOST_EXPANDED):
            return _product_of_entries(first, second, tol, max_rank)
    else:
        raise InputError(f"first must be a TTOperator or a TensorTrain, not a {type(first).__name__}.")
    total = ChainSum([chain], [1.0], first.backend)
    return _rounded(total, max(*first.ranks, *second.ranks), tol, max_rank, method, seed)


def _product_of_entries(first: TensorTrain, second: TensorTrain, tol: float, max_rank: int | None) -> TensorTrain:
    """Multiply tensors so small that all their entries are fewer than those of one core of the product."""
    check_accuracy(tol, max_rank)
    backend, exponents = first.backend, [stable_norm(x._total)[1] for x in (first, second)]
    a, b = (
        expanded(x._chain.cores, x._chain.exponent - exponent, backend)
        for x, exponent in zip((first, second), exponents, strict=True)
    )
    product, own = normalised(a * b, backend)
    truncation = Truncation(tol, max_rank, first.ndim - 1, backend)
    cores = split_dense(product, first.shape, truncation, backend)
    return TensorTrain._of(rescaled(cores, sum(exponents) + own, backend, at=-1), backend, truncation.error)


def _rounded(total: ChainSum, rank: int, tol: float, max_rank: int | None, method: Method, seed: int) -> TensorTrain:
    check_accuracy(tol, max_rank)
    check_choice(method, "method", get_args(Method))
    rounded = round_chains(total, tol, max_rank, method=method, expected_rank=rank, seed=seed)
    return TensorTrain._of(rounded.cores, total.backend, rounded.error)
