"""The sparse inverse Cholesky factor of the Vecchia approximation (Vecchia, 1988).

Put the observations y in an order, and condition each on a small set c(i) of earlier ones:

    p(y) ≈ ∏ p(y_i | y_c(i)),    y_i | y_c(i) ~ N(w_i' y_c(i), d_i).

The w_i are kriging weights and the d_i are conditional variances. Row i of V' takes y to
``(y_i - w_i' y_c(i)) / √d_i``, so V is sparse and triangular, ``V V' ≈ K⁻¹`` and ``Σ log d_i ≥ log det K``.

Cells are handled in B blocks of g members, which share m neighbours and one Cholesky factorisation (see `ordering`). A
block's ``s = m + g`` slots hold its neighbours and then its members.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.backend.threads import map_on_host
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.operators.entries import Entries, even_slack
from ttgp.operators.triangular import inverse_root
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.vecchia.ordering import ABSENT, Blocks, filled, owning_slots, spaced
from ttgp.protocols import Array, HostArray

Value = TypeVar("Value")

_CHUNK_ENTRIES = 1 << 18  # A chunk of blocks holds about this many entries, so that its temporaries stay in cache.
_ABSENT_NOISE = 1e30  # An empty slot gets this many times the signal variance as noise, and so affects no other.
_FLOAT32_CELLS = 5000  # Below this many cells, float32 saves too little to pay for iterative refinement.
_FLOAT32_SIGNAL = 1e8  # The weights stay in float64 if the signal variance is this many times a conditional variance.
_SAMPLED_BLOCKS = 16  # This many blocks are sampled to find the least conditional variance.
_TRAFFIC = 150  # Gathering or scattering one number costs as much as this many operations of a matrix product.


def by_chunks(function: Callable[[slice], Value], slots: Indices, backend: Backend) -> list[Value]:
    """Map a function over ranges of the (B, s) blocks."""
    step = max(1, _CHUNK_ENTRIES // slots.shape[1] ** 2)
    return map_on_host(
        function, [slice(i, min(i + step, len(slots))) for i in range(0, len(slots), step)], backend.name
    )


def whiten_blocks(signal: Array, noise: HostArray, live: Array, scale: float, rows: int | None = None) -> Array:
    """Return the inverse Cholesky factors of (B, s, s) blocks plus (B, s) noise; zero where ``live`` is false.

    The blocks are overwritten. ``scale`` is about the size of their entries, and ``rows`` keeps only the last few.
    """
    backend, size = backend_of(signal), live.shape[1]
    flat = backend.xp.reshape(signal, (len(live), -1))
    flat[:, :: size + 1] += backend.asarray(np.where(live, noise, _ABSENT_NOISE * scale))
    roots = inverse_root(backend.xp.reshape(flat, signal.shape), rows)
    if not live.all():
        mask = backend.asarray(live)
        roots *= mask[:, -roots.shape[1] :, None]
        roots *= mask[:, None, :]
    return roots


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

    def precision(self, slots: Indices) -> Backend:
        """Return the backend, float32 if that is safe, for the blocks' weights, which take most of the memory."""
        if len(self.cells) < _FLOAT32_CELLS:
            return self.backend
        # A short-range term may keep the conditional variances far above the noise.
        if self.signal >= _FLOAT32_SIGNAL * self.noise.min():
            largest = self.backend.xp.max(self.whitened(slots[spaced(len(slots), _SAMPLED_BLOCKS)]))
            if self.signal * float(largest) ** 2 >= _FLOAT32_SIGNAL:
                return self.backend
        return self.backend.with_dtype("float32")


