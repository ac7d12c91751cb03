"""The posterior on a grid or at scattered points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.checks import check_count, positive
from ttgp.inference.conditioned import Conditioned, Part
from ttgp.inference.problem import HOST
from ttgp.kernels.matrices import Targets
from ttgp.model.axes import sorting_order
from ttgp.model.data import select
from ttgp.model.fields.chunked import is_chunked
from ttgp.protocols import Array, HostArray

_CROSS_ENTRIES = 1 << 21  # in the per-axis matrices of one block of scattered points

Builder = Callable[[Sequence[HostArray], Targets], list[Part]]


class Prediction(ABC):
    """The posterior of the noise-free field on a grid or at scattered points.

    Everything is computed on first use, and is of the kind that the data came in.
    """

    def __init__(self, source: Conditioned, points: Sequence[HostArray], std_tolerance: float) -> None:
        source.trend.check_outputs(points)
        self._source, self._points, self._backend = source, points, source.backend
        self._problem, self._form = source.problem, source.problem.data.form
        self._tolerance = positive(std_tolerance, "std_tolerance")

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid, or (m,) for m points; with a Dataset's variables along a last axis."""

    @cached_property
    def mean(self) -> Any:
        """The posterior mean."""
        return self._dress(self._field(self._mean_parts))

    @cached_property
    def components(self) -> list[Any]:
        """The posterior mean of each term. With `trend`, they add up to `mean`."""

        def component(r: int) -> Any:
            return self._field(
                lambda points, targets: self._scaled(self._source.term_parts(targets)[r : r + 1], points)
            )

        return [self._dress(component(r)) for r in range(len(self._source.kernel.kernels))]

    @cached_property
    def trend(self) -> Any:
        """The mean function, with its estimated coefficients."""
        return self._dress(self._field(lambda points, _: self._trend_parts(points)))

    @cached_property
    def std(self) -> Any:
        """The standard deviation of the noise-free field, the uncertainty of an estimated mean included."""
        return self._dress(self._spread[0])

    @cached_property
    def std_stderr(self) -> Any:
        """The standard error of `std`, where an engine estimates that by sampling; otherwise zero."""
        return self._dress(self._spread[1])

    @cached_property
    def covariance(self) -> Array:
        """The (m, m) covariance of a modest number of points or cells, in row-major order, as a plain array."""
        return self._form.plain(1.0 * self._covariance)  # a copy, as samples are drawn from the original

    def sample(self, count: int = 1, *, seed: int | None = None) -> Any:
        """Return joint draws of the noise-free field, shape (count, ...). By default the seed is the posterior's."""
        count = check_count(count, "count", 1)
        seed = self._problem.seed if seed is None else check_count(seed, "seed", 0)
        return self._dress(self._draw(np.random.SeedSequence(seed).spawn(count)), samples=True)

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
    def _rows(self) -> Sequence[HostArray]:
        """Return the places as scattered points."""

    def _units(self, points: Sequence[HostArray]) -> HostArray:
        """Return the output scale at each coordinate of the last axis."""
        scales = self._source.gp.output_scales
        return np.ones(len(points[-1])) if scales is None else np.asarray(scales)[points[-1][:, 0].astype(np.intp)]

    def _rescaled(self, array: Array, points: Sequence[HostArray]) -> Array:
        if self._source.gp.output_scales is None:
            return array
        return array * (self._units(points) if is_chunked(array) else self._backend.asarray(self._units(points)))

    def _scaled(self, parts: Sequence[Part], points: Sequence[HostArray]) -> list[Part]:
        if self._source.gp.output_scales is None:
            return list(parts)
        return [(core, [*factors[:-1], self._units(points)[:, None] * factors[-1]]) for core, factors in parts]

    def _trend_parts(self, points: Sequence[HostArray]) -> list[Part]:
        source = self._source
        estimated = self._scaled(source.trend_parts(points, source.coefficients), points)
        return estimated or [source.constant(source.gp.known_mean, points)]

    def _mean_parts(self, points: Sequence[HostArray], targets: Targets) -> list[Part]:
        terms = self._scaled(self._source.term_parts(targets), points)
        return terms if self._source.gp.mean == 0 else terms + self._trend_parts(points)

    def _trend_modes(self, points: Sequence[HostArray], targets: Targets) -> list[Array]:
        """Return the fields that, with independent standard normal weights, are the error of the estimated mean."""
        source = self._source
        evaluate = source.at_points if targets.scattered else source.on_grid
        errors = [evaluate(parts) for parts in source.trend_errors(points, targets)]
        return [sum(float(w) * e for w, e in zip(row, errors, strict=True)) for row in source.coefficient_root]

    def _total_variance(self, points: Sequence[HostArray], targets: Targets) -> tuple[Array, Array]:
        variance, error = self._source.solution.variance(targets, self._tolerance)
        variance = (variance + abs(variance)) / 2
        for mode in self._trend_modes(points, targets):
            variance = self._like(variance, mode) + self._like(mode, variance) ** 2
        return variance, error

    def _like(self, array: Array, other: Array) -> Array:
        """Return an array that can be combined with another, which may be lazy."""
        return self._backend.to_numpy(array) if is_chunked(other) and not is_chunked(array) else array

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        variance, error = self._variance()
        std = variance**0.5
        return self._rescaled(std, self._points), self._rescaled(
            (variance + self._like(error, std)) ** 0.5 - std, self._points
        )

    @cached_property
    def _covariance(self) -> Array:
        count, kernel = math.prod(self.shape), self._source.kernel
        matrices = len(kernel.kernels) * len(self._points) + 5
        remedy = "Ask for fewer points; std, and samples on a grid, need no such matrix."
        HOST.require_memory(8 * matrices * count**2, f"the covariance of {count:,} points", remedy)
        rows = self._rows()
        targets = self._source.targets(rows, scattered=True)
        covariance = self._source.solution.covariance(targets)
        for mode in self._trend_modes(rows, targets):
            covariance = covariance + mode[:, None] * mode[None, :]
        covariance = self._rescaled(self._rescaled(covariance, rows).mT, rows)
        return (covariance + covariance.mT) / 2


