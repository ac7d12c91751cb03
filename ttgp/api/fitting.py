"""``ttgp.fit``: check the data, search for a kernel, train its hyperparameters, and condition on the data."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from ttgp.api.loading import open_model
from ttgp.api.posterior import Posterior, watched
from ttgp.api.process import GaussianProcess
from ttgp.api.tiled.fitting import in_tiles
from ttgp.checks import check_count, positive
from ttgp.engines.base import Engine
from ttgp.inference.problem import Problem
from ttgp.kernels import Constant, Kernel, Separable
from ttgp.model.checking import check_data
from ttgp.training.automatic import AutomaticFit
from ttgp.training.learning.measurement import Wishes
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.report import Progress
from ttgp.training.run import Run
from ttgp.training.stages import train


@in_tiles(open_model)
def fit(
    y: Any,
    axes: Any = None,
    *,
    terms: int | None = None,
    kernel: Any = None,
    noise_std: float | None = None,
    mean: float | str = "constant",
    fixed: Any = (),
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    priors: Mapping[str, Any] | None = None,
    optimizer: str = "auto",
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    engine: str | Engine = "auto",
    seed: int = 0,
    tolerance: float | None = None,
    cell_std: Any = None,
    circular: Any = None,
    executor: Any = None,
    covariates: Any = None,
    transform: Any = None,
    noise_by: Any = None,
    outliers: bool = False,
    tiles: bool | int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    coordinates: Any = None,
    below: Any = None,
    above: Any = None,
) -> Posterior:
    """Fit a Gaussian process to data on a grid, choosing whatever is not given.

    This is Gaussian-process regression, also known as kriging and as optimal interpolation. The covariance is a sum of
    separable terms plus noise, and its hyperparameters maximise the marginal likelihood or an approximation to it.

    Parameters
    ----------
    y : (n_1, ..., n_D)
        An array of any backend, a DataArray, a Dataset of variables on one grid, or a TensorTrain.
        Gaps are marked by NaN or by a mask.
    axes : list or dict of (n_d,) or (n_d, k), optional
        The coordinates. By default those of an xarray object, or 0, 1, 2, ....
    terms : int, optional
        The number of separable terms. By default up to four, while each improves the fit enough.
    kernel : str, or a list or dict with one per axis; optional
        ``"matern12"``, ``"matern32"``, ``"matern52"``, ``"squared-exponential"``, ``"rational-quadratic"``, or a
        kernel class that takes a length scale. By default the first four are compared, axis by axis;
        cycles are tried, and kernels over a whole map on data with gaps or a small grid. Stations get a kernel of
        their locations and a learned factor, and a few other labels a free covariance.
        A whole kernel, made of `Separable` terms, is trained from its own hyperparameters.
    noise_std : float, optional
        The standard deviation of the noise at the start of training.
    mean : float, "constant" or "linear"
        A known mean, or the form of one to estimate.
    fixed : {name: value} or list of names, optional
        Hyperparameters that are not trained, such as ``{"noise_std": 0.1}``. Those without a value keep their start.
    bounds, priors, optimizer, max_evaluations, max_seconds, progress
        As for `GaussianProcess.fit`.
    engine, seed, tolerance, cell_std, circular, executor
        As for `GaussianProcess.evaluate`.
    covariates : {name: array}, or a list of the names of y's coordinates; optional
        Regressors in the mean. A DataArray is broadcast by the names of its dimensions, and others by position.
        Text, a pandas Categorical, or a DataArray with ``flag_values`` holds categories, each with its own effect.
    transform : "auto", "log", "sqrt", (lower, upper), "angle" or "none"; optional
        Model the data on a scale that keeps it within bounds, of which one may be None. ``"auto"`` picks one by the
        likelihood, and may pick none. Predictions are in the data's units; the hyperparameters are on that scale.
        ``"angle"`` is for directions, in degrees unless the units say radians. The default is ``"none"``; but
        ``"auto"`` if some cells are censored and no hyperparameter or mean is given in the data's units.
    noise_by : list of axis names, optional
        Learn a noise level along these axes. ``noise_std`` is then the root mean square of the noise.
    outliers : bool
        Whether to find spikes, and give them no weight. The posterior's ``outliers`` marks them.
    tiles : bool or int, optional
        Whether to train on a sample and predict tile by tile; or the most cells in a tile, its halo included.
        By default, for data with gaps that is too large for one solve.
    checkpoint : path, optional
        With tiles, a folder that keeps the trained model and each finished tile, so that the same call goes on
        where an earlier one was cut short.
    coordinates : list of names, optional
        The coordinates along an axis of points or runs that shape its kernel. By default a horizontal pair with any
        height and time; without such a pair, every numeric one.
    below, above
        Detection limits, as for `GaussianProcess.evaluate`.

    Returns
    -------
    Posterior
        Its ``gp`` holds the hyperparameters in the data's units, with the largest term first. Its ``report`` says what
        was compared and why training stopped.

    Raises
    ------
    FitInterrupted
        On Ctrl-C. It is a KeyboardInterrupt, whose ``posterior`` is the best model so far.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> truth = np.outer(np.sin(np.arange(20) / 3), np.cos(np.arange(30) / 5))
    >>> y = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    >>> posterior = ttgp.fit(y, terms=1, kernel="matern52")
    >>> round(posterior.gp.noise_std, 1), bool(np.std(posterior.predict().mean - truth) < 0.04)
    (0.1, True)
    """
    terms = None if terms is None else check_count(terms, "terms", 1)
    noise_std = None if noise_std is None else positive(noise_std, "noise_std")
    constraints = Constraints.parse(fixed, bounds, priors)
    wishes = Wishes.parse(transform, noise_by, outliers)
    data = check_data(
        y,
        axes,
        cell_std,
        circular,
        covariates,
        whole=wishes.first,
        coordinates=coordinates,
        kernel=kernel,
        below=below,
        above=above,
    )
    # Censored values lie in a tail, whose shape depends on the transform, so one is chosen.
    if data.limits is not None and transform is None and not names_numbers(kernel, noise_std, mean, constraints):
        wishes = Wishes.parse("auto", noise_by, outliers)
    problem = Problem(data.as_angles() if wishes.angle else data, engine, seed, tolerance, executor)
    run = Run(problem, optimizer, max_evaluations, progress, max_seconds)
    blank = GaussianProcess(Separable([Constant()]), 1.0, mean)
    with watched(run):
        steps = AutomaticFit(run, blank, constraints, wishes, terms, kernel, noise_std)
        trained = train(run, *steps.given_start()) if isinstance(kernel, Kernel) else steps.search_and_train()
        return Posterior(*steps.conclude(*trained))


def names_numbers(kernel: Any, noise_std: float | None, mean: float | str, constraints: Constraints) -> bool:
    """Tell whether the user gave a hyperparameter or a mean, whose units a transform would change."""
    return isinstance(kernel, Kernel) or bool(noise_std) or not isinstance(mean, str) or any(vars(constraints).values())