@dataclass(frozen=True)
class VecchiaFactor:
    """The sparse factor V, applied to (b, n) batches on the observed cells.

    Attributes
    ----------
    rows : (B, g, m + g)
        The nonzero entries of V', block by block.
    slots : (B, m + g)
        The column of V' in which each of those entries lies.
    owners : (n,)
        For each cell, the index of its row among the ``B g`` rows.
    logdet : float
        The sum of the log conditional variances, which is an upper bound on ``log det K``.
    """

    rows: Array
    slots: Array
    owners: Array
    logdet: float

    @classmethod
    def of(cls, blocks: Blocks, observed: ObservedBlocks, kept: Backend | None = None) -> "VecchiaFactor":
        """Factorise the blocks in float64. Store the rows on the backend ``kept``, or as `precision` chooses."""
        kept, count = kept or observed.precision(blocks.slots), int(np.count_nonzero(blocks.members != ABSENT))
        backend, slots, size = observed.backend, blocks.slots, blocks.members.shape[1]
        backend.require_memory(
            3 * kept.itemsize * slots.size * size,
            f"the Vecchia preconditioner of {count:,} cells",
            "Use a coarser grid.",
        )
        rows, xp = kept.zeros((len(slots), size, slots.shape[1])), backend.xp

        def fill(chunk: slice) -> None:
            rows[chunk, ...] = kept.asarray(observed.whitened(slots[chunk], size))

        by_chunks(fill, slots, backend)
        owners = backend.asarray(owning_slots(blocks.members), "int64")
        pivots = backend.asarray(xp.take(xp.reshape(xp.linalg.diagonal(rows[:, :, -size:]), (-1,)), owners))
        return cls(rows, backend.asarray(filled(slots), "int64"), owners, -2 * float(xp.sum(xp.log(pivots))))

    @property
    def flops(self) -> float:
        """The cost of one product."""
        return float(math.prod(self.slots.shape) * (6 * self.rows.shape[1] + _TRAFFIC))

    def apply(self, batch: Array) -> Array:
        """Return V' times each vector."""
        backend = backend_of(batch)
        products = weighted_sums(self.rows, self.slots, batch)
        return backend.xp.take(products, self.owners, axis=0).mT

    def apply_transpose(self, batch: Array) -> Array:
        """Return V times each vector."""
        return self._transposed_product(self.rows, batch)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of V V'."""
        ones = backend_of(self.rows).with_dtype("float64").ones((1, self.owners.shape[0]))
        return self._transposed_product(self.rows**2, ones)[0, :]

    def _transposed_product(self, rows: Array, batch: Array) -> Array:
        return transposed_sums(rows, self.slots, self.slots[:, -rows.shape[1] :], batch, batch.shape[1])


def weighted_sums(weights: Array, slots: Array, batch: Array) -> Array:
    """Apply (B, g, s) weights to the (B, s) slots of each vector of a (b, n) batch, which gives (B g, b)."""
    backend, columns = backend_of(batch), _columns(batch)

    def product(chunk: slice) -> Array:
        return backend.asarray(weights[chunk, ...]) @ backend.take(columns, slots[chunk, :])

    products = map_on_host(product, _chunks(slots.shape[0], slots.shape[1] * batch.shape[0]), backend.name)
    return backend.xp.reshape(backend.xp.concat(products, axis=0), (-1, batch.shape[0]))


def transposed_sums(weights: Array, slots: Array, members: Array, batch: Array, size: int) -> Array:
    """Apply the transpose of (B, g, s) weights to the (B, g) entries ``members`` of each vector; shape (b, size)."""
    backend, columns = backend_of(batch), _columns(batch)
    xp, (count, width) = backend.xp, slots.shape

    def summed(part: slice) -> Array:
        own_weights, own_members = weights[part, ...], members[part, :]
        products = backend.zeros((own_members.shape[0], width, batch.shape[0]))
        for chunk in _chunks(own_members.shape[0], width * batch.shape[0]):
            gathered = backend.take(columns, own_members[chunk, :])
            products[chunk, ...] = backend.asarray(own_weights[chunk, ...]).mT @ gathered
        return backend.scatter_add(xp.reshape(products, (-1, batch.shape[0])), xp.reshape(slots[part, :], (-1,)), size)

    # Always two halves, so that the order of the sums does not depend on the threads.
    if count * width * batch.shape[0] <= _CHUNK_ENTRIES // 4:
        return summed(slice(0, count)).mT
    first, second = map_on_host(summed, [slice(0, count // 2), slice(count // 2, count)], backend.name)
    return (first + second).mT


def _chunks(count: int, entries: int) -> list[slice]:
    """Split ``count`` blocks, each of which gathers ``entries`` numbers, into chunks that fit in cache."""
    return batch_slices(count, max(1, _CHUNK_ENTRIES // 4 // entries))


def _columns(batch: Array) -> Array:
    """Return the batch transposed and contiguous, so that one indexed read serves all its vectors."""
    xp = backend_of(batch).xp
    return xp.reshape(xp.reshape(batch.mT, (-1,)), (batch.shape[1], batch.shape[0]))
