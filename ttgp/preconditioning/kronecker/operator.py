"""The covariance under the Kronecker preconditioner, applied to batches of full tensors.

With W the Kronecker product of the axes' bases and λ the diagonal of ``W' K W``,

    V = W λ^-½,    A = V' K V,

in units of the noise variance. A has a unit diagonal, except for the part that the excess noise of single cells adds.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ttgp.backend import Backend
from ttgp.backend.threads import map_on_host
from ttgp.operators.factors.base import upload
from ttgp.operators.kronecker import by_members, kron_apply, outer, outer_sum, row_products
from ttgp.preconditioning.kronecker.axes import Whitening
from ttgp.preconditioning.kronecker.noise import SplitNoise
from ttgp.preconditioning.operator import Meter, Whitened
from ttgp.protocols import Array, HostArray

# Between these sizes each term gets a thread. Below, handing it over takes too long; above, BLAS uses its own threads.
_THREADED_ENTRIES = 80_000, 1 << 21


def product_flops(shape: tuple[int, ...]) -> float:
    """Return the cost of one Kronecker product, with an allowance for the memory traffic of each axis."""
    return math.prod(shape) * sum(2.0 * size + 60 for size in shape)


class BasisOperator(Whitened):
    """A and the maps between cells and whitened coordinates, in one precision.

    Parameters
    ----------
    scale : (n_1, ..., n_D)
        λ^-½, on the backend.
    """

    def __init__(self, whitening: Whitening, scale: Array, noise: SplitNoise, backend: Backend, meter: Meter):
        self.whitening, self.backend, self.meter = whitening, backend, meter
        self.shape, self.noise = whitening.shape, noise
        self.scale = backend.asarray(scale)
        if noise.excess is not None:
            self._levels = outer([backend.asarray(level) for level in noise.levels])
            self.excess = backend.asarray(noise.excess) * self._levels
        self._bases = [upload(backend, basis) for basis in whitening.bases]

    @cached_property
    def terms(self) -> list[tuple[Array, ...]]:
        """The rotated factors on the backend, by term and then by axis. The noise is the last term."""
        return list(zip(*([upload(self.backend, m) for m in stack] for stack in self.whitening.rotated), strict=True))

    def whiten(self, cells: Array) -> Array:
        """Return V' times each vector."""
        self.charge(cells, 1)
        rotated = by_members(lambda group: kron_apply([basis.mT for basis in self._bases], group), cells)
        rotated *= self.scale
        return rotated

    def whiten_products(self, rows: Sequence[HostArray], axes: Sequence[tuple[int, ...]]) -> Array:
        rotated = [self.backend.asarray(row @ basis) for row, basis in zip(rows, self.whitening.bases, strict=True)]
        return self.backend.xp.reshape(row_products(rotated), (-1, *self.shape)) * self.scale

    def weights(self, batch: Array) -> tuple[Array, Sequence[HostArray]]:
        return batch * self.scale, self.whitening.bases

    @cached_property
    def _rotations(self) -> list[Array]:
        return [self.backend.asarray((u @ vh).T) for u, _, vh in map(np.linalg.svd, self.whitening.bases)]

    def from_cells(self, probes: Array) -> Array:
        return kron_apply(self._rotations, probes)

    def unwhiten(self, batch: Array) -> Array:
        """Return V times each vector."""
        self.charge(batch, 1)
        return by_members(lambda group: kron_apply(self._bases, group * self.scale), batch)

    def apply(self, batch: Array, excess_weight: float = 1.0) -> Array:
        """Return A times each vector, with the per-cell part weighted."""
        if self.excess is None:
            return by_members(partial(self._apply_terms, slice(None)), batch)
        # On the cells, where the excess has to be applied, the noise's own term costs nothing more.
        noise = self._levels + excess_weight * self.excess
        return by_members(lambda x: self._apply_terms(slice(-1), x) + self.whiten(self.unwhiten(x) * noise), batch)

    def precision_diagonal(self) -> Array:
        """Return the diagonal of V V', which stands in for the inverse covariance."""
        return kron_apply([basis**2 for basis in self._bases], self.scale[None, ...] ** 2)[0, ...]

    def squared_distance(self) -> float:
        """Return the squared Frobenius norm of A - I, without per-cell noise. It cancels, so needs float64."""
        total, inverse = 0.0, self.scale[None, ...] ** 2
        for first, second in itertools.combinations_with_replacement(self.terms, 2):
            product = kron_apply([a * b for a, b in zip(first, second, strict=True)], inverse)
            total += (1 if first is second else 2) * self.backend.xp.sum(product * inverse)
            self.charge(inverse, 1)
        return float(total) - math.prod(self.shape)

    def charge(self, batch: Array, products: float) -> None:
        """Record the work of some Kronecker products with each vector."""
        self.meter.flops += (
            batch.shape[0] * products * product_flops(tuple(batch.shape[1:])) * self.backend.itemsize / 4
        )

    def _apply_terms(self, which: slice, batch: Array) -> Array:
        terms, multiply = self.terms[which], partial(kron_apply, batch=batch * self.scale)
        self.charge(batch, len(terms))
        is_shared = _THREADED_ENTRIES[0] <= math.prod(batch.shape) <= _THREADED_ENTRIES[1]
        products = iter(map_on_host(multiply, terms, self.backend.name)) if is_shared else map(multiply, terms)
        total = next(products)
        for product in products:
            total += product
            del product  # Its memory serves the next.
        total *= self.scale
        return total


def spectrum(whitening: Whitening, backend: Backend) -> Array:
    """Return λ, the diagonal of the rotated covariance, shape (n_1, ..., n_D)."""
    return outer_sum([backend.asarray(diagonals) for diagonals in whitening.diagonals])
