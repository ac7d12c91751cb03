"""The choice of a backend, from the settings and the arrays at hand."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ttgp.backend.backend import Backend, open_backend
from ttgp.backend.registry import owner_of
from ttgp.backend.settings import Setting, blocks, checked_layer, current_settings
from ttgp.errors import BackendError, InputError


@contextmanager
def config(*, backend: str | None = None, device: Any = None, dtype: Any = None) -> Iterator[None]:
    """Choose the array library, the device and the precision within a ``with`` block.

    Blocks nest, and each holds only in its own thread or asyncio task. What a block leaves unset comes from
    the enclosing block; then from ``TTGP_BACKEND``, ``TTGP_DEVICE`` and ``TTGP_DTYPE``; then from ``ttgp.toml``
    or ``[tool.ttgp]`` in ``pyproject.toml``; then from the arrays passed in. The default is NumPy in float64.

    Parameters
    ----------
    backend : str, optional
        ``"numpy"``, ``"torch"``, ``"cupy"`` or another plugin that ``ttgp backends`` lists.
    device : str, optional
        Such as ``"cpu"``, ``"cuda"`` or ``"cuda:1"``.
    dtype : {"float64", "float32"}, optional
        The working precision, whatever the dtype of the data.

    Raises
    ------
    BackendError
        On entry, if the backend cannot run on that device.
    """
    values = {"backend": backend, "device": None if device is None else str(device), "dtype": _dtype_name(dtype)}
    with settings_block(values, "ttgp.config"):
        yield


@contextmanager
def settings_block(values: Mapping[str, str | None], source: str) -> Iterator[None]:
    """Open a config block whose settings are reported as coming from ``source``."""
    layer = checked_layer(values, source)
    token = blocks.set((layer, *blocks.get()))
    try:
        if "backend" in layer or ("device" in layer and "backend" in current_settings()):
            resolve_backend()
        yield
    finally:
        blocks.reset(token)


def resolve_backend(*arrays: Any) -> Backend:
    """Return the backend to work on: the configured one, or else that of the arrays, or else NumPy.

    Parameters
    ----------
    *arrays
        Of any shape. NumPy arrays, and objects that are not arrays, go along with any other library.

    Returns
    -------
    Backend
        In float64, unless the precision is configured.
    """
    settings = current_settings()
    name, device = (settings[key].value if key in settings else None for key in ("backend", "device"))
    if name is None or device is None:
        locations = {found for found in map(_location, arrays) if found[0] != "numpy" and name in (None, found[0])}
        locations = {(library, device or found) for library, found in locations}
        if len(locations) > 1:
            listed = " and ".join(sorted(f"{library} on {found}" for library, found in locations))
            raise InputError(
                f"The arrays are on different backends or devices: {listed}. "
                "Move them to one, or choose one with ttgp.config(backend=..., device=...)."
            )
        if locations:
            name, device = locations.pop()
    try:
        backend = open_backend(name or "numpy", device, settings["dtype"].value if "dtype" in settings else "float64")
    except BackendError as error:
        raise BackendError(f"{error}{_chosen_by(settings)}") from error.__cause__
    backend.activate()
    return backend


def backend_of(array: Any) -> Backend:
    """Return an array's own library and device, whatever is configured.

    Parameters
    ----------
    array
        Of any shape. What no plugin knows counts as NumPy's.

    Returns
    -------
    Backend
        In float32 only if the array is.
    """
    if type(array) is np.ndarray:
        return open_backend("numpy", "cpu", "float32" if array.dtype.char == "f" else "float64")
    owner = owner_of(array)
    if owner is None:
        return open_backend("numpy", "cpu", "float32" if isinstance(array, np.float32) else "float64")
    dtype = "float32" if array.dtype == owner.xp.float32 else "float64"
    return open_backend(owner.name, owner.hooks.locate(array), dtype)


def host_backend() -> Backend:
    """Return NumPy in float64, whatever is configured: where the matrices of one axis and a file's data live."""
    return open_backend("numpy", "cpu", "float64")


def _location(array: Any) -> tuple[str, str]:
    owner = owner_of(array)
    return ("numpy", "cpu") if owner is None else (owner.name, owner.hooks.locate(array))


def _dtype_name(dtype: Any) -> str | None:
    """Return "float32" for the string, ``numpy.float32``, ``torch.float32`` and the like."""
    return None if dtype is None else str(getattr(dtype, "__name__", dtype)).rpartition(".")[2]


def _chosen_by(settings: Mapping[str, Setting]) -> str:
    sources = dict.fromkeys(settings[key].source for key in ("backend", "device") if key in settings)
    return f" (Chosen by {' and '.join(sources)}.)" if sources else ""
