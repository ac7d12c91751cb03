"""The posterior at targets, from one solve with all the data: on a grid, or at scattered points.

    mean = H* β + K* K⁻¹ (y − H β),    covariance = K** − K* K⁻¹ K*' + R C R',    R = H* − K* K⁻¹ H.

K is the covariance of the data y, noise included; K* is that of the targets with the data, and K** their own. H and H*
hold the trend's regressors at the data and at the targets, and its estimated coefficients β have the covariance C. This
is universal kriging; see Rasmussen and Williams (2006), section 2.7.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ttgp.api.source import Builder, Joint, Seeds
from ttgp.engines.base import DEFAULT_STD_TOLERANCE
from ttgp.engines.tt.posterior.variance import GridVariance
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.distribution import Distribution, distribution
from ttgp.inference.problem import HOST, Problem
from ttgp.inference.trains import reaching, std_as_trains
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.blocks import as_dask
from ttgp.model.fields.kinds import field_of, select
from ttgp.model.fields.parts import Part, require_grids
from ttgp.model.measurement.covariates import picked
from ttgp.model.measurement.noise import noise_levels
from ttgp.model.process import Process
from ttgp.model.targets.layouts import Layout, OnAxes
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array, HostArray

_CROSS_ENTRIES = 1 << 22  # The per-axis covariances of one block of scattered points hold about this many entries.


def solved(
    conditioned: Conditioned, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
) -> "Solved":
    """Return the source for some targets, of which ``where`` marks the wanted ones, with the covariates ``given``."""
    return (AtPoints if layout.grid.scattered else OnGrid)(conditioned, layout, where, given, std_tolerance)


def held_out(gp: Process, problem: Problem, wanted: NDArray[np.bool_]) -> Distribution:
    """Return the posterior at some cells of a problem's sorted grid, as a list of them."""
    conditioned = Conditioned(gp, problem)
    layout = OnAxes(problem.axes, [axis.values[axis.order] for axis in problem.axes])
    source = OnGrid(conditioned, layout, wanted, problem.data.given_covariates, None)
    cells = CellSubset(np.flatnonzero(wanted), wanted.shape, problem.backend)

    def listed(field: Any) -> Array:
        return cells.gather(problem.backend.asarray(field_of(field).whole())[None, ...])[0, :]

    mean, std, grid = listed(source.gaussian_mean), listed(source.gaussian_std[0]), layout.grid.at(cells.flat)
    return distribution(conditioned, grid, mean, lambda: std, lambda build: listed(source.field(build)))


