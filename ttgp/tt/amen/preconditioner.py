"""A preconditioner for local systems: one basis for each of their three axes, and the diagonal in those.

The bases diagonalise the terms jointly as far as they can be. That is exact for a Kronecker sum such as a
Laplacian, and whitens a covariance. Only the sum of the terms enters, so it does not matter how rounding
has mixed them. Of a nonsymmetric operator it sees the symmetric part.
"""

import numpy as np

from ttgp.krylov.diagonalisation import improve_basis
from ttgp.protocols import Array, HostArray
from ttgp.tt.amen.local import LocalOperator, symmetric_parts

_MOST_SWEEPS = 12  # they then cost about as much as the CG steps that they save
_ENOUGH_GAIN = 2e-3
"""In the mean logarithm of the diagonal. A sweep that gains less saves no CG step."""
_INDEFINITE_FLOOR = 1e-4  # of the largest entry: a diagonal that changes sign can be near zero by chance


class Preconditioner:
    """The map ``W diag(W' A W)⁻¹ W'``, for a Kronecker product W.

    Attributes
    ----------
    sign : int
        That of the whole diagonal, or 0 if the diagonal shows the operator to be indefinite.
    """

    def __init__(self, operator: LocalOperator, *, refine: bool) -> None:
        backend = self._backend = operator.backend
        left, right = (
            symmetric_parts(backend.to_numpy(frame).astype(float, copy=False).transpose(1, 0, 2))
            for frame in (operator.left, operator.right)
        )
        stacks = [left, operator.middle.slices, right]
        traces = [np.trace(stack, axis1=1, axis2=2)[:, None] for stack in stacks]
        bases, rotated = [], []
        for axis, stack in enumerate(stacks):
            if (known := operator.middle.eigenbasis if axis == 1 else None) is None:
                mix = _weights(traces, np.ones((1, 1, 1)), axis)[:, 0] @ stack.reshape(len(stack), -1)
                basis = np.linalg.eigh(mix.reshape(stack.shape[1:]))[1]
                known = basis, basis.T @ stack @ basis
            bases.append(known[0])
            rotated.append(known[1])
        spectrum = _spectrum(_diagonals(rotated))
        slack = 100 * backend.eps * np.abs(spectrum).max()  # the round-off of a semidefinite operator
        self.sign = 1 if spectrum.min() >= -slack else -1 if spectrum.max() <= slack else 0
        if refine and (self.sign * spectrum).min() > 0:
            _refine(bases, rotated)
            spectrum = _spectrum(_diagonals(rotated))
        floor = (backend.eps if self.sign else _INDEFINITE_FLOOR) * (np.abs(spectrum).max() or 1.0)
        self._inverse = backend.asarray(np.copysign(1 / np.maximum(np.abs(spectrum), floor), self.sign or spectrum))
        self._bases = [backend.asarray(basis) for basis in bases]

    def __call__(self, x: Array) -> Array:
        first, middle, last = self._bases
        rotated = self._rotate(first.T, middle.T, last.T, x)
        rotated = self._backend.xp.reshape(rotated, (x.shape[0], middle.shape[0], -1, x.shape[2]))
        return self._backend.xp.reshape(
            self._rotate(first, middle, last, self._inverse[:, :, None, :] * rotated), x.shape
        )

    def _rotate(self, first: Array, middle: Array, last: Array, x: Array) -> Array:
        reshape = self._backend.xp.reshape
        partial = reshape(first @ reshape(x, (x.shape[0], -1)), (-1, x.shape[-1])) @ last.T
        return middle @ reshape(partial, (x.shape[0], middle.shape[0], -1))


def _diagonals(stacks: list[HostArray]) -> list[HostArray]:
    return [np.diagonal(stack, axis1=1, axis2=2) for stack in stacks]


def _spectrum(diagonals: list[HostArray]) -> HostArray:
    left, middle, right = diagonals
    partial = (left.T @ middle.reshape(len(left), -1)).reshape(left.shape[1], len(right), -1)
    return np.asarray(partial.mT @ right)


def _weights(diagonals: list[HostArray], inverse: HostArray, axis: int) -> HostArray:
    """Return the derivative of ``sum(inverse * spectrum)`` in one axis's diagonals."""
    left, middle, right = diagonals
    middle = middle.reshape(len(left), len(right), -1)
    if axis == 0:
        return np.asarray(middle.reshape(len(left), -1) @ (inverse @ right.T).mT.reshape(len(inverse), -1).T)
    partial = (left @ inverse.reshape(len(inverse), -1)).reshape(len(left), *inverse.shape[1:])
    if axis == 1:
        return np.asarray((right @ partial.mT).reshape(-1, middle.shape[2]))
    return np.asarray(np.sum(middle @ partial, axis=0))


def _refine(bases: list[HostArray], rotated: list[HostArray]) -> None:
    """Improve the bases in place, an axis at a time."""
    for _ in range(_MOST_SWEEPS):
        gained = 0.0
        for axis, stack in enumerate(rotated):
            diagonals = _diagonals(rotated)
            spectrum = _spectrum(diagonals)
            if spectrum.min() * spectrum.max() <= 0:
                return
            change, gain = improve_basis(stack, _weights(diagonals, 1 / spectrum, axis))
            change = change / np.linalg.norm(bases[axis] @ change, axis=0)
            bases[axis], rotated[axis] = bases[axis] @ change, change.T @ stack @ change
            gained += gain / len(change)
        if gained < _ENOUGH_GAIN:
            return
