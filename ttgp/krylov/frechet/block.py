"""Lanczos on the block operators ``M = [[A, E], [0, A]]`` of a symmetric A, for several symmetric E at once.

The corner of f(M) is the Fréchet derivative. A Krylov vector of M from ``[0, z]`` is ``[u, v]``, whose lower half is
a Krylov vector of A from z, the same for every E. With each one the basis takes ``[v, 0]`` too. The projection of M
is then ``[[H, C], [0, H]]``, of M's own form, and the read-out ``[z, 0]`` is in the test space, so nothing breaks
down and the derivative converges as fast as the quadratic form does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttgp.krylov.basis import ROUGH, Basis, combination, scaled
from ttgp.krylov.functions import Function
from ttgp.krylov.projection import Projection
from ttgp.protocols import HostArray, Matrix, V

# The upper halves are solved this much more loosely, as their error is multiplied by the lower ones'.
_UPPER_SLACK = 300


@dataclass(frozen=True)
class BlockProjection(Projection):
    """The projections of the block operators. ``corners`` holds each C, shape (directions, k, k)."""

    corners: HostArray

    @cached_property
    def derivatives(self) -> tuple[HostArray, HostArray]:
        """The first entry of the corner of each f([[H, C], [0, H]]), and the size of the terms that add up to it."""
        values, vectors = self.eigenpairs
        weighted = vectors * vectors[0]
        with np.errstate(invalid="ignore", over="ignore"):
            terms = self.corners * (weighted @ self.function.divided_differences(values) @ weighted.T)
            return terms.sum(axis=(1, 2)), np.abs(terms).sum(axis=(1, 2))


class BlockBasis(Basis[V]):
    """The lower halves as a basis, with the upper halves of each block operator beside them."""

    def __init__(self, corners: Sequence[Matrix[V]], matrix: Matrix[V], start: V, *, rounding: float) -> None:
        super().__init__(matrix, start, symmetric=True, rounding=rounding)
        zero = scaled(start, 0.0)
        self._directions = [(corner, [zero]) for corner in corners]
        # V'EV, V'AU and V'U for each direction.
        self._products = np.zeros((3, len(corners), 1, 1))
        self._products[0, :, 0, 0] = [corner.forms([start], start)[0] for corner in corners]

    def multiply(self) -> bool:
        last, tol = self.vectors[-1], self.rounding
        lower = self.matrix.apply(last, tol)
        if grew := self.extend(lower, 0, self.projection[:, -1]):
            terms = ([self.matrix.apply(u[-1], tol), corner.apply(last, tol)] for corner, u in self._directions)
            self._extend_uppers(lower, [combination(pair, np.ones(2), tol) for pair in terms])
        return grew

    def solve(self, shift: float, tol: float) -> tuple[bool, float]:
        """A shifted solve with M is one with A for the lower half and one for the upper, all on one set-up."""
        inverse = self.matrix.shifted_inverse(shift)
        lower, residual = self.solved(inverse, shift, self.vectors[-1], tol)
        if not self.extend(lower, 0, self.overlaps(lower)):
            return False, residual
        candidates = []
        for corner, uppers in self._directions:
            rhs = combination([uppers[-1], corner.apply(lower, self.rounding)], np.array([1.0, -1.0]), self.rounding)
            candidates.append(inverse(rhs, min(_UPPER_SLACK * tol, ROUGH)) if rhs.norm() else rhs)
        self._extend_uppers(lower, candidates)
        return True, residual

    def _extend_uppers(self, lower: V, candidates: Sequence[V]) -> None:
        """Take the Gram-Schmidt step that the lower half has taken, and then one against the vectors [v, 0]."""
        newest, coordinates = self.vectors[-1], self.overlaps(lower)
        image = self.matrix.apply(newest, self.rounding)
        self._products = np.pad(self._products, ((0, 0), (0, 0), (0, 1), (0, 1)))
        for j, ((corner, uppers), upper) in enumerate(zip(self._directions, candidates, strict=True)):
            vev, vau, vu = self._products[:, j]
            vu[-1, :-1] = [u.dot(newest) for u in uppers]
            vau[-1, :-1] = [u.dot(image) for u in uppers]
            overlaps = self.overlaps(upper) - vu[:, :-1] @ coordinates[:-1]
            weights = np.r_[1.0, -coordinates[:-1], -overlaps] / coordinates[-1]
            uppers.append(combination([upper, *uppers, *self.vectors], weights, self.rounding))
            vu[:, -1] = self.overlaps(uppers[-1])
            vau[:, -1] = self.matrix.forms(self.vectors, uppers[-1])
            vev[-1, :] = vev[:, -1] = corner.forms(self.vectors, newest)

    def project(self, function: Function) -> Projection:
        vev, vau, vu = self._products
        outside = vau - self.projection @ vu
        corners = vev + outside + outside.mT
        return BlockProjection(function, self.projection, tuple(self.vectors), True, self.matrix.eps, corners)