class Solved(Joint):
    """The posterior at the targets of a layout.

    Attributes
    ----------
    grid : Grid
        The targets that arrays have a value for.
    where : array of bool, or None
        The wanted ones, on the layout's grid.
    """

    def __init__(
        self,
        conditioned: Conditioned,
        layout: Layout,
        where: Any,
        given: Mapping[str, Any],
        std_tolerance: float | None,
    ) -> None:
        super().__init__(conditioned, layout, conditioned.problem.data.form, std_tolerance)
        self.grid = grid = layout.grid
        self.where = None if where is None else layout.wanted(self.form, where)
        needed = np.broadcast_to(True, grid.shape) if self.where is None else self.where
        place = partial(layout.covariate, self.form)
        self._covariates = self.data.covariates_at(layout.named, given, place, needed, scattered=grid.scattered)
        conditioned.trend.check_outputs(grid.points)

    @abstractmethod
    def deviations(self, seeds: Seeds) -> Array:
        """Return one joint draw of the Gaussian field about its mean for each seed."""

    @abstractmethod
    def _variance(self) -> tuple[Array, Array]:
        """Return the variance and its standard error, before the output scales."""

    @abstractmethod
    def _rows(self) -> Targets:
        """Return the wanted targets as scattered points."""

    @property
    def is_whole_grid(self) -> bool:
        return isinstance(self.layout, OnAxes) and self.where is None

    def find_std(self) -> tuple[Array, Array]:
        variance, error = self.alike(*self._variance())
        std = variance**0.5
        return self.rescaled(std), self.rescaled((variance + error) ** 0.5 - std)

    def find_marginals(self) -> Distribution:
        def whole(field: Any) -> Array:
            return self.backend.asarray(field_of(field).whole())

        mean, std = whole(self.gaussian_mean), lambda: whole(self.gaussian_std[0])
        return distribution(self.conditioned, self.grid, mean, std, lambda build: whole(self.field(build)))

    def noise_std(self) -> Array:
        gp, grid = self.conditioned.gp, self.grid
        levels = noise_levels(gp, self.conditioned.problem.geography, grid.points)
        levels = levels if grid.scattered else list(np.meshgrid(*levels, indexing="ij", sparse=True))
        return self.rescaled(self.backend.asarray(math.prod(levels, start=gp.noise_std)))

    def drawn(self, seeds: Seeds) -> Array:
        if self.marginals is not None:
            return cast(Distribution, self.marginals).draws(self.deviations(seeds))
        deviations, mean = self.alike(self.deviations(seeds), self.gaussian_mean)
        return mean + deviations

    def covariance(self) -> Array:
        return 1.0 * self._covariance  # This is a copy, as samples are drawn from the original.

    def placed(self, array: Any) -> Any:
        if self.where is None:
            return array
        array, blank = self.alike(array, np.where(self.where, 0.0, np.nan))
        return array + blank

    def rescaled(self, array: Any, grid: Grid | None = None, *, overwrite: bool = False) -> Any:
        """Return a field times the output scales, on the targets or on others."""
        if self.conditioned.gp.output_scales is None:
            return array
        array, units = self.alike(array, self.conditioned.units((grid or self.grid).points))
        if not overwrite:
            return array * units
        array *= units
        return array

    def trend_errors(self, targets: Targets) -> list[list[Part]]:
        """Return the parts of the change in the mean for a unit of each of the trend's coefficients."""
        return self.conditioned.trend_errors(targets.grid.points, targets)

    def trend_modes(self, targets: Targets) -> list[Array]:
        """Return the fields that, with independent standard normal weights, are the error of the estimated mean."""
        evaluate = self.conditioned.at_points if targets.scattered else self.conditioned.on_grid
        errors = [evaluate(parts) for parts in self.trend_errors(targets)]
        return [
            sum(float(w) * e for w, e in zip(row, errors, strict=True)) for row in self.conditioned.coefficient_root
        ]

    def require_covariance(self, remedy: str) -> int:
        """Return the number of wanted targets, or raise TooLargeError if their covariance would not fit in memory."""
        count = math.prod(self.layout.shape) if self.where is None else int(self.where.sum())
        matrices = len(self.conditioned.kernel.members) * len(self.grid.points) + 5
        HOST.require_memory(8 * matrices * count**2, f"the covariance of {count:,} points", remedy)
        return count

    def _at(self, grid: Grid, cells: Indices) -> Targets:
        """Return some cells of the targets' grid as scattered points."""
        covariates = {name: np.broadcast_to(each, grid.shape).flat[cells] for name, each in self._covariates.items()}
        return replace(self.conditioned.kernel.targets(grid.at(cells)), covariates=covariates)

    def _total_variance(self, targets: Targets) -> tuple[Array, Array]:
        variance, error = self.conditioned.solution.variance(targets, self.std_tolerance)
        variance = (variance + abs(variance)) / 2
        for mode in self.trend_modes(targets):
            variance, mode = self.alike(variance, mode)
            variance = variance + mode**2
        return variance, error

    @cached_property
    def _covariance(self) -> Array:
        if not self.require_covariance("Ask for fewer points; std, and samples on a grid, need no such matrix."):
            return self.backend.zeros((0, 0))
        rows = (targets := self._rows()).grid
        covariance = self.conditioned.solution.covariance(targets)
        for mode in self.trend_modes(targets):
            covariance = covariance + mode[:, None] * mode[None, :]
        covariance = self.rescaled(self.rescaled(covariance, rows).mT, rows)
        return (covariance + covariance.mT) / 2


