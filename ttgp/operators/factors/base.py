"""What a product with one factor offers, and the plain product with its matrix."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable

import numpy as np

from ttgp.backend import Backend
from ttgp.kernels.factors import Factor
from ttgp.operators.kronecker import mode_apply
from ttgp.protocols import Array, HostArray

_CACHED_ENTRIES = 1 << 19  # A matrix of up to this many entries stays in cache.
_OUT_OF_CACHE = 4  # A larger one counts as this many times more expensive, being slow to read and to evaluate.


def upload(backend: Backend, matrix: HostArray) -> Array:
    """Move a matrix to the backend, without entries so small that products of them would be subnormal and slow."""
    return backend.asarray(np.where(np.abs(matrix) > 1e-17 * np.abs(matrix).max(initial=0.0), matrix, 0.0))


class FactorProduct(ABC):
    """An (m, n) factor on a backend. Its product is ``decode(multiply(encode(x)))``, from (..., n) to (..., m).

    Attributes
    ----------
    transform
        Products with equal transforms encode and decode alike, so a sum of them does that only once.
    flops : float
        The cost of one vector's product, in the operations of a matrix product that take as long.
    """

    transform: Hashable = None
    flops: float

    def __init__(self, factor: Factor, backend: Backend, accuracy: float) -> None:
        self.factor, self.backend = factor, backend

    @staticmethod
    @abstractmethod
    def stored(factor: Factor) -> float:
        """Return about the numbers that it would evaluate and store; infinity for a factor that it cannot take."""

    @classmethod
    def cost(cls, factor: Factor) -> float:
        """Return the entries of a matrix that would be as slow to multiply by."""
        return cls.stored(factor)

    def on(self, backend: Backend, accuracy: float) -> "FactorProduct":
        """Return the same product in another precision."""
        return type(self)(self.factor, backend, accuracy)

    @abstractmethod
    def multiply(self, encoded: Array) -> Array: ...

    def encode(self, x: Array) -> Array:
        return x

    def decode(self, encoded: Array) -> Array:
        return encoded

    def along(self, x: Array, axis: int) -> Array:
        """Multiply one dimension of an array, which may be complex."""
        xp = self.backend.xp
        if x.dtype != self.backend.dtype:
            real, imaginary = (xp.astype(self.along(part, axis), x.dtype) for part in (xp.real(x), xp.imag(x)))
            return real + 1j * imaginary
        return xp.moveaxis(self.decode(self.multiply(self.encode(xp.moveaxis(x, axis, -1)))), -1, axis)


class DenseProduct(FactorProduct):
    """The factor as a matrix."""

    def __init__(self, factor: Factor, backend: Backend, accuracy: float) -> None:
        super().__init__(factor, backend, accuracy)
        self.matrix, self.flops = upload(backend, factor.matrix), 2.0 * math.prod(factor.shape)

    @staticmethod
    def stored(factor: Factor) -> float:
        return math.prod(factor.shape)

    @classmethod
    def cost(cls, factor: Factor) -> float:
        return cls.stored(factor) * (_OUT_OF_CACHE if cls.stored(factor) > _CACHED_ENTRIES else 1)

    def multiply(self, encoded: Array) -> Array:
        return self.along(encoded, encoded.ndim - 1)

    def along(self, x: Array, axis: int) -> Array:
        return mode_apply(self.backend.xp.astype(self.matrix, x.dtype, copy=False), x, axis - 1)
