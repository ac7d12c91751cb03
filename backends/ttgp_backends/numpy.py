"""NumPy on the host.

NumPy and SciPy each bring their own OpenBLAS, and the idle threads of one spin while the other works.
So SciPy is used only for matrices large enough to make that stall negligible.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ttgp.backend import hookimpl
from ttgp.backend.defaults import substitute
from ttgp.backend.threads import thread_count
from ttgp.protocols import Array

_LARGE = 2000  # From this many rows, SciPy's routines gain more than it costs to wake its own BLAS.


@hookimpl
def ttgp_namespace() -> Any:
    import array_api_compat.numpy

    return array_api_compat.numpy


@hookimpl
def ttgp_version() -> str:
    return np.__version__


@hookimpl
def ttgp_devices() -> dict[str, Any]:
    return {"cpu": "cpu"}


@hookimpl
def ttgp_locate(array: Any) -> str | None:
    return "cpu" if type(array) is np.ndarray else None  # a subclass may belong to another plugin


@hookimpl
def ttgp_to_numpy(array: Array) -> Array:
    return array


@hookimpl
def ttgp_to_device(array: Array, dtype: Any, device: Any) -> Array:
    return np.asarray(array, dtype=dtype)


@hookimpl
def ttgp_cholesky(a: Array) -> Array:
    if a.ndim > 2 or len(a) < _LARGE:
        return np.linalg.cholesky(a)
    import scipy.linalg

    # The transpose is in LAPACK's order, which saves NumPy's two reordering copies.
    return scipy.linalg.cholesky(a.T, lower=False, check_finite=False).T


@hookimpl
def ttgp_triangular_factor(a: Array) -> Array:
    return np.linalg.qr(a, mode="r")


@hookimpl
def ttgp_solve_triangular(a: Array, b: Array, lower: bool) -> Array:
    if min(b.shape) < _LARGE:
        with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the result
            return substitute(np, a, b, lower)
    import scipy.linalg

    return scipy.linalg.solve_triangular(a, b, lower=lower, check_finite=False)


@hookimpl
def ttgp_fft() -> Any:
    import scipy.fft

    # NumPy's own transforms take three times as long in float32, and use one thread.
    names = ("rfft", "irfft", "fft", "ifft")
    return SimpleNamespace(**{name: partial(getattr(scipy.fft, name), workers=thread_count()) for name in names})


@hookimpl
def ttgp_scatter_add(values: Array, indices: Array, size: int) -> Array:
    if values.shape[1] == 1:
        return np.bincount(indices, values[:, 0], size).astype(values.dtype, copy=False)[:, None]
    return _sparse(indices[:, None], np.ones(len(indices), values.dtype), size).T @ values


@hookimpl
def ttgp_gather_sum(table: Array, indices: Array, weights: Array) -> Array:
    return _sparse(indices, weights, len(table)) @ table


def _sparse(indices: Array, weights: Array, columns: int) -> Any:
    import scipy.sparse

    starts = np.arange(0, indices.size + 1, indices.shape[1])
    return scipy.sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape=(len(indices), columns))
