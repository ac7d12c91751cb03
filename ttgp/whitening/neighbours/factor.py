"""The sparse inverse Cholesky factor that regressions in blocks make."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.backend.threads import map_on_host
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.operators.entries import Entries, even_slack
from ttgp.operators.triangular import inverse_root
from ttgp.protocols import Array, HostArray
from ttgp.whitening.neighbours.ordering import ABSENT, Blocks, filled

Value = TypeVar("Value")

_CHUNK_ENTRIES = 1 << 18  # of a stack of blocks, so that its temporaries stay in cache
_DROWNED = 1e30  # times the signal: the noise of an absent cell, which then has no effect on the others
_TRAFFIC = 150  # what gathering or scattering one number costs, in the operations of a matrix product


def by_chunks(function: Callable[[slice], Value], slots: Indices, backend: Backend) -> list[Value]:
    """Map a function over ranges of the (B, s) blocks."""
    step = max(1, _CHUNK_ENTRIES // slots.shape[1] ** 2)
    return map_on_host(
        function, [slice(i, min(i + step, len(slots))) for i in range(0, len(slots), step)], backend.name
    )


def whiten_blocks(signal: Array, noise: HostArray, live: Array, scale: float, rows: int | None = None) -> Array:
    """Return the inverse Cholesky factors of (B, s, s) blocks plus (B, s) noise; zero at the slots that are not live.

    The blocks are overwritten. ``scale`` is about the size of their entries, and ``rows`` keeps only the last few.
    """
    backend, size = backend_of(signal), live.shape[1]
    flat = backend.xp.reshape(signal, (len(live), -1))
    flat[:, :: size + 1] += backend.asarray(np.where(live, noise, _DROWNED * scale))
    roots, mask = inverse_root(backend.xp.reshape(flat, signal.shape), rows), backend.asarray(live)
    return roots if live.all() else roots * (mask[:, -roots.shape[1] :, None] * mask[:, None, :])


class ObservedBlocks:
    """The covariance, noise included, among a list of cells of the grid."""

    def __init__(
        self, covariance: Covariance, cells: Indices, noise: HostArray, backend: Backend, reads: float
    ) -> None:
        self.cells, self.noise, self.backend = cells, np.broadcast_to(noise, cells.shape), backend
        self.signal = sum(covariance.mean_variances) or covariance.noise_variance
        self.slack = even_slack(self.signal, float(np.min(noise)))
        self.entries = Entries(covariance.terms, covariance.grid, covariance.grid, backend, self.slack, reads)

    def whitened(self, slots: Indices, rows: int | None = None) -> Array:
        """Return the inverse Cholesky factors of the blocks at (B, s) positions in the list, or their last rows."""
        positions = filled(slots)
        signal = self.entries.blocks(self.cells[positions], self.cells[positions])
        return whiten_blocks(signal, self.noise[positions], slots != ABSENT, self.signal, rows)


@dataclass(frozen=True)
class NeighbourFactor:
    """V', whose rows are the regressions' weights over their residuals' standard deviations, on (b, n) batches.

    Attributes
    ----------
    rows : (B, g, m + g)
    slots : (B, m + g)
        The positions that those weigh.
    owners : (n,)
        The row, counted through the blocks, of each position.
    logdet : float
        The sum of the log residual variances, which is at least the covariance's log-determinant.
    """

    rows: Array
    slots: Array
    owners: Array
    logdet: float

    @classmethod
    def of(cls, blocks: Blocks, observed: ObservedBlocks, count: int) -> "NeighbourFactor":
        """Factorise the blocks, whose members are the first ``count`` positions."""
        backend, slots, size = observed.backend, blocks.slots, blocks.members.shape[1]
        backend.require_memory(20 * slots.size * size, f"regressing {count:,} cells", "Use a coarser grid.")
        rows = backend.zeros((len(slots), size, slots.shape[1]))

        def fill(chunk: slice) -> None:
            rows[chunk, ...] = observed.whitened(slots[chunk], size)

        by_chunks(fill, slots, backend)
        owners = backend.asarray(np.argsort(blocks.members, axis=None)[-count:], "int64")
        pivots = backend.xp.take(backend.xp.reshape(backend.xp.linalg.diagonal(rows[:, :, -size:]), (-1,)), owners)
        logdet = -2 * float(backend.xp.sum(backend.xp.log(pivots)))
        return cls(rows, backend.asarray(filled(slots), "int64"), owners, logdet)

    @property
    def flops(self) -> float:
        """The cost of one product."""
        return float(math.prod(self.slots.shape) * (6 * self.rows.shape[1] + _TRAFFIC))

    def on(self, backend: Backend) -> "NeighbourFactor":
        """Return the same in another precision."""
        return replace(self, rows=backend.asarray(self.rows))

    def apply(self, batch: Array) -> Array:
        """Return V' times each member."""
        backend = backend_of(batch)
        products = weighted_sums(self.rows, self.slots, batch)
        return backend.xp.take(products, self.owners, axis=0).mT

    def apply_transpose(self, batch: Array) -> Array:
        """Return V times each member."""
        return self._spread(self.rows, batch)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of V V'."""
        return self._spread(self.rows**2, backend_of(self.rows).ones((1, self.owners.shape[0])))[0, :]

    def _spread(self, rows: Array, batch: Array) -> Array:
        backend, xp = backend_of(batch), backend_of(batch).xp
        products = rows.mT @ backend.take(_columns(batch), self.slots[:, -rows.shape[1] :])
        flat = xp.reshape(self.slots, (-1,))
        return backend.scatter_add(xp.reshape(products, (-1, batch.shape[0])), flat, batch.shape[1]).mT


def weighted_sums(weights: Array, slots: Array, batch: Array) -> Array:
    """Apply (B, g, s) weights to the (B, s) slots of each member of a (b, n) batch, which gives (B g, b)."""
    backend = backend_of(batch)
    return backend.xp.reshape(weights @ backend.take(_columns(batch), slots), (-1, batch.shape[0]))


def _columns(batch: Array) -> Array:
    """Return the members side by side in memory, so that one indexed read serves them all."""
    xp = backend_of(batch).xp
    return xp.reshape(xp.reshape(batch.mT, (-1,)), (batch.shape[1], batch.shape[0]))
