"""The protocols through which one Krylov method serves trains and plain matrices."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any backend, on its device."""

HostArray: TypeAlias = NDArray[np.float64]
"""A small NumPy array on the host."""


class Vector(Protocol):
    """A vector as the matrix functions take it. ``tol`` is the relative error that a compressed format may commit."""

    def dot(self, other: Self) -> float:
        """Return the inner product."""

    @classmethod
    def combine(cls, vectors: Sequence[Self], weights: HostArray, tol: float) -> Self:
        """Return a new vector, the sum of ``weights[k] * vectors[k]``."""

    def norm(self) -> float:
        """Return the Euclidean norm, without overflow or underflow on the way."""

    def compressed(self, tol: float) -> Self:
        """Return it in as little storage as ``tol`` allows, which `combine` need not do."""


V = TypeVar("V", bound=Vector)


class Matrix(Protocol[V]):
    """A square operator with all that a Krylov run asks of it."""

    @property
    def eps(self) -> float:
        """The machine precision of its entries."""

    @property
    def T(self) -> Self:
        """The transpose."""

    def __rmul__(self, factor: float) -> Self:
        """Return a multiple."""

    def is_symmetric(self) -> bool:
        """Return whether it equals its transpose, to rounding error."""

    def apply(self, x: V, tol: float) -> V:
        """Return the product as a new vector, rounded to ``tol``."""

    def forms(self, left: Sequence[V], right: V) -> HostArray:
        """Return ``u' A right`` for each u in left, with no rounding."""

    def shifted_inverse(self, shift: float) -> Callable[[V, float], V]:
        """Return the map from b and a tolerance to ``(A + shift I)⁻¹ b``, whose calls share their set-up.

        It only extends a basis, so a solve that stalls returns its best attempt.
        """


class Operand(Matrix[V], Protocol[V]):
    """A matrix as users give it: it checks its vectors, makes probes and forms block operators."""

    def __add__(self, other: Self) -> Self:
        """Return the sum."""

    def check_operand(self, x: object, name: str) -> None:
        """Raise InputError, naming the argument, unless this is square and x is a vector that it can multiply."""

    def block_triangular(self, direction: Self) -> Self:
        """Return the operator ``[[A, direction], [0, A]]``."""

    def embed(self, x: V, half: int) -> V:
        """Return the operand ``[x, 0]`` (half 0) or ``[0, x]`` (half 1) of the block operator."""

    def probe(self, rng: np.random.Generator, rank: int | None) -> V:
        """Return a random vector with ``E[z z'] = I``, made of signs: a train of that rank, or full for None."""

    def probe_errors(self, function: Callable[[HostArray], HostArray], probes: Sequence[V]) -> HostArray | None:
        """Return ``z' f(M) z - tr f(M)`` for each probe and a cheap model M of the matrix, or None without one."""
