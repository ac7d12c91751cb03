"""Approximate joint diagonalisation: one basis for each axis that makes a sum of Kronecker products nearly diagonal.

Let ``K = Σ_r ⊗_d K_rd``, with the noise as its last term, and ``W = ⊗_d W_d``. With λ the diagonal of ``W' K W``,
Hadamard's inequality gives

    log det K ≤ Σ log λ - log det W'W.

The bases W_d minimise this bound, one axis at a time. For one term plus noise they are the factors' eigenvectors, and
the bound is exact. Everything here is of the size of one axis, and stays on the host in float64.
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

Weigh = Callable[[Sequence[HostArray], int], HostArray]
"""Given the (R, n_d) diagonals of each axis and one axis, return the derivative of Σ log λ in that axis's."""


@dataclass(frozen=True)
class Whitening:
    """One basis W per axis, in whose columns the noise has unit variance, and every term's factor W' K W in it.

    Attributes
    ----------
    bases : [axis] of (n_d, n_d)
    rotated : [axis] of (R, n_d, n_d)
    """

    bases: Sequence[HostArray]
    rotated: Sequence[HostArray]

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


def eigenvectors(matrix: HostArray) -> HostArray:
    """Return a symmetric matrix's eigenvectors, with signs that do not depend on rounding."""
    return fixed_signs(np.linalg.eigh(matrix)[1])


def orthogonal_bases(stacks: Sequence[HostArray]) -> list[HostArray]:
    """Return the eigenvectors of a weighted sum of the terms on each axis; exact for one term."""
    traces = np.array([np.trace(stack[:-1], axis1=1, axis2=2) for stack in stacks]).clip(np.finfo(float).tiny)
    log_sizes = np.log(traces).sum(axis=0)
    shares = np.exp((log_sizes - log_sizes.max()) / 2)
    return [
        eigenvectors(np.tensordot(shares / trace, stack[:-1], 1)) for stack, trace in zip(stacks, traces, strict=True)
    ]


def rotate(stacks: Sequence[HostArray], bases: Sequence[HostArray]) -> Whitening:
    """Return the terms in the given bases."""
    return Whitening(list(bases), [congruence(stack, basis) for stack, basis in zip(stacks, bases, strict=True)])


def refine(stacks: Sequence[HostArray], start: Whitening, weigh: Weigh, *, sweeps: int, enough: float) -> Whitening:
    """Lower the bound ``Σ log λ - volume`` one axis at a time, leaving an axis once it gains less than ``enough``."""
    bases, rotated = list(start.bases), list(start.rotated)
    cells = math.prod(start.shape)
    gains = np.array([math.inf if size > 1 else 0.0 for size in start.shape])
    for _ in range(sweeps):
        for axis in np.flatnonzero(gains >= enough).tolist():
            beat()
            change, gain = improve_basis(rotated[axis], weigh([_diagonals(stack) for stack in rotated], axis))
            basis = bases[axis] @ change
            gains[axis], bases[axis] = gain * cells / len(basis), basis / np.linalg.norm(basis, axis=0)
            rotated[axis] = congruence(stacks[axis], bases[axis])
    return Whitening(bases, rotated)


def congruence(stack: HostArray, basis: HostArray) -> HostArray:
    """Return W' K W for a matrix or a stack of them."""
    rotated = basis.T @ stack @ basis
    return np.asarray((rotated + rotated.mT) / 2)


def full_grid_weights(backend: Backend) -> Weigh:
    """Return the weights from a pass over every cell of the grid, on the backend."""

    def weigh(diagonals: Sequence[HostArray], axis: int) -> HostArray:
        # Raising negligible entries keeps their products out of the slow subnormal range.
        floored = [backend.asarray(np.maximum(d, 1e-16 * d.max(axis=1, keepdims=True))) for d in diagonals]
        inverse = outer_sum(floored)
        inverse **= -1
        return np.asarray(backend.to_numpy(contract_others(floored, inverse, axis)), dtype=np.float64)

    return weigh


def _diagonals(stack: HostArray) -> HostArray:
    return np.maximum(np.diagonal(stack, axis1=1, axis2=2), 0.0)
