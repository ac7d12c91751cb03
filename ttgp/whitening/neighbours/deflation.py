"""A second whitening, for what a cell's neighbours cannot show: cycles, each station's level, and other fixed patterns.

Such a term is nearly ``L L'`` with few columns, and gives A a few large eigenvalues, along ``U = V' L``. With
``C = (I + U U')^-½``, the whitener ``V C`` has none of them, and solves take a tenth of the steps. Its A has no unit
diagonal, so it serves solves and spreads, but not the log-determinant.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ttgp.backend import backend_of
from ttgp.heartbeat import beat
from ttgp.kernels.factors import KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.operators.kronecker import kron_apply
from ttgp.operators.low_rank import partial_root
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array, HostArray
from ttgp.whitening.base import Setup
from ttgp.whitening.neighbours.whitener import NeighbourOperator
from ttgp.whitening.operator import Derivatives, Whitened
from ttgp.whitening.system import System

_AXIS_RANK, _AXIS_TOLERANCE = 48, 1e-4  # directions of one axis, and the share of its variance that they may leave
_BATCH = 16  # columns that are whitened together
_WORTHWHILE, _NEGLIGIBLE = 40.0, 3.0  # eigenvalues of U U' that pay for steps twice as dear, and that add none
_MOST_COLUMNS, _MOST_ENTRIES = 1024, 1.5e8  # of U, whose Gram matrix then costs about as much as 200 plain steps
_ROUNDING = 1e-5  # of the largest eigenvalue, added to all so that errors in float32 cannot make C singular


@dataclass(frozen=True)
class _Pattern:
    """Columns of L from one term: some outer products of its axes' leading directions."""

    bases: Sequence[Array]
    chosen: CellSubset

    def expand(self, coefficients: Array) -> Array:
        return kron_apply(self.bases, self.chosen.scatter(coefficients))

    def restrict(self, fields: Array) -> Array:
        return self.chosen.gather(kron_apply([basis.mT for basis in self.bases], fields))


