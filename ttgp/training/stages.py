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
from ttgp.training.optimise.constraints import Constraints
from ttgp.training.optimise.curvature import Point
from ttgp.training.optimise.descent import Descent
from ttgp.training.optimise.trust_region import Settings, Stop
from ttgp.training.report import FitReport
from ttgp.training.run import Run
from ttgp.training.scales import measure, spectrum_if_large, with_spectrum
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.starts import apart, within_reach
from ttgp.training.search.subgrid import subgrid
from ttgp.whitening.base import Whitener
from ttgp.whitening.bases.whitener import BasisWhitener
from ttgp.whitening.choice import choose_whitener
from ttgp.whitening.neighbours.whitener import NeighbourWhitener, screening_loss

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


def is_for_bases(problem: Problem, gp: Process) -> bool:
    """Say whether data with gaps or uneven noise is too large for dense algebra, and best whitened by bases."""
    if problem.data.count <= thresholds.DENSE_SEARCH_CELLS:
        return False
    return isinstance(
        choose_whitener(problem.observations(gp), problem.covariance(gp, gradient=False))[0], BasisWhitener
    )


def screens(problem: Problem, gp: Process) -> bool:
    """Say whether a cell's neighbours tell nearly all that the other cells can."""
    covariance = problem.covariance(gp, gradient=False)
    return screening_loss(covariance, problem.observations(gp)) <= thresholds.SCREENING_LOSS


def _whitening(problem: Problem, gp: Process) -> tuple[Whitener | None, float]:
    """Return the whitener and the work of an evaluation, for irregular data; else nothing."""
    if not _is_irregular(problem, gp) or problem.engine_for(gp).name != "kronecker":
        return None, 0.0
    return choose_whitener(problem.observations(gp), problem.covariance(gp, gradient=False))


def _is_literal(problem: Problem, gp: Process) -> bool:
    """Say whether the engine follows a published method, which descends on one estimate from the very start."""
    return problem.engine_for(gp).minimises_its_estimate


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
    outcome = multistart.best([gp, *parted, *shortened], max(len(parted), 1) + len(shortened) if is_sampled else 1)
    multistart.hold(outcome)
    return objective.resolvable(outcome.gp) if is_sampled else outcome.gp


def train(run: Run, objective: Objective, gp: Process, fallback: Process | None = None) -> Trained:
    """Train on all the data. Steps on the exact likelihood end no worse than ``fallback``."""
    problem, tolerance = objective.problem, objective.problem.tolerance or default_tolerance(objective.count)
    run.space = objective.space(fallback or gp)
    if time.time() >= run.deadline or not run.space.names:
        stop = Stop.DEADLINE if run.space.names else Stop.FIXED
        gp = run.space.process(run.space.position(gp))
    # Along a long axis, each derivative's product takes longer to set up than the count of operations shows.
    elif (whitening := _whitening(problem, gp))[1] <= thresholds.EXACT_FLOPS and not (
        problem.has_long_axis and isinstance(whitening[0], NeighbourWhitener)
    ):
        gp, stop = _on_likelihood(run, objective, gp, fallback, tolerance)
    elif isinstance(whitening[0], BasisWhitener):
        part = problem if whitening[1] <= thresholds.COMPLETION_FLOPS else subgrid(problem)
        gp, stop = _on_completed_fields(run, part, gp, tolerance)
    else:
        gp, stop = _on_regressions(run, objective, gp, tolerance)
    if stop is Stop.FAILING and gp.noise_std < thresholds.NOISE_FREE * objective.scales.spread:
        stop = Stop.ROUNDING
    return gp, stop


def _descent(run: Run, problem: Problem, stage: str, scale: float = 1.0) -> Descent:
    """Return a descent that reports to the run, with its values scaled to stand for those of the observed cells."""
    assert run.space is not None
    spent = run.evaluations

    def observe(held: Process, nll: float) -> None:
        run.evaluations = spent + descent.evaluations
        run.record(stage, held, scale * nll)

    descent = Descent(problem, run.space, observe)
    return descent


def _settings(run: Run, gain: float, evaluations: int) -> Settings:
    return Settings(run.curvature, gain, evaluations, deadline=run.deadline)


