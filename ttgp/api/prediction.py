"""The posterior on a grid or at scattered points."""

from functools import cached_property
from typing import Any

import numpy as np

from ttgp.api.averages.choice import averaged
from ttgp.api.source import Joint, Source, ends_of
from ttgp.checks import check_count, check_probability
from ttgp.errors import InputError
from ttgp.inference.sensitivity import SobolIndices, axis_positions, axis_weights, marginal_mean, sobol_indices
from ttgp.model.datasets import labelled_form, layer_names, with_layers
from ttgp.model.forms import unused_name
from ttgp.model.targets.layouts import OnAxes
from ttgp.protocols import Array
from ttgp.tiling.solver import Role


class Prediction:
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

    def __init__(self, source: Source) -> None:
        self._source = source

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the grid, or (m,) for m points; with a Dataset's variables along a last axis."""
        return self._source.layout.shape

    @cached_property
    def mean(self) -> Any:
        """The posterior mean. Under a transform it is the expectation of the inverse, so it needs `std`."""
        return self._results("mean")[0]

    @cached_property
    def components(self) -> list[Any]:
        """The posterior mean of each term. With `trend`, they add up to the mean before any inverse transform."""
        return [self._dress(term) for term in self._source.joint().components()]

    @cached_property
    def trend(self) -> Any:
        """The mean function, with its estimated coefficients."""
        return self._dress(self._source.joint().trend())

    @cached_property
    def std(self) -> Any:
        """The standard deviation of the noise-free field, the uncertainty of an estimated mean included."""
        return self._results("std")[0]

    @cached_property
    def std_stderr(self) -> Any:
        """The standard error of `std`, where an engine estimates that by sampling; otherwise zero."""
        return self._results("std_stderr")[0]

    @cached_property
    def covariance(self) -> Array:
        """The (m, m) covariance of a modest number of points or cells, in row-major order, as a plain array.

        With ``where``, it is that of the wanted cells alone.
        """
        return self._source.form.plain(self._source.joint().covariance())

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
        return self._results((check_probability(probability, "probability"), noise))[0]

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
        low, high = self._results(*ends_of(level, noise))
        return low, high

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
        count, joint = check_count(count, "count", 1), self._source.joint()
        seed = joint.conditioned.problem.seed if seed is None else check_count(seed, "seed", 0)
        return self._dress(joint.samples(np.random.SeedSequence(seed).spawn(count)), samples=True)

    def average(self, over: Any = None, weights: Any = None, by: Any = None) -> "Prediction":
        """Return the posterior of weighted averages of the field. Their errors allow for the cells' correlations.

        Cells that ``where`` left out have no weight, and an average with no cell is NaN. Under a transform the field
        is averaged in the data's units.

        Parameters
        ----------
        over : axis name or position, or a list of them; optional
            By default all; or with ``by``, those along which that varies.
        weights : array, the name of a coordinate, or a dict of (m_d,) by axis; optional
            They are scaled to add up to one in each average. A DataArray is broadcast by the names of its dimensions,
            and NaN is no weight. By default each cell's area; along other axes, and among stations, all count alike.
        by : array of labels, the name of a coordinate, or a part of the dates such as ``"time.year"``; optional
            Each cell's region, or NaN or "" for none. An axis of the sorted labels takes the place of those that it
            divides. It has the array's name, or else is called ``region``.

        Returns
        -------
        Prediction
            On the axes that are left.

        Examples
        --------
        >>> import numpy as np, ttgp
        >>> y = np.sin(np.arange(40) / 5) + np.random.default_rng(0).normal(0, 0.05, 40)
        >>> y[25:35] = np.nan
        >>> halves = ttgp.fit(y, terms=1, kernel="matern52").predict().average(by=np.arange(40) // 20)
        >>> halves.shape, bool(halves.std[0] < halves.std[1])
        ((2,), True)
        """
        return Prediction(averaged(self._source, over, weights, by))

    def to_dataset(self, std: bool = True, interval: float | None = None) -> Any:
        """Return the results under the data's own names, as `ttgp.fill` writes them.

        Parameters
        ----------
        std : bool
            Whether to add ``<name>_std`` beside each variable's mean. Data with no name is called ``values``.
        interval : float, optional
            A level, such as 0.95, at which to add ``<name>_lower`` and ``<name>_upper``.

        Returns
        -------
        xarray.Dataset
            With CF attributes, whatever kind of array the data came in.
        """
        roles: dict[str, Role] = {"mean": "mean", "std": "std"} if std else {"mean": "mean"}
        if interval is not None:
            roles |= zip(("lower", "upper"), ends_of(check_probability(interval, "interval"), False), strict=True)
        layout, form = self._source.layout, labelled_form(self._source.form)
        fields = self._source.layers(list(roles.values()))
        layers = {role: form.plain(field).reshape(self.shape) for role, field in zip(roles, fields, strict=True)}
        template = layout.dress(form, layers["mean"].reshape(layout.grid.shape))
        for axis, values in zip(layout.axes, layout.values, strict=True):
            for k in range(axis.width) if axis.width > 1 else ():
                along = axis.name if axis.name in template.dims else next(iter(template.dims))
                template.coords[unused_name(f"{axis.name}_{k}", template.coords)] = along, values[:, k]
        taken = {*template.coords, *template.dims, *form.variable_attrs}
        result = with_layers(template, layers, layer_names(form, list(roles)[1:], taken), interval)
        return form.described(result, layout.axes if isinstance(layout, OnAxes) else ())

    def marginal_mean(self, over: Any, *, weights: Any = None) -> Any:
        """Return the posterior mean averaged over some axes of the grid. `average` also gives its error.

        Parameters
        ----------
        over : axis name or position, or a list of them
        weights : list or dict of (m_d,), optional
            How likely each coordinate is. By default all are alike.

        Returns
        -------
        array on the other axes, of the data's kind; or a float if there are none
        """
        joint = self._whole_grid("marginal_mean")
        axes, values = joint.layout.axes, joint.layout.values
        names = [axis.name for axis in axes]
        gone = axis_positions(over, names[: -1 if joint.form.container == "dataset" else None], "over")
        mean = marginal_mean(joint.placed(joint.expectation), gone, axis_weights(weights, names, self.shape))
        kept = [d for d in range(len(axes)) if d not in gone]
        return joint.form.on_grid(mean, [axes[d] for d in kept], [values[d] for d in kept]) if kept else mean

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
        if self._source.form.container == "dataset":
            raise InputError("sobol_indices needs a whole grid of one variable: use predict, without where.")
        joint = self._whole_grid("sobol_indices")
        names = [axis.name for axis in joint.layout.axes]
        return sobol_indices(joint.placed(joint.expectation), names, axis_weights(weights, names, self.shape))

    def __repr__(self) -> str:
        return f"<Prediction of shape {self.shape}>"

    def _results(self, *roles: Role) -> list[Any]:
        return [self._dress(layer) for layer in self._source.layers(roles)]

    def _dress(self, array: Any, *, samples: bool = False) -> Any:
        return self._source.layout.dress(self._source.form, array, samples=samples)

    def _whole_grid(self, method: str) -> Joint:
        if not (joint := self._source.joint()).is_whole_grid:
            raise InputError(f"{method} needs a whole grid: use predict, without where.")
        if joint.data.angles:
            raise InputError(f"{method} cannot add up directions. Fit the two components of the vector instead.")
        return joint