class _Deflated(Whitened):
    """``C = I - U H U'``, around the neighbours' operator."""

    def __init__(self, inner: Whitened, patterns: Sequence[_Pattern], vectors: HostArray, values: HostArray) -> None:
        self.backend, self.meter, self.shape, self._inner = inner.backend, inner.meter, inner.shape, inner
        self._patterns = [replace(p, bases=[self.backend.asarray(basis) for basis in p.bases]) for p in patterns]
        raised = values + _ROUNDING * values.max()
        weights = (1 - (1 + raised) ** -0.5) / raised
        self._middle = self.backend.asarray((vectors * weights) @ vectors.T)
        self._lost = (vectors * np.sqrt(2 * weights - weights**2 * values)).T  # I - C² is U times its square times U'

    def _columns(self, coefficients: Array) -> Array:
        """Return U times each member."""
        ends = np.cumsum([0, *(pattern.chosen.count for pattern in self._patterns)]).tolist()
        parts = (p.expand(coefficients[:, a:b]) for p, a, b in zip(self._patterns, ends, ends[1:], strict=False))
        return self._inner.whiten(sum(parts))

    def shrink(self, batch: Array) -> Array:
        """Return C times each member."""
        return batch - self._columns(_restricted(self._patterns, self._inner.unwhiten(batch)) @ self._middle)

    def whiten(self, cells: Array) -> Array:
        return self.shrink(self._inner.whiten(cells))

    def whiten_products(self, rows: Sequence[HostArray], axes: Sequence[tuple[int, ...]]) -> Array:
        return self.shrink(self._inner.whiten_products(rows, axes))

    def unwhiten(self, batch: Array) -> Array:
        return self._inner.unwhiten(self.shrink(batch))

    def apply(self, batch: Array, excess_weight: float = 1.0) -> Array:
        return self.shrink(self._inner.apply(self.shrink(batch)))

    def precision_diagonal(self) -> Array:
        diagonal = self._inner.precision_diagonal()
        for rows in np.array_split(self._lost, len(self._lost) // _BATCH + 1):
            diagonal -= self.backend.xp.sum(
                self._inner.unwhiten(self._columns(self.backend.asarray(rows))) ** 2, axis=0
            )
        return diagonal


@dataclass(frozen=True)
class _Derivatives:
    inner: Derivatives
    operator: _Deflated

    def __len__(self) -> int:
        return len(self.inner)

    def traces(self) -> HostArray:
        raise NotImplementedError("The traces belong to the log-determinant, which is not deflated.")

    def forms(self, left: Array, right: Array) -> HostArray:
        return self.inner.forms(self.operator.shrink(left), self.operator.shrink(right))

    def products(self, vector: Array) -> Array:
        return self.operator.shrink(self.inner.products(self.operator.shrink(self.operator.backend.asarray(vector))))


def deflated(setup: Setup, covariance: Covariance, max_steps: int) -> Setup:
    """Return a set-up for solves alone, or the same one where it has no large eigenvalues to lose."""
    system = setup.system
    if not isinstance(system.fast, NeighbourOperator) or system.diagonal or spans_maps(covariance.terms):
        return setup
    most = int(min(_MOST_COLUMNS, _MOST_ENTRIES / system.cells))
    candidates = [
        _Candidates(cast(list[KernelFactor], term), system.fast, setup.noise_unit) for term in covariance.terms
    ]
    if max(each.energy for each in candidates) < _WORTHWHILE:
        return setup
    while sum(len(each.batches) for each in candidates) * _BATCH < most:
        if (largest := max(candidates, key=lambda each: each.energy)).energy < _NEGLIGIBLE:
            break
        largest.extend()
    candidates = [each for each in candidates if each.count]
    patterns = [each.pattern(slice(each.count)) for each in candidates]
    gram = np.vstack([each.gram(k, patterns) for each in candidates for k in range(len(each.batches))])
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    exact = [replace(pattern, bases=each.bases) for pattern, each in zip(patterns, candidates, strict=True)]
    precise, fast = (_Deflated(each, exact, vectors, values.clip(0)) for each in (system.precise, system.fast))
    solving = System(precise, fast, system.bound, diagonal=False, max_steps=max_steps)
    return replace(setup, system=solving, derivatives=partial(_Derivatives, setup.derivatives(), fast))


def _restricted(patterns: Sequence[_Pattern], fields: Array) -> Array:
    return backend_of(fields).xp.concat([pattern.restrict(fields) for pattern in patterns], axis=1)


class _Candidates:
    """One term's leading eigenvectors, taken a batch at a time for as long as V leaves them large.

    Attributes
    ----------
    energy : float
        About the largest squared norm in the next batch, once whitened.
    """

    def __init__(self, factors: Sequence[KernelFactor], operator: NeighbourOperator, unit: float) -> None:
        self._operator, self.bases, sizes = operator, [], np.ones(())
        for factor in factors:
            root = partial_root(factor, factor.sites[1], _AXIS_RANK, _AXIS_TOLERANCE)[0]
            values, vectors = np.linalg.eigh(root.T @ root)
            self.bases.append(root @ vectors / (1.0 if self.bases else math.sqrt(unit)))
            sizes = np.multiply.outer(sizes, values)
        self._single = [operator.backend.asarray(basis) for basis in self.bases]
        self._order: Indices = np.argsort(-sizes, axis=None)[:_MOST_COLUMNS]
        self._shape, self.count, self.energy = sizes.shape, 0, 0.0
        self.batches: list[slice] = []
        self._peek()

    def pattern(self, columns: slice) -> _Pattern:
        return _Pattern(self._single, CellSubset(self._order[columns], self._shape, self._operator.backend))

    def extend(self) -> None:
        """Take the batch that was last measured, and measure the next."""
        self.batches.append(slice(self.count, min(self.count + _BATCH, len(self._order))))
        self.count = self.batches[-1].stop
        self._peek()

    def _peek(self) -> None:
        self.energy = 0.0
        if self.count < len(self._order):
            # One sum with random signs has the energy of all its columns.
            pattern, backend = self.pattern(slice(self.count, self.count + _BATCH)), self._operator.backend
            signs = np.random.default_rng(self.count).choice([-1.0, 1.0], (1, pattern.chosen.count))
            whitened = self._operator.whiten(pattern.expand(backend.asarray(signs)))
            self.energy = float(backend.xp.sum(whitened**2)) / math.sqrt(pattern.chosen.count)

    def gram(self, batch: int, patterns: Sequence[_Pattern]) -> HostArray:
        """Return one batch's rows of ``U' U``."""
        beat()
        pattern, backend = self.pattern(self.batches[batch]), self._operator.backend
        whitened = self._operator.whiten(pattern.expand(backend.eye(pattern.chosen.count)))
        return backend.to_numpy(_restricted(patterns, self._operator.unwhiten(whitened))).astype(np.float64)
