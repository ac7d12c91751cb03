"""Training one model: cheap steps on a bound, a sample or a completed field, then steps on the likelihood itself."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ttgp.engines.base import Effort, Limited
from ttgp.engines.compressed.engine import refuse_rough_kernels
from ttgp.errors import ConvergenceError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.kernels import Learned, SquaredExponential
from ttgp.model.observations import default_tolerance
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.imputation import Imputer
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Constraints, Space
from ttgp.training.optimise.curvature import Point
from ttgp.training.optimise.descent import Trail, descend
from ttgp.training.optimise.trust_region import Settings, Stop
from ttgp.training.report import FitReport
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import apart, within_reach
from ttgp.training.search.subgrid import subgrid
from ttgp.whitening.choice import choose_whitener

Value = TypeVar("Value")
Fitted = tuple[Conditioned, FitReport]
Trained = tuple[Process, Stop]


def starting_point(run: Run, gp: Process, constraints: Constraints) -> tuple[Objective, Process, Process]:
    """Return what `train` needs to train a given process: its objective, a better start, and the process itself."""
    problem = run.problem
    constraints.check(gp)
    kernel = problem.bind(gp)
    problem.engine_for(gp)  # a wrong engine is refused before any work
    refuse_rough_kernels(problem.covariance(gp, gradient=False), problem.observations(gp))
    sample = subgrid(problem)
    members = [member.kernel for term in kernel.members for member in term]
    is_smooth = not kernel.has_maps and all(isinstance(member, SquaredExponential) for member in members)
    scales = with_spectrum(measure(problem, sample, gp), spectrum_if_large(problem) if is_smooth else None)
    objective = Objective(problem, constraints, scales, problem.data.count)
    gp = objective.space(gp).gp
    leave_time_to_solve(run, gp)
    searches = run.budget >= thresholds.LEAST_FOR_A_SEARCH and not _is_literal(problem, gp)
    return objective, _head_start(run, objective, sample, gp) if searches else gp, gp


def leave_time_to_solve(run: Run, gp: Process) -> None:
    """Take the last solve's likely time off a fit's deadline."""
    if run.deadline < math.inf:
        run.set_aside(_whitening(run.problem, gp)[1] / thresholds.FLOPS_PER_SECOND)


def _whitening(problem: Problem, gp: Process) -> tuple[bool, float]:
    """Return whether irregular data is whitened by neighbours, and the work of an evaluation; other data takes none."""
    if not _is_irregular(problem, gp) or not problem.engine_for(gp).traits.whitens:
        return False, 0.0
    whitener, flops = choose_whitener(problem.observations(gp), problem.covariance(gp, gradient=False))
    return whitener.is_local, flops


def _is_literal(problem: Problem, gp: Process) -> bool:
    """Say whether the engine follows a published method, which descends on one estimate from the very start."""
    return problem.engine_for(gp).traits.minimises_its_estimate


def _is_irregular(problem: Problem, gp: Process) -> bool:
    return not problem.data.is_regular or problem.has_long_axis or problem.bind(gp).has_maps


def _head_start(run: Run, objective: Objective, sample: Problem, gp: Process) -> Process:
    """Return where the steps on all the data start: terms parted, and the long way done on a sample if it is dear."""
    problem, shortened, parted = objective.problem, within_reach(gp, objective), apart(gp, objective)
    # Another engine that the user chose does all the work, and compressed data is as cheap as its sample.
    is_sampled = problem.engine in ("auto", "kronecker") and not any(objective.scales.shortest)
    is_irregular = is_sampled and _is_irregular(problem, gp)
    if not parted and not shortened and not (is_irregular and objective.space(gp).names):
        return gp
    quick = objective.on_regressions(gp, thresholds.SEARCH_CELLS) if is_irregular else objective.on(sample)
    multistart = MultiStart(quick if is_sampled else objective, run)
    finalists = max(len(parted), 1) + len(shortened) if is_sampled else 1
    outcome = multistart.descend([gp, *parted, *shortened], finalists=finalists)[0]
    multistart.hold(outcome)
    return objective.resolvable(outcome.gp) if is_sampled else outcome.gp


def train(run: Run, objective: Objective, gp: Process, fallback: Process | None = None) -> Trained:
    """Train on all the data. Steps on the exact likelihood end no worse than ``fallback``."""
    problem, tolerance = objective.problem, objective.problem.tolerance or default_tolerance(objective.count)
    space = run.space = objective.space(fallback or gp)
    if time.time() >= run.deadline or not space.names:
        return space.process(space.position(gp)), Stop.DEADLINE if space.names else Stop.FIXED
    run.evaluations, (is_local, flops) = 0, _whitening(problem, gp)
    # Along a long axis, each derivative's product takes longer to set up than the count of operations shows.
    if flops <= thresholds.EXACT_FLOPS and not (problem.has_long_axis and is_local):
        gp, stop = _on_likelihood(run, objective, gp, fallback, tolerance)
    elif is_local:
        sample = objective.on_regressions(gp, thresholds.FINAL_CELLS)
        trail = Trail(space, sample.problem.solver(gp), _reporter(run, "screen", objective.count / sample.count))
        outcome = descend(sample, _settings(run, tolerance), gp, trail)
        gp, stop = outcome.gp, outcome.stop
    else:
        part = problem if flops <= thresholds.COMPLETION_FLOPS else subgrid(problem)
        gp, stop = _on_completed_fields(run, replace(objective, problem=part), gp, tolerance)
    is_noise_free = gp.noise_std < thresholds.NOISE_FREE * objective.scales.spread
    return gp, Stop.ROUNDING if stop is Stop.FAILING and is_noise_free else stop


def _reporter(run: Run, stage: str, scale: float = 1.0) -> Callable[[Process, float, int], None]:
    """Return what tells the run of the next descent, whose values are scaled to stand for the observed cells'."""
    spent = run.evaluations

    def observe(held: Process, nll: float, evaluations: int) -> None:
        run.evaluations = spent + evaluations
        run.record(stage, held, scale * nll)

    return observe


