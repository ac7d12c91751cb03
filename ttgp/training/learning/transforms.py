"""The choice among transforms g, by a Vecchia likelihood of the data under a pilot model for each.

A cell's loss is −log N(g(y); m, s²) − log g′(y), where m and s are the mean and the standard deviation of its
prediction from its Vecchia neighbours. The second term is the Jacobian, as in Snelson, Rasmussen and Ghahramani (2004),
"Warped Gaussian processes". A value on a bound counts by the probability of lying beyond it, since a density there
could be made arbitrarily large. A censored value counts by the probability of lying within its limits.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from ttgp.engines.iterative.vecchia_likelihood import VecchiaLikelihood
from ttgp.inference.problem import Problem
from ttgp.model.data import Data
from ttgp.model.measurement.censored import hidden_values, with_cavities
from ttgp.model.measurement.transform import Transform, plausible
from ttgp.model.process import Process, output_scale
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.judge import best_at_filling, is_worth_judging

Pilot = Callable[[Problem, Process | None], Process]
"""A function that roughly fits a small model to a problem, starting from an earlier model if there is one."""


def candidates_for(data: Data, wanted: list[Transform] | None) -> list[list[Transform]]:
    """Return each variable's transforms to compare: those that are wanted, or any plausible if that list is empty."""
    if wanted is None or wanted == [Transform()]:
        return []
    observed = data.observed()
    if wanted or (limits := data.limits) is None:
        return [wanted or plausible(values) for values in observed]
    return [plausible(values, limits.upper[limits.cells % len(observed) == j]) for j, values in enumerate(observed)]


def likeliest(
    problem: Problem, candidates: Sequence[Sequence[Transform]], pilot: Pilot, deadline: float
) -> tuple[list[Transform], Process]:
    """Return each variable's transform, and the pilot model under the first variable's.

    One that clearly fills copies of the gaps better, in the data's units, wins over the likeliest.
    """
    models: list[tuple[Problem, Process]] = []
    for k in range(max(map(len, candidates))):
        data = with_cavities(problem.data.transformed([each[min(k, len(each) - 1)] for each in candidates]))
        trial = problem.with_data(data)
        models.append((trial, pilot(trial, models[-1][1] if models else None)))

    # The same cells and neighbours serve every model.
    first, gp = models[0]
    covariance = first.covariance(gp, gradient=False)
    sample = VecchiaLikelihood.draw(first.observations(gp), covariance, thresholds.TRANSFORM_CELLS)
    losses = np.array([_losses(problem.data, *model, sample) for model in models])
    margin = thresholds.CHANCE + thresholds.TRANSFORM_GAIN * sample.count / len(candidates)
    chosen = []
    for each, own in zip(candidates, losses.T, strict=True):
        own[len(each) - 1] -= margin  # The last one bends the data least.
        chosen.append(int(np.argmin(own[: len(each)])))
    if len(candidates) == 1 and problem.data.limits is None and is_worth_judging(problem) and time.time() < deadline:
        chosen = [best_at_filling(models, chosen[0])]
    return [each[k] for each, k in zip(candidates, chosen, strict=True)], models[chosen[0]][1]


def _losses(raw: Data, problem: Problem, gp: Process, sample: VecchiaLikelihood) -> HostArray:
    """Return each variable's sum of the losses of a sample of its cells."""
    data, observations, count = problem.data, problem.observations(gp), len(raw.form.variable_attrs) or 1
    cells, z, s = sample.prepare(observations, problem.seed).residuals(problem.covariance(gp, gradient=False))
    outputs, units = cells % count, output_scale(gp.output_scales, cells)
    y, s = observations.at(raw.values, cells), s * units
    losses = z**2 / 2 + np.log(math.sqrt(math.tau) * s)
    if data.transforms:
        lower, upper = np.array([each.bounds for each in data.transforms])[outputs].T
        losses -= np.log(data.each_output(Transform.slope, y, outputs=outputs))
        losses = np.where(y == lower, -log_ndtr(z), np.where(y == upper, -log_ndtr(-z), losses))
    if data.limits is not None:
        is_censored = np.isin(cells, data.limits.cells)
        m = observations.at(data.values, cells) - z * s
        # The further noise of a pseudo-observation is no part of the hidden value.
        s = np.sqrt(np.maximum(s**2 - observations.at(data.cell_variance, cells), (gp.noise_std * units) ** 2))
        own = hidden_values(data)[np.searchsorted(data.limits.cells, cells[is_censored])]
        losses[is_censored] = -replace(own, mean=m[is_censored], std=s[is_censored]).log_mass
    return np.bincount(outputs, losses, count).astype(np.float64)
