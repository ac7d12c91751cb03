"""The work of a prediction: on a grid, whose stations may be new, or at scattered points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.api.prediction import Builder, Prediction
from ttgp.engines.base import DEFAULT_STD_TOLERANCE
from ttgp.engines.tt.posterior.spread import GridSpread
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.sensitivity import SobolIndices, axis_positions, axis_weights, marginal_mean, sobol_indices
from ttgp.inference.trains import reaching, spread_as_trains
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Targets
from ttgp.model.axes import sorting_order
from ttgp.model.fields.blocks import as_dask
from ttgp.model.fields.kinds import field_of, select
from ttgp.model.fields.parts import require_grids
from ttgp.model.measurement.covariates import picked
from ttgp.model.targets.layouts import Layout, OnAxes
from ttgp.protocols import Array, HostArray

_CROSS_ENTRIES = 1 << 22  # in the per-axis matrices of one block of scattered points


class GridPrediction(Prediction):
    """A prediction on a grid."""

    def __init__(
        self, source: Conditioned, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
    ) -> None:
        points, is_on_axes = layout.grid.points, isinstance(layout, OnAxes)
        super().__init__(reaching(source, points) if is_on_axes else source, layout, where, given, std_tolerance)
        where, self._is_whole = self._where, is_on_axes and where is None
        # Spreads are computed in sorted order, in which an engine can recognise the training grid.
        self._orders, self._places = [], []
        for d, x in enumerate(points):
            order = sorting_order(x)
            if where is not None:  # slices with no wanted cell are left out, and later copied from any other
                is_wanted = where.any(axis=tuple(k for k in range(len(points)) if k != d))
                order = order[is_wanted[order]] if is_wanted.any() else order[:1]
            self._orders.append(order)
            self._places.append(np.bincount(order, np.arange(len(order)), len(x)).astype(np.intp))

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean and the spread before any inverse transform, and the mean after it, as plain arrays."""
        return self._mean, self._spread[0], self._expectation

    def marginal_mean(self, over: Any, *, weights: Any = None) -> Any:
        if not self._is_whole:
            return super().marginal_mean(over)
        axes, values = self._layout.axes, self._layout.values
        names = [axis.name for axis in axes]
        gone = axis_positions(over, names[: self._problem.output_axis], "over")
        mean = marginal_mean(self._expectation, gone, axis_weights(weights, names, self.shape))
        kept = [d for d in range(len(axes)) if d not in gone]
        return self._form.on_grid(mean, [axes[d] for d in kept], [values[d] for d in kept]) if kept else mean

    def sobol_indices(self, *, weights: Any = None) -> SobolIndices:
        if not self._is_whole or self._problem.output_axis is not None:
            return super().sobol_indices()
        names = [axis.name for axis in self._problem.axes]
        return sobol_indices(self._expectation, names, axis_weights(weights, names, self.shape))

    @cached_property
    def _trains(self) -> GridSpread | None:
        is_plain = self._is_whole and not (self._data.transforms or self._covariates)
        tolerance = self._tolerance or DEFAULT_STD_TOLERANCE
        return spread_as_trains(self._source, self._grid.points, tolerance) if is_plain else None

    def _located(self, indices: Sequence[Indices]) -> Targets:
        """Return some slices along each axis."""
        points = [x[index] for x, index in zip(self._grid.points, indices, strict=True)]
        places, covariates = (
            {name: picked(each, indices) for name, each in named.items()}
            for named in (self._grid.places, self._covariates)
        )
        grid = self._source.kernel.locate(points, scattered=False, places=places)
        return replace(self._source.kernel.targets(grid), covariates=covariates)

    @property
    def _whole(self) -> Targets:
        return self._located([np.arange(size) for size in self._grid.shape])

    @cached_property
    def _sorted(self) -> Targets:
        """The wanted targets in sorted order. They are one object, so that all results share their kriging weights."""
        targets = self._located(self._orders)
        if self._where is None:
            return targets
        return replace(targets, wanted=np.flatnonzero(self._where[np.ix_(*self._orders)] | ~self._where.any()))

    def _field(self, build: Builder) -> Any:
        if self._where is not None or self._source.weights.residual is not None:
            field = select(self._source.on_grid(build(self._sorted)), self._places)
            is_due = self._form.chunked and self._source.weights.residual is not None and not field_of(field).is_lazy
            return as_dask(self._backend.to_numpy(field)) if is_due else field
        return self._source.on_grid(build(self._whole), compact=self._form.kind.is_factored)

    def _variance(self) -> tuple[Array, Array]:
        self._require_fields(4)
        variance, error = self._total_variance(self._sorted)
        return select(variance, self._places), select(error, self._places)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        self._require_fields(3 * len(seeds))
        source, targets = self._source, self._sorted
        draws = source.solution.deviations(targets, [int(seed.generate_state(1, np.uint64)[0] >> 1) for seed in seeds])
        modes = self._trend_modes(targets)
        normals = _normals(seeds, len(modes)).reshape(len(seeds), len(modes), *[1] * len(self._grid.shape))
        for j, mode in enumerate(modes):
            draws, mode, weights = self._alike(draws, mode, normals[:, j])
            draws = draws + mode * weights
        return self._rescaled(select(draws, self._places))

    def _require_fields(self, count: int) -> None:
        if not self._form.chunked:
            require_grids(self._grid.shape, count + 2 * len(self._source.trend.regressors), self._backend)

    def _rows(self) -> Targets:
        cells = np.arange(math.prod(self.shape)) if self._where is None else np.flatnonzero(self._where)
        return self._at(self._whole.grid, cells)


