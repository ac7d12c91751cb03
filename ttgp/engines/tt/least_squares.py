"""Generalised least squares on trains: the trend's coefficients are β = (X' B⁻¹ X)⁻¹ X' B⁻¹ y.

B is the covariance, y the data and X the trend's columns. Each solve with B is as accurate as its use needs.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ttgp.engines.least_squares import least_squares
from ttgp.engines.tt.adaptive import RankAdaptive, Solve, quadratic_bound
from ttgp.engines.tt.system import System
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, round_sum

Item = TypeVar("Item")

_POLISH_RANK = 64  # A posterior's solve goes on to this rank even where less would do, as that takes about a second.
_COLUMN_SHARE = 0.05  # With this relative error in a column's solve, its coefficient adds as little to the data's.


@dataclass(frozen=True)
class Goal:
    """The errors allowed in the quadratic form, in nats and as a share of it, and the largest residual.

    The share is waived for a solution that has a core of ``affordable`` entries.
    """

    nats: float = math.inf
    share: float = math.inf
    residual: float = math.inf
    affordable: float = math.inf

    def met_by(self, solve: Solve) -> bool:
        is_expensive = max(math.prod(core.shape) for core in solve.x.cores) >= self.affordable
        allowed = self.nats if is_expensive else min(self.nats, self.share * abs(solve.quadratic))
        return solve.error <= allowed and solve.residual <= self.residual

    def met_by_column(self, solve: Solve) -> bool:
        """A column's errors count in proportion to the uncertainty of its coefficient, which is 1 / √quadratic."""
        size = max(solve.quadratic, 0.0)
        return solve.error <= _COLUMN_SHARE * size and solve.residual <= self.residual * math.sqrt(size)


@dataclass(frozen=True)
class Fit:
    """In the units and bases of a system, the solve with the data less its best trend, and with each column."""

    data: Solve
    columns: Sequence[Solve]
    coefficients: HostArray
    coefficient_covariance: HostArray


class LeastSquares:
    """The data and the columns of its trend."""

    def __init__(self, values: TensorTrain, trend: Sequence[Sequence[HostArray]], method: RankAdaptive) -> None:
        self._method = method
        self._columns = [TensorTrain.rank_one([values.backend.asarray(v) for v in column]) for column in trend]
        self._values, self._rough = values, np.zeros(0)
        if self._columns:
            # An offset far larger than the variation would set the scale of every relative tolerance.
            self._rough = least_squares(_gram([values, *self._columns], TensorTrain.dot))[1]
            self._values = _less(values, self._columns, self._rough)

    def fit(self, system: System, goal: Goal) -> Fit:
        """Solve with the data less its best trend. A goal for the residual also asks for more, where that is cheap."""
        operator, method, rhs = system.operator, self._method, system.rotated(self._values)
        polish = _POLISH_RANK if goal.residual < math.inf else 0
        if not self._columns:
            return Fit(method.solve(operator, rhs, goal.met_by, polish_rank=polish), [], self._rough, np.zeros((0, 0)))
        sides = [system.rotated(column) for column in self._columns]
        columns = [method.solve(operator, side, goal.met_by_column, polish_rank=polish // 2) for side in sides]
        first = method.solve(operator, rhs, replace(goal, residual=math.inf).met_by, polish_rank=polish // 2)
        _, step, covariance = least_squares(_gram([first, *columns], lambda a, b: a.with_other(b, operator)))
        rhs = _less(rhs, sides, step)
        x = _less(first.x, [column.x for column in columns], step)
        error = (math.sqrt(first.error) + np.abs(step) @ [math.sqrt(column.error) for column in columns]) ** 2
        data = Solve(rhs, x, quadratic_bound(operator, rhs, x), float(error), math.inf)
        if not goal.met_by(data):
            data = method.solve(operator, rhs, goal.met_by, polish_rank=polish)
        return Fit(data, columns, self._rough + step, covariance)


def _less(train: TensorTrain, others: Sequence[TensorTrain], coefficients: HostArray) -> TensorTrain:
    return round_sum([train, *others], [1.0, *-coefficients], tol=1e-15, method="deterministic")


def _gram(items: Sequence[Item], product: Callable[[Item, Item], float]) -> HostArray:
    """Return the symmetric products of the items, less the first one's own, which the coefficients do not need."""
    gram = np.zeros((len(items), len(items)))
    for i, j in list(itertools.combinations_with_replacement(range(len(items)), 2))[1:]:
        gram[i, j] = gram[j, i] = product(items[i], items[j])
    return gram
