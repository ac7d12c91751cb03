"""The process conditioned on a projection of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.base import DEFAULT_STD_TOLERANCE, Solution, Weights
from ttgp.engines.compressed.skeleton import Skeleton, draw_skeleton, variance_skeletons
from ttgp.kernels.matrices import Covariance, Targets, as_factors
from ttgp.model.fields.chunked import SMALL_CELLS
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import full_grid, lazy_grid
from ttgp.operators.compression.projection import Projection
from ttgp.protocols import Array, HostArray

_PRECISION_TOLERANCE = 0.03  # This relative error will do, as leave-one-out residuals are mostly read as a whole.


def outside_information(covariance: Covariance, discarded: float) -> HostArray:
    """Return the curvature of the likelihood of data that is all noise, from its squared norm."""
    is_noise = np.array([direction.term is None for direction in covariance.directions], dtype=float)
    return 2 * discarded / covariance.noise_variance * np.outer(is_noise, is_noise)


@dataclass(frozen=True)
class CompressedSolution:
    """The exact posterior given the data's coordinates in the bases.

    The weights lack the part outside the bases, the discarded data over the noise variance, which no
    prediction sees. On a large grid, variances and draws are computed on a subgrid and interpolated.

    Attributes
    ----------
    projection : Projection
        The projection of the data less any known mean. It is enough to make this solution again.
    is_lazy : bool
        Whether results on large grids are Dask arrays.
    """

    inner: Solution
    prior: Covariance
    projection: Projection
    backend: Backend
    is_lazy: bool

    @property
    def weights(self) -> Weights:
        return self._expanded(self.inner.weights)

    @property
    def trend_weights(self) -> Sequence[Weights]:
        return [self._expanded(weights) for weights in self.inner.trend_weights]

    @property
    def coefficients(self) -> HostArray:
        return self.inner.coefficients

    @property
    def coefficient_covariance(self) -> HostArray:
        return self.inner.coefficient_covariance

    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        tolerance = tolerance or DEFAULT_STD_TOLERANCE
        targets = self._projected(targets)
        for skeleton in variance_skeletons(targets) if _is_large_grid(targets) else ():
            variance, stderr = map(self.backend.to_numpy, self.inner.variance(skeleton.targets, tolerance))
            if (error := skeleton.relative_error(variance)) <= tolerance / 4:
                relative = np.hypot(stderr / np.maximum(variance, np.finfo(variance.dtype).tiny), error)
                interpolated = abs(self._on_grid(variance, skeleton.interpolators))
                return interpolated, interpolated * self._on_grid(relative, skeleton.nearest)
        return self.inner.variance(targets, tolerance)

    def covariance(self, targets: Targets) -> Array:
        return self.inner.covariance(self._projected(targets))

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        targets = self._projected(targets)
        skeleton: Skeleton | None = draw_skeleton(targets) if _is_large_grid(targets) else None
        if skeleton is None:
            return self.inner.deviations(targets, seeds)
        return self._on_grid(self.inner.deviations(skeleton.targets, seeds), [None, *skeleton.interpolators])

    def precision_diagonal(self) -> Array:
        factors, noise = self.prior.factors, self.prior.noise_variance
        diagonals = [[np.diagonal(factor) for factor in term] for term in factors]
        variance, _ = self.variance(Targets(self.prior.terms, diagonals, lambda: factors, False), _PRECISION_TOLERANCE)
        precision = (1 - variance / noise) / noise
        # No cell is less certain than under the prior; an estimated variance might say so.
        least = 1 / (noise + sum(math.prod(float(diagonal.max()) for diagonal in term) for term in diagonals))
        return precision.clip(least) if field_of(precision).is_lazy else self.backend.xp.clip(precision, min=least)

    def information(self) -> HostArray:
        return self.inner.information() + outside_information(self.prior, self.projection.discarded)

    def _expanded(self, weights: Weights) -> Weights:
        inner = weights.bases or [np.eye(size) for size in weights.core.shape]
        pairs = zip(self.projection.bases, inner, strict=True)
        return Weights(weights.core, [own if basis is None else basis @ own for basis, own in pairs])

    def _projected(self, targets: Targets) -> Targets:
        cross = [
            [
                factor if basis is None else factor @ basis
                for factor, basis in zip(term, self.projection.bases, strict=True)
            ]
            for term in targets.cross
        ]
        return replace(targets, terms=as_factors(cross))

    def _on_grid(self, core: Array, factors: Sequence[HostArray | None]) -> Array:
        parts = [(self.backend.asarray(core), factors)]
        return lazy_grid(parts) if self.is_lazy else full_grid(parts, self.backend)


def _is_large_grid(targets: Targets) -> bool:
    return not targets.scattered and math.prod(targets.shape) > SMALL_CELLS
