"""PyTorch, on the host and on CUDA devices."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ttgp.backend import hookimpl
from ttgp.errors import BackendError
from ttgp.protocols import Array


def _torch() -> Any:
    try:
        import torch
    except ModuleNotFoundError as error:
        raise BackendError(f"PyTorch is not installed ({error}). Install the extra: ttgp[torch].") from error
    return torch


@hookimpl
def ttgp_namespace() -> Any:
    _torch()
    import array_api_compat.torch

    return array_api_compat.torch


@hookimpl
def ttgp_version() -> str:
    return str(_torch().__version__)


@hookimpl
def ttgp_devices() -> dict[str, Any]:
    torch = _torch()
    # Apple's MPS is left out: it has no float64, in which the small matrices are always formed.
    names = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    return {name: torch.device(name) for name in names}


@hookimpl
def ttgp_locate(array: Any) -> str | None:
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(array, torch.Tensor):
        return None
    return "cpu" if array.is_cpu else str(array.device)


@hookimpl
def ttgp_to_numpy(array: Array) -> Array:
    if array.dtype == _torch().bfloat16:  # NumPy has no such type
        array = array.float()
    return array.numpy(force=True)


@hookimpl
def ttgp_to_device(array: Array, dtype: Any, device: Any) -> Array:
    if isinstance(array, np.ndarray):
        array = _torch().from_numpy(_shareable(array))
    elif array.requires_grad:  # gradients are analytic, so a graph would only hold on to memory
        array = array.detach()
    return array.to(device=device, dtype=dtype)


def _shareable(array: Array) -> Array:
    """Return the array, or a copy if it is one whose memory PyTorch refuses or warns about."""
    if array.dtype in (np.longdouble, object) or not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("=") if not array.dtype.isnative else np.float64)
    regular = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array if regular and array.flags.writeable else array.copy()


@hookimpl
def ttgp_failures() -> Sequence[type[Exception]]:
    return (_torch().linalg.LinAlgError,)


@hookimpl
def ttgp_triangular_factor(a: Array) -> Array:
    return _torch().linalg.qr(a, mode="r")[1]


@hookimpl
def ttgp_svd(a: Array) -> Any:
    # CUDA's default Jacobi driver loses the small singular values of ill-conditioned matrices.
    return _torch().linalg.svd(a, full_matrices=False, driver="gesvd" if a.is_cuda else None)


@hookimpl
def ttgp_solve_triangular(a: Array, b: Array, lower: bool) -> Array:
    return _torch().linalg.solve_triangular(a, b, upper=not lower)


@hookimpl
def ttgp_scatter_add(values: Array, indices: Array, size: int) -> Array:
    return values.new_zeros((size, values.shape[1])).index_add_(0, indices, values)


@hookimpl
def ttgp_gather_sum(table: Array, indices: Array, weights: Array) -> Array:
    return _torch().nn.functional.embedding_bag(indices, table, per_sample_weights=weights, mode="sum")


@hookimpl
def ttgp_free_memory(device: Any) -> int | None:
    if device.type != "cuda":
        return None
    cuda = _torch().cuda
    # The caching allocator holds memory that the driver counts as used.
    return int(cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device))


@hookimpl
def ttgp_has_host_threads(device: Any) -> bool:
    return bool(device.type == "cpu")


class _ExactProducts:
    """Keeps TF32 and bfloat16 out of float32 products while any thread is inside. The setting is the process's."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._overall: str | None = None
        self._each: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        torch = _torch()
        with self._lock:
            if not self._inside:
                self._each = [
                    (own, own.fp32_precision) for own in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
                ]
                try:
                    self._overall = torch.get_float32_matmul_precision()
                except RuntimeError:  # PyTorch names none once the libraries have been set one by one.
                    self._overall = None
                torch.set_float32_matmul_precision("highest")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                if self._overall is not None:
                    _torch().set_float32_matmul_precision(self._overall)
                for own, precision in self._each:
                    own.fp32_precision = precision


_EXACT_PRODUCTS = _ExactProducts()


@hookimpl
@contextmanager
def ttgp_full_precision(device: Any) -> Iterator[None]:
    with _EXACT_PRODUCTS, _torch().autocast(device.type, enabled=False):
        yield


@hookimpl
def ttgp_synchronize(device: Any) -> None:
    if device.type == "cuda":
        _torch().cuda.synchronize(device)
