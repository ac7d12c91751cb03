"""Per-axis bases that make a sum of Kronecker products nearly diagonal.

Everything here is of the size of one axis, and stays on the host in float64.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend
from ttgp.heartbeat import beat
from ttgp.krylov.diagonalisation import fixed_signs, improve_basis
from ttgp.operators.kronecker import contract_others, outer_sum
from ttgp.protocols import HostArray

Parts = tuple[slice, ...]
Weigh = Callable[[Sequence[HostArray], int], HostArray]
"""Given the (R, n_d) diagonals of each axis and one axis, return the derivative of Σ log λ in that axis's."""


_SHORTEST_SPLIT = 64  # halves of a shorter axis make inefficient matrix products
_ASYMMETRY = 1e-14  # of the largest entry, which is what rounding the coordinates leaves


@dataclass(frozen=True)
class Whitening:
    """One basis W per axis, in whose columns the noise has unit variance, and every term's factor W' K W in it.

    Attributes
    ----------
    bases : [axis] of (n_d, n_d)
    rotated : [axis] of (R, n_d, n_d)
    parts : [axis] of slices
        The diagonal blocks of the rotated factors, outside which they are zero.
    """

    bases: Sequence[HostArray]
    rotated: Sequence[HostArray]
    parts: Sequence[Parts]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(basis) for basis in self.bases)

    @property
    def diagonals(self) -> list[HostArray]:
        """Per axis, (R, n_d): the spectrum λ is the sum over terms of their outer products."""
        return [_diagonals(stack) for stack in self.rotated]

    def volume(self) -> float:
        """Return twice the log-determinant of the Kronecker product of the bases."""
        cells = math.prod(self.shape)
        return sum(2 * cells / len(basis) * float(np.linalg.slogdet(basis)[1]) for basis in self.bases)


def stack_terms(
    factors: Sequence[Sequence[HostArray]], noise_variance: float, levels: Sequence[HostArray] | None = None
) -> list[HostArray]:
    """Return one (R + 1, n_d, n_d) stack per axis, in units of the noise, whose levels are the last term."""
    levels = levels or [np.ones(len(factor)) for factor in factors[0]]
    stacks = [np.stack([*axis, np.diag(level)]) for *axis, level in zip(*factors, levels, strict=True)]
    stacks[0][:-1] /= noise_variance
    return stacks


def is_mirrored(matrices: Sequence[HostArray]) -> bool:
    """Say whether reversing an axis changes none of its matrices."""
    return all(np.abs(m - m[::-1, ::-1]).max() <= _ASYMMETRY * np.abs(m).max() for m in matrices)


def mirror_parts(matrices: Sequence[HostArray]) -> Parts:
    """Return the even and the odd half of a long axis if reversing it changes no matrix, or else the whole of it.

    Stationary kernels on evenly spaced points have this symmetry. They never mix even and odd vectors, which
    halves the work on that axis.
    """
    size = len(matrices[0])
    if size >= _SHORTEST_SPLIT and is_mirrored(matrices):
        return slice(0, (size + 1) // 2), slice((size + 1) // 2, size)
    return (slice(0, size),)


def eigenvectors(matrix: HostArray, parts: Parts) -> HostArray:
    """Return a symmetric matrix's eigenvectors: with two parts, the even ones and then the odd ones."""
    if len(parts) == 1:
        return fixed_signs(np.linalg.eigh(matrix)[1])
    identity = np.eye(len(matrix))
    columns = []
    for sign, part in zip((1, -1), parts, strict=True):
        half = (identity + sign * identity[::-1])[:, : part.stop - part.start]
        half /= np.linalg.norm(half, axis=0)
        columns.append(half @ np.linalg.eigh(half.T @ matrix @ half)[1])
    return fixed_signs(np.hstack(columns))


def orthogonal_bases(stacks: Sequence[HostArray], parts: Sequence[Parts] | None = None) -> list[HostArray]:
    """Return the eigenvectors of a weighted sum of the terms on each axis; exact for one term."""
    traces = np.array([np.trace(stack[:-1], axis1=1, axis2=2) for stack in stacks]).clip(np.finfo(float).tiny)
    log_sizes = np.log(traces).sum(axis=0)
    shares = np.exp((log_sizes - log_sizes.max()) / 2)
    return [
        eigenvectors(np.tensordot(shares / trace, stack[:-1], 1), halves)
        for stack, trace, halves in zip(stacks, traces, parts or _whole(stacks), strict=True)
    ]


def rotate(stacks: Sequence[HostArray], bases: Sequence[HostArray], parts: Sequence[Parts] | None = None) -> Whitening:
    """Return the terms in the given bases."""
    parts = parts or _whole(stacks)
    return Whitening(list(bases), [congruence(*axis) for axis in zip(stacks, bases, parts, strict=True)], parts)


def refine(stacks: Sequence[HostArray], start: Whitening, weigh: Weigh, *, sweeps: int, enough: float) -> Whitening:
    """Lower the bound ``Σ log λ - volume`` one axis at a time, leaving an axis once it gains less than ``enough``."""
    bases, rotated = [basis.copy() for basis in start.bases], list(start.rotated)
    cells = math.prod(start.shape)
    gains = np.array([math.inf if size > 1 else 0.0 for size in start.shape])
    for _ in range(sweeps):
        for axis in np.flatnonzero(gains >= enough).tolist():
            beat()
            weights, basis = weigh([_diagonals(stack) for stack in rotated], axis), bases[axis]
            gains[axis] = 0.0
            for part in start.parts[axis]:
                change, gain = improve_basis(rotated[axis][:, part, part], weights[:, part])
                gains[axis] += gain * cells / len(basis)
                basis[:, part] = basis[:, part] @ change
            basis /= np.linalg.norm(basis, axis=0)
            rotated[axis] = congruence(stacks[axis], basis, start.parts[axis])
    return Whitening(bases, rotated, start.parts)


def congruence(stack: HostArray, basis: HostArray, parts: Parts) -> HostArray:
    """Return W' K W for a matrix or a stack of them, on the diagonal blocks."""
    rotated = np.zeros_like(stack)
    for part in parts:
        block = basis[:, part].T @ stack @ basis[:, part]
        rotated[..., part, part] = (block + block.mT) / 2
    return rotated


def full_grid_weights(backend: Backend) -> Weigh:
    """Return the weights from a pass over every cell of the grid, on the backend."""

    def weigh(diagonals: Sequence[HostArray], axis: int) -> HostArray:
        # Raising negligible entries keeps their products out of the slow subnormal range.
        floored = [backend.asarray(np.maximum(d, 1e-16 * d.max(axis=1, keepdims=True))) for d in diagonals]
        inverse = outer_sum(floored)
        inverse **= -1
        return np.asarray(backend.to_numpy(contract_others(floored, inverse, axis)), dtype=np.float64)

    return weigh


def _whole(stacks: Sequence[HostArray]) -> list[Parts]:
    return [(slice(0, stack.shape[1]),) for stack in stacks]


def _diagonals(stack: HostArray) -> HostArray:
    return np.maximum(np.diagonal(stack, axis1=1, axis2=2), 0.0)