def _settings(run: Run, gain: float | Callable[[Point], float], share: float = 1.0) -> Settings:
    """Return the settings for a descent that may spend a share of the evaluations that are left."""
    return Settings(run.curvature, gain, int(share * (run.budget - run.evaluations)), deadline=run.deadline)


def _on_likelihood(run: Run, objective: Objective, gp: Process, fallback: Process | None, tolerance: float) -> Trained:
    """Descend on the engine's cheapest objective, which on a complete grid is a bound; then on the likelihood."""
    problem = objective.problem
    trail = Trail(objective.space(fallback or gp), problem.solver(gp))
    # With gaps the cheapest objective is no cheaper, and a search has already come as close.
    is_near = _is_irregular(problem, gp) and run.search_evaluations
    for _ in range(thresholds.RELAXATIONS if run.budget > 3 and not is_near and not _is_literal(problem, gp) else 0):
        trail.observe = _reporter(run, "screen")
        gp = descend(objective, _settings(run, tolerance, 2 / 3), gp, trail).gp
        if (relaxed := _relaxed(objective, trail.space, gp)) is None or run.budget - run.evaluations < 6:
            break
        objective = relaxed
        trail.space = run.space = objective.space(gp)
    # Those steps follow another objective, so may have left a good start.
    trail.observe, fallback = _reporter(run, "train"), fallback if run.budget - run.evaluations > 1 else None
    settings = _settings(run, partial(_gain_left, objective.count, tolerance))
    outcome = descend(objective, settings, gp, trail, "train", fallback)
    return outcome.gp, outcome.stop


