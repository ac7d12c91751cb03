"""The posterior on a grid or at scattered points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np

from ttgp.checks import check_count, check_probability, positive
from ttgp.engines.tt.posterior.spread import GridSpread
from ttgp.errors import InputError, Message, Option
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import HOST
from ttgp.inference.sensitivity import SobolIndices
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import Part
from ttgp.model.measurement.covariates import at_targets, check_known
from ttgp.model.measurement.noise import noise_levels
from ttgp.model.measurement.transform import Transform
from ttgp.model.targets.layouts import Layout
from ttgp.protocols import Array

Builder = Callable[[Targets], list[Part]]

_NO_COVARIATE = Message(
    "Give it there with ", Option("covariates", ""), ", or leave those out with ", Option("where", ""), "."
)


class Prediction(ABC):
    """The posterior of the noise-free field on a grid or at scattered points.

    Get one from `Posterior.predict` or `Posterior.predict_at`. Everything is computed on first use, has `shape`, and
    is of the kind that the data came in. Under a transform, `mean`, `std`, quantiles and samples are in the data's
    units, while `components`, `trend` and `covariance` are on the transformed scale.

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

    def __init__(
        self, source: Conditioned, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
    ) -> None:
        data, grid = source.problem.data, layout.grid
        self._source, self._problem, self._backend = source, source.problem, source.backend
        self._data, self._form, self._layout, self._grid = data, data.form, layout, grid
        self._tolerance = None if std_tolerance is None else positive(std_tolerance, "std_tolerance")
        self._where = None if where is None else layout.wanted(data.form, where)
        place = partial(layout.covariate, data.form)
        self._covariates = at_targets(data.covariates, data.axes, layout.named, given, place, scattered=grid.scattered)
        needed = np.broadcast_to(True, grid.shape) if self._where is None else self._where
        check_known(self._covariates, needed, "targets", _NO_COVARIATE)
        source.trend.check_outputs(grid.points)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid, or (m,) for m points; with a Dataset's variables along a last axis."""
        return self._layout.shape

    @cached_property
    def mean(self) -> Any:
        """The posterior mean. Under a transform it is the expectation of the inverse, so it needs the spread."""
        if self._data.transforms:
            return self._dress(1.0 * self._expectation)
        # The caller may edit this array, so later results compute their own. A copy would double a large grid's memory.
        mean = self._mean
        del self._mean
        return self._dress(mean)

    @cached_property
    def components(self) -> list[Any]:
        """The posterior mean of each term. With `trend`, they add up to the mean before any inverse transform."""
        source = self._source
        terms = (partial(source.term_parts, terms=slice(r, r + 1)) for r in range(len(source.kernel.members)))
        return [self._dress(self._rescaled(self._field(term), overwrite=True)) for term in terms]

    @cached_property
    def trend(self) -> Any:
        """The mean function, with its estimated coefficients."""
        return self._dress(self._rescaled(self._field(self._source.prior_mean_parts), overwrite=True))

    @cached_property
    def std(self) -> Any:
        """The standard deviation of the noise-free field, the uncertainty of an estimated mean included."""
        return self._dress(self._trains.std if self._trains else 1.0 * self._deviation)

    @cached_property
    def std_stderr(self) -> Any:
        """The standard error of `std`, where an engine estimates that by sampling; otherwise zero."""
        if self._data.transforms:
            return self._dress(self._deviation * self._spread[1] / (self._spread[0] + self._backend.eps**2))
        return self._dress(self._trains.std_stderr if self._trains else 1.0 * self._spread[1])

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
            Whether it is for a new measurement, with the fitted noise there, and not for the noise-free field.

        Returns
        -------
        array of `shape`
        """
        deviations = NormalDist().inv_cdf(check_probability(probability, "probability"))
        if not deviations:
            return self._dress(self._untransformed(1.0 * self._mean))
        if self._trains:
            return self._dress(self._trains.quantile(self._mean_train, deviations, noise * self._source.gp.noise_std))
        mean, std, level = self._alike(self._mean, self._spread[0], self._noise if noise else np.zeros(()))
        if noise:
            std = (std**2 + self._rescaled(0 * std + level) ** 2) ** 0.5
        return self._dress(self._untransformed(mean + deviations * std))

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
        if self._trains:
            return self._dress(self._trains.sample(self._mean_train, seeds), samples=True)
        deviations = self._draw(seeds)
        mean, deviations = self._alike(self._mean, deviations)
        return self._dress(self._untransformed(mean + deviations), samples=True)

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not isinstance(value, Targets)}

    def __repr__(self) -> str:
        return f"<Prediction of shape {self.shape}>"

    @abstractmethod
    def _field(self, build: Builder) -> Any:
        """Evaluate the parts that ``build`` returns, before the output scales."""

    @abstractmethod
    def _variance(self) -> tuple[Array, Array]:
        """Return the variance and its standard error, before the output scales."""

    @abstractmethod
    def _draw(self, seeds: Sequence[np.random.SeedSequence]) -> Array:
        """Return one joint draw about the mean for each seed."""

    @abstractmethod
    def _rows(self) -> Targets:
        """Return the wanted targets as scattered points."""

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        """Return a result in the data's form, with NaN where it is not wanted."""
        if self._where is not None:
            array, blank = self._alike(array, np.where(self._where, 0.0, np.nan))
            array = array + blank
        return self._layout.dress(self._form, array, samples=samples)

    def _at(self, grid: Grid, cells: Indices) -> Targets:
        """Return some cells of the targets' grid as scattered points."""
        covariates = {name: np.broadcast_to(each, grid.shape).flat[cells] for name, each in self._covariates.items()}
        return replace(self._source.kernel.targets(grid.at(cells)), covariates=covariates)

    def _untransformed(self, field: Any) -> Any:
        if not self._data.transforms:
            return field
        return self._data.each_output(Transform.inverse, field, outputs=self._grid.points[-1][:, 0])

    @cached_property
    def _moments(self) -> Array:
        """The mean and the spread in the data's units, stacked, under a transform."""

        def moments(transform: Transform, mean: Array, std: Array) -> Array:
            return self._backend.xp.stack(transform.moments(mean, std))

        return self._data.each_output(moments, self._mean, self._spread[0], outputs=self._grid.points[-1][:, 0])

    @property
    def _expectation(self) -> Any:
        return self._moments[0, ...] if self._data.transforms else self._mean

    @property
    def _deviation(self) -> Array:
        return self._moments[1, ...] if self._data.transforms else self._spread[0]

    @property
    def _noise(self) -> Array:
        """The noise's standard deviation at the targets, before the output scales."""
        gp, grid = self._source.gp, self._grid
        levels = noise_levels(gp, self._problem.geography, grid.points)
        levels = levels if grid.scattered else list(np.meshgrid(*levels, indexing="ij", sparse=True))
        return self._backend.asarray(math.prod(levels, start=gp.noise_std))

    @cached_property
    def _mean(self) -> Any:
        return self._rescaled(self._field(self._source.mean_parts), overwrite=True)

    @cached_property
    def _trains(self) -> GridSpread | None:
        """The spread as tensor trains, on a grid that exists only as one."""
        return None

    @cached_property
    def _mean_train(self) -> Any:
        source = self._source
        return source.on_grid(source.mean_parts(source.targets(self._grid.points, scattered=False)), compact=True)

    def _rescaled(self, array: Any, grid: Grid | None = None, *, overwrite: bool = False) -> Any:
        """Return a field times the output scales, on the targets or on others."""
        if self._source.gp.output_scales is None:
            return array
        array, units = self._alike(array, self._source.units((grid or self._grid).points))
        if not overwrite:
            return array * units
        array *= units
        return array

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
            variance, mode = self._alike(variance, mode)
            variance = variance + mode**2
        return variance, error

    def _alike(self, *arrays: Any) -> list[Array]:
        """Return fields as arrays that can be combined: on the host if any is lazy, and else on the backend."""
        fields = [field_of(array) for array in arrays]
        if any(field.is_lazy for field in fields):
            return [field.on_host() for field in fields]
        return [self._backend.asarray(field.whole()) for field in fields]

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        variance, error = self._alike(*self._variance())
        std = variance**0.5
        return self._rescaled(std), self._rescaled((variance + error) ** 0.5 - std)

    @cached_property
    def _covariance(self) -> Array:
        count = math.prod(self.shape) if self._where is None else int(self._where.sum())
        matrices = len(self._source.kernel.members) * len(self._grid.points) + 5
        remedy = "Ask for fewer points; std, and samples on a grid, need no such matrix."
        HOST.require_memory(8 * matrices * count**2, f"the covariance of {count:,} points", remedy)
        if not count:
            return self._backend.zeros((0, 0))
        rows = (targets := self._rows()).grid
        covariance = self._source.solution.covariance(targets)
        for mode in self._trend_modes(targets):
            covariance = covariance + mode[:, None] * mode[None, :]
        covariance = self._rescaled(self._rescaled(covariance, rows).mT, rows)
        return (covariance + covariance.mT) / 2
