"""Exact arithmetic on lists of cores. An operator's cores pass through with their two middle axes."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.scaling import distributed, is_moderate, largest_entry, ldexp, normalised, rescaled

_GATHERED = 2**17  # A block of entries holds this many numbers in its rows, so that they stay in cache.
_ENTRIES_PER_CALL = 2000  # This many numbers can be copied in the time of one call to the array library.


def require_entries(entries: int, what: str, remedy: str, backend: Backend) -> None:
    """Raise TooLargeError unless that many floats fit in memory."""
    backend.require_memory(min(entries * backend.itemsize, 10**300), what, remedy)


def mirrored(cores: Sequence[Array], backend: Backend) -> list[Array]:
    """Return the train with its axes in reverse order."""
    swap = (cores[0].ndim - 1, *range(1, cores[0].ndim - 1), 0)
    return [backend.xp.permute_dims(core, swap) for core in reversed(cores)]


def scaled(cores: Sequence[Array], factor: float, backend: Backend) -> list[Array]:
    """Return the cores of a multiple."""
    mantissa, exponent = math.frexp(factor)
    own = math.frexp(largest_entry(cores[0], backend))[1]
    if is_moderate(exponent, backend) and is_moderate(own + exponent, backend):
        return [cores[0] * factor, *cores[1:]]
    return balanced([cores[0] * mantissa, *cores[1:]], backend, exponent)


def balanced(cores: Sequence[Array], backend: Backend, exponent: int = 0) -> list[Array]:
    """Return ``2**exponent`` times the train, with cores of like size."""
    parts = [normalised(core, backend) for core in cores]
    return distributed([core for core, _ in parts], exponent + sum(own for _, own in parts))


def block_diagonal(trains: Sequence[Sequence[Array]], backend: Backend) -> list[Array]:
    """Return the trains side by side; both end ranks are their number."""
    cores = []
    for blocks in zip(*trains, strict=True):
        shape = (sum(b.shape[0] for b in blocks), *blocks[0].shape[1:-1], sum(b.shape[-1] for b in blocks))
        require_entries(math.prod(shape), "This sum of tensor trains", "Use round_sum, which never forms it.", backend)
        core, row, column = backend.zeros(shape), 0, 0
        for block in blocks:
            core[row : row + block.shape[0], ..., column : column + block.shape[-1]] = block
            row, column = row + block.shape[0], column + block.shape[-1]
        cores.append(core)
    return cores


def summed(trains: Sequence[Sequence[Array]], backend: Backend) -> list[Array]:
    """Return the cores of a sum; ranks add."""
    # Terms that keep their scales in different cores would underflow beside each other.
    cores = block_diagonal([_balanced_if_uneven(train, backend) for train in trains], backend)
    cores[0] = backend.xp.sum(cores[0], axis=0, keepdims=True)
    cores[-1] = backend.xp.sum(cores[-1], axis=-1, keepdims=True)
    return cores


def _balanced_if_uneven(cores: Sequence[Array], backend: Backend) -> Sequence[Array]:
    exponents = np.frexp([largest_entry(core, backend) for core in cores])[1]
    drift = np.abs(np.cumsum(exponents - exponents.mean())).max()
    return cores if is_moderate(int(drift), backend) else balanced(cores, backend)


def _require_product(first: Sequence[Array], second: Sequence[Array], backend: Backend) -> None:
    entries = sum(math.prod(a.shape) * math.prod(b.shape) // b.shape[1] for a, b in zip(first, second, strict=True))
    remedy = "Round the factors first, or use round_product, which never forms it."
    require_entries(entries, "This product of tensor trains", remedy, backend)


def hadamard(first: Sequence[Array], second: Sequence[Array], backend: Backend) -> list[Array]:
    """Return the cores of an entrywise product; ranks multiply."""
    _require_product(first, second, backend)
    return [
        backend.xp.reshape(a[:, None, :, :, None] * b[None, :, :, None, :], (a.shape[0] * b.shape[0], a.shape[1], -1))
        for a, b in zip(first, second, strict=True)
    ]


def composed(operator: Sequence[Array], operand: Sequence[Array], backend: Backend) -> list[Array]:
    """Return the cores of an operator times a train or another operator; ranks multiply."""
    xp = backend.xp
    _require_product([a[:, :, 0, :] for a in operator], [b[:, :1, ...] for b in operand], backend)
    cores = []
    for a, b in zip(operator, operand, strict=True):
        # The axes come out as (a, rows, a', b, [columns,] b').
        product = xp.tensordot(a, b, axes=((2,), (1,)))
        product = xp.permute_dims(product, (0, 3, 1, 2, 4) if b.ndim == 3 else (0, 3, 1, 4, 2, 5))
        cores.append(xp.reshape(product, (a.shape[0] * b.shape[0], a.shape[1], *b.shape[2:-1], -1)))
    return cores


def expanded(cores: Sequence[Array], exponent: int, backend: Backend) -> Array:
    """Return all entries of ``2**exponent`` times a train, flat. Its halves meet in the middle, to save memory."""
    reshape = backend.xp.reshape
    left, right, pending = backend.ones((1, 1)), backend.ones((1, 1)), list(cores)
    while pending:
        if left.shape[0] <= right.shape[1]:
            core = pending.pop(0)
            _require_expansion(left.shape[0] * math.prod(core.shape[1:]), backend)
            left, own = normalised(reshape(left @ reshape(core, (core.shape[0], -1)), (-1, core.shape[-1])), backend)
        else:
            core = pending.pop()
            _require_expansion(right.shape[1] * math.prod(core.shape[:-1]), backend)
            right, own = normalised(reshape(reshape(core, (-1, core.shape[-1])) @ right, (core.shape[0], -1)), backend)
        exponent += own
    left, right = rescaled([left, right], exponent, backend)
    return reshape(left @ right, (-1,))


def _require_expansion(entries: int, backend: Backend) -> None:
    require_entries(2 * entries, "Expanding this tensor train", "Round it first, or slice it.", backend)


def gathered(cores: Sequence[Array], exponent: int, indices: Array, backend: Backend) -> Array:
    """Return the entries (m,) of ``2**exponent`` times a train, at valid host indices (m, D)."""
    xp = backend.xp
    chunk = max(1, _GATHERED // max(core.shape[0] for core in cores))
    parts = [backend.zeros((0,))]
    for start in range(0, len(indices), chunk):
        block = indices[start : start + chunk]
        rows, total, order = backend.ones((len(block), 1)), exponent, np.arange(len(block))
        for k, core in enumerate(cores):
            column, (before, size, after) = block[order, k], core.shape
            if len(block) * before * after > _ENTRIES_PER_CALL * size:
                # Rows at one position share a matrix, so one product serves them all.
                sorting = np.argsort(column.astype(np.min_scalar_type(size)), kind="stable")
                rows, order = xp.take(rows, backend.asarray(sorting, "int64"), axis=0), order[sorting]
                spans = enumerate(pairwise([0, *np.cumsum(np.bincount(column)).tolist()]))
                rows = xp.concat([rows[a:b, :] @ core[:, i, :] for i, (a, b) in spans if a < b])
            else:
                slices = xp.take(xp.permute_dims(core, (1, 0, 2)), backend.asarray(column, "int64"), axis=0)
                rows = (rows[:, None, :] @ slices)[:, 0, :]
            rows, own = normalised(rows, backend)
            total += own
        inverse = np.empty_like(order)
        inverse[order] = np.arange(len(order))
        parts.append(ldexp(xp.take(rows[:, 0], backend.asarray(inverse, "int64")), total))
    return xp.concat(parts)