def _on_completed_fields(run: Run, objective: Objective, gp: Process, tolerance: float) -> Trained:
    """Descend on completed fields, each drawn under the process that the last one gave."""
    part, space = objective.problem, run.space
    assert space is not None
    count, imputer = part.data.count, Imputer(part, gp)
    share, enough = count / math.prod(part.data.shape), thresholds.NEAR_OPTIMUM * count
    for _ in range(thresholds.IMPUTATIONS):
        gp, complete = _with_enough_noise(run, gp, imputer.completed)
        report, settings = (
            _reporter(run, "screen", objective.count / complete.data.count),
            _settings(run, max(tolerance, enough / 10)),
        )
        outcome = descend(replace(objective, problem=complete), settings, gp, Trail(space, complete.solver(gp), report))
        gp = outcome.gp
        if not outcome.stop.converged or run.evaluations >= run.budget:
            return gp, Stop.BUDGET if outcome.stop.converged else outcome.stop
        # The drawn cells agree with the start, and hold the descent back by their share of the way.
        if (1 - share) ** 2 * outcome.gained < enough:
            step = min(1 / share - 1, 1.0) * ((end := space.position(gp)) - space.position(outcome.start))
            return space.process(end + step / max(1.0, np.abs(step).max() / thresholds.FURTHEST_LEAP)), Stop.SETTLED
    return gp, Stop.UNSETTLED


def _gain_left(count: int, tolerance: float, start: Point) -> float:
    """Return the nats that the last stage may leave: next to none where evaluations are exact and quick."""
    if start.is_exact:
        return float(np.clip(1e-6 * (count / 200) ** 4, 1e-6, 5e-3))
    # What an error in the gradient costs is of second order.
    return min(max(start.stderr**2, tolerance / 100), tolerance / 5)


def _relaxed(objective: Objective, space: Space, gp: Process) -> Objective | None:
    """Lower the limits that keep smooth data compressible, on the axes where a term that matters has met them."""
    limits, terms = objective.scales.shortest, gp.kernel.terms
    sides = space.at_bounds(gp)
    pressed = {
        p.axis
        for p in objective.problem.bind(gp).parameters
        if p.kind == "length" and sides.get(p.name) == "lower" and terms[p.term or 0].amplitude > gp.noise_std / 10
    }
    lowered = tuple(limit / thresholds.RELAXATION if d in pressed else limit for d, limit in enumerate(limits))
    return None if lowered == limits else replace(objective, scales=replace(objective.scales, shortest=lowered))


def _with_enough_noise(run: Run, gp: Process, solve: Callable[[Process], Value]) -> tuple[Process, Value]:
    """Solve accurately. Training solves loosely or not at all, so with noise-free data it can end where that fails."""
    assert run.space is not None
    for _ in range(thresholds.NOISIER_TRIES - 1):
        try:
            return gp, solve(gp)
        except ConvergenceError:
            noisier = run.space.process(run.space.position(gp.with_parameters({"noise_std": 4 * gp.noise_std})))
            if noisier.noise_std < 1.01 * gp.noise_std:
                raise
            gp = noisier
    return gp, solve(gp)


def conditioned(run: Run, trained: Process, stop: Stop) -> Fitted:
    """Solve for the posterior, and evaluate the likelihood as far as is quick, or as the user has asked."""
    problem = run.final
    effort: Effort | None = "full" if problem.tolerance or not _is_irregular(problem, trained) else "report"
    is_learned = any(isinstance(member, Learned) for term in trained.kernel.terms for member in term.kernels)
    is_dear = (problem.has_long_axis or is_learned) and problem.data.count > thresholds.REPORTED_CELLS
    if (is_dear or time.time() >= run.deadline) and not problem.tolerance:
        effort = None
    gp, (solution, likelihood) = _with_enough_noise(run, trained, partial(problem.solved, effort=effort))
    stop = Stop.RAISED_NOISE if gp is not trained else Stop.DEADLINE if run.was_hurried else stop
    source = Conditioned(gp, problem, likelihood=likelihood, solution=solution)
    # An engine may know that its own limit stopped training.
    notice = solution.barrier_notice if isinstance(solution, Limited) else ""
    return source, run.report(gp, notice or stop.value, converged=stop.converged and not notice)
