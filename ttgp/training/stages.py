"""Training one model: cheap steps on a bound or a stand-in first, then steps on the likelihood itself."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ttgp.engines.compressed.engine import refuse_rough_kernels
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.kernels import SquaredExponential
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.observations import default_tolerance
from ttgp.model.process import Process
from ttgp.training.imputation import is_irregular, stand_in
from ttgp.training.optimise.constraints import Constraints, Space
from ttgp.training.optimise.curvature import Point
from ttgp.training.optimise.descent import Descent, Outcome
from ttgp.training.optimise.trust_region import Settings, Stop
from ttgp.training.report import FitReport
from ttgp.training.run import Run
from ttgp.training.scales import measure, survey_if_large, surveyed
from ttgp.training.search.multistart import FINAL, Course, Races
from ttgp.training.search.selection import Selection
from ttgp.training.search.starts import apart, are_all_twins, with_terms, within_reach
from ttgp.training.search.subgrid import CELLS, subgrid

Fitted = tuple[Conditioned, FitReport]

_RELAXATIONS, _RELAXATION = 4, 1.5
_NOISIER_TRIES = 5
_LEAST_FOR_A_RACE = 20  # evaluations; with a smaller budget, the user wants a few steps from the very start
_STAND_INS = 3
_NOISE_FREE = 1e-3  # of the data's spread
_NEAR = 0.005  # nats a cell from the optimum, within which a few exact steps reach it


def train_from(run: Run, gp: Process, constraints: Constraints) -> Fitted:
    """Train a process from its present parameters, after moving apart terms that start alike."""
    problem = run.problem
    constraints.check(gp)
    kernels = problem.bind(gp).kernels
    problem.engine_for(gp)  # a wrong engine is refused before any work
    if is_chunked(problem.data.values):
        refuse_rough_kernels(problem.covariance(gp, gradient=False), problem.observations(gp))
    sample = subgrid(problem)
    is_smooth = all(isinstance(member, SquaredExponential) for term in kernels for member in term)
    scales = surveyed(measure(problem, sample, gp), survey_if_large(problem) if is_smooth else None)
    course = Course(problem, constraints, scales)
    gp = course.space(gp).gp
    start = _head_start(run, course, sample, gp) if run.budget >= _LEAST_FOR_A_RACE else gp
    return finish(run, course, start, fallback=gp)


def _head_start(run: Run, course: Course, sample: Problem, gp: Process) -> Process:
    """Return where the steps on all the data start: terms parted, and the long way done on a sample if it is dear."""
    shortened = within_reach(gp, course)
    parted = apart(gp, course)
    # Another engine that the user chose does all the work, and compressed data is as cheap as its sample.
    is_sampled = course.problem.engine in ("auto", "kronecker") and not any(course.scales.shortest)
    if not parted and not shortened and not (is_sampled and _is_dear(course.problem) and course.space(gp).names):
        return gp
    races = Races(course.on(sample) if is_sampled else course, run)
    if parted and are_all_twins(gp) and course.constraints.leave_terms_free:
        leader = _regrown(races, gp)
    else:
        starts = [gp, *parted, *shortened]
        outcome = races.best(starts, finalists=max(len(parted), 1) + len(shortened) if is_sampled else 1)
        races.hold(outcome)
        leader = outcome.gp
    return course.audible(leader) if is_sampled else leader


def _regrown(races: Races, gp: Process) -> Process:
    """Fit one of several equal terms alone, and add the others one by one, where each explains most."""
    terms = gp.kernel.terms
    growth = Selection(races, range(len(terms), len(terms) + 1), choose_families=False, try_seasons=False)
    first = with_terms(gp, terms[:1])
    return growth.choose([[start] for start in (first, *within_reach(first, races.course))])


def _is_dear(problem: Problem) -> bool:
    return is_irregular(problem) and math.prod(problem.data.values.shape) > 2 * CELLS


def finish(run: Run, course: Course, gp: Process, fallback: Process | None = None) -> Fitted:
    """Train on all the data, and condition on it. The result is no worse than ``fallback``."""
    problem = course.problem
    descent = Descent(problem, course.space(fallback or gp))
    run.space, tolerance = descent.space, problem.tolerance or default_tolerance(problem.data.count)

    def observe(stage: str, held: Process, nll: float) -> None:
        run.evaluations, run.space = descent.evaluations, descent.space
        run.record(stage, held, nll)

    if descent.space.names and run.budget > 3:
        descent.observe = partial(observe, "screen")
        if not _is_dear(problem):
            gp = _screened(run, course, descent, gp, tolerance)
        elif run.budget >= _LEAST_FOR_A_RACE:
            gp = _on_stand_ins(run, descent.space, gp, tolerance)
    descent.observe = partial(observe, "train")
    start = _better_start(descent, gp, fallback if run.budget - descent.evaluations > 1 else None)
    settings = Settings(run.curvature, _gain_left(problem, start, tolerance), run.budget - descent.evaluations + 1)
    outcome = descent.run(start, "train", settings)
    if outcome.stop is Stop.FAILING and outcome.gp.noise_std < _NOISE_FREE * course.scales.spread:
        outcome = replace(outcome, stop=Stop.ROUNDING)
    return _conditioned(run, descent, outcome)


def _gain_left(problem: Problem, start: Point, tolerance: float) -> float:
    """Return the nats that the last stage may leave: next to none where evaluations are exact and quick."""
    if start.is_exact:
        return float(np.clip(1e-6 * (problem.data.count / 200) ** 4, 1e-6, 5e-3))
    return 3 * tolerance if _is_dear(problem) else min(max(start.stderr, tolerance / 100), tolerance / 5)


def _screened(run: Run, course: Course, descent: Descent, gp: Process, tolerance: float) -> Process:
    """Descend on the engine's cheapest objective, which on a complete grid is an upper bound."""
    for _ in range(_RELAXATIONS):
        settings = Settings(run.curvature, tolerance, (run.budget - descent.evaluations) * 2 // 3)
        gp = descent.run(descent.begin(gp, "screen"), "screen", settings).gp
        if (relaxed := _relaxed(course, descent, gp)) is None or run.budget - descent.evaluations < 6:
            break
        course = relaxed
        descent.space = course.space(gp)
    return gp


def _on_stand_ins(run: Run, space: Space, gp: Process, tolerance: float) -> Process:
    """Descend on completed fields, each drawn under the process that the last one gave."""
    count = run.problem.data.count
    share = count / math.prod(run.problem.data.values.shape)

    def observe(held: Process, nll: float) -> None:
        run.search_evaluations = spent + descent.evaluations
        run.record("screen", held, nll * share)

    for _ in range(_STAND_INS):
        if (complete := stand_in(run.problem, gp)) is None:
            break
        descent, spent = Descent(complete, space, observe), run.search_evaluations
        try:
            start = descent.begin(gp, "screen")
        except (ConvergenceError, TooLargeError):
            break
        outcome = descent.run(start, "screen", Settings(run.curvature, 3 * tolerance, 2 * FINAL))
        gp = outcome.gp
        # The drawn cells agree with the start, and hold the descent back by their share of the way.
        if (1 - share) ** 2 * (start.value - outcome.value) < _NEAR * count:
            return descent.beyond(start, outcome, min(1 / share - 1, 1.0))
    return gp


def _relaxed(course: Course, descent: Descent, gp: Process) -> Course | None:
    """Lower the limits that keep smooth data compressible, on the axes where a term that matters has met them."""
    limits, terms = course.scales.shortest, gp.kernel.terms
    sides = descent.space.at_bounds(gp)
    pressed = {
        p.axis
        for p in course.problem.bind(gp).parameters
        if p.kind == "length" and sides.get(p.name) == "lower" and terms[p.term or 0].amplitude > gp.noise_std / 10
    }
    lowered = tuple(limit / _RELAXATION if d in pressed else limit for d, limit in enumerate(limits))
    return None if lowered == limits else replace(course, scales=replace(course.scales, shortest=lowered))


def _better_start(descent: Descent, gp: Process, fallback: Process | None) -> Point:
    """Evaluate where the cheap steps ended. They follow another objective, so may have left a good start."""
    if fallback is None or fallback == gp:
        return descent.begin(gp, "train")
    try:
        other = descent.evaluate(descent.space.position(fallback), "train")
    except ConvergenceError:
        return descent.begin(gp, "train")
    return min(descent.begin(gp, "train"), other, key=lambda point: point.value)


def _conditioned(run: Run, descent: Descent, outcome: Outcome) -> Fitted:
    """Solve accurately. Training solves loosely, so with noise-free data it can end where that is too hard."""
    gp, reason, converged = outcome.gp, outcome.stop.value, outcome.stop.converged
    space, problem = descent.space, descent.problem
    descent.release()
    for tries_left in reversed(range(_NOISIER_TRIES)):
        try:
            source = Conditioned(gp, problem, likelihood=problem.likelihood(gp))
            break
        except ConvergenceError:
            noisier = space.process(space.position(gp.with_parameters({"noise_std": 4 * gp.noise_std})))
            if not tries_left or noisier.noise_std < 1.01 * gp.noise_std:
                raise
            gp, reason, converged = noisier, "noise_std was raised until an accurate solve succeeded", False
    return source, run.report(gp, reason, converged=converged)
