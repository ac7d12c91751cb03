"""Deflation of low-rank terms, such as cycles and station offsets, which the Vecchia preconditioner handles poorly.

Write the covariance as ``K = K₀ + L L'``, where L has few columns. A term in ``L L'`` is called a pattern here. With V
the Vecchia factor of K₀ alone, ``A = V' K V`` is near ``I + U U'``, where ``U = V' L``. The correction

    C = (I + U U')^-½

removes those large eigenvalues, and solves with the factor ``V C`` take about a tenth of the steps. ``C A C`` has no
unit diagonal, so deflation serves the posterior mean and variance, but not the log-determinant.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.backend.selection import host_backend
from ttgp.heartbeat import beat
from ttgp.kernels.factors import Factor, KernelFactor
from ttgp.kernels.isotropic import Isotropic
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.kernels.warped import Chordal
from ttgp.model.observations import Observations
from ttgp.operators.factors import product_with
from ttgp.operators.kronecker import kron_apply
from ttgp.operators.low_rank import partial_root
from ttgp.operators.subset import CellSubset
from ttgp.preconditioning.base import Setup
from ttgp.preconditioning.kronecker.operator import product_flops
from ttgp.preconditioning.operator import Derivatives, Whitened
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.system import System
from ttgp.preconditioning.vecchia.operator import VecchiaDerivatives, VecchiaOperator
from ttgp.protocols import Array, HostArray

_LONG_RANK = 96  # A factor on a long axis is approximated to at most this rank.
_SHORT_AXIS = 400  # An axis of up to this length may have full rank.
_LEFT_OUT = 30.0  # A low-rank root aims to leave out a trace of this many noise variances.
_LEEWAY = 300.0  # A root that leaves out this many times more is rejected.
_WORTHWHILE = 50.0  # Deflation makes each step expensive, so it is used only if U U' has an eigenvalue above this.
_NEGLIGIBLE = (0.3, 10.0)  # Eigenvalues below these stay undeflated, on a small grid and on a large one.
_CELLS_PER_EIGENVALUE = 15_000  # Between those limits, the threshold is the count of cells over this.
_COLUMNS_PER_SOLVE = 100  # L may have this many columns for each solve, as a column costs about half a step.
_CELLS_PER_COLUMN = 12  # L may have one column for this many observed cells.
_BATCH_ENTRIES = 1 << 22  # This many entries are whitened at once, which bounds the temporaries to tens of MB.
# A unit combination of normalised columns with a smaller squared norm is lost in float32, and is dropped.
_DEPENDENT = 1e-4
_FLOAT32_EIGENVALUE = 1e6  # Above this eigenvalue, C cancels more digits than float32 has.


@dataclass(frozen=True)
class _Pattern:
    """Columns of L from one term: some outer products of its axes' eigenvectors, scaled by the eigenvalues' roots."""

    bases: Sequence[Array]
    chosen: CellSubset
    largest: float

    def on(self, backend: Backend) -> "_Pattern":
        return replace(self, bases=[backend.asarray(basis) for basis in self.bases])


class _Columns:
    """Products with ``U = V' L``, which is never formed."""

    def __init__(self, inner: Whitened, patterns: Sequence[_Pattern]) -> None:
        self._inner, self._patterns = inner, [pattern.on(inner.backend) for pattern in patterns]
        self._flops = sum(
            product_flops(p.chosen.shape) * math.prod(inner.shape) / math.prod(p.chosen.shape) for p in patterns
        )
        self._ends = np.cumsum([0, *(pattern.chosen.count for pattern in patterns)]).tolist()

    def apply(self, coefficients: Array) -> Array:
        self._inner.meter.flops += coefficients.shape[0] * self._flops
        parts = zip(self._patterns, self._ends, self._ends[1:], strict=False)
        return self._inner.whiten(sum(kron_apply(p.bases, p.chosen.scatter(coefficients[:, a:b])) for p, a, b in parts))

    def apply_transpose(self, batch: Array) -> Array:
        self._inner.meter.flops += batch.shape[0] * self._flops
        fields = self._inner.unwhiten(batch)
        parts = [p.chosen.gather(kron_apply([basis.mT for basis in p.bases], fields)) for p in self._patterns]
        return backend_of(batch).xp.concat(parts, axis=1)

    def mixtures(self, rows: HostArray) -> Iterator[Array]:
        """Yield U times each row, in batches."""
        for part in batch_slices(len(rows), max(1, _BATCH_ENTRIES // math.prod(self._inner.shape))):
            beat()
            yield self.apply(self._inner.backend.asarray(rows[part]))


class Deflated(Whitened):
    """The operator ``C A C``, where A is ``inner`` and ``C = I - Q H Q'``.

    The orthonormal Q is U times ``mixing``, and H is diagonal. ``terms`` lists the indices of the deflated terms.
    """

    def __init__(
        self, inner: Whitened, patterns: Mapping[int, _Pattern], mixing: HostArray, eigenvalues: HostArray
    ) -> None:
        self.backend, self.meter, self.shape, self.inner = inner.backend, inner.meter, inner.shape, inner
        self._columns, self._mixing, self._eigenvalues = _Columns(inner, [*patterns.values()]), mixing, eigenvalues
        self.terms = list(patterns)
        self._device_mixing = self.backend.asarray(mixing)
        self._weights = self.backend.asarray(1 - (1 + eigenvalues) ** -0.5)

    @property
    def rank(self) -> int:
        """The number of columns of Q."""
        return len(self._eigenvalues)

    def leading(self, coefficients: Array) -> Array:
        """Return ``V C Q`` times each (rank,) member, on the grid."""
        mixed = (coefficients * (1 - self._weights)) @ self._device_mixing.mT
        return self.inner.unwhiten(self._columns.apply(mixed))

    def along_leading(self, cells: Array) -> Array:
        """Return the transpose of `leading` times each vector."""
        return (self._columns.apply_transpose(self.inner.whiten(cells)) @ self._device_mixing) * (1 - self._weights)

    def shrink(self, batch: Array) -> Array:
        """Return C times each vector."""
        along = (self._columns.apply_transpose(batch) @ self._device_mixing) * self._weights
        return batch - self._columns.apply(along @ self._device_mixing.mT)

    def whiten(self, cells: Array) -> Array:
        return self.shrink(self.inner.whiten(cells))

    def whiten_products(self, rows: Sequence[HostArray], axes: Sequence[tuple[int, ...]]) -> Array:
        return self.shrink(self.inner.whiten_products(rows, axes))

    def unwhiten(self, batch: Array) -> Array:
        return self.inner.unwhiten(self.shrink(batch))

    def apply(self, batch: Array, excess_weight: float = 1.0) -> Array:
        return self.shrink(self.inner.apply(self.shrink(batch)))

    def precision_diagonal(self) -> Array:
        diagonal, lost = self.inner.precision_diagonal(), np.sqrt(self._eigenvalues / (1 + self._eigenvalues))
        for batch in self._columns.mixtures((self._mixing * lost).T):
            diagonal -= self.backend.xp.sum(self.inner.unwhiten(batch) ** 2, axis=0)
        return diagonal


@dataclass(frozen=True)
class _Derivatives:
    inner: Derivatives
    operator: Deflated

    def __len__(self) -> int:
        return len(self.inner)

    def traces(self) -> HostArray:
        raise NotImplementedError("The traces belong to the log-determinant, which is not deflated.")

    def forms(self, left: Array, right: Array) -> HostArray:
        return self.inner.forms(self.operator.shrink(left), self.operator.shrink(right))

    def products(self, vector: Array) -> Array:
        return self.operator.shrink(self.inner.products(self.operator.shrink(self.operator.backend.asarray(vector))))


def deflated(
    data: Observations,
    covariance: Covariance,
    solves: int,
    max_steps: int,
    whiten: Callable[[Covariance], VecchiaOperator],
) -> Setup | None:
    """Return a deflated system for solves alone, or None if deflation would not pay over this many ``solves``.

    ``whiten`` takes a part of the covariance, and returns the whole preconditioned by the Vecchia factor of that part.
    """
    if spans_maps(covariance.terms) or not isinstance(first := covariance.terms[0][0], KernelFactor):
        return None
    if sum(size > 1 for size in data.shape) > 2 and max(data.shape) <= _SHORT_AXIS:
        return None  # On a cube the other terms need as many steps, each three times as expensive.
    patterns = _patterns(data, covariance, min(_COLUMNS_PER_SOLVE * solves, data.count // _CELLS_PER_COLUMN))
    if (largest := max((pattern.largest for pattern in patterns.values()), default=0.0)) < _WORTHWHILE:
        return None
    rest = replace(covariance, terms=[term for r, term in enumerate(covariance.terms) if r not in patterns])
    if not rest.terms:  # Only noise is left, but choosing neighbours needs a kernel, so a negligible one is supplied.
        faint = covariance.noise_variance / (covariance.mean_variances[0] * data.count)
        rest = replace(rest, terms=[[replace(first, scale=faint * first.scale), *covariance.terms[0][1:]]])
    precise = whiten(rest)
    fast = precise.quicker(for_solves=False) if largest < _FLOAT32_EIGENVALUE else precise
    count, found = sum(pattern.chosen.count for pattern in patterns.values()), list(patterns.values())
    columns = _Columns(fast, found)
    gram = np.vstack([fast.backend.to_numpy(columns.apply_transpose(u)) for u in columns.mixtures(np.eye(count))])
    # Columns differ in size by many orders, so they are made orthonormal at unit size.
    norms = np.sqrt(np.diagonal(gram).astype(np.float64).clip(np.finfo(float).tiny))
    values, vectors = np.linalg.eigh((gram + gram.T) / 2 / norms / norms[:, None])
    values, vectors = values[values > _DEPENDENT], vectors[:, values > _DEPENDENT]
    turn, sizes, _ = np.linalg.svd((vectors * np.sqrt(values)).T * norms / math.sqrt(precise.unit), full_matrices=False)
    exact, quick = (
        Deflated(each, patterns, (vectors / np.sqrt(values) / norms[:, None]) @ turn, sizes**2)
        for each in (precise, fast)
    )
    bound = precise.factor.logdet - data.count * math.log(precise.unit) + float(np.log1p(sizes**2).sum())
    system = System(exact, quick, bound, diagonal=False, max_steps=max_steps)
    derivatives = VecchiaDerivatives(covariance, data, precise, fast)
    return Setup(system, precise.unit, 0.0, partial(_Derivatives, derivatives, quick))


def _patterns(data: Observations, covariance: Covariance, most: int) -> dict[int, _Pattern]:
    """Return the terms to deflate, by index, with at most ``most`` columns in all.

    A column is kept if its variance is large beside the rougher terms and the noise. An isotropic kernel is never
    deflated, however long its length scale, since the coarse levels of the Vecchia ordering capture it.
    """
    noise, variances = float(np.median(data.noise(covariance.noise_variance))), covariance.mean_variances
    cells, found = math.prod(covariance.shape), {}
    spectra = {
        r: spectrum
        for r, term in enumerate(covariance.terms)
        if not all(isinstance(k, Isotropic | Chordal) for f in cast(list[KernelFactor], term) for k in f.kernel.factors)
        and (spectrum := _spectrum(cast(list[KernelFactor], term), _LEFT_OUT * noise / (variances[r] * cells or noise)))
    }
    # A dropped column leaves one large eigenvalue in A. The more cells there are, the less that matters.
    least = float(np.clip(data.count / _CELLS_PER_EIGENVALUE, *_NEGLIGIBLE))
    for r, (bases, sizes) in spectra.items():
        rough = [
            term
            for s, term in enumerate(covariance.terms)
            if s != r and (s not in spectra or spectra[s][1].size > 4 * sizes.size)
        ]
        eigenvalues = sizes * (data.count / cells) / sum((_along(term, bases) for term in rough), noise)
        if len(chosen := np.flatnonzero(eigenvalues > least)):
            found[r] = _Pattern(bases, CellSubset(chosen, sizes.shape, data.backend), float(eigenvalues.max()))
    order = sorted(found, key=lambda r: found[r].chosen.count)
    totals = np.cumsum([found[r].chosen.count for r in order])
    return {r: found[r] for r, total in zip(order, totals, strict=True) if total <= most}


def _along(term: Sequence[Factor], bases: Sequence[HostArray]) -> HostArray:
    """Return a term's variance along each outer product of the bases' columns."""
    forms = []
    for factor, basis in zip(term, bases, strict=True):
        rows = (basis / np.linalg.norm(basis, axis=0)).T
        forms.append(np.vecdot(rows, product_with(factor, host_backend(), 1e-6).along(rows, 1)).clip(0))
    return np.asarray(math.prod(np.meshgrid(*forms, indexing="ij", sparse=True)))


def _spectrum(factors: Sequence[KernelFactor], tolerance: float) -> tuple[list[HostArray], HostArray] | None:
    """Return each axis's scaled eigenvectors and the term's eigenvalues; None if a long axis has no low rank."""
    bases, sizes, tolerance = [], np.ones(()), float(np.clip(tolerance, 1e-12, 1e-3))
    for factor in factors:
        sites = factor.sites[1]
        root, left = partial_root(factor, sites, len(sites) if len(sites) <= _SHORT_AXIS else _LONG_RANK, tolerance)
        if left > _LEEWAY * tolerance:
            return None
        values, vectors = np.linalg.eigh(root.T @ root)
        bases.append(root @ vectors[:, values > 0])
        sizes = np.multiply.outer(sizes, values[values > 0])
    return bases, sizes
