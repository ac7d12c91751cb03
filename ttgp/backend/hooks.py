"""The hooks of a backend plugin: only what the array API standard lacks.

A plugin is a module under the entry-point group ``ttgp``, and the entry point's name is the backend's.
The first five hooks are required. The others default to the namespace's ``linalg`` and to host memory.
A plugin imports its library inside its hooks, so that it loads even where the library does not.
"""

# mypy: disable-error-code="empty-body"

from collections.abc import Sequence
from typing import Any

import pluggy

from ttgp.protocols import Array

hookspec = pluggy.HookspecMarker("ttgp")

hookimpl = pluggy.HookimplMarker("ttgp")
"""Marks a function of a plugin as one of its hooks."""


@hookspec
def ttgp_namespace() -> Any:
    """Import the library and return its array API namespace. Any exception means that it cannot run."""


@hookspec
def ttgp_version() -> str:
    """Return the library's version."""


@hookspec
def ttgp_devices() -> dict[str, Any]:
    """Return the library's device objects by name, the default first; or raise, saying what is missing.

    A name with no index, such as ``cuda``, stands for the first name that it begins, such as ``cuda:0``.
    """


@hookspec
def ttgp_locate(array: Any) -> str | None:
    """Return the name of the array's device, or None for an object of another library. Import nothing."""


@hookspec
def ttgp_to_numpy(array: Array) -> Array:
    """Return one of the library's arrays as a NumPy array of the same dtype."""


@hookspec
def ttgp_to_device(array: Array, dtype: Any, device: Any) -> Array:
    """Return a NumPy array, or one of the library's, on a device; with no copy if it is already right.

    A NumPy array may be read-only or have negative strides.
    """


@hookspec
def ttgp_failures() -> Sequence[type[Exception]]:
    """Return the exceptions by which the library's factorisations fail. The default is NumPy's LinAlgError."""


@hookspec
def ttgp_cholesky(a: Array) -> Array:
    """Return the lower Cholesky factors of a stack of matrices."""


@hookspec
def ttgp_eigh(a: Array) -> tuple[Array, Array]:
    """Return the ascending eigenvalues and the eigenvectors of a stack of symmetric matrices."""


@hookspec
def ttgp_qr(a: Array) -> tuple[Array, Array]:
    """Return the reduced QR factors of a stack of matrices."""


@hookspec
def ttgp_triangular_factor(a: Array) -> Array:
    """Return the R of the reduced QR factorisation of one matrix, without forming Q."""


@hookspec
def ttgp_svd(a: Array) -> tuple[Array, Array, Array]:
    """Return the reduced SVD ``u, s, vh`` of a stack of matrices."""


@hookspec
def ttgp_svd_fallback(a: Array) -> tuple[Array, Array, Array]:
    """Return the same by a more robust method, after a failure. The default is LAPACK's gesvd on the host."""


@hookspec
def ttgp_solve(a: Array, b: Array) -> Array:
    """Return the solutions of ``a x = b``; a is (..., n, n) and b is (..., n, k), with equal leading axes."""


@hookspec
def ttgp_solve_triangular(a: Array, b: Array, lower: bool) -> Array:
    """Return the solution of ``a x = b``, reading one triangle of a; a is (n, n) and b is (n, k)."""


@hookspec
def ttgp_fft() -> Any:
    """Return an object with the standard's ``rfft``, ``irfft``, ``fft`` and ``ifft``. The default is ``xp.fft``."""


@hookspec
def ttgp_scatter_add(values: Array, indices: Array, size: int) -> Array:
    """Return the (size, b) sums of the rows of ``values`` (k, b), each added at its entry of ``indices`` (k,)."""


@hookspec
def ttgp_gather_sum(table: Array, indices: Array, weights: Array) -> Array:
    """Return the (k, b) sums over j of ``weights[i, j] * table[indices[i, j]]``, for a table of shape (u, b)."""


@hookspec
def ttgp_free_memory(device: Any) -> int | None:
    """Return the bytes that can still be allocated on a device, or None if it uses the host's memory."""


@hookspec
def ttgp_has_host_threads(device: Any) -> bool:
    """Return whether the library computes on a pool of host threads that is not NumPy's. The default is False."""


@hookspec
def ttgp_activate(device: Any) -> None:
    """Make a device the current one of this thread, for a library that computes only on its current device."""


@hookspec
def ttgp_full_precision(device: Any) -> Any:
    """Return a context manager within which products keep their arrays' precision, whatever mode the caller is in."""


@hookspec
def ttgp_synchronize(device: Any) -> None:
    """Wait for the work queued on a device."""
