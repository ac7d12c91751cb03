"""An operator scaled on both sides by a train, behind the protocol of the matrix functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ttgp.krylov.cg import batched, conjugate_gradients
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, TTOperator

_TOL = 1e-13
"""The scale spans many orders of magnitude, and what one product rounds away the next would magnify."""
_CG_STEPS = 500  # as many as a polynomial run takes at most


@dataclass(frozen=True)
class Scaled:
    """S B S, for the diagonal matrix S that holds the entries of ``scale``, a train at full ranks."""

    operator: TTOperator
    scale: TensorTrain

    @property
    def eps(self) -> float:
        return self.operator.eps

    @property
    def T(self) -> Self:
        return replace(self, operator=self.operator.T)

    def is_symmetric(self) -> bool:
        return self.operator.is_symmetric()

    def apply(self, x: TensorTrain, tol: float) -> TensorTrain:
        return self.operator.apply(x * self.scale, _TOL) * self.scale

    def forms(self, left: Sequence[TensorTrain], right: TensorTrain) -> HostArray:
        product = self.apply(right, _TOL)
        return np.array([u.dot(product) for u in left])

    def shifted_inverse(self, shift: float) -> Callable[[TensorTrain, float], TensorTrain]:
        """Solve by CG: the operator is well conditioned, but too high in rank for AMEn."""

        def multiply(x: Array) -> Array:
            return self.apply(TensorTrain.uncompressed(x), _TOL).to_dense() + shift * x

        def solve(b: TensorTrain, tol: float) -> TensorTrain:
            run = conjugate_gradients(batched(multiply), b.to_dense()[None, ...], (tol * b.norm()) ** 2, _CG_STEPS)
            return TensorTrain.uncompressed(run.solutions[0, ...])

        return solve
