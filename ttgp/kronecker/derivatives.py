"""Traces and bilinear forms of the covariance's derivatives, in whitened coordinates."""

from collections.abc import Sequence

import numpy as np

from ttgp.kernels.matrices import Covariance
from ttgp.kronecker.operator import WhitenedOperator, upload
from ttgp.kronecker.products import by_members, contract_others, cycle, kron_apply
from ttgp.kronecker.whitening import Whitening
from ttgp.protocols import Array, HostArray


class Derivatives:
    """The directions E of a covariance, whitened to ``Ẽ = V' E V``: each is a term with one factor replaced."""

    def __init__(self, covariance: Covariance, whitening: Whitening, noise_unit: float) -> None:
        self._places: list[tuple[int, int]] = []
        self._matrices: list[HostArray] = []
        for direction in covariance.directions:
            axis, basis = direction.axis, whitening.bases[direction.axis]
            term = len(covariance.factors) if direction.term is None else direction.term
            if direction.matrix is not None:
                matrix = basis.T @ direction.matrix @ basis / (noise_unit if axis == 0 else 1.0)
            else:
                share = covariance.noise_variance / noise_unit if direction.term is None else 1.0
                matrix = 2 * share * whitening.rotated[axis][term]
            self._places.append((term, axis))
            self._matrices.append(matrix)

    def __len__(self) -> int:
        return len(self._places)

    def traces(self, operator: WhitenedOperator) -> HostArray:
        """Return tr Ẽ for each direction."""
        backend, inverse = operator.backend, operator.scale**2
        diagonals = [backend.asarray(diagonal) for diagonal in operator.whitening.diagonals]
        axes = {axis for _, axis in self._places}
        weights = {axis: backend.to_numpy(contract_others(diagonals, inverse, axis)) for axis in axes}
        pairs = zip(self._places, self._matrices, strict=True)
        return np.array([weights[axis][term] @ np.diagonal(matrix) for (term, axis), matrix in pairs])

    def forms(self, operator: WhitenedOperator, left: Array, right: Array) -> HostArray:
        """Return ``left' Ẽ right`` for each member and direction, shape (b, directions).

        The work is that of a gradient per factor matrix, however many parameters the factor has.
        """
        backend, xp = operator.backend, operator.backend.xp
        if not self._places:
            return np.zeros((left.shape[0], 0))
        matrices = [backend.with_dtype("float64").asarray(matrix) for matrix in self._matrices]

        def of_group(left: Array, right: Array) -> Array:
            left, right = left * operator.scale, right * operator.scale
            columns = {}
            for term, factors in enumerate(operator.terms):
                mine = {index: axis for index, (owner, axis) in enumerate(self._places) if owner == term}
                gradients = _factor_gradients(operator, factors, left, right, set(mine.values()))
                for index, axis in mine.items():
                    product = xp.astype(gradients[axis], xp.float64, copy=False) * matrices[index]
                    columns[index] = xp.sum(product, axis=(1, 2))
            return xp.stack([columns[index] for index in range(len(self))], axis=1)

        operator.charge(left, 2 * len(operator.terms))
        return np.asarray(backend.to_numpy(by_members(of_group, left, right)))

    def products(self, operator: WhitenedOperator, vector: Array) -> Array:
        """Return Ẽ times a batch of one for each direction, shape (directions, n_1, ..., n_D)."""
        backend = operator.backend
        scaled = backend.asarray(vector) * operator.scale
        products = backend.zeros((len(self), *operator.shape))
        for index, ((term, axis), matrix) in enumerate(zip(self._places, self._matrices, strict=True)):
            factors = list(operator.terms[term])
            factors[axis] = upload(backend, matrix)
            products[index, ...] = kron_apply(factors, scaled)[0, ...] * operator.scale
        return products


def _factor_gradients(
    operator: WhitenedOperator, factors: Sequence[Array], left: Array, right: Array, axes: set[int]
) -> dict[int, Array]:
    """Return the derivative of ``left' (⊗ factors) right`` in the symmetric factor of each axis, (b, n_d, n_d).

    Axes before d are multiplied into ``left`` and cycled to the end, and axes after d into ``right`` and
    cycled to the front, which leaves the other axes in the same order on both sides.
    """
    if not axes:
        return {}
    xp, members, shape = operator.backend.xp, left.shape[0], operator.shape
    suffixes = {len(shape) - 1: right}
    for axis in range(len(shape) - 1, min(axes), -1):
        suffixes[axis - 1] = factors[axis] @ xp.reshape(suffixes[axis], (members, -1, shape[axis])).mT
    gradients = {}
    for axis in range(max(axes) + 1):
        if axis > 0:
            left = cycle(factors[axis - 1], left)
        if axis in axes:
            suffix = xp.reshape(suffixes.pop(axis), (members, -1, shape[axis]))
            gradients[axis] = xp.reshape(left, (members, shape[axis], -1)) @ suffix
    return gradients
