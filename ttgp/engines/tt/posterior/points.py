"""The posterior variance at single points, c - k' B⁻¹ k, by one solve each.

Here c is the point's prior variance, k its covariance with the training grid, and B that grid's own covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.engines.tt.adaptive import RankAdaptive, Solve
from ttgp.engines.tt.system import System
from ttgp.kernels.matrices import Targets
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, round_sum


@dataclass(frozen=True)
class Point:
    """A point's prior variance, and its covariance with the training grid as [term][axis] of (n_d,)."""

    prior: float
    cross: Sequence[Sequence[HostArray]]


def point_at(targets: Targets, at: Sequence[int]) -> Point:
    """Return the target that has these rows in the matrices of the axes."""
    prior = sum(math.prod(v[k] for v, k in zip(term, at, strict=True)) for term in targets.diagonals)
    return Point(prior, [[rows[k] for rows, k in zip(term, at, strict=True)] for term in targets.cross])


def points_of(targets: Targets) -> list[Point]:
    """Return scattered targets one by one, or the cells of a grid in row-major order."""
    repeats = len(targets.cross[0]) if targets.scattered else 1
    return [point_at(targets, index * repeats) for index in np.ndindex(targets.shape)]


@dataclass(frozen=True)
class PointSolver:
    """Any solve gives an upper bound on a variance, and the ranks rise until it is within ``tolerance`` of settling."""

    system: System
    method: RankAdaptive
    tolerance: float

    def right_side(self, point: Point) -> TensorTrain:
        """Return the point's covariance with the training grid, in the system's bases and units."""
        backend = self.system.backend
        terms = [TensorTrain.rank_one([backend.asarray(vector) for vector in term]) for term in point.cross]
        return self.system.rotated(round_sum(terms, tol=1e-15, method="deterministic"))

    def solve(self, point: Point) -> Solve:
        """Return the point's kriging weights."""

        def enough(solve: Solve) -> bool:
            return solve.error <= max(self.tolerance * (point.prior - solve.quadratic), self._rounding(point))

        return self.method.solve(self.system.operator, self.right_side(point), enough)

    def variance(self, point: Point) -> tuple[float, float]:
        """Return the variance and its error."""
        solve = self.solve(point)
        return max(point.prior - solve.quadratic, 0.0), solve.error + self._rounding(point)

    def _rounding(self, point: Point) -> float:
        # A variance is the prior less a form of like size, and so keeps their round-off.
        return 20 * self.system.backend.eps * point.prior
