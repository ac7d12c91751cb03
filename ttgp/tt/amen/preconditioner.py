"""The preconditioner of a local system A = Σ_ab L_a ⊗ M_ab ⊗ R_b, by fast diagonalisation.

It is W diag(V A W)⁻¹ V, where W and V are Kronecker products of one matrix for each of the three axes. If the terms
commute, as in a Kronecker sum, W holds their eigenvectors and V = W⁻¹, so the preconditioner is the inverse (Lynch,
Rice and Thomas, 1964). Otherwise V = W', and W jointly diagonalises the symmetric parts as far as it can.
"""

import numpy as np

from ttgp.krylov.diagonalisation import common_eigenvectors, improve_basis
from ttgp.protocols import Array, HostArray
from ttgp.tt.amen.local import LocalOperator, symmetric_parts

_MOST_SWEEPS = 12  # This many sweeps of joint diagonalisation cost about as much as the CG steps that they save.
_ENOUGH_GAIN = 2e-3  # A sweep that lowers the mean logarithm of the diagonal by less than this saves no CG step.
_INDEFINITE_FLOOR = 1e-4  # A diagonal that changes sign is kept above this share of its largest entry in magnitude.


class Preconditioner:
    """The map ``W diag(V A W)⁻¹ V``. With ``refine``, joint diagonalisation improves on plain eigenvectors.

    Attributes
    ----------
    sign : int
        That of the whole diagonal's real part, or 0 if the diagonal shows the operator to be indefinite.
    """

    def __init__(self, operator: LocalOperator, *, symmetric: bool, refine: bool) -> None:
        backend = self._backend = operator.backend
        left, right = (
            backend.to_numpy(side).astype(float, copy=False).transpose(1, 0, 2)
            for side in (operator.left, operator.right)
        )
        axes = None if symmetric or refine else _by_eigenvectors(operator, left, right)
        bases, inverses, diagonals = zip(*axes or _by_symmetric_parts(operator, left, right, refine), strict=True)
        spectrum = _spectrum(list(diagonals))
        sizes = np.abs(spectrum)
        self.sign = _sign(spectrum.real, backend.eps)
        floor = (backend.eps if self.sign else _INDEFINITE_FLOOR) * (sizes.max() or 1.0)
        if self.sign and not np.iscomplexobj(spectrum):
            spectrum = self.sign * np.maximum(sizes, floor)
        else:
            spectrum = np.where(sizes < floor, np.copysign(floor, spectrum.real), spectrum)
        # The middle axis is usually the longest, so it stays in real arithmetic where it can.
        complex_dtype = getattr(backend.xp, f"complex{16 * backend.itemsize}") if np.iscomplexobj(spectrum) else None
        dtypes = [complex_dtype, complex_dtype if np.iscomplexobj(bases[1]) else None, complex_dtype]
        self._inverse = backend.asarray(1 / spectrum[:, :, None, :], complex_dtype)
        self._into, self._back = (list(map(backend.asarray, matrices, dtypes)) for matrices in (inverses, bases))

    def __call__(self, x: Array) -> Array:
        reshape, (before, _, after), size = self._backend.xp.reshape, x.shape, self._inverse.shape[1]
        middle = self._into[1] @ self._like(self._into[1], reshape(x, (before, size, -1)))
        rotated = self._along_sides(self._into, self._like(self._inverse, middle))
        scaled = self._along_sides(self._back, self._inverse * reshape(rotated, (before, size, -1, after)))
        return reshape(self._like(x, self._back[1] @ self._like(self._back[1], reshape(scaled, middle.shape))), x.shape)

    def _along_sides(self, matrices: list[Array], x: Array) -> Array:
        reshape, (first, _, last) = self._backend.xp.reshape, matrices
        return reshape(first @ reshape(x, (first.shape[0], -1)), (-1, last.shape[0])) @ last.T

    def _like(self, model: Array, x: Array) -> Array:
        """Return x as real or as complex, whichever the model is."""
        xp = self._backend.xp
        if x.dtype == model.dtype:
            return x
        return xp.astype(xp.real(x) if model.dtype == self._backend.dtype else x, model.dtype)


def _by_eigenvectors(operator: LocalOperator, left: HostArray, right: HostArray) -> list[tuple[Array, ...]] | None:
    """Return W, V and the terms' diagonals for each axis, or None unless the terms commute on all three."""
    if (middle := operator.middle.eigenvectors) is None:
        return None
    first, last = (common_eigenvectors(side, operator.backend.eps) for side in (left, right))
    return [first, middle, last] if first and last else None


def _by_symmetric_parts(
    operator: LocalOperator, left: HostArray, right: HostArray, refine: bool
) -> list[tuple[Array, ...]]:
    """Return W, W' and the terms' diagonals for each axis, from the eigenvectors of A's partial traces."""
    stacks = [symmetric_parts(left), operator.middle.slices, symmetric_parts(right)]
    traces = [np.trace(stack, axis1=1, axis2=2)[:, None] for stack in stacks]
    bases, rotated = [], []
    for axis, stack in enumerate(stacks):
        if axis == 1 and (operator.middle.eigenbasis[2] or not refine):
            basis, turned, _ = operator.middle.eigenbasis
        else:
            mix = _weights(traces, np.ones((1, 1, 1)), axis)[:, 0] @ stack.reshape(len(stack), -1)
            basis = np.linalg.eigh(mix.reshape(stack.shape[1:]))[1]
            turned = basis.T @ stack @ basis
        bases.append(basis)
        rotated.append(turned)
    if refine:
        _refine(bases, rotated)
    return [(basis, basis.T, diagonals) for basis, diagonals in zip(bases, _diagonals(rotated), strict=True)]


def _sign(spectrum: HostArray, eps: float) -> int:
    least, most = spectrum.min(), spectrum.max()
    slack = 100 * eps * max(most, -least)  # A semidefinite operator has this much round-off.
    return 1 if least >= -slack else -1 if most <= slack else 0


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
