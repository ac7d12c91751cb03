"""Checks on the arguments of tensor-train functions."""

import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import array_api_compat
import numpy as np

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.checks import check_count
from ttgp.errors import InputError
from ttgp.protocols import Array
from ttgp.tt.scaling import largest_entry


def as_list(items: Any, name: str, expected: str) -> list[Any]:
    """Return a sequence that is not empty as a list."""
    if not isinstance(items, Iterable) or isinstance(items, str) or hasattr(items, "cores"):
        raise InputError(f"{name} must be a list of {expected}, not a {type(items).__name__}.")
    listed = list(items)
    if not listed:
        raise InputError(f"{name} is empty; expected a list of {expected}.")
    return listed


def _real_array(item: Any, name: str) -> Array:
    if isinstance(item, np.ma.MaskedArray) and np.ma.is_masked(item):
        raise InputError(f"{name} has masked entries; a tensor train needs every entry.")
    try:
        array = item if array_api_compat.is_array_api_obj(item) else np.asarray(item)
    except ValueError as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error
    if not array_api_compat.array_namespace(array).isdtype(array.dtype, ("real floating", "integral", "bool")):
        raise InputError(f"{name} must be an array of real numbers, not a {type(item).__name__} of {array.dtype}.")
    if 0 in array.shape:
        raise InputError(f"{name} has shape {tuple(array.shape)}; no axis may be empty.")
    return array


def on_one_backend(items: Sequence[Any], names: Sequence[str]) -> tuple[list[Array], Backend]:
    """Return finite arrays on the backend that applies to them. If all are float32, they stay so."""
    arrays = [_real_array(item, name) for item, name in zip(items, names, strict=True)]
    homes = [backend_of(array) for array in arrays]
    for home, name in zip(homes, names, strict=True):
        if (home.name, home.device) != (homes[0].name, homes[0].device):
            raise InputError(f"{name} is {home} but {names[0]} is {homes[0]}; all must be of one library and device.")
    backend = resolve_backend(arrays[0])
    if all(home.itemsize == 4 for home in homes):
        backend = backend.with_dtype("float32")
    arrays = [backend.asarray(array) for array in arrays]
    for array, name in zip(arrays, names, strict=True):
        if not math.isfinite(largest_entry(array, backend)):
            raise InputError(f"{name} contains NaN or infinity; every entry must be finite.")
    return arrays, backend


def checked_cores(cores: Any, layout: Sequence[str]) -> tuple[list[Array], Backend]:
    """Return cores whose axes are as ``layout`` names them and whose ranks chain up, and their backend."""
    expected = f"arrays of shape ({', '.join(layout)})"
    listed = as_list(cores, "cores", expected)
    arrays, backend = on_one_backend(listed, [f"cores[{k}]" for k in range(len(listed))])
    for k, core in enumerate(arrays):
        if core.ndim != len(layout):
            raise InputError(f"cores[{k}] has shape {tuple(core.shape)}; expected {expected}.")
        if k and core.shape[0] != arrays[k - 1].shape[-1]:
            raise InputError(
                f"Mismatched ranks: cores[{k - 1}] ends with rank {arrays[k - 1].shape[-1]} "
                f"but cores[{k}] starts with rank {core.shape[0]}."
            )
    if (ends := (arrays[0].shape[0], arrays[-1].shape[-1])) != (1, 1):
        raise InputError(f"The first and last ranks of cores must be 1, not {ends[0]} and {ends[1]}.")
    return arrays, backend


def check_shape(shape: Any) -> tuple[int, ...]:
    """Return a tuple of positive axis lengths."""
    return tuple(check_count(n, f"shape[{k}]") for k, n in enumerate(as_list(shape, "shape", "axis lengths")))


def check_accuracy(tol: Any, max_rank: Any, *, allow_zero: bool = True) -> None:
    """Check a relative tolerance and a rank cap."""
    if not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf or (tol == 0 and not allow_zero):
        raise InputError(f"tol must be a finite number, {'at least' if allow_zero else 'above'} 0, not {tol!r}.")
    if max_rank is not None:
        check_count(max_rank, "max_rank")


def as_scalar(value: Any) -> float | None:
    """Return a real number or an array of no axes as a float, and anything else as None."""
    if isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real):
        raise InputError(f"Tensor trains are real, so they cannot be scaled by {value!r}.")
    if not isinstance(value, numbers.Real) and getattr(value, "ndim", None) != 0:
        return None
    if not math.isfinite(number := float(value)):
        raise InputError(f"A tensor train can only be scaled by a finite number, not {number}.")
    return number


def check_coefficients(coefficients: Any, count: int) -> list[float]:
    """Return one finite weight per term; None gives ones."""
    if coefficients is None:
        return [1.0] * count
    weights = [as_scalar(value) for value in as_list(coefficients, "coefficients", "numbers")]
    if len(weights) != count or None in weights:
        raise InputError(f"coefficients must hold one number for each of the {count} tensors, not {coefficients!r}.")
    return [weight for weight in weights if weight is not None]


def check_indices(indices: Any, shape: Sequence[int]) -> Array:
    """Return indices (m, D) on the host, with negative ones counted from the end."""
    array = backend_of(indices).to_numpy(indices) if array_api_compat.is_array_api_obj(indices) else np.asarray(indices)
    if array.ndim != 2 or array.shape[1] != len(shape) or array.dtype.kind not in "iu":
        raise InputError(f"indices must be integers of shape (m, {len(shape)}), not {array.dtype} of {array.shape}.")
    array, sizes = array.astype(np.int64), np.array(shape)
    if (outside := ((array >= sizes) | (array < -sizes)).any(axis=1)).any():
        raise InputError(f"indices holds {array[outside][0].tolist()}, which is outside the shape {tuple(shape)}.")
    return array % sizes