class OnGrid(Solved):
    """Targets that form a grid.

    Attributes
    ----------
    positions : [axis] of (m_d,)
        Where each of the user's slices stands in `sorted_targets`.
    """

    def __init__(
        self,
        conditioned: Conditioned,
        layout: Layout,
        where: Any,
        given: Mapping[str, Any],
        std_tolerance: float | None,
    ) -> None:
        points = layout.grid.points
        conditioned = reaching(conditioned, points) if isinstance(layout, OnAxes) else conditioned
        super().__init__(conditioned, layout, where, given, std_tolerance)
        # Variances are computed in sorted order, in which an engine can recognise the training grid.
        self._orders, self.positions = [], []
        for d, x in enumerate(points):
            order = conditioned.problem.axes[d].sorting(x)
            if self.where is not None:  # Slices with no wanted cell are left out, and later copied from any other.
                is_wanted = np.asarray(self.where.any(axis=tuple(k for k in range(len(points)) if k != d)))
                order = order[is_wanted[order]] if is_wanted.any() else order[:1]
            self._orders.append(order)
            self.positions.append(np.bincount(order, np.arange(len(order)), len(x)).astype(np.intp))

    @property
    def has_plain_mean(self) -> bool:
        """Whether the mean is a sum of products with one matrix for each axis, at every cell."""
        return self.is_whole_grid and self.data.is_gaussian and not self._covariates

    @cached_property
    def trains(self) -> GridVariance | None:
        tolerance = self.std_tolerance or DEFAULT_STD_TOLERANCE
        return std_as_trains(self.conditioned, self.grid.points, tolerance) if self.has_plain_mean else None

    @property
    def all_targets(self) -> Targets:
        """Every target, in the user's order."""
        return self._located([np.arange(size) for size in self.grid.shape])

    @cached_property
    def sorted_targets(self) -> Targets:
        """The wanted targets in sorted order. They are one object, so that all results share their kriging weights."""
        targets = self._located(self._orders)
        if self.where is None:
            return targets
        return replace(targets, wanted=np.flatnonzero(self.where[np.ix_(*self._orders)] | ~self.where.any()))

    def field(self, build: Builder, *, compact: bool = False) -> Any:
        conditioned, is_kriged = self.conditioned, self.conditioned.weights.residual is not None
        if self.where is None and not is_kriged:
            field = conditioned.on_grid(build(self.all_targets), compact=compact or self.form.kind.is_factored)
        else:
            field = select(conditioned.on_grid(build(self.sorted_targets)), self.positions)
            if self.form.chunked and is_kriged and not field_of(field).is_lazy:
                field = as_dask(self.backend.to_numpy(field))
        return self.rescaled(field, overwrite=True)

    def deviations(self, seeds: Seeds) -> Array:
        self._require_fields(3 * len(seeds))
        targets = self.sorted_targets
        return self.rescaled(select(drawn_deviations(self, targets, self.trend_modes(targets), seeds), self.positions))

    def _located(self, indices: Sequence[Indices]) -> Targets:
        """Return some slices along each axis."""
        points = [x[index] for x, index in zip(self.grid.points, indices, strict=True)]
        locations, covariates = (
            {name: picked(each, indices) for name, each in named.items()}
            for named in (self.grid.locations, self._covariates)
        )
        grid = self.conditioned.kernel.locate(points, scattered=False, locations=locations)
        return replace(self.conditioned.kernel.targets(grid), covariates=covariates)

    def _variance(self) -> tuple[Array, Array]:
        self._require_fields(4)
        variance, error = self._total_variance(self.sorted_targets)
        return select(variance, self.positions), select(error, self.positions)

    def _require_fields(self, count: int) -> None:
        if not self.form.chunked:
            require_grids(self.grid.shape, count + 2 * len(self.conditioned.trend.regressors), self.backend)

    def _rows(self) -> Targets:
        cells = np.arange(math.prod(self.layout.shape)) if self.where is None else np.flatnonzero(self.where)
        return self._at(self.all_targets.grid, cells)


