"""A Gaussian process conditioned on data."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any

import numpy as np

from ttgp.api.prediction import Prediction
from ttgp.api.solved import held_out, solved
from ttgp.api.state import pack
from ttgp.api.summary import Summary, parameter_errors, summarise
from ttgp.checks import check_count, positive
from ttgp.errors import InputError
from ttgp.heartbeat import listening
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.diagnostics import trend_errors, trend_estimates, variance_shares
from ttgp.inference.leave_one_out import LeaveOneOut, leave_one_out
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.validation import Validation, cross_validated
from ttgp.model.axes import Axis
from ttgp.model.forms import Form
from ttgp.model.geography import Geography, Network
from ttgp.model.targets.layouts import Layout
from ttgp.model.targets.locations import gridded, scattered
from ttgp.model.targets.reprojection import in_data_frame
from ttgp.model.targets.stations import columns_of
from ttgp.training.report import FitInterrupted, FitReport
from ttgp.training.run import Run


class Posterior:
    """A Gaussian process conditioned on data. Get one from `ttgp.fit`, `ttgp.load`, ``gp.fit`` or ``gp.condition``.

    Attributes
    ----------
    gp : GaussianProcess
        The process, with its fitted hyperparameters.
    report : FitReport or None
        How training went; None if there was no training.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> from ttgp.kernels import Matern52, Separable
    >>> y = np.sin(np.arange(60) / 5) + np.random.default_rng(0).normal(0, 0.1, 60)
    >>> posterior = ttgp.GaussianProcess(Separable([Matern52(12.0)]), noise_std=0.1).condition(y)
    >>> posterior.predict_at([[10.5], [11.5]]).std.shape
    (2,)
    >>> posterior.validate().rmse < 0.2
    True
    """

    def __init__(self, source: Conditioned, report: FitReport | None = None) -> None:
        self.gp: Any = replace(source.gp, transform=source.problem.data.transform)
        self.gp = replace(self.gp, covariate_names=tuple(source.problem.data.covariates))
        if source.problem.output_axis is not None:
            self.gp = replace(self.gp, output_names=tuple(source.problem.axes[-1].values.tolist()))
        self.report, self._source, self._problem = report, source, source.problem

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the data at these hyperparameters, evaluated on first use."""
        return self._source.likelihood

    @property
    def form(self) -> Form:
        """The container, name and attributes that the data came with."""
        return self._problem.data.form

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The training axes, each with its ``name``, ``values``, ``units``, ``calendar`` and ``period``."""
        return self._problem.axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the training grid, with a Dataset's variables along the last axis."""
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def data(self) -> Any:
        """A copy of the training data, with NaN at the missing cells."""
        return self._problem.data.original()

    @property
    def outliers(self) -> Any:
        """Which cells were left out as spikes, in the data's form; None unless the fit had ``outliers=True``."""
        return self._problem.data.outliers() if self._problem.data.marks_outliers else None

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the regressors in the mean. `trend` has their coefficients."""
        return tuple(self._problem.data.covariates)

    @property
    def stations(self) -> Network | None:
        """The ``axis`` of stations, with the names of their two horizontal ``places`` and their ``height``; or None."""
        return self._problem.geography.stations

    def predict(
        self, axes: Any = None, *, where: Any = None, covariates: Any = None, std_tolerance: float | None = None
    ) -> Prediction:
        """Return the posterior on a grid.

        Parameters
        ----------
        axes : list or dict of (m_d,) or (m_d, k), or an xarray object to take coordinates from; optional
            Axes that are left out, or None, keep the training coordinates. Dates may be ISO strings. Latitude and
            longitude may be 2-D in an xarray object, and may stand in for the axes of a curvilinear grid. For an axis
            of stations, give a DataFrame or a Dataset of new ones with their coordinates; or give a map's two axes
            instead. For an axis of points or runs, give a DataFrame of new ones, or a grid in their coordinates.
            A height that is not given is interpolated from the nearest stations. An xarray object in another
            projection is reprojected, and the result lies on its grid.
        covariates : {name: array}, optional
            Their values on the grid, where the data's own do not reach. They may also come with ``axes``.
        where : (m_1, ..., m_D) of bool, optional
            The cells to predict. The others hold NaN, and cost no work. It is broadcast, by name if it is a DataArray.
        std_tolerance : float, optional
            The relative standard error wanted on ``std``, where an engine estimates it by sampling. By default 0.02;
            but a large field with gaps gets a bounded amount of work, which typically leaves a few percent.

        Returns
        -------
        Prediction
            Of shape (m_1, ..., m_D).
        """
        axes, restored = in_data_frame(self.axes, self.form.coordinates, self._naming[2], axes)
        given = self._covariates_with(axes, covariates)
        if isinstance(axes, dict):
            names = {*self._source.kernel.locations, *(axis.name for axis in self.axes)}
            for name in set(axes) & names & set(given) - set(covariates or ()):  # a coordinate lies along itself
                if np.ndim(axes[name]) == 1 and not hasattr(axes[name], "dims"):
                    given[name] = import_module("xarray").DataArray(np.asarray(axes[name]), dims=name)
            axes = {name: values for name, values in axes.items() if name not in given or name in names}
        return self._predicted(restored(gridded(*self._naming, axes)), where, given, _checked(std_tolerance))

    def _predicted(
        self, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
    ) -> Prediction:
        return Prediction(solved(self._source, layout, where, given, std_tolerance))

    def _covariates_with(self, targets: Any, covariates: Any) -> dict[str, Any]:
        covariates = None if isinstance(covariates, list | tuple) and not covariates else covariates
        if covariates is not None and not isinstance(covariates, Mapping):
            raise InputError(f"covariates must be a dict of arrays by name, but is a {type(covariates).__name__}.")
        columns = columns_of(targets) if self.covariates else {}
        return {name: columns[name] for name in self.covariates if name in columns} | dict(covariates or {})

    def predict_at(self, points: Any, *, covariates: Any = None, std_tolerance: float | None = None) -> Prediction:
        """Return the posterior at scattered points.

        Parameters
        ----------
        points : (m, D), or a dict or DataFrame of columns by axis name
            A vector-valued axis takes k columns of the array. A Dataset's axis of variables takes none.
            Latitude and longitude may stand in for the axes of a curvilinear grid.
        covariates : {name: (m,)}, optional
            As for `predict`. They may also be columns of ``points``.
        std_tolerance : float, optional
            As for `predict`.

        Returns
        -------
        Prediction
            Of shape (m,).
        """
        layout = scattered(*self._naming, points)
        return self._predicted(layout, None, self._covariates_with(points, covariates), _checked(std_tolerance))

    @property
    def _naming(self) -> tuple[Geography, Sequence[Axis], Sequence[str]]:
        """What targets may be given by: the geography, the axes bar that of variables, and the kernel's coordinates."""
        return self._problem.geography, self.axes[: self._problem.output_axis], self._source.kernel.locations

    @property
    def trend(self) -> dict[str, float]:
        """The estimated mean: ``intercept`` (at zero, or at the first date), ``<axis>.slope`` and covariates.

        Each output has its own. Under a transform they are on its scale.
        """
        return trend_estimates(self._source)

    @property
    def trend_stderr(self) -> dict[str, float]:
        """The standard errors of `trend`."""
        return trend_errors(self._source)

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each hyperparameter, in its own units, from the curvature of the likelihood.

        Those that were fixed or ended on a bound have none. It is infinite where the data does not determine one.
        """
        return parameter_errors(self._source, self.report)

    @property
    def variance_shares(self) -> dict[str, float]:
        """The shares of ``term0``, ``term1``, ... and ``noise`` in the variance that is expected over the grid."""
        return variance_shares(self._source)

    def leave_one_out(self) -> LeaveOneOut:
        """Return how well each observed cell is predicted from all the others, at these hyperparameters.

        Returns
        -------
        LeaveOneOut
            With ``residuals``, ``std`` and ``standardized``, each (n_1, ..., n_D), and their ``calibration``.
        """
        return leave_one_out(self._source)

    def validate(self, folds: Any = None, *, seed: int | None = None) -> Validation:
        """Hide observed cells, and score their prediction from the rest beside linear interpolation's.

        The hyperparameters are kept, so each fold costs one solve and one standard deviation.

        Parameters
        ----------
        folds : int, axis name or array; optional
            A number of random folds; or an axis, to leave out its stations or slices in turn, in random groups if they
            are many; or a mask of the cells to hide; or each cell's fold as a number, of which 0 and 1 alone are a
            mask. By default a tenth to three tenths of the cells are hidden under shifted copies of the data's own
            gaps, or a scattered tenth of complete data; but a small data set has every cell scored.
        seed : int, optional
            Chooses the folds. By default the posterior's.

        Returns
        -------
        Validation
            With ``rmse``, ``mae``, ``bias``, ``crps``, ``coverage``, ``linear_rmse`` and the held-out ``predictions``.
        """
        seed = self._problem.seed if seed is None else check_count(seed, "seed", 0)
        return cross_validated(self._source, folds, seed, partial(held_out, self.gp))

    def summary(self, *, quick: bool = False) -> Summary:
        """Return the terms, the hyperparameters with units and standard errors, convergence and calibration.

        Parameters
        ----------
        quick : bool
            Whether to leave out whatever needs a solve.

        Returns
        -------
        Summary
            Print it, or call its ``to_dict``.
        """
        return summarise(self._source, self.report, thorough=not quick)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that prediction needs to one file, which `ttgp.load` reads on any backend.

        Parameters
        ----------
        path : path
            By custom it ends in ``.ttgp``.
        """
        from ttgp.io.model_file import write_model  # Imported late, so that fitting an array loads no file library.

        write_model(*pack(self._source, self.report), path)

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the data, the fit and the training curve.

        Parameters
        ----------
        path : path, optional
            Where to save the picture.
        **options
            Those of `ttgp.plot.plot_posterior`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ttgp.plot import plot_posterior

        return plot_posterior(self, path, **options)

    def __repr__(self) -> str:
        return str(self.summary(quick=True))

    def _repr_html_(self) -> str:
        return self.summary(quick=True)._repr_html_()


def _checked(std_tolerance: float | None) -> float | None:
    return None if std_tolerance is None else positive(std_tolerance, "std_tolerance")


@contextmanager
def watched(run: Run) -> Iterator[None]:
    """Keep a fit's callback informed, and turn Ctrl-C into an exception that carries the best model so far."""
    try:
        with listening(run.beat):
            yield
    except KeyboardInterrupt:
        if (best := run.interrupted()) is None:
            raise FitInterrupted from None
        gp, report = best
        raise FitInterrupted(lambda: Posterior(Conditioned(gp, run.final), report)) from None
