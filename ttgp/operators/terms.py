"""Products of fields with a sum of Kronecker products, ``K x = Σ_r (⊗_f K_rf) x``.

Each term r has factors f, which may span one axis or several. `factors` chooses how each is applied.
"""

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.kernels.elementary import Constant
from ttgp.kernels.factors import Factor, Grid, KernelFactor
from ttgp.kernels.matrices import Terms
from ttgp.operators.factors import best_method, product_with
from ttgp.operators.factors.base import DenseProduct, FactorProduct
from ttgp.operators.factors.hierarchical import is_point_cloud
from ttgp.operators.kronecker import by_members, kron_apply, rows_apply
from ttgp.protocols import Array

_TRAFFIC = 60  # Passing over one entry costs as much as this many operations of a matrix product.
# Terms share one Fourier transform if their other factors cost less than this for each cell, about an eighth of a
# transform.
_SHARED_FLOPS = 200
# A point cloud has at most this many values at each point. With more, one product serves enough cells to pay.
_FEW_VALUES = 8
_ROW_ENTRIES = 1 << 22  # About this many entries are held at once while scattered targets are contracted.


def entry_accuracy(signal: float, noise: float) -> float:
    """Return the error, as a share of the largest entry, that a compressed factor may have beside these variances."""
    return min(1e-7, 1e-4 * noise / signal)


def are_matrices(terms: Terms) -> bool:
    """Say whether every factor lies on one axis, and is best applied as a plain matrix."""
    return all(len(factor.axes) == 1 and best_method(factor) is DenseProduct for term in terms for factor in term)


def is_many_points(terms: Terms) -> bool:
    """Say whether the cells are many scattered points with a few values each, which local kriging serves alone.

    One product with their covariance would cost more than all the rest of a fit.
    """
    cells = math.prod(factor.shape[1] for factor in terms[0])
    return any(is_point_cloud(factor) and cells <= _FEW_VALUES * factor.shape[1] for factor in terms[0])


