"""Trains whose ranks are full, or nearly so: rounding can save nothing there, so they do without it.

Such a train is written with identities for all cores but one. Sums and inner products then involve that core alone,
and an operator acts on it as one of AMEn's local systems, so a solve needs no sweeps.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.amen.local import LocalOperator, OperatorCore
from ttgp.tt.cores import mirrored
from ttgp.tt.implicit import Explicit
from ttgp.tt.scaling import is_moderate, largest_entry

_GROWTH = 2  # A train is kept at full ranks if that multiplies its storage by at most this.
_SMALL_GROWTH = 16  # A small train may grow by this factor, as its product with an operator of rank four does anyway.
_TINY_SIZE = 1024  # A product with this many entries takes less time than one factorisation of a core.
_SMALL_SIZE = 2**16  # A train of up to this many entries is small: the calls of a rounding cost more than the growth.


def is_nearly_full(shape: Sequence[int], ranks: Sequence[int]) -> bool:
    """Return whether a train of these ranks is quicker to work with at full ranks."""
    stored = sum(r * n * s for r, n, s in zip(ranks, shape, ranks[1:], strict=False))
    size = math.prod(shape)
    return size <= _TINY_SIZE or size <= (_SMALL_GROWTH if size <= _SMALL_SIZE else _GROWTH) * stored


@lru_cache(maxsize=8)
def identity_cores(shape: tuple[int, ...], backend: Backend) -> tuple[list[Array], list[Array]]:
    """Return the cores on the left and on the right of the one that holds the entries."""
    center, reshape = _center(shape), backend.xp.reshape
    left = [reshape(backend.eye(r := math.prod(shape[: k + 1])), (-1, shape[k], r)) for k in range(center)]
    right = [reshape(backend.eye(r := math.prod(shape[k:])), (r, shape[k], -1)) for k in range(center + 1, len(shape))]
    return left, right


def core_shape(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Return the shape of the core that holds the entries."""
    center = _center(shape)
    return math.prod(shape[:center]), shape[center], math.prod(shape[center + 1 :])


def local_operator(operator: Explicit) -> LocalOperator | None:
    """Return a square operator as that core sees it, or None if its scale is too extreme for one core."""
    backend, cores = operator.backend, operator.cores
    scale = sum(math.frexp(largest_entry(core, backend))[1] for core in cores)
    if operator.exponent or not is_moderate(scale, backend):
        return None
    center = _center(tuple(core.shape[1] for core in cores))
    right = mirrored([_joined(cores[center + 1 :], cores[center].shape[3], backend)], backend)[0]
    left = _joined(cores[:center], 1, backend)
    frames = (backend.xp.permute_dims(side[0, ...], (0, 2, 1)) for side in (left, right))
    left, right = (backend.xp.reshape(backend.xp.reshape(frame, (-1,)), frame.shape) for frame in frames)
    return LocalOperator(left, OperatorCore(cores[center], backend), right)


def _joined(cores: Sequence[Array], rank: int, backend: Backend) -> Array:
    """Return neighbouring cores of an operator as one, shape (rank, rows, columns, r')."""
    xp, joined = backend.xp, backend.eye(rank)[:, None, None, :]
    for core in cores:
        product = xp.permute_dims(xp.tensordot(joined, core, axes=1), (0, 1, 3, 2, 4, 5))
        joined = xp.reshape(product, (rank, joined.shape[1] * core.shape[1], -1, core.shape[3]))
    return joined


@lru_cache(maxsize=8)
def _center(shape: tuple[int, ...]) -> int:
    """Return the axis that has the fewest entries on its larger side."""
    return min(range(len(shape)), key=lambda k: max(math.prod(shape[:k]), math.prod(shape[k + 1 :])))
