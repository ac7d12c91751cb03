"""The posterior on a grid or at scattered points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.checks import check_count, check_probability, positive
from ttgp.engines.tt.posterior.spread import GridSpread
from ttgp.errors import InputError
from ttgp.inference.conditioned import Conditioned, Part
from ttgp.inference.problem import HOST
from ttgp.inference.sensitivity import SobolIndices, axis_positions, axis_weights, marginal_mean, sobol_indices
from ttgp.inference.trains import spread_as_trains
from ttgp.kernels.factors import Grid
from ttgp.kernels.matrices import Targets
from ttgp.model.axes import sorting_order
from ttgp.model.data import select
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.locations import Locations
from ttgp.model.masks import wanted_cells, wanted_points
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

_CROSS_ENTRIES = 1 << 22  # in the per-axis matrices of one block of scattered points

Builder = Callable[[Targets], list[Part]]


class Prediction(ABC):
    """The posterior of the noise-free field on a grid or at scattered points.

    Get one from `Posterior.predict` or `Posterior.predict_at`. Everything is computed on first use, has `shape`, and
    is of the kind that the data came in.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> y = np.sin(np.arange(40) / 5) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> y[15:20] = np.nan
    >>> prediction = ttgp.fit(y, terms=1, kernel="matern52").predict(where=np.isnan(y))
    >>> low, high = prediction.interval(0.95)
    >>> bool(low[17] < np.sin(17 / 5) < high[17]), bool(np.isnan(prediction.mean[0]))
    (True, True)
    """

    def __init__(self, source: Conditioned, grid: Grid, std_tolerance: float, where: Any) -> None:
        source.trend.check_outputs(grid.points)
        self._source, self._grid, self._backend = source, grid, source.backend
        self._problem, self._form = source.problem, source.problem.data.form
        self._tolerance, self._where = positive(std_tolerance, "std_tolerance"), where

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid, or (m,) for m points; with a Dataset's variables along a last axis."""

    @cached_property
    def mean(self) -> Any:
        """The posterior mean."""
        return self._dress(self._mean)

    @cached_property
    def components(self) -> list[Any]:
        """The posterior mean of each term. With `trend`, they add up to `mean`."""

        def component(r: int) -> Any:
            return self._field(
                lambda targets: self._scaled(self._source.term_parts(targets, terms=slice(r, r + 1)), targets)
            )

        return [self._dress(component(r)) for r in range(len(self._source.kernel.members))]

    @cached_property
    def trend(self) -> Any:
        """The mean function, with its estimated coefficients."""
        return self._dress(self._field(self._trend_parts))

    @cached_property
    def std(self) -> Any:
        """The standard deviation of the noise-free field, the uncertainty of an estimated mean included."""
        return self._dress(self._trains.std if self._trains else self._spread[0])

    @cached_property
    def std_stderr(self) -> Any:
        """The standard error of `std`, where an engine estimates that by sampling; otherwise zero."""
        return self._dress(self._trains.std_stderr if self._trains else self._spread[1])

    @cached_property
    def covariance(self) -> Array:
        """The (m, m) covariance of a modest number of points or cells, in row-major order, as a plain array.

        With ``where``, it is that of the wanted cells alone.
        """
        return self._form.plain(1.0 * self._covariance)  # a copy, as samples are drawn from the original

    def quantile(self, probability: float, *, noise: bool = False) -> Any:
        """Return the value that the field stays below with a given probability, at each target.

        Parameters
        ----------
        probability : float
            Between 0 and 1. A half gives the median.
        noise : bool
            Whether it is for a new measurement, whose noise is ``noise_std``, and not for the noise-free field.

        Returns
        -------
        array of `shape`
        """
        deviations = NormalDist().inv_cdf(check_probability(probability, "probability"))
        if not deviations:
            return self._dress(1.0 * self._mean)
        if self._trains:
            return self._dress(self._trains.quantile(self._mean_train, deviations, noise * self._source.gp.noise_std))
        mean, std = self._mean.to_dense() if isinstance(self._mean, TensorTrain) else self._mean, self._spread[0]
        if noise:
            level = self._rescaled(0 * std + self._source.gp.noise_std, self._grid.points)
            std = (std**2 + level**2) ** 0.5
        return self._dress(self._like(mean, std) + deviations * self._like(std, mean))

    def interval(self, level: float = 0.95, *, noise: bool = False) -> tuple[Any, Any]:
        """Return the ends of the central interval that holds the field with a given probability, at each target.

        Parameters
        ----------
        level : float
            Between 0 and 1.
        noise : bool
            As for `quantile`.

        Returns
        -------
        low, high : arrays of `shape`
        """
        tail = (1 - check_probability(level, "level")) / 2
        return self.quantile(tail, noise=noise), self.quantile(1 - tail, noise=noise)

    def sample(self, count: int = 1, *, seed: int | None = None) -> Any:
        """Return joint draws of the noise-free field.

        Parameters
        ----------
        count : int
        seed : int, optional
            By default the posterior's.

        Returns
        -------
        (count, ...) array
        """
        count = check_count(count, "count", 1)
        seed = self._problem.seed if seed is None else check_count(seed, "seed", 0)
        seeds = np.random.SeedSequence(seed).spawn(count)
        draws = self._trains.sample(self._mean_train, seeds) if self._trains else self._draw(seeds)
        return self._dress(draws, samples=True)

    def marginal_mean(self, over: Any, *, weights: Any = None) -> Any:
        """Return the posterior mean averaged over some axes of the grid.

        Parameters
        ----------
        over : axis name or position, or a list of them
        weights : list or dict of (m_d,), optional
            How likely each coordinate is. By default all are alike.

        Returns
        -------
        array on the other axes, of the data's kind; or a float if there are none
        """
        raise InputError("marginal_mean needs a whole grid: use predict, without where.")

    def sobol_indices(self, *, weights: Any = None) -> SobolIndices:
        """Return the shares of the posterior mean's variance over the grid that each axis and each pair explain.

        Parameters
        ----------
        weights : list or dict of (m_d,), optional
            As for `marginal_mean`.

        Returns
        -------
        SobolIndices
            With ``first``, ``second`` and ``total`` by axis name, and ``mean`` and ``variance``.
        """
        raise InputError("sobol_indices needs a whole grid of one variable: use predict, without where.")

    def __repr__(self) -> str:
        return f"<Prediction of shape {self.shape}>"

    @abstractmethod
    def _field(self, build: Builder) -> Any:
        """Evaluate the parts that ``build`` returns."""

    @abstractmethod
    def _variance(self) -> tuple[Array, Array]:
        """Return the variance and its standard error, before the output scales."""

    @abstractmethod
    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array: ...

    @abstractmethod
    def _dress(self, array: Any, *, samples: bool = False) -> Any: ...

    @abstractmethod
    def _rows(self) -> Grid:
        """Return the wanted targets as scattered points."""

    @cached_property
    def _mean(self) -> Any:
        return self._field(self._mean_parts)

    @cached_property
    def _trains(self) -> GridSpread | None:
        """The spread as tensor trains, on a grid that exists only as one."""
        return None

    @cached_property
    def _mean_train(self) -> Any:
        return self._source.on_grid(
            self._mean_parts(self._source.targets(self._grid.points, scattered=False)), compact=True
        )

    def _units(self, points: Sequence[HostArray]) -> HostArray:
        """Return the output scale at each coordinate of the last axis."""
        return np.asarray(self._source.gp.output_scales)[points[-1][:, 0].astype(np.intp)]

    def _rescaled(self, array: Array, points: Sequence[HostArray]) -> Array:
        if self._source.gp.output_scales is None:
            return array
        return array * (self._units(points) if is_chunked(array) else self._backend.asarray(self._units(points)))

    def _scaled(self, parts: Sequence[Part], targets: Targets) -> list[Part]:
        if self._source.gp.output_scales is None:
            return list(parts)
        points = targets.grid.points
        return [
            (core, [*factors[:-1], self._units(points)[:, None] * factors[-1]])
            if factors
            else (self._rescaled(core, points), [])
            for core, factors in parts
        ]

    def _trend_parts(self, targets: Targets) -> list[Part]:
        source, points = self._source, targets.grid.points
        estimated = self._scaled(source.trend_parts(points, source.coefficients), targets)
        return estimated or [source.constant(source.gp.known_mean, points)]

    def _mean_parts(self, targets: Targets) -> list[Part]:
        terms = self._scaled(self._source.term_parts(targets), targets)
        return terms if self._source.gp.mean == 0 else terms + self._trend_parts(targets)

    def _trend_modes(self, targets: Targets) -> list[Array]:
        """Return the fields that, with independent standard normal weights, are the error of the estimated mean."""
        source = self._source
        evaluate = source.at_points if targets.scattered else source.on_grid
        errors = [evaluate(parts) for parts in source.trend_errors(targets.grid.points, targets)]
        return [sum(float(w) * e for w, e in zip(row, errors, strict=True)) for row in source.coefficient_root]

    def _total_variance(self, targets: Targets) -> tuple[Array, Array]:
        variance, error = self._source.solution.variance(targets, self._tolerance)
        variance = (variance + abs(variance)) / 2
        for mode in self._trend_modes(targets):
            variance = self._like(variance, mode) + self._like(mode, variance) ** 2
        return variance, error

    def _like(self, array: Array, other: Array) -> Array:
        """Return an array that can be combined with another, which may be lazy."""
        return self._backend.to_numpy(array) if is_chunked(other) and not is_chunked(array) else array

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        variance, error = self._variance()
        std, points = variance**0.5, self._grid.points
        return self._rescaled(std, points), self._rescaled((variance + self._like(error, std)) ** 0.5 - std, points)

    @cached_property
    def _covariance(self) -> Array:
        count = math.prod(self.shape) if self._where is None else int(self._where.sum())
        matrices = len(self._source.kernel.members) * len(self._grid.points) + 5
        remedy = "Ask for fewer points; std, and samples on a grid, need no such matrix."
        HOST.require_memory(8 * matrices * count**2, f"the covariance of {count:,} points", remedy)
        if not count:
            return self._backend.zeros((0, 0))
        targets = self._source.kernel.targets(rows := self._rows())
        covariance = self._source.solution.covariance(targets)
        for mode in self._trend_modes(targets):
            covariance = covariance + mode[:, None] * mode[None, :]
        covariance = self._rescaled(self._rescaled(covariance, rows.points).mT, rows.points)
        return (covariance + covariance.mT) / 2