class PointPrediction(Prediction):
    """A prediction at scattered points, worked through in blocks. A Dataset's variables are all given at each."""

    def __init__(
        self, source: Conditioned, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
    ) -> None:
        grid = source.kernel.locate(layout.grid.points, scattered=True, places=layout.grid.places)
        super().__init__(source, layout, where, given, std_tolerance)
        if self._where is not None:  # Only the wanted points are kept; or one, if there are none.
            cells = np.flatnonzero(self._where) if self._where.any() else np.zeros(1, dtype=np.intp)
            grid, self._covariates = grid.at(cells), {n: picked(each, [cells]) for n, each in self._covariates.items()}
        self._grid = grid

    @cached_property
    def _all(self) -> Targets:
        return self._at(self._grid, np.arange(self._grid.shape[0]))

    def _blocks(self) -> Iterator[Targets]:
        kernel, count = self._source.kernel, self._grid.shape[0]
        # Each block of a kriged solution has its own draws, so those are larger.
        entries = _CROSS_ENTRIES * (1 if self._source.weights.residual is None else 8)
        step = entries // (len(kernel.members) * sum(kernel.grid.shape)) + 1
        # The factor of a map or a long axis is never a matrix, and is best applied to all the points at once.
        if step >= count or kernel.has_maps or self._problem.has_long_axis:
            yield self._all
            return
        for start in range(0, count, step):
            yield self._at(self._grid, np.arange(start, min(start + step, count)))

    def _field(self, build: Builder) -> Any:
        return self._backend.xp.concat([self._source.at_points(build(targets)) for targets in self._blocks()])

    def _variance(self) -> tuple[Array, Array]:
        variances, errors = zip(*map(self._total_variance, self._blocks()), strict=True)
        return self._backend.xp.concat(variances), self._backend.xp.concat(errors)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        backend = self._backend
        if not self._covariance.shape[0]:
            return backend.zeros((len(seeds), 1))
        values, vectors = backend.eigh(self._covariance)
        # The symmetric root is the same on every backend, whatever the eigenvectors' signs.
        normals = backend.asarray(_normals(seeds, values.shape[0]))
        return (normals @ vectors) * backend.xp.clip(values, min=0.0) ** 0.5 @ vectors.mT

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        if self._where is not None:
            rows = self._backend.asarray((np.cumsum(self._where) - 1).clip(0), "int64")
            array = self._backend.xp.take(array, rows, axis=-1)
        return super()._dress(array, samples=samples)

    def _rows(self) -> Targets:
        return self._all


def _normals(seeds: Sequence[np.random.SeedSequence], size: int) -> HostArray:
    return np.array([np.random.default_rng(seed).standard_normal(size) for seed in seeds])