class TermProduct:
    """Multiplies (b, n_1, ..., n_D) batches by a sum of terms, which gives (b, *rows.shape).

    Attributes
    ----------
    flops : float
        The cost for one vector.
    stored : float
        The approximate count of numbers that it stores.
    """

    def __init__(self, terms: Terms, rows: Grid, backend: Backend, accuracy: float) -> None:
        self._rows, self.backend, self._accuracy = rows, backend, accuracy
        self._groups: dict[Hashable, list[list[FactorProduct]]] = {}
        self._scattered: list[tuple[FactorProduct | None, Array, Sequence[Factor]]] = []
        self.flops = self.stored = 0.0
        for term in terms:
            # The largest factor comes last, where its sites lie together in memory.
            *others, last = sorted(term, key=lambda factor: factor.shape[1])
            cells = math.prod(factor.shape[1] for factor in term)
            if rows.scattered:
                self._scattered.append(self._by_rows(others, last, accuracy))
                first = self._scattered[-1][0]
                self.flops += 2.0 * cells * last.shape[0] if first is None else first.flops * cells / last.shape[1]
                continue
            products = [product_with(factor, backend, accuracy) for factor in (*others, last)]
            self.stored += sum(product.stored(product.factor) for product in products)
            key = tuple((product.factor.axes, type(product)) for product in products), products[-1].transform
            shares = key in self._groups and products[-1].transform is not None
            self.flops += sum(
                cells * (_TRAFFIC + p.flops / p.factor.shape[1]) for p in products[: -1 if shares else None]
            )
            self._groups.setdefault(key, []).append(products)

    def on(self, backend: Backend) -> "TermProduct":
        """Return a product on a grid in another precision, without evaluating its factors again."""
        if backend == self.backend:
            return self
        assert not self._rows.scattered
        other = copy.copy(self)
        other.backend = backend
        other._groups = {
            key: [[product.on(backend, self._accuracy) for product in term] for term in group]
            for key, group in self._groups.items()
        }
        return other

    def apply(self, batch: Array) -> Array:
        """Return the product with each vector, in the batch's precision whatever its own."""
        if (given := backend_of(batch)) != self.backend:
            return given.asarray(self.apply(self.backend.asarray(batch)))
        if self._rows.scattered:
            return sum(self._at_points(batch, *term) for term in self._scattered)
        groups = self._groups.values()
        return by_members(lambda part: _added([self._on_grid(part, group) for group in groups]), batch, threads=True)

    def _on_grid(self, batch: Array, group: list[list[FactorProduct]]) -> Array:
        xp, factors = self.backend.xp, [product.factor for product in group[0]]
        if all(isinstance(product, DenseProduct) and len(product.factor.axes) == 1 for product in group[0]):
            terms = (cast(list[DenseProduct], sorted(term, key=lambda each: each.factor.axes)) for term in group)
            # A constant factor has equal rows, so one stands for all, and the other factors then meet a single slice.
            parts = (
                kron_apply([p.matrix[:1, :] if _is_constant(p.factor) else p.matrix for p in t], batch) for t in terms
            )
            shape = (batch.shape[0], *self._rows.shape)
            return _added([part if part.shape == shape else self.backend.zeros(shape) + part for part in parts])
        # One transform can serve all the terms, but a long axis's product costs more on its complex, padded result.
        shares = sum(product.flops / product.factor.shape[1] for product in group[0][:-1]) < _SHARED_FLOPS
        grouped, total = _grouped(batch, factors, xp), None
        encoded = group[0][-1].encode(grouped) if shares else grouped
        for *others, last in group:
            x = encoded
            for position, product in enumerate(others, 1):
                x = product.along(x, position)
            x = last.multiply(x if shares else last.encode(x))
            total = x if total is None else _added([total, x])
        return ungrouped(group[0][-1].decode(total), factors, self._rows)

    def _by_rows(
        self, others: list[Factor], last: Factor, accuracy: float
    ) -> tuple[FactorProduct | None, Array, Sequence[Factor]]:
        """Set a map's factor up for the distinct sites of scattered targets. Other factors go row by row."""
        if not isinstance(last, KernelFactor) or last.shape[0] * last.shape[1] <= _ROW_ENTRIES:
            return None, None, [*others, last]
        _, first, which = np.unique(last.sites[0], axis=0, return_index=True, return_inverse=True)
        distinct = replace(last, rows=self._rows.at(first))
        return product_with(distinct, self.backend, accuracy), which.ravel(), [*others, last]

    def _at_points(self, batch: Array, last: FactorProduct | None, which: Array, factors: Sequence[Factor]) -> Array:
        backend, xp = self.backend, self.backend.xp
        x = _grouped(batch, factors, xp)
        if last is None:
            return rows_apply([backend.asarray(factor.matrix) for factor in factors], x)
        x = xp.moveaxis(last.along(x, x.ndim - 1), -1, 0)
        step, parts = max(1, _ROW_ENTRIES // math.prod(x.shape[1:])), []
        for start in range(0, len(which), step):
            targets = np.arange(start, min(start + step, len(which)))
            part = backend.take(x, which[targets])
            for factor in reversed(factors[:-1]):
                rows = backend.asarray(factor.entries(targets[:, None], np.arange(factor.shape[1])))
                part = xp.vecdot(part, xp.reshape(rows, (len(targets), *(1,) * (part.ndim - 2), -1)))
            parts.append(part)
        return xp.concat(parts, axis=0).mT


def _is_constant(factor: Factor) -> bool:
    return isinstance(factor, KernelFactor) and isinstance(factor.kernel, Constant)


def _grouped(batch: Array, factors: Sequence[Factor], xp: Array) -> Array:
    """Return a batch with one dimension for each factor."""
    moved = xp.permute_dims(batch, (0, *(1 + d for factor in factors for d in factor.axes)))
    return xp.reshape(moved, (batch.shape[0], *(factor.shape[1] for factor in factors)))


def ungrouped(batch: Array, factors: Sequence[Factor], grid: Grid) -> Array:
    """Return a batch that has one dimension for each factor on the grid's own axes."""
    xp, order = backend_of(batch).xp, [d for factor in factors for d in factor.axes]
    split = xp.reshape(batch, (batch.shape[0], *grid.extent(order)))
    return xp.permute_dims(split, (0, *(1 + order.index(d) for d in range(len(order)))))


def _added(arrays: list[Array]) -> Array:
    for array in arrays[1:]:
        arrays[0] += array
    return arrays[0]
