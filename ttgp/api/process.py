"""`GaussianProcess`: a prior with given hyperparameters, to evaluate, condition or train on data."""

from dataclasses import dataclass
from typing import Any

from ttgp.api.posterior import Posterior, watched
from ttgp.api.tiled.fitting import in_tiles
from ttgp.engines.base import Engine
from ttgp.errors import InputError
from ttgp.inference.censoring import check_engine, propagated
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.model.checking import check_data
from ttgp.model.data import Data
from ttgp.model.measurement.angle import is_angle
from ttgp.model.measurement.censored import with_cavities
from ttgp.model.measurement.transform import Transform, parse_transform
from ttgp.model.process import Process
from ttgp.training.conclusion import conditioned
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.run import Run
from ttgp.training.search.given import starting_point
from ttgp.training.stages import train

_TREND_ROUNDS = 3  # Censored values and the trend depend on each other, and are updated in turn this many times.
# After a first training, censored values and the hyperparameters are updated in turn this many times.
_TRAINING_ROUNDS = 3


@dataclass(frozen=True, repr=False)
class GaussianProcess(Process):
    """A Gaussian process on a grid, observed with independent noise. It is immutable.

    Parameters
    ----------
    kernel : Kernel
        A `Separable` term, or a sum of them.
    noise_std : float
        The noise's standard deviation, in the data's units.
    mean : float, "constant" or "linear"
        A known mean, or one to estimate by generalised least squares. Each output has its own estimate.
    output_scales : sequence of float, optional
        One unit for each variable of a Dataset. Amplitudes and ``noise_std`` are then multiples of these, so that
        variables of different sizes can share them.
    transform : "log", "sqrt", (lower, upper) or "angle"; optional
        The scale on which the data is Gaussian. The kernel, the noise and the mean are then on it too.
    noise_levels : {axis name: {coordinate: float}}, optional
        Multiples of ``noise_std``, as ``noise_by`` learns them. They are interpolated along an ordered axis.
    covariate_names : sequence of str, optional
        A posterior's process has those that it was fitted with, and asks for their values.
    output_names : sequence of str, optional
        The variables that the outputs stand for. A posterior's process has them, so it takes them in any order.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> from ttgp.kernels import Matern32, Separable
    >>> gp = ttgp.GaussianProcess(Separable([Matern32(4.0), Matern32(6.0)]), noise_std=0.1)
    >>> y = np.outer(np.sin(np.arange(20) / 3), np.cos(np.arange(30) / 5))
    >>> sorted(gp.evaluate(y).gradient)
    ['noise_std', 'term0.amplitude', 'term0.axis0.lengthscale', 'term0.axis1.lengthscale']
    >>> gp.condition(y).predict([np.linspace(0, 19, 77), None]).mean.shape
    (77, 30)
    """

    def _data(self, y: Any, axes: Any, cell_std: Any, circular: Any, covariates: Any, below: Any, above: Any) -> Data:
        """Return checked data. A Dataset's variables are ordered as ``output_names``, and others fill the rest."""
        if self.output_names is not None and len(given := list(getattr(y, "data_vars", ()))) == len(self.output_names):
            others = (name for name in given if name not in self.output_names)
            y = y[[name if name in given else next(others) for name in self.output_names]]
        if covariates is None and self.covariate_names:
            raise InputError(
                f"This process was fitted with the covariates {', '.join(self.covariate_names)}. Give their values "
                "with covariates=, or covariates={} to go without."
            )
        whole = "transform" * (self.transform is not None)
        data = check_data(
            y, axes, cell_std, circular, covariates, whole=whole, kernel=self.kernel, below=below, above=above
        )
        if self.transform is None:
            return data
        if is_angle(self.transform):
            (data := data.as_angles()).check_mean(self.known_mean)
            return data
        is_fitted = isinstance(self.transform, tuple) and all(isinstance(each, Transform) for each in self.transform)
        if not (transforms := self.transform if is_fitted else parse_transform(self.transform)[:1]):
            raise InputError('A process needs a transform by name or by its bounds; only ttgp.fit takes "auto".')
        return data.transformed(transforms)

    def _censored(self, problem: Problem) -> Problem:
        """Return the problem with pseudo-observations that suit this process at any censored cells."""
        if problem.data.limits is None:
            return problem
        check_engine(problem, self)
        problem = problem.with_data(with_cavities(problem.data))
        for _ in range(_TREND_ROUNDS if problem.trend(self).regressors else 1):
            problem = propagated(problem, self)
        return problem

    def evaluate(
        self,
        y: Any,
        axes: Any = None,
        *,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
        covariates: Any = None,
        below: Any = None,
        above: Any = None,
    ) -> Likelihood:
        """Return the negative log-likelihood of the data, and its gradient.

        Parameters
        ----------
        y : (n_1, ..., n_D)
            An array of any backend, a DataArray, a Dataset of variables on one grid, or a TensorTrain.
            Gaps are marked by NaN or by a mask.
        axes : list or dict of (n_d,) or (n_d, k), optional
            Numbers, dates, durations or labels, in any order. By default y's own, or 0, 1, 2, ....
        engine : {"auto", "cholesky", "kronecker", "tt", "tt-reference"} or an engine
        seed : int
            Fixes the Hutchinson probes and any draws, so that the same call gives the same answer.
        tolerance : float, optional
            The standard error wanted on the result, in nats. By default ``max(1, √N / 500)`` for N cells.
        cell_std : (n_1, ..., n_D), optional
            A further, known noise level: a cell's noise variance is ``noise_std**2 + cell_std**2``.
        circular : {axis name or position: period} or False, optional
            The axes that close on themselves. By default, an xarray longitude that goes all the way round.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Where independent work runs.
        covariates : {name: array}, or a list of the names of y's coordinates; optional
            Regressors in the mean. A DataArray is broadcast by the names of its dimensions, and others by position.
            Text, a pandas Categorical, or a DataArray with ``flag_values`` holds categories, each with its own effect.
        below, above : number or array, or a Dataset or dict of them by variable; optional
            Detection limits, broadcast like a covariate. A cell where y is NaN and the limit is finite is known only
            to lie below it, or above it. Predictions there are those of the hidden value, and respect the limit.

        Returns
        -------
        Likelihood
            With ``nll``, ``gradient`` in the logarithms of the hyperparameters, and their standard errors.
        """
        data = self._data(y, axes, cell_std, circular, covariates, below, above)
        return self._censored(Problem(data, engine, seed, tolerance, executor)).likelihood(self)

    @in_tiles()
    def condition(
        self,
        y: Any,
        axes: Any = None,
        *,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
        covariates: Any = None,
        tiles: bool | int | None = None,
        below: Any = None,
        above: Any = None,
    ) -> Posterior:
        """Return the posterior given the data, keeping the hyperparameters.

        Parameters
        ----------
        y : (n_1, ..., n_D)
            Data of more than eight million cells is not copied: leave it unchanged while the posterior is in use.
        axes, engine, seed, tolerance, cell_std, circular, executor, covariates, below, above
            As for `evaluate`.
        tiles
            As for `ttgp.fit`.

        Returns
        -------
        Posterior
        """
        data = self._data(y, axes, cell_std, circular, covariates, below, above)
        problem = self._censored(Problem(data, engine, seed, tolerance, executor))
        return Posterior(Conditioned(self, problem))

    @in_tiles()
    def fit(
        self,
        y: Any,
        axes: Any = None,
        *,
        fixed: Any = (),
        bounds: Any = None,
        priors: Any = None,
        optimizer: Any = "auto",
        max_evaluations: int | None = None,
        max_seconds: float | None = None,
        progress: Any = None,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        cell_std: Any = None,
        circular: Any = None,
        executor: Any = None,
        covariates: Any = None,
        tiles: bool | int | None = None,
        below: Any = None,
        above: Any = None,
    ) -> Posterior:
        """Train the hyperparameters from their present values, and return the posterior.

        Parameters
        ----------
        y : (n_1, ..., n_D)
            As for `condition`.
        fixed : list of names, or {name: value}
            Hyperparameters that are not trained.
        bounds : {name: (lower, upper)}, optional
            Limits in the user's units.
        priors : {name: prior}, optional
            With these, training finds the most probable hyperparameters.
        optimizer : {"auto", "fisher", "lbfgs"}
            The model of the curvature that the trust region uses.
        max_evaluations : int, optional
            The most likelihood evaluations to spend.
        max_seconds : float, optional
            Stop in about this time, with the best model found. The last solve is always made, however long it takes.
        progress : callable, optional
            Called after each step, and every few seconds in between.
        axes, engine, seed, tolerance, cell_std, circular, executor, covariates, tiles, below, above
            As for `condition`.

        Returns
        -------
        Posterior
        """
        data = self._data(y, axes, cell_std, circular, covariates, below, above)
        problem = self._censored(Problem(data, engine, seed, tolerance, executor))
        run = Run(problem, optimizer, max_evaluations, progress, max_seconds)
        constraints = Constraints.parse(fixed, bounds, priors)
        with watched(run):
            gp, stop = train(run, *starting_point(run, self, constraints))
            for _ in range(_TRAINING_ROUNDS if problem.data.limits is not None else 0):
                run.use(problem := propagated(problem, gp), problem)
                gp, stop = train(run, *starting_point(run, gp, constraints))
            run.use(problem, propagated(problem, gp))
            return Posterior(*conditioned(run, gp, stop))
