"""An operator scaled on both sides by a train, behind the protocol of the matrix functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ttgp.krylov.cg import conjugate_gradients
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, TTOperator

_TOL = 1e-13
"""The scale spans many orders of magnitude, and what one product rounds away the next would magnify."""
_CG_STEPS = 500  # as many as a polynomial run takes at most


@dataclass(frozen=True)
class Scaled:
    """S B S + shift I, for the diagonal matrix S that holds the entries of ``scale``, a train at full ranks."""

    operator: TTOperator
    scale: TensorTrain
    shift: float = 0.0
    _last: list[TensorTrain] = field(default_factory=list, init=False)

    @property
    def eps(self) -> float:
        return self.operator.eps

    @property
    def T(self) -> Self:
        return replace(self, operator=self.operator.T)

    def is_symmetric(self) -> bool:
        return self.operator.is_symmetric()

    def apply(self, x: TensorTrain, tol: float) -> TensorTrain:
        # A Krylov step asks for the forms of its new vector, and the next step for the same product.
        if not self._last or self._last[0] is not x:
            product = self.operator.apply(x * self.scale, _TOL) * self.scale
            self._last[:] = x, (product.updated(None, x, np.array([self.shift]), _TOL) if self.shift else product)
        return self._last[1]

    def forms(self, left: Sequence[TensorTrain], right: TensorTrain) -> HostArray:
        product = self.apply(right, _TOL)
        return np.array([u.inner(product)[0] for u in left])

    def shifted_inverse(self, shift: float) -> Callable[[TensorTrain, float], TensorTrain]:
        """Solve by CG: the operator is well conditioned, but too high in rank for AMEn."""
        shifted = replace(self, shift=self.shift + shift)

        def solve(b: TensorTrain, tol: float) -> TensorTrain:
            target = (tol * b.norm()) ** 2
            return conjugate_gradients(shifted, b, targets=target, max_steps=_CG_STEPS, tol=_TOL).solution

        return solve
