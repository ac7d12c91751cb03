"""Plain matrices and vectors of any backend: checked, and put behind the protocols."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.errors import InputError
from ttgp.protocols import Array, HostArray, Operand


@dataclass(frozen=True, eq=False)
class DenseVector:
    """An array of shape (n,)."""

    array: Array

    def dot(self, other: Self) -> float:
        return float(self.array @ other.array)

    @classmethod
    def combine(cls, vectors: Sequence[Self], weights: HostArray, tol: float) -> Self:
        backend = backend_of(vectors[0].array)
        return cls(backend.asarray(weights) @ _rows(vectors, backend))

    def norm(self) -> float:
        xp = backend_of(self.array).xp
        largest = float(xp.max(xp.abs(self.array)))
        if not 0 < largest < np.inf:
            return largest
        return largest * float(xp.linalg.vector_norm(self.array / largest))

    def compressed(self, tol: float) -> Self:
        return self


def _rows(vectors: Sequence[DenseVector], backend: Backend) -> Array:
    """Return the vectors as a matrix (k, n)."""
    return backend.xp.reshape(backend.xp.concat([vector.array for vector in vectors]), (len(vectors), -1))


@dataclass(frozen=True)
class DenseMatrix:
    """A square matrix of the backend."""

    array: Array
    backend: Backend

    @property
    def eps(self) -> float:
        return self.backend.eps

    @property
    def T(self) -> Self:
        return type(self)(self.array.T, self.backend)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.array + other.array, self.backend)

    def __rmul__(self, factor: float) -> Self:
        # The ratio of two float32 matrices can be beyond float32, so the factor is applied in two halves.
        half = 2.0 ** (math.frexp(factor)[1] // 2)
        return type(self)(factor / half * (half * self.array), self.backend)

    def check_operand(self, x: object, name: str) -> None:
        size = self.array.shape[0]
        if not isinstance(x, DenseVector) or tuple(x.array.shape) != (size,):
            found = f"shape {tuple(x.array.shape)}" if isinstance(x, DenseVector) else f"a {type(x).__name__}"
            raise InputError(f"{name} must be a vector of shape ({size},) to match the matrix, not {found}.")

    def is_symmetric(self) -> bool:
        xp = self.backend.xp
        return bool(xp.max(xp.abs(self.array - self.array.T)) <= 100 * self.eps * xp.max(xp.abs(self.array)))

    def apply(self, x: DenseVector, tol: float) -> DenseVector:
        return DenseVector(self.array @ x.array)

    def forms(self, left: Sequence[DenseVector], right: DenseVector) -> HostArray:
        return self.backend.to_numpy(_rows(left, self.backend) @ (self.array @ right.array)).astype(np.float64)

    def shifted_inverse(self, shift: float) -> Callable[[DenseVector, float], DenseVector]:
        shifted = self.array + shift * self.backend.eye(self.array.shape[0])
        return lambda b, tol: DenseVector(self.backend.solve(shifted, b.array))

    def block_triangular(self, direction: Self) -> Self:
        xp = self.backend.xp
        top = xp.concat([self.array, direction.array], axis=1)
        bottom = xp.concat([xp.zeros_like(self.array), self.array], axis=1)
        return type(self)(xp.concat([top, bottom]), self.backend)

    def embed(self, x: DenseVector, half: int) -> DenseVector:
        xp = self.backend.xp
        zero = xp.zeros_like(x.array)
        return DenseVector(xp.concat([zero, x.array] if half else [x.array, zero]))

    def probe(self, rng: np.random.Generator, rank: int | None) -> DenseVector:
        return DenseVector(self.backend.asarray(rng.choice([-1.0, 1.0], self.array.shape[0])))

    def probe_errors(self, function: Callable[[HostArray], HostArray], probes: Sequence[DenseVector]) -> None:
        return None


def is_structured(operator: object) -> bool:
    """Return whether an operator already follows the protocol, as a tensor-train operator does."""
    return hasattr(operator, "check_operand")


def as_matrix(operator: Any, name: str, *companions: Any) -> Operand[Any]:
    """Return the operator behind the protocol. A dense one is put on the backend that it and its companions choose."""
    if is_structured(operator):
        matrix: Operand[Any] = operator
        return matrix
    backend = resolve_backend(operator, *companions)
    array = _real_array(operator, name, "a TTOperator or a square matrix", backend)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.shape[0] == 0:
        raise InputError(f"{name} must be a TTOperator or a square matrix, not an array of shape {tuple(array.shape)}.")
    return DenseMatrix(array, backend)


def as_vector(x: Any, name: str, matrix: Operand[Any]) -> Any:
    """Return a vector that the matrix can multiply."""
    if isinstance(matrix, DenseMatrix):
        x = DenseVector(_real_array(x, name, "a plain vector, as the matrix is dense", matrix.backend))
    matrix.check_operand(x, name)
    return x


def as_given(x: Any) -> Any:
    """Return a result in the kind that came in."""
    return x.array if isinstance(x, DenseVector) else x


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
