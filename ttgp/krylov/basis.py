"""An orthonormal Krylov basis V and the projection H = V'AV, grown by Lanczos, Arnoldi or rational steps.

A polynomial step adds A v for the last vector v. A rational step adds (A + sI)⁻¹ v, for a shift s (Ruhe, 1984).
"""

from collections.abc import Callable
from typing import Generic

import numpy as np

from ttgp.errors import ConvergenceError
from ttgp.krylov.functions import Function
from ttgp.krylov.projection import Projection
from ttgp.protocols import HostArray, Matrix, V

ROUGH = 0.1  # A vector whose norm is only wanted as a scale is rounded to this tolerance.
_BREAKDOWN = 20  # Round-off leaves this many times eps of a vector that lies in the span.


def combination(vectors: list[V], weights: HostArray, tol: float) -> V:
    """Return the sum of ``weights[k] * vectors[k]``, rounded to ``tol``."""
    return type(vectors[0]).combine(vectors, np.asarray(weights, dtype=np.float64), tol)


def scaled(x: V, factor: float) -> V:
    """Return ``factor * x``."""
    return combination([x], np.array([factor]), 0.0)


class Basis(Generic[V]):
    """Orthonormal vectors, the first of them given, and the projection of a matrix onto them.

    Rounding spoils the Lanczos recurrence by a multiple of the matrix's norm, enough to push a Ritz value of an
    ill-conditioned matrix below zero. So the projection is computed from the rounded vectors themselves.
    """

    def __init__(self, matrix: Matrix[V], start: V, *, symmetric: bool, rounding: float) -> None:
        self.matrix, self.symmetric, self.rounding = matrix, symmetric, rounding
        self.vectors: list[V] = []
        self.projection: HostArray = np.zeros((0, 0))
        self._transpose = matrix if symmetric else matrix.T
        self._append(start)

    def __len__(self) -> int:
        return len(self.vectors)

    def multiply(self) -> bool:
        """Extend by the product with the last vector. Return False if the space is invariant."""
        product = self.matrix.apply(self.vectors[-1], self.rounding)
        first = max(len(self) - 2, 0) if self.symmetric else 0
        return self.extend(product, first, self.projection[first:, -1])

    def solve(self, shift: float, tol: float) -> tuple[bool, float]:
        """Extend by a shifted solve with the last vector. Return whether the space grew, and the solve's residual."""
        solution, residual = self.solved(self.matrix.shifted_inverse(shift), shift, self.vectors[-1], tol)
        return self.extend(solution, 0, self.overlaps(solution)), residual

    def solved(self, inverse: Callable[[V, float], V], shift: float, rhs: V, tol: float) -> tuple[V, float]:
        """Return the solution of a shifted system with a unit vector, and its true residual."""
        solution = inverse(rhs, tol)
        image = self.matrix.apply(solution, tol / 10)
        return solution, combination([image, solution, rhs], np.array([1.0, shift, -1.0]), ROUGH).norm()

    def project(self, function: Function) -> Projection:
        """Return the small problem that the basis leaves."""
        return Projection(function, self.projection, tuple(self.vectors), self.symmetric, self.matrix.eps)

    def extend(self, candidate: V, first: int, overlaps: HostArray) -> bool:
        """Add what is new in a vector, given its overlaps with the basis from ``first`` on; False if nothing is."""
        size = candidate.norm()
        remainder = combination([candidate, *self.vectors[first:]], np.r_[1.0, -overlaps], self.rounding)
        left = remainder.norm()
        # Each pass rounds, so it is repeated until it no longer cancels anything.
        while left > _BREAKDOWN * self.matrix.eps * size:
            overlaps = self.overlaps(remainder)
            needed = np.flatnonzero(np.abs(overlaps) > self.rounding * left / len(self) ** 0.5)
            before = left
            if len(needed):
                terms = [remainder, *(self.vectors[k] for k in needed)]
                remainder = combination(terms, np.r_[1.0, -overlaps[needed]], self.rounding)
                left = remainder.norm()
            if left > before / 2:
                self._append(scaled(remainder, 1 / left))
                return True
        return False

    def overlaps(self, x: V) -> HostArray:
        """Return the inner products of a vector with the basis, shape (k,)."""
        return np.array([vector.dot(x) for vector in self.vectors])

    def _append(self, vector: V) -> None:
        self.vectors.append(vector)
        column = self.matrix.forms(self.vectors, vector)
        if not np.isfinite(column).all():
            raise ConvergenceError("A product with the matrix overflowed.", "Rescale the matrix.")
        self.projection = np.pad(self.projection, (0, 1))
        self.projection[:, -1] = column
        self.projection[-1, :] = column if self.symmetric else self._transpose.forms(self.vectors, vector)
