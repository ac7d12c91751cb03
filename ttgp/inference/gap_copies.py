"""Observed cells that lie under shifted copies of the data's own gaps, and how well local kriging predicts them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ttgp.engines.iterative.local_kriging import Kriging, LocalKriging
from ttgp.engines.iterative.neighbourhoods import Neighbourhoods
from ttgp.engines.iterative.residuals import less_trend
from ttgp.errors import ConvergenceError
from ttgp.inference.problem import Problem
from ttgp.kernels.matrices import own_targets
from ttgp.model.measurement.transform import Transform
from ttgp.model.process import Process, output_scale
from ttgp.parallel import map_tasks
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.ordering import ABSENT
from ttgp.protocols import HostArray

Mask = NDArray[np.bool_]

# These are the least and the greatest share of the observed cells to hide, in a validation and in a `Trial`. They are
# enough to score, yet leave gaps much like the data's own.
_SCORED_SHARES, _TRIED_SHARES = (0.1, 0.3), (0.06, 0.12)
_COPIES = 12  # At most this many copies are laid over each other, where one hides too few cells.
_STREAM = 11  # This random stream keeps the shifts independent of the Hutchinson probes and the posterior draws.
# A `Trial` scores groups of this many hidden cells, and this many groups, which tell two models' errors apart to about
# a percent.
_GROUP, _GROUPS = 16, 400


def hidden_cells(
    problem: Problem, output_axis: int | None, seed: int, shares: tuple[float, float] = _SCORED_SHARES
) -> Mask:
    """Return the cells to hide, on the problem's sorted grid."""
    data = problem.data
    missing = np.zeros(data.shape, dtype=bool) if data.missing is None else data.backend.to_numpy(data.missing)
    # Wholly missing slices are gaps too, though the problem has dropped them.
    occupied = [np.isin(replace(axis, occupied=None).order, axis.order) for axis in problem.axes]
    whole = np.ones([len(each) for each in occupied], dtype=bool)
    whole[np.ix_(*occupied)] = missing
    return _under_copies(whole, output_axis, shares, np.random.default_rng([seed, _STREAM]))[np.ix_(*occupied)]


def _under_copies(
    missing: Mask, output_axis: int | None, shares: tuple[float, float], rng: np.random.Generator
) -> Mask:
    """Return observed cells that lie under shifted copies of the gaps; or scattered ones, where those hide none."""
    observed, (least, most) = ~missing, shares
    moving = [d for d in range(missing.ndim) if d != output_axis]
    # What is missing all along an axis, as land is in time, is no gap that anyone wants filled.
    lasting = [missing.all(axis=d, keepdims=True) for d in moving if len(moving) > 2 and missing.shape[d] > 1]
    land = max(lasting, key=np.mean, default=np.zeros((), dtype=bool))
    gaps, hidden = missing & ~land if (missing & ~land).any() else missing, np.zeros_like(missing)
    for _ in range(_COPIES if gaps.any() else 0):
        copy = np.roll(gaps, [int(rng.integers(missing.shape[d])) for d in moving], moving) & observed & ~hidden
        # Whole pieces are taken while there is room, so that the shapes stay the data's own.
        labels = scipy.ndimage.label(copy)[0]
        sizes, room = np.bincount(labels.ravel()), most * observed.sum() - hidden.sum()
        if sizes[1:][sizes[1:] > room].sum() > copy.sum() / 2:
            # The clouds of a stack may join into one piece that is too large, so it is cut into slabs.
            longest = max(moving, key=missing.shape.__getitem__)
            count = min(length := missing.shape[longest], math.ceil(4 * copy.sum() / room))
            slabs = np.arange(length) * count // length
            labels = labels * count + slabs.reshape(-1, *[1] * (missing.ndim - 1 - longest)) * copy
            sizes = np.bincount(labels.ravel())
        order = rng.permutation(np.flatnonzero((sizes[1:] > 0) & (sizes[1:] <= room)) + 1)
        hidden |= np.isin(labels, order[np.cumsum(sizes[order]) <= room])
        if hidden.sum() >= least * observed.sum():
            break
    if not hidden.any():
        cells = np.flatnonzero(observed)
        hidden.flat[rng.choice(cells, max(1, round(least * len(cells))), replace=False)] = True
    if output_axis is not None:  # Each variable keeps some data, for its mean.
        hidden &= (observed & ~hidden).any(axis=tuple(moving), keepdims=True)
    return hidden


class Trial:
    """A hold-out comparison of models, by local kriging of a sample of hidden cells from the observations near them.

    Every model is scored on the same cells and neighbours. The kernel of ``gp`` decides which observations are near.
    """

    def __init__(self, problem: Problem, gp: Process) -> None:
        self._hidden = hidden_cells(problem, problem.trend(gp).output_axis, problem.seed, _TRIED_SHARES)
        cells = np.flatnonzero(self._hidden)
        shown = np.setdiff1d(problem.observations().cells, cells, assume_unique=True)
        covariance = problem.covariance(gp, gradient=False)
        near = Neighbourhoods(find_metric(covariance, shown), covariance.grid, shown)
        grouped, self._sets = near.sampled(covariance.grid, cells, _GROUP, _GROUPS)
        is_present = grouped != ABSENT
        self._cells, self._groups = cells[grouped[is_present]], np.nonzero(is_present)[0]
        self._grouped = np.where(is_present, np.cumsum(is_present).reshape(grouped.shape) - 1, ABSENT)

    def squared_errors(self, models: Sequence[tuple[Problem, Process]]) -> list[HostArray]:
        """Return each model's sum of squared errors by group, in the data's units; infinity if it cannot be solved.

        The problems may have any transforms of the same data.
        """

        def attempt(model: tuple[Problem, Process]) -> HostArray:
            try:
                return self._squared_errors(*model)
            except ConvergenceError:
                return np.full(len(self._grouped), np.inf)

        return map_tasks(attempt, models, threads=models[0][0].backend.name == "numpy")

    def _squared_errors(self, problem: Problem, gp: Process) -> HostArray:
        data, whole, backend = problem.data, problem.observations(gp), problem.backend
        hidden = backend.asarray(self._hidden, "bool")
        shown = replace(whole, missing=hidden if whole.missing is None else whole.missing | hidden)
        covariance, anomalies = problem.covariance(gp, gradient=False), np.zeros(math.prod(data.shape))
        anomalies[whole.cells] = less_trend(whole)
        kriging, targets = Kriging(shown, covariance), replace(own_targets(covariance), wanted=self._cells)
        local = LocalKriging(kriging, targets, around=(self._grouped, self._sets))
        predicted = backend.to_numpy(local.apply(kriging.precise.asarray(anomalies[None, shown.cells])))[0]
        errors = predicted - anomalies[self._cells]
        if data.transforms:
            units, outputs = output_scale(gp.output_scales, self._cells), self._cells % len(data.transforms)
            centres = whole.at(data.values, self._cells) + units * errors
            variances = backend.to_numpy(local.variance) + whole.noise_at(self._cells).variance(gp.noise_std**2)

            def expectation(transform: Transform, mean: HostArray, std: HostArray) -> HostArray:
                return np.asarray(transform.moments(mean, std)[0])

            expected = data.each_output(expectation, centres, units * np.sqrt(variances), outputs=outputs)
            errors = expected - whole.at(data.measured, self._cells)
        return np.bincount(self._groups, errors**2).astype(np.float64)
