"""array-api-strict, whose ``device1`` stands in for a GPU: it refuses NumPy, SciPy and arrays made elsewhere."""

import sys
from typing import Any

import numpy as np

from ttgp.backend import hookimpl
from ttgp.errors import BackendError
from ttgp.protocols import Array

_DEVICES = {"device1": "device1", "device2": "device2", "cpu": "CPU_DEVICE"}


@hookimpl
def ttgp_namespace() -> Any:
    try:
        import array_api_strict
    except ModuleNotFoundError as error:
        raise BackendError("array-api-strict is not installed. Install the extra: ttgp[conformance].") from error
    return array_api_strict


@hookimpl
def ttgp_version() -> str:
    return str(ttgp_namespace().__version__)


@hookimpl
def ttgp_devices() -> dict[str, Any]:
    return {name: ttgp_namespace().Device(own_name) for name, own_name in _DEVICES.items()}


@hookimpl
def ttgp_locate(array: Any) -> str | None:
    if "array_api_strict" not in sys.modules or not type(array).__module__.startswith("array_api_strict."):
        return None
    device = str(array.device)
    return next((name for name, own_name in _DEVICES.items() if f"'{own_name}'" in device), device)


@hookimpl
def ttgp_to_numpy(array: Array) -> Array:
    return np.from_dlpack(array.to_device(ttgp_namespace().Device("CPU_DEVICE")))


@hookimpl
def ttgp_to_device(array: Array, dtype: Any, device: Any) -> Array:
    xp = ttgp_namespace()
    if isinstance(array, np.ndarray):
        return xp.asarray(array, dtype=dtype, device=device)
    return xp.astype(array.to_device(device), dtype, copy=False)
