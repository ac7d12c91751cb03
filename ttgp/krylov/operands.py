"""Check what the matrix functions are given, and put plain arrays behind the protocols."""

from typing import Any

import numpy as np

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.errors import InputError
from ttgp.krylov.dense import DenseMatrix, DenseVector
from ttgp.protocols import Array, Matrix


def is_structured(operator: object) -> bool:
    """Return whether an operator already follows the protocol, as a tensor-train operator does."""
    return hasattr(operator, "check_operand")


def as_matrix(operator: Any, name: str, *companions: Any) -> Matrix[Any]:
    """Return the operator behind the protocol. A dense one is put on the backend that it and its companions choose."""
    if is_structured(operator):
        matrix: Matrix[Any] = operator
        return matrix
    backend = resolve_backend(operator, *companions)
    array = _real_array(operator, name, "a TTOperator or a square matrix", backend)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.shape[0] == 0:
        raise InputError(f"{name} must be a TTOperator or a square matrix, not an array of shape {tuple(array.shape)}.")
    return DenseMatrix(array, backend)


def as_vector(x: Any, name: str, matrix: Matrix[Any]) -> Any:
    """Return a vector that the matrix can multiply."""
    if isinstance(matrix, DenseMatrix):
        x = DenseVector(_real_array(x, name, "a plain vector, as the matrix is dense", matrix.backend)[None, ...])
    matrix.check_operand(x, name)
    return x


def as_given(x: Any) -> Any:
    """Return a result in the kind that came in."""
    return x.array[0, :] if isinstance(x, DenseVector) else x


def check_same_library(**operands: Any) -> None:
    """Refuse plain arrays of different libraries or devices."""
    backends = {name: backend_of(x) for name, x in operands.items() if _is_array(x)}
    if len({(backend.name, backend.device_name) for backend in backends.values()}) > 1:
        found = " and ".join(f"{name} is {b.name} on {b.device_name}" for name, b in backends.items())
        raise InputError(f"The arguments must share one backend and device, but {found}. Convert one of them.")


def _real_array(x: Any, name: str, expected: str, backend: Backend) -> Array:
    array = x if _is_array(x) else _listed(x)
    if array is None:
        raise InputError(f"{name} must be {expected}, not a {type(x).__name__}.")
    if "complex" in str(array.dtype):
        raise InputError(f"{name} must be real, not {array.dtype}.")
    array = backend.asarray(array)
    if not bool(backend.xp.all(backend.xp.isfinite(array))):
        raise InputError(f"{name} holds NaN or infinity; every entry must be finite.")
    return array


def _listed(x: Any) -> Array | None:
    """Return nested lists of numbers as an array, and None for anything else."""
    if not isinstance(x, list | tuple):
        return None
    try:
        array = np.asarray(x)
    except ValueError:
        return None
    return array if array.dtype.kind in "biufc" else None


def _is_array(x: Any) -> bool:
    return hasattr(x, "device") and hasattr(x, "__dlpack__")
