"""Predictions on a grid, at new stations, and at scattered points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.api.prediction import Builder, Prediction, normals_of
from ttgp.engines.tt.posterior.spread import GridSpread
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.sensitivity import SobolIndices, axis_positions, axis_weights, marginal_mean, sobol_indices
from ttgp.inference.trains import reaching, spread_as_trains
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Targets
from ttgp.model.axes import sorting_order
from ttgp.model.fields.kinds import select
from ttgp.model.measurement.covariates import Covariates, at_targets, broadcast, check_known, on_grid, picked
from ttgp.model.targets.locations import Locations
from ttgp.model.targets.masks import wanted_cells, wanted_points
from ttgp.protocols import Array, HostArray

_CROSS_ENTRIES = 1 << 22  # in the per-axis matrices of one block of scattered points
_NO_COVARIATE = "Give it there with covariates=, or leave those out with where=."


class GridPrediction(Prediction):
    """A prediction on a grid."""

    def __init__(
        self,
        source: Conditioned,
        values: Sequence[NDArray[Any]],
        std_tolerance: float,
        where: Any,
        given: Mapping[str, Any],
    ) -> None:
        axes, data, self._values = source.problem.axes, source.problem.data, values
        points = [axis.encode(new) for axis, new in zip(axes, values, strict=True)]
        where = None if where is None else wanted_cells(where, axes, values, data.form)

        def place(field: Any, argument: str) -> HostArray:
            return on_grid(field, axes, values, data.form, argument)

        named = {axis.name: new for axis, new in zip(axes, values, strict=True)}
        covariates = at_targets(data.covariates, axes, named, given, place, scattered=False)
        self._set_up(reaching(source, points), Grid(points), std_tolerance, where, covariates)

    def _set_up(
        self, source: Conditioned, grid: Grid, std_tolerance: float, where: Any, covariates: Covariates
    ) -> None:
        check_known(covariates, np.broadcast_to(True, grid.shape) if where is None else where, "targets", _NO_COVARIATE)
        super().__init__(source, grid, std_tolerance, where, covariates)
        points = grid.points
        # Spreads are computed in sorted order, in which an engine can recognise the training grid.
        self._orders, self._places = [], []
        for d, x in enumerate(points):
            order = sorting_order(x)
            if where is not None:  # slices with no wanted cell are left out, and later copied from any other
                is_wanted = where.any(axis=tuple(k for k in range(len(points)) if k != d))
                order = order[is_wanted[order]] if is_wanted.any() else order[:1]
            self._orders.append(order)
            self._places.append(np.bincount(order, np.arange(len(order)), len(x)).astype(np.intp))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._grid.shape

    def moments(self) -> tuple[Array, Array, Array]:
        """Return the mean and the spread before any inverse transform, and the mean after it, as plain arrays."""
        return self._mean, self._spread[0], self._expectation

    def marginal_mean(self, over: Any, *, weights: Any = None) -> Any:
        if self._where is not None:
            return super().marginal_mean(over)
        axes = self._problem.axes
        names = [axis.name for axis in axes]
        gone = axis_positions(over, names[: self._problem.output_axis], "over")
        mean = marginal_mean(self._expectation, gone, axis_weights(weights, names, self.shape))
        kept = [d for d in range(len(axes)) if d not in gone]
        return self._form.on_grid(mean, [axes[d] for d in kept], [self._values[d] for d in kept]) if kept else mean

    def sobol_indices(self, *, weights: Any = None) -> SobolIndices:
        if self._where is not None or self._problem.output_axis is not None:
            return super().sobol_indices()
        names = [axis.name for axis in self._problem.axes]
        return sobol_indices(self._expectation, names, axis_weights(weights, names, self.shape))

    @cached_property
    def _trains(self) -> GridSpread | None:
        is_plain = not (self._data.transforms or self._covariates or self._grid.places) and self._where is None
        return spread_as_trains(self._source, self._grid.points, self._tolerance) if is_plain else None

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

    def _field(self, build: Builder) -> Any:
        if self._where is not None:
            return select(self._source.on_grid(build(self._located(self._orders))), self._places)
        return self._source.on_grid(build(self._whole), compact=self._form.container == "train")

    def _variance(self) -> tuple[Array, Array]:
        self._require_fields(4)
        targets = self._located(self._orders)
        if self._where is not None:
            targets = replace(targets, wanted=np.flatnonzero(self._where[np.ix_(*self._orders)] | ~self._where.any()))
        variance, error = self._total_variance(targets)
        return select(variance, self._places), select(error, self._places)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        self._require_fields(3 * len(seeds))
        source, targets = self._source, self._located(self._orders)
        draws = source.solution.deviations(targets, [int(seed.generate_state(1, np.uint64)[0] >> 1) for seed in seeds])
        modes = self._trend_modes(targets)
        normals = normals_of(seeds, len(modes)).reshape(len(seeds), len(modes), *[1] * len(self._grid.shape))
        for j, mode in enumerate(modes):
            draws, mode, weights = self._alike(draws, mode, normals[:, j])
            draws = draws + mode * weights
        mean, draws = self._alike(source.on_grid(self._mean_parts(targets)), self._rescaled(draws, targets.grid.points))
        return select(mean + draws, self._places)

    def _require_fields(self, count: int) -> None:
        if not self._form.chunked:
            self._source.require_fields(self._grid.shape, count + 2 * len(self._source.trend.regressors))

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        return self._form.on_grid(self._blanked(array), self._problem.axes, self._values, samples=samples)

    def _blanked(self, array: Any) -> Any:
        if self._where is None:
            return array
        array, blank = self._alike(array, np.where(self._where, 0.0, np.nan))
        return array + blank

    def _rows(self) -> Targets:
        cells = np.arange(math.prod(self.shape)) if self._where is None else np.flatnonzero(self._where)
        return self._at(self._whole.grid, cells)


class StationPrediction(GridPrediction):
    """A prediction on a grid whose stations are new. They may form a map."""

    def __init__(
        self, source: Conditioned, locations: Locations, std_tolerance: float, where: Any, given: Mapping[str, Any]
    ) -> None:
        problem, self._locations = source.problem, locations
        outputs = [problem.axes[-1].points] * (problem.output_axis is not None)
        points = [*locations.points, *outputs]
        self._shape, shape = (*locations.dims.values(), *map(len, outputs)), tuple(map(len, points))
        along = [-1 if d == locations.stations else 1 for d in range(len(points))]
        grid = Grid(points, {name: place.reshape(along) for name, place in locations.places.items()})
        where = None if where is None else wanted_points(where, locations, self._shape).reshape(shape)

        def place(field: Any, argument: str) -> HostArray:
            return broadcast(_on_targets(field, locations, self._shape, argument).reshape(shape), shape, argument)

        named = {axis.name: new for axis, new in zip(locations.axes, locations.values, strict=True)}
        covariates = at_targets(problem.data.covariates, problem.axes, named, given, place, scattered=False)
        self._set_up(source, grid, std_tolerance, where, covariates)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    marginal_mean, sobol_indices = Prediction.marginal_mean, Prediction.sobol_indices

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        flat = self._backend.xp.reshape(self._blanked(array), (array.shape[0], -1) if samples else (-1,))
        return self._form.at_places(
            flat, self._locations.dims, self._locations.coords, self._problem.axes[-1], samples=samples
        )


def _on_targets(field: Any, locations: Locations, shape: tuple[int, ...], argument: str) -> HostArray:
    """Return a covariate at every target, of which a Dataset has its variables along a last axis."""
    per_output = len(shape) > max(len(locations.dims), 1)
    return np.broadcast_to(broadcast(locations.spread(field, argument), shape, argument, per_output=per_output), shape)


class PointPrediction(Prediction):
    """A prediction at scattered points, worked through in blocks. A Dataset's variables are all given at each."""

    def __init__(
        self, source: Conditioned, locations: Locations, std_tolerance: float, where: Any, given: Mapping[str, Any]
    ) -> None:
        self._locations, points, places = locations, locations.points, locations.places
        self._shape = tuple(locations.dims.values()) or (len(points[0]),)
        if source.problem.output_axis is not None:
            outputs = source.problem.axes[-1].points
            places = {name: np.repeat(x, len(outputs)) for name, x in places.items()}
            points = [*(np.repeat(x, len(outputs), axis=0) for x in points), np.tile(outputs, (len(points[0]), 1))]
            self._shape += (len(outputs),)
        grid = source.kernel.locate(points, scattered=True, places=places)
        repeats = grid.shape[0] // len(locations.points[0])
        named = {
            a.name: np.repeat(new, repeats, axis=0) for a, new in zip(locations.axes, locations.values, strict=True)
        }

        def place(field: Any, argument: str) -> HostArray:
            return _on_targets(field, locations, self._shape, argument).ravel()

        covariates = at_targets(
            source.problem.data.covariates, source.problem.axes, named, given, place, scattered=True
        )
        if where is not None:
            where = wanted_points(where, locations, self._shape).ravel()
            cells = np.flatnonzero(where) if where.any() else np.zeros(1, dtype=np.intp)
            grid, covariates = grid.at(cells), {name: each[cells] for name, each in covariates.items()}
        check_known(covariates, where is None or where.any(), "targets", _NO_COVARIATE)
        super().__init__(source, grid, std_tolerance, where, covariates)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def _blocks(self) -> Iterator[Targets]:
        kernel, count = self._source.kernel, self._grid.shape[0]
        # The factor of a map or a long axis is never a matrix, and is best applied to all the points at once.
        step = (
            count
            if kernel.has_maps or self._problem.has_long_axis
            else _CROSS_ENTRIES // (len(kernel.members) * sum(kernel.grid.shape)) + 1
        )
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
        scaled = (backend.asarray(normals_of(seeds, values.shape[0])) @ vectors) * backend.xp.clip(
            values, min=0.0
        ) ** 0.5
        return self._mean + scaled @ vectors.mT

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        backend, locations, last = self._backend, self._locations, self._problem.axes[-1]
        if self._where is not None:
            array = backend.xp.take(array, backend.asarray((np.cumsum(self._where) - 1).clip(0), "int64"), axis=-1)
            array = array + backend.asarray(np.where(self._where, 0.0, np.nan))
        if locations.dims:
            return self._form.at_places(array, locations.dims, locations.coords, last, samples=samples)
        axes = [*locations.axes, *([] if self._problem.output_axis is None else [last])]
        return self._form.at_points(array, axes, locations.values, samples=samples)

    def _rows(self) -> Targets:
        return self._at(self._grid, np.arange(self._grid.shape[0]))