def _on_likelihood(run: Run, objective: Objective, gp: Process, fallback: Process | None, tolerance: float) -> Trained:
    """Descend on the engine's cheapest objective, and then on the likelihood with a few probes."""
    problem = objective.problem
    descent = Descent(problem, objective.space(fallback or gp))

    def observe(stage: str, held: Process, nll: float) -> None:
        run.evaluations, run.space = descent.evaluations, descent.space
        run.record(stage, held, nll)

    # With gaps the cheapest objective is no cheaper, and a search has already come as close.
    if run.budget > 3 and not (_is_irregular(problem, gp) and run.search_evaluations) and not _is_literal(problem, gp):
        descent.observe = partial(observe, "screen")
        gp = _screened(run, objective, descent, gp, tolerance)
    descent.observe = partial(observe, "train")
    start = _better_start(descent, gp, fallback if run.budget - descent.evaluations > 1 else None)
    gain = _gain_left(objective.count, start, tolerance)
    outcome = descent.run(start, "train", _settings(run, gain, run.budget - descent.evaluations + 1))
    descent.release()
    return outcome.gp, outcome.stop


def _on_regressions(run: Run, objective: Objective, gp: Process, tolerance: float) -> Trained:
    """Descend on a large sample of the cells' regressions."""
    sample = objective.on_regressions(gp, thresholds.FINAL_CELLS)
    descent = _descent(run, sample.problem, "screen", objective.count / sample.count)
    outcome = descent.run(descent.begin(gp, "screen"), "screen", _settings(run, tolerance, run.budget))
    descent.release()
    return outcome.gp, outcome.stop


def _on_completed_fields(run: Run, part: Problem, gp: Process, tolerance: float) -> Trained:
    """Descend on completed fields, each drawn under the process that the last one gave."""
    count, imputer = part.data.count, Imputer(part, gp)
    share, enough = count / math.prod(part.data.shape), thresholds.NEAR_OPTIMUM * count
    for _ in range(thresholds.IMPUTATIONS):
        gp, complete = _with_enough_noise(run, gp, imputer.completed)
        descent = _descent(run, complete, "screen", run.problem.data.count / complete.data.count)
        start = descent.begin(gp, "screen")
        outcome = descent.run(
            start, "screen", _settings(run, max(tolerance, enough / 10), run.budget - run.evaluations)
        )
        descent.release()
        gp = outcome.gp
        if not outcome.stop.converged or run.evaluations >= run.budget:
            return gp, Stop.BUDGET if outcome.stop.converged else outcome.stop
        # The drawn cells agree with the start, and hold the descent back by their share of the way.
        if (1 - share) ** 2 * (start.value - outcome.value) < enough:
            return descent.beyond(start, outcome, min(1 / share - 1, 1.0)), Stop.SETTLED
    return gp, Stop.UNSETTLED


def _gain_left(count: int, start: Point, tolerance: float) -> float:
    """Return the nats that the last stage may leave: next to none where evaluations are exact and quick."""
    if start.is_exact:
        return float(np.clip(1e-6 * (count / 200) ** 4, 1e-6, 5e-3))
    # What an error in the gradient costs is of second order.
    return min(max(start.stderr**2, tolerance / 100), tolerance / 5)


def _screened(run: Run, objective: Objective, descent: Descent, gp: Process, tolerance: float) -> Process:
    """Descend on the engine's cheapest objective, which on a complete grid is an upper bound."""
    for _ in range(thresholds.RELAXATIONS):
        settings = _settings(run, tolerance, (run.budget - descent.evaluations) * 2 // 3)
        gp = descent.run(descent.begin(gp, "screen"), "screen", settings).gp
        if (relaxed := _relaxed(objective, descent, gp)) is None or run.budget - descent.evaluations < 6:
            break
        objective = relaxed
        descent.space = objective.space(gp)
    return gp


def _relaxed(objective: Objective, descent: Descent, gp: Process) -> Objective | None:
    """Lower the limits that keep smooth data compressible, on the axes where a term that matters has met them."""
    limits, terms = objective.scales.shortest, gp.kernel.terms
    sides = descent.space.at_bounds(gp)
    pressed = {
        p.axis
        for p in objective.problem.bind(gp).parameters
        if p.kind == "length" and sides.get(p.name) == "lower" and terms[p.term or 0].amplitude > gp.noise_std / 10
    }
    lowered = tuple(limit / thresholds.RELAXATION if d in pressed else limit for d, limit in enumerate(limits))
    return None if lowered == limits else replace(objective, scales=replace(objective.scales, shortest=lowered))


def _better_start(descent: Descent, gp: Process, fallback: Process | None) -> Point:
    """Evaluate where the cheap steps ended. They follow another objective, so may have left a good start."""
    if fallback is None or fallback == gp:
        return descent.begin(gp, "train")
    try:
        other = descent.evaluate(descent.space.position(fallback), "train")
    except ConvergenceError:
        return descent.begin(gp, "train")
    return min(descent.begin(gp, "train"), other, key=lambda point: point.value)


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
    notice = (
        solution.barrier_notice if isinstance(solution, Limited) else ""
    )  # an engine may know that its own limit stopped training
    return source, run.report(gp, notice or stop.value, converged=stop.converged and not notice)
