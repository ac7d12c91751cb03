"""CuPy, on CUDA devices."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ttgp.backend import hookimpl
from ttgp.errors import BackendError
from ttgp.protocols import Array


def _cupy() -> Any:
    try:
        import cupy
    except ModuleNotFoundError as error:
        raise BackendError(
            f"CuPy is not installed ({error}). Install the extra ttgp[cuda12] or ttgp[cuda13]; "
            "it needs an NVIDIA GPU and its driver."
        ) from error
    return cupy


@contextmanager
def _checked_on(device: Any) -> Iterator[None]:
    """Make a device current, and make cuSOLVER's failures raise: by default CuPy ignores them."""
    import cupyx

    with device, cupyx.errstate(linalg="raise"):
        yield


@hookimpl
def ttgp_namespace() -> Any:
    _cupy()
    import array_api_compat.cupy

    return array_api_compat.cupy


@hookimpl
def ttgp_version() -> str:
    return str(_cupy().__version__)


@hookimpl
def ttgp_devices() -> dict[str, Any]:
    cuda = _cupy().cuda
    try:
        count, current = cuda.runtime.getDeviceCount(), cuda.runtime.getDevice()
    except cuda.runtime.CUDARuntimeError as error:
        raise BackendError(f"it needs an NVIDIA GPU and a CUDA driver, and found none that works ({error}).") from error
    return {f"cuda:{index}": cuda.Device(index) for index in sorted(range(count), key=lambda index: index != current)}


@hookimpl
def ttgp_locate(array: Any) -> str | None:
    cupy = sys.modules.get("cupy")
    return f"cuda:{array.device.id}" if cupy is not None and isinstance(array, cupy.ndarray) else None


@hookimpl
def ttgp_to_numpy(array: Array) -> Array:
    return _cupy().asnumpy(array)


@hookimpl
def ttgp_to_device(array: Array, dtype: Any, device: Any) -> Array:
    with device:
        return _cupy().asarray(array, dtype=dtype)


@hookimpl
def ttgp_cholesky(a: Array) -> Array:
    with _checked_on(a.device):
        return _cupy().linalg.cholesky(a)


@hookimpl
def ttgp_eigh(a: Array) -> Any:
    with _checked_on(a.device):
        return _cupy().linalg.eigh(a)


@hookimpl
def ttgp_qr(a: Array) -> Any:
    with _checked_on(a.device):
        return _cupy().linalg.qr(a, mode="reduced")


@hookimpl
def ttgp_triangular_factor(a: Array) -> Array:
    with _checked_on(a.device):
        return _cupy().linalg.qr(a, mode="r")


@hookimpl
def ttgp_svd(a: Array) -> Any:
    with _checked_on(a.device):
        return _cupy().linalg.svd(a, full_matrices=False)


@hookimpl
def ttgp_solve(a: Array, b: Array) -> Array:
    with _checked_on(a.device):
        return _cupy().linalg.solve(a, b)


@hookimpl
def ttgp_solve_triangular(a: Array, b: Array, lower: bool) -> Array:
    from cupyx.scipy.linalg import solve_triangular  # this import needs cuBLAS

    with a.device:
        return solve_triangular(a, b, lower=lower)


@hookimpl
def ttgp_free_memory(device: Any) -> int | None:
    cupy = _cupy()
    pool = cupy.get_default_memory_pool()
    with device:
        # The pool holds memory that the driver counts as used, and may have a limit of its own.
        free = int(cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes())
        return min(free, int(pool.get_limit() - pool.used_bytes())) if pool.get_limit() else free


@hookimpl
def ttgp_activate(device: Any) -> None:
    device.use()


@hookimpl
def ttgp_synchronize(device: Any) -> None:
    device.synchronize()
