"""An operator scaled on both sides by a train, behind the protocol of the matrix functions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ttgp.krylov.funm import funm_multiply
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, TTOperator, round_product

_TOL = 1e-13
"""The scale spans many orders of magnitude, and what one product rounds away the next would magnify."""


@dataclass(frozen=True)
class Scaled:
    """S B S + shift I, for the diagonal matrix S that holds the entries of ``scale``."""

    operator: TTOperator
    scale: TensorTrain
    shift: float = 0.0
    symmetric: bool = True
    _last: list[TensorTrain] = field(default_factory=list, init=False)

    @property
    def eps(self) -> float:
        return self.operator.eps

    @property
    def T(self) -> Self:
        return replace(self, operator=self.operator.T)

    def __rmul__(self, factor: float) -> Self:
        return replace(self, operator=factor * self.operator, shift=factor * self.shift)

    def check_operand(self, x: object, name: str) -> None:
        self.operator.check_operand(x, name)

    def is_symmetric(self) -> bool:
        return self.symmetric

    def scaled(self, x: TensorTrain) -> TensorTrain:
        """Return S x."""
        return round_product(self.scale, x, tol=_TOL)

    def apply(self, x: TensorTrain, tol: float) -> TensorTrain:
        # A Krylov step asks for the forms of its new vector, and the next step for the same product.
        if not self._last or self._last[0] is not x:
            product = self.scaled(self.operator.apply(self.scaled(x), _TOL))
            self._last[:] = x, (product + self.shift * x if self.shift else product)
        return self._last[1]

    def forms(self, left: Sequence[TensorTrain], right: TensorTrain) -> HostArray:
        product = self.apply(right, _TOL)
        return np.array([u.dot(product) for u in left])

    def solve_shifted(self, shift: float, b: TensorTrain, tol: float) -> TensorTrain:
        """Solve by polynomial Krylov: the operator is well conditioned, but too high in rank for AMEn."""
        solution: TensorTrain = funm_multiply("inv", replace(self, shift=self.shift + shift), b, tol / 10).value
        return solution

    def block_triangular(self, direction: Self) -> Self:
        twice = TensorTrain.ones((2,), backend=self.scale.backend).kron(self.scale)
        return type(self)(self.operator.block_triangular(direction.operator), twice, self.shift, symmetric=False)

    def embed(self, x: TensorTrain, half: int) -> TensorTrain:
        return self.operator.embed(x, half)

    def probe(self, rng: np.random.Generator, rank: int | None) -> TensorTrain:
        return self.operator.probe(rng, rank)
