"""Traces and bilinear forms of the covariance's derivatives, under the Kronecker preconditioner.

A derivative E of K is one term with one factor replaced, so ``W' E W`` is a Kronecker product too. The gradient of the
likelihood needs ``tr Ẽ`` and forms ``a' Ẽ b``, where ``Ẽ = V' E V`` and V is as in `operator`.
"""

from collections.abc import Sequence

import numpy as np

from ttgp.backend import backend_of
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.operators.factors.base import upload
from ttgp.operators.kronecker import by_members, contract_others, cycle, kron_apply, mode_apply
from ttgp.preconditioning.kronecker.axes import congruence
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.protocols import Array, HostArray


class BasisDerivatives:
    """The whitened derivatives ``Ẽ = V' E V`` of a covariance, one for each of its directions."""

    def __init__(self, covariance: Covariance, data: Observations, precise: BasisOperator, fast: BasisOperator) -> None:
        self._precise, self._fast, whitening = precise, fast, precise.whitening
        # The preconditioner's noise term includes the known noise, which depends on no hyperparameter.
        levels = [np.diag(level) for level in data.noise_levels or map(np.ones, whitening.shape)]
        levels[0] = levels[0] * (covariance.noise_variance / precise.noise.unit)
        noise = map(congruence, levels, whitening.bases)
        self._rotated = [[*stack[:-1], last] for stack, last in zip(whitening.rotated, noise, strict=True)]
        self._terms = [*fast.terms[:-1], [upload(fast.backend, stack[-1]) for stack in self._rotated]]
        self._positions: list[tuple[int, int]] = []
        self._matrices: list[HostArray] = []
        for direction in covariance.directions:
            axis, basis = direction.axis, whitening.bases[direction.axis]
            term = len(covariance.factors) if direction.term is None else direction.term
            matrix = 2 * self._rotated[axis][term]
            if direction.matrix is not None:
                matrix = congruence(direction.matrix, basis)
                matrix /= precise.noise.unit if axis == 0 else 1.0
            self._positions.append((term, axis))
            self._matrices.append(matrix)

    def __len__(self) -> int:
        return len(self._positions)

    def traces(self) -> HostArray:
        """Return tr Ẽ for each direction."""
        operator = self._precise
        backend, inverse = operator.backend, operator.scale**2
        diagonals = [backend.asarray(np.maximum([*map(np.diagonal, stack)], 0.0)) for stack in self._rotated]
        axes = {axis for _, axis in self._positions}
        weights = {axis: backend.to_numpy(contract_others(diagonals, inverse, axis)) for axis in axes}
        pairs = zip(self._positions, self._matrices, strict=True)
        return np.array([weights[axis][term] @ np.diagonal(matrix) for (term, axis), matrix in pairs])

    def forms(self, left: Array, right: Array) -> HostArray:
        """Return ``left' Ẽ right`` for each vector and direction, shape (b, directions).

        The work is that of a gradient per factor matrix, however many parameters the factor has.
        """
        operator = self._fast
        backend, xp = operator.backend, operator.backend.xp
        if not self._positions:
            return np.zeros((left.shape[0], 0))
        matrices = [backend.with_dtype("float64").asarray(matrix) for matrix in self._matrices]

        def of_group(left: Array, right: Array) -> Array:
            columns, sides = {}, (left * operator.scale, right * operator.scale)
            for term, factors in enumerate(self._terms):
                mine = {index: axis for index, (owner, axis) in enumerate(self._positions) if owner == term}
                gradients = _factor_gradients(factors, *sides, set(mine.values()))
                for index, axis in mine.items():
                    product = xp.astype(gradients[axis], xp.float64, copy=False) * matrices[index]
                    columns[index] = xp.sum(product, axis=(1, 2))
            return xp.stack([columns[index] for index in range(len(self))], axis=1)

        operator.charge(left, 2 * len(self._terms))
        return np.asarray(backend.to_numpy(by_members(of_group, left, right)))

    def products(self, vector: Array) -> Array:
        """Return Ẽ times a batch of one for each direction, shape (directions, n_1, ..., n_D)."""
        operator, backend = self._fast, self._fast.backend
        scaled, products = backend.asarray(vector) * operator.scale, backend.zeros((len(self), *operator.shape))
        # The directions of one factor share the product with the term's other factors.
        for term, axis in dict.fromkeys(self._positions):
            others = kron_apply([None if d == axis else factor for d, factor in enumerate(self._terms[term])], scaled)
            for index in (index for index, position in enumerate(self._positions) if position == (term, axis)):
                product = mode_apply(upload(backend, self._matrices[index]), others, axis)
                products[index, ...] = product[0, ...] * operator.scale
        return products


def _factor_gradients(factors: Sequence[Array], left: Array, right: Array, axes: set[int]) -> dict[int, Array]:
    """Return the derivative of ``left' (⊗ factors) right`` in the symmetric factor of each axis, (b, n_d, n_d).

    Axes before d are multiplied into ``left`` and cycled to the end, and axes after d into ``right`` and
    cycled to the front, which leaves the other axes in the same order on both sides.
    """
    if not axes:
        return {}
    xp, count, shape = backend_of(left).xp, left.shape[0], left.shape[1:]
    suffixes = {len(shape) - 1: right}
    for axis in range(len(shape) - 1, min(axes), -1):
        suffixes[axis - 1] = factors[axis] @ xp.reshape(suffixes[axis], (count, -1, shape[axis])).mT
    gradients = {}
    for axis in range(max(axes) + 1):
        if axis > 0:
            left = cycle(factors[axis - 1], left)
        if axis in axes:
            suffix = xp.reshape(suffixes.pop(axis), (count, -1, shape[axis]))
            gradients[axis] = xp.reshape(left, (count, shape[axis], -1)) @ suffix
    return gradients
