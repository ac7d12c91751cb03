"""The covariance K, noise included, in units of the noise variance σ² and in one basis per axis: B = W' K W / σ².

W is the Kronecker product of the bases, so B is a sum of Kronecker products too, and a tensor-train operator.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttgp.backend import Backend, backend_of, config
from ttgp.engines.tt.diagonal import DIAGONAL_CELLS, Cells, Change
from ttgp.errors import ConvergenceError, Message, TooLargeError, Wording
from ttgp.kernels.matrices import Covariance
from ttgp.preconditioning.kronecker.axes import Whitening
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, TTOperator


@dataclass(frozen=True)
class System:
    """B = W' K W / σ², where K includes the noise and W is the Kronecker product of the bases."""

    covariance: Covariance
    whitening: Whitening
    backend: Backend

    @property
    def cells(self) -> int:
        return math.prod(self.whitening.shape)

    @property
    def terms(self) -> int:
        """The number of terms besides the noise, which is also the index of the noise."""
        return len(self.covariance.factors)

    @cached_property
    def changes(self) -> list[Change]:
        """The covariance's directions, as derivatives of B at fixed bases and units."""
        changes = []
        for direction in self.covariance.directions:
            matrix, axis = direction.matrix, direction.axis
            if matrix is not None:
                basis = self.whitening.bases[axis]
                matrix = basis.T @ matrix @ basis / (self.covariance.noise_variance if axis == 0 else 1.0)
            changes.append(Change(self.terms if direction.term is None else direction.term, axis, matrix))
        return changes

    @cached_property
    def is_noise(self) -> HostArray:
        """One at the direction of the noise, zero at the others."""
        return np.array([change.term == self.terms for change in self.changes], dtype=np.float64)

    @cached_property
    def stacks(self) -> list[Array]:
        """The factors on the backend: per axis, (terms + 1, n_d, n_d)."""
        return [self.backend.asarray(stack) for stack in self.whitening.rotated]

    @cached_property
    def operator(self) -> TTOperator:
        return TTOperator.from_kronecker([[stack[r, ...] for stack in self.stacks] for r in range(self.terms + 1)])

    @cached_property
    def diagonal(self) -> Cells:
        """A fixed sample of the diagonal, for the sums that need no error bar."""
        return Cells.draw(self.whitening.rotated, DIAGONAL_CELLS, np.random.default_rng(0))

    def information(self) -> HostArray:
        """Return the Fisher information along the directions, as if the covariance were diagonal."""
        return self.diagonal.information(self.changes)

    @cached_property
    def directions(self) -> list[TTOperator]:
        """The changes as operators of rank one."""
        return [self._direction(change) for change in self.changes]

    def _direction(self, change: Change) -> TTOperator:
        factors = [stack[change.term, ...] for stack in self.stacks]
        factors[change.axis] = (
            2 * factors[change.axis] if change.matrix is None else self.backend.asarray(change.matrix)
        )
        return TTOperator.from_kronecker([factors])

    def rotated(self, train: TensorTrain) -> TensorTrain:
        """Return W' train / σ, the right side that belongs to B."""
        pairs = zip(self.whitening.bases, train.cores, strict=True)
        cores = [self.backend.asarray(basis.T) @ core for basis, core in pairs]
        return TensorTrain(cores) / math.sqrt(self.covariance.noise_variance)

    def forms(self, cores: Sequence[Array]) -> tuple[HostArray, HostArray]:
        """Return u'Eu for a batch of trains u, with cores (b, r, n, r'): for each term, and for each direction.

        The shapes are (b, terms + 1) and (b, directions). Directions share the contractions on each side of their axis.
        """
        backend, xp = self.backend, self.backend.xp
        left = [backend.ones((cores[0].shape[0], self.terms + 1, 1, 1))]
        right = [left[0]]
        for core, stack in zip(cores, self.stacks, strict=True):
            left.append(extend_interface(left[-1], core, stack))
        for core, stack in zip(cores[:0:-1], self.stacks[:0:-1], strict=True):
            right.insert(0, extend_interface(right[0], mirrored(core), stack))
        columns = [left[-1][:, :, 0, 0]]
        for change in self.changes:
            term, axis = slice(change.term, change.term + 1), change.axis
            if change.matrix is None:
                columns.append(2 * columns[0][:, term])
            else:
                through = extend_interface(left[axis][:, term, ...], cores[axis], backend.asarray(change.matrix[None]))
                columns.append(xp.sum(through * right[axis][:, term, ...], axis=(2, 3)))
        values = backend.to_numpy(xp.concat(columns, axis=1))
        return values[:, : self.terms + 1], values[:, self.terms + 1 :]

    def along_directions(self, train: TensorTrain) -> HostArray:
        """Return u'Eu for one train and each direction."""
        return np.asarray(self.forms([core[None, ...] for core in train.cores])[1][0])


@contextmanager
def working_on(backend: Backend) -> Iterator[None]:
    """Build trains on this backend whatever the caller has configured, and explain a lack of memory by the ranks."""
    try:
        with config(backend=backend.name, device=backend.device_name, dtype=backend.dtype_name):
            yield
    except TooLargeError as error:
        raise ConvergenceError(
            f"The ranks outgrew the memory. {error}",
            Message(Wording("Loosen the engine's tolerances, or round the data to lower ranks.", "Try --engine auto.")),
        ) from error


def extend_interface(interface: Array, core: Array, stack: Array) -> Array:
    """Carry each term's form (b, R, r, r) across a batch of cores (b, r, n, r') and the factors (R, n, n)."""
    xp = backend_of(core).xp
    batch, before, size, after = core.shape
    terms = stack.shape[0]
    opened = interface @ xp.reshape(core, (batch, 1, before, size * after))
    opened = stack[None, :, None, :, :] @ xp.reshape(opened, (batch, terms, before, size, after))
    tall = xp.reshape(core, (batch, 1, before * size, after))
    return tall.mT @ xp.reshape(opened, (batch, terms, before * size, after))


def mirrored(core: Array) -> Array:
    """Return a batch of cores as seen from the other end of the train."""
    return backend_of(core).xp.permute_dims(core, (0, 3, 2, 1))