class GridPrediction(Prediction):
    """A prediction on a grid."""

    def __init__(self, source: Conditioned, values: Sequence[NDArray[Any]], std_tolerance: float, where: Any) -> None:
        axes, self._values = source.problem.axes, values
        points = [axis.encode(new) for axis, new in zip(axes, values, strict=True)]
        if where is not None:
            where = wanted_cells(where, axes, values, source.problem.data.form)
        super().__init__(source, Grid(points), std_tolerance, where)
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

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the spread as plain arrays of the backend."""
        return self._mean, self._spread[0]

    def marginal_mean(self, over: Any, *, weights: Any = None) -> Any:
        if self._where is not None:
            return super().marginal_mean(over)
        axes = self._problem.axes
        names = [axis.name for axis in axes]
        gone = axis_positions(over, names[: self._problem.output_axis], "over")
        mean = marginal_mean(self._mean, gone, axis_weights(weights, names, self.shape))
        kept = [d for d in range(len(axes)) if d not in gone]
        return self._form.on_grid(mean, [axes[d] for d in kept], [self._values[d] for d in kept]) if kept else mean

    def sobol_indices(self, *, weights: Any = None) -> SobolIndices:
        if self._where is not None or self._problem.output_axis is not None:
            return super().sobol_indices()
        names = [axis.name for axis in self._problem.axes]
        return sobol_indices(self._mean, names, axis_weights(weights, names, self.shape))

    @cached_property
    def _trains(self) -> GridSpread | None:
        return None if self._where is not None else spread_as_trains(self._source, self._grid.points, self._tolerance)

    @cached_property
    def _sorted(self) -> Grid:
        points = [x[order] for x, order in zip(self._grid.points, self._orders, strict=True)]
        return self._source.kernel.locate(points, scattered=False)

    def _field(self, build: Builder) -> Any:
        if self._where is not None:
            return select(self._source.on_grid(build(self._source.kernel.targets(self._sorted))), self._places)
        parts = build(self._source.targets(self._grid.points, scattered=False))
        return self._source.on_grid(parts, compact=self._form.container == "train")

    def _variance(self) -> tuple[Array, Array]:
        self._require_fields(4)
        targets = self._source.kernel.targets(self._sorted)
        if self._where is not None:
            targets = replace(targets, wanted=np.flatnonzero(self._where[np.ix_(*self._orders)] | ~self._where.any()))
        variance, error = self._total_variance(targets)
        return select(variance, self._places), select(error, self._places)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        self._require_fields(3 * len(seeds))
        source, targets = self._source, self._source.kernel.targets(self._sorted)
        draws = source.solution.deviations(targets, [int(seed.generate_state(1, np.uint64)[0] >> 1) for seed in seeds])
        modes = self._trend_modes(targets)
        normals = _normals(seeds, len(modes)).reshape(len(seeds), len(modes), *[1] * len(self.shape))
        for j, mode in enumerate(modes):
            weights = self._like(self._backend.asarray(normals[:, j]), mode)
            draws = self._like(draws, mode) + self._like(mode * weights, draws)
        mean = source.on_grid(self._mean_parts(targets))
        draws = self._rescaled(draws, self._sorted.points)
        return select(self._like(draws, mean) + self._like(mean, draws), self._places)

    def _require_fields(self, count: int) -> None:
        if not self._form.chunked:
            self._source.require_fields(self.shape, count + 2 * len(self._source.trend.regressors))

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        if self._where is not None:
            blank = np.where(self._where, 0.0, np.nan)
            array = array + (blank if is_chunked(array) else self._backend.asarray(blank))
        return self._form.on_grid(array, self._problem.axes, self._values, samples=samples)

    def _rows(self) -> Grid:
        cells = np.arange(math.prod(self.shape)) if self._where is None else np.flatnonzero(self._where)
        return self._source.kernel.locate(self._grid.at(cells).points, scattered=True)


class PointPrediction(Prediction):
    """A prediction at scattered points, worked through in blocks. A Dataset's variables are all given at each."""

    def __init__(self, source: Conditioned, locations: Locations, std_tolerance: float, where: Any = None) -> None:
        self._locations, points, places = locations, locations.points, locations.places
        self._shape = tuple(locations.dims.values()) or (len(points[0]),)
        if source.problem.output_axis is not None:
            outputs = source.problem.axes[-1].points
            places = {name: np.repeat(x, len(outputs)) for name, x in places.items()}
            points = [*(np.repeat(x, len(outputs), axis=0) for x in points), np.tile(outputs, (len(points[0]), 1))]
            self._shape += (len(outputs),)
        grid = source.kernel.locate(points, scattered=True, places=places)
        if where is not None:
            where = wanted_points(where, locations, self._shape).ravel()
            grid = grid.at(np.flatnonzero(where) if where.any() else np.zeros(1, dtype=np.intp))
        super().__init__(source, grid, std_tolerance, where)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def _blocks(self) -> Iterator[Targets]:
        kernel, count = self._source.kernel, self._grid.shape[0]
        # A map's factor is never a matrix, and is best applied to all the points at once.
        step = count if kernel.has_maps else _CROSS_ENTRIES // (len(kernel.members) * sum(kernel.grid.shape)) + 1
        for start in range(0, count, step):
            yield kernel.targets(self._grid.at(np.arange(start, min(start + step, count))))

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
        scaled = (backend.asarray(_normals(seeds, values.shape[0])) @ vectors) * backend.xp.clip(values, min=0.0) ** 0.5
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

    def _rows(self) -> Grid:
        return self._grid


def _normals(seeds: Sequence[np.random.SeedSequence], size: int) -> HostArray:
    return np.array([np.random.default_rng(seed).standard_normal(size) for seed in seeds])
