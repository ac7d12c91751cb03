"""A Gaussian process conditioned on data."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.engines.base import Weights
from ttgp.model.axes import Axis
from ttgp.model.conditioned import Conditioned
from ttgp.model.diagnostics import standard_errors, variance_shares
from ttgp.model.likelihood import Likelihood
from ttgp.model.places import grid_coordinates, point_coordinates
from ttgp.model.prediction import GridPrediction, PointPrediction, Prediction
from ttgp.model.problem import Problem
from ttgp.model.summary import Summary, summarise
from ttgp.model.validation import LeaveOneOut, leave_one_out
from ttgp.protocols import HostArray
from ttgp.services import service

if TYPE_CHECKING:
    from ttgp.model.process import GaussianProcess
    from ttgp.model.training.report import FitReport


class Posterior:
    """A Gaussian process conditioned on data. Get one from `ttgp.fit`, `ttgp.load`, ``gp.fit`` or ``gp.condition``.

    Attributes
    ----------
    gp : GaussianProcess
        The process, with its fitted parameters.
    report : FitReport or None
        How training went; None if the parameters were kept.
    """

    def __init__(
        self,
        gp: "GaussianProcess",
        problem: Problem,
        report: "FitReport | None" = None,
        likelihood: Likelihood | None = None,
        stored: tuple[Weights, HostArray] | None = None,
    ) -> None:
        self.gp, self.report = gp, report
        self._problem, self._likelihood = problem, likelihood
        self._source = Conditioned(gp, problem, stored)

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood of the data at these parameters, evaluated on first use."""
        if self._likelihood is None:
            self._likelihood = self._problem.likelihood(self.gp)
        return self._likelihood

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

    def predict(self, axes: Any = None, *, std_tolerance: float = 0.02) -> Prediction:
        """Return the posterior on a grid.

        Parameters
        ----------
        axes : list or dict of (m_d,) or (m_d, k), or an xarray object to take coordinates from; optional
            Axes that are left out, or None, keep the training coordinates. Dates may be ISO strings.
        std_tolerance : float
            The relative standard error wanted on ``std``, where an engine estimates it by sampling.
        """
        return GridPrediction(self._source, grid_coordinates(self.axes, axes), std_tolerance)

    def predict_at(self, points: Any, *, std_tolerance: float = 0.02) -> Prediction:
        """Return the posterior at scattered points.

        Parameters
        ----------
        points : (m, D), or a dict or DataFrame of columns by axis name
            A vector-valued axis takes k columns of the array. A Dataset's axis of variables takes none.
        std_tolerance : float
            As for `predict`.
        """
        axes = self.axes[: self._problem.output_axis]
        return PointPrediction(self._source, point_coordinates(axes, points), std_tolerance)

    @property
    def trend(self) -> dict[str, float]:
        """The estimated mean: ``intercept`` (at zero, or at the first date) and ``<axis>.slope``, per output."""
        names, matrix = self._trend_in_user_units()
        return dict(zip(names, (matrix @ self._source.coefficients).tolist(), strict=True))

    @property
    def trend_stderr(self) -> dict[str, float]:
        """The standard errors of `trend`."""
        names, matrix = self._trend_in_user_units()
        return dict(zip(names, np.linalg.norm(matrix @ self._source.coefficient_root, axis=1).tolist(), strict=True))

    def _trend_in_user_units(self) -> tuple[list[str], HostArray]:
        names, matrix = self._source.trend.in_user_units()
        if self.gp.output_scales is not None:
            matrix = matrix * np.repeat(self.gp.output_scales, len(names) // len(self.gp.output_scales))
        return names, matrix

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of each parameter, in its own units, from the curvature of the likelihood.

        Parameters that were fixed or ended on a bound have none. It is infinite where the data cannot tell.
        """
        return standard_errors(self._source, self.report)

    @property
    def variance_shares(self) -> dict[str, float]:
        """The shares of ``term0``, ``term1``, ... and ``noise`` in the variance that is expected over the grid."""
        return variance_shares(self._source)

    def leave_one_out(self) -> LeaveOneOut:
        """Return how well each observed cell is predicted from all the others, at these parameters."""
        return leave_one_out(self._source)

    def summary(self) -> Summary:
        """Return the terms, the parameters with units and standard errors, convergence and calibration."""
        return summarise(self, self._source, thorough=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything that prediction needs to one file, which `ttgp.load` reads on any backend."""
        service("save")(self, path)

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the data, the fit and the training curve; see `ttgp.plot.plot_posterior`."""
        return service("plot")(self, path, **options)

    def __repr__(self) -> str:
        return str(summarise(self, self._source, thorough=False))

    def _repr_html_(self) -> str:
        return summarise(self, self._source, thorough=False)._repr_html_()
