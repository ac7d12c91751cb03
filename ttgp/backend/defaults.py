"""What stands in for the hooks that a plugin leaves out."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ttgp.protocols import Array

_BLOCK = 32  # Up to this many rows, one general solve is faster than halving again.


def default_hooks(xp: Any, to_numpy: Callable[[Array], Array]) -> dict[str, Callable[..., Any]]:
    """Return the optional hooks, written against a namespace."""

    def to_device(array: Array, dtype: Any, device: Any) -> Array:
        return xp.asarray(array, dtype=dtype, device=device)

    def svd_fallback(a: Array) -> tuple[Array, ...]:
        return tuple(xp.asarray(part, dtype=a.dtype, device=a.device) for part in _gesvd(to_numpy(a)))

    def gather_sum(table: Array, indices: Array, weights: Array) -> Array:
        rows = xp.reshape(xp.take(table, xp.reshape(indices, (-1,)), axis=0), (*indices.shape, table.shape[1]))
        return (weights[:, None, :] @ rows)[:, 0, :]

    return {
        "to_device": to_device,
        "failures": lambda: (np.linalg.LinAlgError,),
        "cholesky": lambda a: xp.linalg.cholesky(a),
        "eigh": lambda a: xp.linalg.eigh(a),
        "qr": lambda a: xp.linalg.qr(a, mode="reduced"),
        "triangular_factor": lambda a: xp.linalg.qr(a, mode="reduced")[1],
        "svd": lambda a: xp.linalg.svd(a, full_matrices=False),
        "svd_fallback": svd_fallback,
        "solve": lambda a, b: xp.linalg.solve(a, b),
        "solve_triangular": lambda a, b, lower: substitute(xp, a, b, lower),
        "fft": lambda: xp.fft,
        "scatter_add": lambda values, indices, size: _scatter_add(xp, values, indices, size),
        "gather_sum": gather_sum,
        "free_memory": lambda device: None,
        "has_host_threads": lambda device: False,
        "activate": lambda device: None,
        "full_precision": lambda device: nullcontext(),
        "synchronize": lambda device: None,
    }


def substitute(xp: Any, a: Array, b: Array, lower: bool) -> Array:
    """Solve a triangular system by halving it, so that nearly all of the work is in matrix products."""
    size = a.shape[0]
    if size <= _BLOCK:
        # LU never pivots on an upper triangle, so this is plain back substitution.
        if lower:
            return xp.flip(xp.linalg.solve(xp.triu(xp.flip(a)), xp.flip(b, axis=0)), axis=0)
        return xp.linalg.solve(xp.triu(a), b)
    head, tail = slice(0, size // 2), slice(size // 2, size)
    first, second = (head, tail) if lower else (tail, head)
    known = substitute(xp, a[first, first], b[first, :], lower)
    rest = substitute(xp, a[second, second], b[second, :] - a[second, first] @ known, lower)
    return xp.concat([known, rest] if lower else [rest, known], axis=0)


def _scatter_add(xp: Any, values: Array, indices: Array, size: int) -> Array:
    """Sort the rows by index, and add up each run by doubling: the standard has no way to write at indices."""
    order = xp.argsort(indices, stable=True)
    keys, sums = xp.take(indices, order), xp.take(values, order, axis=0)
    count, shift = keys.shape[0], 1
    while shift < count and bool(xp.any(same := keys[shift:] == keys[: count - shift])):
        sums[: count - shift, :] += xp.where(same[:, None], sums[shift:, :], 0.0)
        shift *= 2
    wanted = xp.arange(size, dtype=keys.dtype, device=keys.device)
    first = xp.clip(xp.searchsorted(keys, wanted), max=count - 1)
    return xp.where((xp.take(keys, first) == wanted)[:, None], xp.take(sums, first, axis=0), 0.0)


def _gesvd(a: Array) -> list[Array]:
    import scipy.linalg

    parts = [
        scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd") for matrix in a.reshape(-1, *a.shape[-2:])
    ]
    return [np.stack(part).reshape(*a.shape[:-2], *part[0].shape) for part in zip(*parts, strict=True)]
