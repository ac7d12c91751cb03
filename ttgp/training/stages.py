"""Training the hyperparameters θ of one model, by minimising the negative log marginal likelihood

    L(θ) = ½ yᵀ C⁻¹ y + ½ log det C + (n/2) log 2π.

Here y holds the n observed values less their mean, and C is their covariance under θ, noise included (Rasmussen and
Williams 2006, "Gaussian Processes for Machine Learning", chapter 5). The plan says what is minimised: L itself, a
cheaper upper bound on it, the bound and then L, or the exact or Vecchia likelihood of a sample.
"""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ttgp.inference.plan import Plan, Training
from ttgp.model.observations import default_tolerance
from ttgp.model.process import Process
from ttgp.preconditioning.vecchia.preconditioner import SECONDS_PER_CELL
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import Point
from ttgp.training.optimise.descent import Trail, descend
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.run import Run

Trained = tuple[Process, Stop]


def leave_time_to_solve(run: Run, gp: Process) -> None:
    """Share out the time before a deadline. Only on irregular data does the final solve take long enough to count."""
    if run.deadline < math.inf:
        run.set_aside(SECONDS_PER_CELL * run.problem.data.count * run.problem.is_irregular(gp))


def train(run: Run, objective: Objective, gp: Process, fallback: Process | None = None) -> Trained:
    """Train a process as the plan says. A descent on the likelihood itself ends no worse than ``fallback``."""
    problem, tolerance = objective.problem, objective.problem.tolerance or default_tolerance(objective.count)
    space = run.space = objective.space(fallback or gp)
    if time.time() >= run.deadline or not space.names:
        return space.process(space.position(gp)), Stop.DEADLINE if space.names else Stop.FIXED
    run.evaluations = 0  # Any earlier training served only to find noise levels and outliers.
    if (plan := run.plan(gp)).training not in (Training.VECCHIA, Training.RUNS):
        gp, stop = _on_likelihood(run, plan, objective, gp, fallback, tolerance)
    else:
        if plan.training is Training.RUNS:
            sample, gain = objective.on_runs(thresholds.FINAL_CELLS), thresholds.RUN_GAIN
        else:
            sample, gain = objective.on_vecchia_sample(gp, thresholds.FINAL_CELLS), thresholds.SAMPLED_GAIN
        trail = Trail(space, sample.problem.solver(gp), run.reporter("screen", objective.count / sample.count))
        outcome = descend(sample, run.settings(problem.tolerance or max(tolerance, gain * sample.count)), gp, trail)
        gp, stop = sample.with_least_nugget(outcome.gp), outcome.stop
    is_noise_free = gp.noise_std < thresholds.NOISE_FREE * objective.scales.std
    return gp, Stop.ROUNDING if stop is Stop.FAILING and is_noise_free else stop


def _on_likelihood(
    run: Run, plan: Plan, objective: Objective, gp: Process, fallback: Process | None, tolerance: float
) -> Trained:
    """Descend on the upper bound, which needs no Hutchinson probes, and then on the likelihood.

    The plan may leave out either stage.
    """
    problem, is_last = objective.problem, plan.training is Training.BOUND
    on_bound = is_last or (plan.training is Training.BOUND_FIRST and run.budget >= thresholds.LEAST_FOR_SCREENING)
    engine = plan.bound_engine if on_bound else plan.engine
    trail = Trail(objective.space(fallback or gp), problem.solver(gp, engine))
    gain, share = (objective.least_gain, 1.0) if is_last else (tolerance, thresholds.SCREENING_SHARE)
    for _ in range(thresholds.RELAXATIONS if on_bound else 0):
        trail.observe = run.reporter("screen")
        outcome = descend(objective, run.settings(gain, share), gp, trail)
        gp, relaxed = outcome.gp, _relaxed(objective, trail.space, outcome.gp)
        if relaxed is None or run.budget - run.evaluations < thresholds.LEAST_FOR_RELAXING:
            break
        objective = relaxed
        trail.space = run.space = objective.space(gp)
    if is_last:
        return gp, outcome.stop
    if plan.engine.name != engine.name:
        trail.solver = problem.solver(gp, plan.engine)
    # The steps on the bound follow another objective, so they may have moved away from a good start.
    trail.observe, fallback = run.reporter("train"), fallback if run.budget - run.evaluations > 1 else None
    is_rough = objective.is_automatic and objective.count > thresholds.DENSE_SEARCH_CELLS and problem.is_design(gp)
    settings = run.settings(
        thresholds.RUN_GAIN * objective.count if is_rough else partial(_gain_left, objective.count, tolerance)
    )
    outcome = descend(objective, settings, gp, trail, "train", fallback)
    return outcome.gp, outcome.stop


def _gain_left(count: int, tolerance: float, start: Point) -> float:
    """Return the gain, in nats, below which the last stage stops. It is tiny where evaluations are exact and quick."""
    if start.is_exact:
        return float(
            np.clip(thresholds.EXACT_GAINS[0] * (count / thresholds.QUICK_CELLS) ** 4, *thresholds.EXACT_GAINS)
        )
    # An error in the gradient costs likelihood only in second order.
    least, most = (share * tolerance for share in thresholds.NOISY_GAINS)
    return min(max(start.stderr**2, least), most)


def _relaxed(objective: Objective, space: Space, gp: Process) -> Objective | None:
    """Return the objective with lower limits on the length scales that have met them, or None if none has.

    These limits keep large, smooth data compressible. Terms that are small beside the noise do not count.
    """
    limits, terms = objective.scales.shortest, gp.kernel.terms
    sides = space.at_bounds(gp)
    limited_axes = {
        p.axis
        for p in objective.problem.bind(gp).parameters
        if p.kind == "length"
        and sides.get(p.name) == "lower"
        and terms[p.term or 0].amplitude > thresholds.VISIBLE * gp.noise_std
    }
    lowered = tuple(limit / thresholds.RELAXATION if d in limited_axes else limit for d, limit in enumerate(limits))
    return None if lowered == limits else replace(objective, scales=replace(objective.scales, shortest=lowered))
