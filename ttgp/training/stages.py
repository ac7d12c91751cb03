"""Training one model: cheap steps on a bound and then on the likelihood itself, or steps on a Vecchia likelihood."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from ttgp.inference.problem import Problem
from ttgp.model.observations import default_tolerance
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import Point
from ttgp.training.optimise.descent import Trail, descend
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.run import Run
from ttgp.whitening.neighbours.whitener import SECONDS_PER_CELL

Trained = tuple[Process, Stop]


def leave_time_to_solve(run: Run, gp: Process) -> None:
    """Take the last solve's likely time off a fit's deadline."""
    if run.deadline < math.inf and run.problem.is_irregular(gp):
        run.set_aside(SECONDS_PER_CELL * run.problem.data.count)


def train(run: Run, objective: Objective, gp: Process, fallback: Process | None = None) -> Trained:
    """Train on all the data. Steps on the exact likelihood end no worse than ``fallback``."""
    problem, tolerance = objective.problem, objective.problem.tolerance or default_tolerance(objective.count)
    space = run.space = objective.space(fallback or gp)
    if time.time() >= run.deadline or not space.names:
        return space.process(space.position(gp)), Stop.DEADLINE if space.names else Stop.FIXED
    run.evaluations = 0  # those on an earlier measurement of the data were a pilot's
    if _is_quick(problem, gp):
        gp, stop = _on_likelihood(run, objective, gp, fallback, tolerance)
    else:
        sample = objective.on_regressions(gp, thresholds.FINAL_CELLS)
        trail = Trail(space, sample.problem.solver(gp), run.reporter("screen", objective.count / sample.count))
        outcome = descend(
            sample, run.settings(problem.tolerance or max(tolerance, thresholds.SAMPLED_GAIN * sample.count)), gp, trail
        )
        gp, stop = sample.with_least_nugget(outcome.gp), outcome.stop
    is_noise_free = gp.noise_std < thresholds.NOISE_FREE * objective.scales.spread
    return gp, Stop.ROUNDING if stop is Stop.FAILING and is_noise_free else stop


def _is_quick(problem: Problem, gp: Process) -> bool:
    """Say whether training can afford the likelihood itself, or the user has chosen an engine that has no other."""
    if not problem.is_irregular(gp) or problem.data.count <= thresholds.EXACT_CELLS:
        return True
    return problem.engine != "auto" and not problem.traits(gp).whitens


def _on_likelihood(run: Run, objective: Objective, gp: Process, fallback: Process | None, tolerance: float) -> Trained:
    """Descend on the engine's cheapest objective, which on a complete grid is a bound; then on the likelihood."""
    problem = objective.problem
    # With gaps the cheapest objective is no cheaper, and a search has already come as close.
    is_near = problem.is_irregular(gp) and run.search_evaluations
    screens = (
        run.budget >= thresholds.LEAST_FOR_SCREENING and not is_near and not problem.traits(gp).minimises_its_estimate
    )
    trail = Trail(objective.space(fallback or gp), solver := problem.solver(gp, "screen" if screens else "train"))
    for _ in range(thresholds.RELAXATIONS if screens else 0):
        trail.observe = run.reporter("screen")
        gp = descend(objective, run.settings(tolerance, thresholds.SCREENING_SHARE), gp, trail).gp
        if (
            relaxed := _relaxed(objective, trail.space, gp)
        ) is None or run.budget - run.evaluations < thresholds.LEAST_FOR_RELAXING:
            break
        objective = relaxed
        trail.space = run.space = objective.space(gp)
    if problem.engine_for(gp).name != solver.name:  # on a small grid, the exact likelihood is quicker than probes
        trail.solver = problem.solver(gp)
    # Those steps follow another objective, so may have left a good start.
    trail.observe, fallback = run.reporter("train"), fallback if run.budget - run.evaluations > 1 else None
    settings = run.settings(partial(_gain_left, objective.count, tolerance))
    outcome = descend(objective, settings, gp, trail, "train", fallback)
    return outcome.gp, outcome.stop


def _gain_left(count: int, tolerance: float, start: Point) -> float:
    """Return the nats that the last stage may leave: next to none where evaluations are exact and quick."""
    if start.is_exact:
        return float(
            np.clip(thresholds.EXACT_GAINS[0] * (count / thresholds.QUICK_CELLS) ** 4, *thresholds.EXACT_GAINS)
        )
    # What an error in the gradient costs is of second order.
    least, most = (share * tolerance for share in thresholds.NOISY_GAINS)
    return min(max(start.stderr**2, least), most)


def _relaxed(objective: Objective, space: Space, gp: Process) -> Objective | None:
    """Lower the limits that keep smooth data compressible, on the axes where a term that matters has met them."""
    limits, terms = objective.scales.shortest, gp.kernel.terms
    sides = space.at_bounds(gp)
    pressed = {
        p.axis
        for p in objective.problem.bind(gp).parameters
        if p.kind == "length"
        and sides.get(p.name) == "lower"
        and terms[p.term or 0].amplitude > thresholds.VISIBLE * gp.noise_std
    }
    lowered = tuple(limit / thresholds.RELAXATION if d in pressed else limit for d, limit in enumerate(limits))
    return None if lowered == limits else replace(objective, scales=replace(objective.scales, shortest=lowered))