class GridPrediction(Prediction):
    """A prediction on a grid."""

    def __init__(self, source: Conditioned, values: Sequence[NDArray[Any]], std_tolerance: float) -> None:
        points = [axis.encode(new) for axis, new in zip(source.problem.axes, values, strict=True)]
        super().__init__(source, points, std_tolerance)
        self._values = values
        # Spreads are computed in sorted order, in which an engine can recognise the training grid.
        orders = [sorting_order(x) for x in points]
        self._sorted = [x[order] for x, order in zip(points, orders, strict=True)]
        self._places = [np.argsort(order) for order in orders]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._points))

    def _field(self, build: Builder) -> Any:
        parts = build(self._points, self._source.targets(self._points, scattered=False))
        return self._source.on_grid(parts, compact=self._form.container == "train")

    def _variance(self) -> tuple[Array, Array]:
        self._require_fields(4)
        variance, error = self._total_variance(self._sorted, self._source.targets(self._sorted, scattered=False))
        return select(variance, self._places), select(error, self._places)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        self._require_fields(3 * len(seeds))
        HOST.require_memory(
            8 * (len(self._source.kernel.kernels) * sum(n**2 for n in self.shape) + 3 * max(self.shape) ** 2),
            f"a joint sample along an axis of {max(self.shape):,} points",
            "Sample on a coarser grid; mean and std need no such matrices.",
        )
        source, targets = self._source, self._source.targets(self._sorted, scattered=False)
        draws = source.solution.deviations(targets, [int(seed.generate_state(1, np.uint64)[0] >> 1) for seed in seeds])
        modes = self._trend_modes(self._sorted, targets)
        normals = _normals(seeds, len(modes)).reshape(len(seeds), len(modes), *[1] * len(self.shape))
        for j, mode in enumerate(modes):
            weights = self._like(self._backend.asarray(normals[:, j]), mode)
            draws = self._like(draws, mode) + self._like(mode * weights, draws)
        mean = source.on_grid(self._mean_parts(self._sorted, targets))
        draws = self._rescaled(draws, self._sorted)
        return select(self._like(draws, mean) + self._like(mean, draws), self._places)

    def _require_fields(self, count: int) -> None:
        if not self._form.chunked:
            self._source.require_fields(self.shape, count + 2 * len(self._source.trend.regressors))

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        return self._form.on_grid(array, self._problem.axes, self._values, samples=samples)

    def _rows(self) -> Sequence[HostArray]:
        indices = np.unravel_index(np.arange(math.prod(self.shape)), self.shape)
        return [x[index] for x, index in zip(self._points, indices, strict=True)]


class PointPrediction(Prediction):
    """A prediction at scattered points, worked through in blocks. A Dataset's variables are all given at each."""

    def __init__(self, source: Conditioned, values: Sequence[NDArray[Any]], std_tolerance: float) -> None:
        axes = source.problem.axes
        points = [axis.encode(new) for axis, new in zip(axes, values, strict=False)]
        self._shape: tuple[int, ...] = (len(values[0]),)
        if source.problem.output_axis is not None:
            outputs = axes[-1].points
            points = [*(np.repeat(x, len(outputs), axis=0) for x in points), np.tile(outputs, (len(values[0]), 1))]
            self._shape += (len(outputs),)
        super().__init__(source, points, std_tolerance)
        self._values = values

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def _blocks(self) -> Iterator[tuple[list[HostArray], Targets]]:
        step = max(1, _CROSS_ENTRIES // (len(self._source.kernel.kernels) * sum(map(len, self._problem.points))))
        for start in range(0, len(self._points[0]), step):
            points = [x[start : start + step] for x in self._points]
            yield points, self._source.targets(points, scattered=True)

    def _field(self, build: Builder) -> Any:
        return self._backend.xp.concat([self._source.at_points(build(*block)) for block in self._blocks()])

    def _variance(self) -> tuple[Array, Array]:
        variances, errors = zip(*(self._total_variance(*block) for block in self._blocks()), strict=True)
        return self._backend.xp.concat(variances), self._backend.xp.concat(errors)

    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        backend = self._backend
        values, vectors = backend.eigh(self._covariance)
        # The symmetric root is the same on every backend, whatever the eigenvectors' signs.
        scaled = (backend.asarray(_normals(seeds, values.shape[0])) @ vectors) * backend.xp.clip(values, min=0.0) ** 0.5
        return self._field(self._mean_parts) + scaled @ vectors.mT

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        return self._form.at_points(array, self._problem.axes, self._values, samples=samples)

    def _rows(self) -> Sequence[HostArray]:
        return self._points


def _normals(seeds: Sequence[np.random.SeedSequence], size: int) -> HostArray:
    return np.array([np.random.default_rng(seed).standard_normal(size) for seed in seeds])