class AtPoints(Solved):
    """Scattered targets, worked through in blocks. A Dataset's variables are all given at each."""

    def __init__(
        self,
        conditioned: Conditioned,
        layout: Layout,
        where: Any,
        given: Mapping[str, Any],
        std_tolerance: float | None,
    ) -> None:
        grid = conditioned.kernel.locate(layout.grid.points, scattered=True, locations=layout.grid.locations)
        super().__init__(conditioned, layout, where, given, std_tolerance)
        if self.where is not None:  # Only the wanted points are kept; or one, if there are none.
            cells = np.flatnonzero(self.where) if self.where.any() else np.zeros(1, dtype=np.intp)
            grid, self._covariates = grid.at(cells), {n: picked(each, [cells]) for n, each in self._covariates.items()}
        self.grid = grid

    def field(self, build: Builder, *, compact: bool = False) -> Any:
        blocks = [self.conditioned.at_points(build(targets)) for targets in self._blocks()]
        return self.rescaled(self.backend.xp.concat(blocks), overwrite=True)

    def deviations(self, seeds: Seeds) -> Array:
        backend = self.backend
        if not self._covariance.shape[0]:
            return backend.zeros((len(seeds), 1))
        values, vectors = backend.eigh(self._covariance)
        # The symmetric root is the same on every backend, whatever the eigenvectors' signs.
        normals = backend.asarray(_normals(seeds, values.shape[0]))
        return (normals @ vectors) * backend.xp.clip(values, min=0.0) ** 0.5 @ vectors.mT

    def placed(self, array: Any) -> Any:
        if self.where is not None:
            rows = self.backend.asarray((np.cumsum(self.where) - 1).clip(0), "int64")
            array = self.backend.xp.take(array, rows, axis=-1)
        return super().placed(array)

    @cached_property
    def _all(self) -> Targets:
        return self._at(self.grid, np.arange(self.grid.shape[0]))

    def _blocks(self) -> Iterator[Targets]:
        kernel, count = self.conditioned.kernel, self.grid.shape[0]
        # Where local kriging finishes the solve, each block needs its own draws, so blocks are larger.
        entries = _CROSS_ENTRIES * (1 if self.conditioned.weights.residual is None else 8)
        step = entries // (len(kernel.members) * sum(kernel.grid.shape)) + 1
        # The factor of a map or a long axis is never a matrix, and is best applied to all the points at once.
        if step >= count or kernel.has_maps or self.conditioned.problem.has_long_axis:
            yield self._all
            return
        for start in range(0, count, step):
            yield self._at(self.grid, np.arange(start, min(start + step, count)))

    def _variance(self) -> tuple[Array, Array]:
        variances, errors = zip(*map(self._total_variance, self._blocks()), strict=True)
        return self.backend.xp.concat(variances), self.backend.xp.concat(errors)

    def _rows(self) -> Targets:
        return self._all


def drawn_deviations(source: Joint, targets: Targets, modes: Sequence[Array], seeds: Seeds) -> Array:
    """Return the engine's draws about the mean on a grid of targets, with the error of the estimated trend added."""
    numbers = [int(seed.generate_state(1, np.uint64)[0] >> 1) for seed in seeds]
    draws = source.conditioned.solution.deviations(targets, numbers)
    normals = _normals(seeds, len(modes)).reshape(len(seeds), len(modes), *[1] * len(targets.shape))
    for j, mode in enumerate(modes):
        draws, mode, weights = source.alike(draws, mode, normals[:, j])
        draws = draws + mode * weights
    return draws


def _normals(seeds: Seeds, size: int) -> HostArray:
    return np.array([np.random.default_rng(seed).standard_normal(size) for seed in seeds])
