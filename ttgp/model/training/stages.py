"""Training one model: cheap steps on a bound first, then steps on the likelihood itself."""

from dataclasses import replace
from typing import Any

from ttgp.engines.base import default_tolerance
from ttgp.engines.compressed import refuse_rough_kernels
from ttgp.errors import ConvergenceError
from ttgp.kernels import SquaredExponential
from ttgp.kronecker.streaming import is_chunked
from ttgp.model.posterior import Posterior
from ttgp.model.problem import Problem
from ttgp.model.process import GaussianProcess
from ttgp.model.training.constraints import Constraints
from ttgp.model.training.curvature import Point
from ttgp.model.training.descent import Descent, Outcome
from ttgp.model.training.race import Course, Races
from ttgp.model.training.run import Run
from ttgp.model.training.scales import measure, survey_if_large, surveyed
from ttgp.model.training.starts import apart
from ttgp.model.training.subgrid import subgrid
from ttgp.model.training.trust_region import Settings

_EXACT_GAIN = 1e-6  # nats left when training on an exact likelihood stops
_RELAXATIONS, _RELAXATION = 4, 1.5
_NOISIER_TRIES = 5
_LEAST_FOR_A_RACE = 20  # evaluations; with a smaller budget, the user wants a few steps from the very start


def train(
    gp: GaussianProcess,
    problem: Problem,
    *,
    fixed: Any = (),
    bounds: Any = None,
    priors: Any = None,
    optimizer: Any = "auto",
    max_evaluations: int | None = None,
    progress: Any = None,
) -> Posterior:
    """Train a process from its present parameters; `GaussianProcess.fit` describes the arguments."""
    run = Run(problem, optimizer, max_evaluations, progress)
    return train_from(run, gp, Constraints.parse(fixed, bounds, priors))


def train_from(run: Run, gp: GaussianProcess, constraints: Constraints) -> Posterior:
    """Train a process from its present parameters, after moving apart terms that start alike."""
    problem = run.problem
    constraints.check(gp)
    kernels = problem.bind(gp).kernels
    if is_chunked(problem.data.values):
        refuse_rough_kernels(problem.covariance(gp, gradient=False), problem.observations(gp))
    with run.interruptible():
        sample = subgrid(problem)
        is_smooth = all(isinstance(member, SquaredExponential) for term in kernels for member in term)
        scales = surveyed(measure(problem, sample, gp), survey_if_large(problem) if is_smooth else None)
        course = Course(problem, constraints, scales)
        start = gp = course.space(gp).gp
        if run.budget >= _LEAST_FOR_A_RACE and (parted := apart(gp, course)):
            # An engine that the user chose does all the work, and compressed data is as cheap as its sample.
            is_sampled = problem.engine == "auto" and not any(scales.shortest)
            races = Races(replace(course, problem=sample) if is_sampled else course, run)
            leader = races.best([gp, *parted], finalists=len(parted) if is_sampled else 1)
            races.hold(leader)
            start = leader.gp
        return finish(run, course, start, fallback=gp)


def finish(run: Run, course: Course, gp: GaussianProcess, fallback: GaussianProcess | None = None) -> Posterior:
    """Train on all the data, and condition on it. The result is no worse than ``fallback``."""
    problem, stage = course.problem, "screen"

    def observe(held: GaussianProcess, nll: float) -> None:
        run.evaluations = descent.evaluations
        run.record(stage, held, nll)

    run.space = course.space(fallback or gp)
    descent = Descent(problem, run.space, observe)
    tolerance = problem.tolerance or default_tolerance(problem.data.count)
    if run.space.names and run.budget > 3 and problem.data.missing is None:
        for _ in range(_RELAXATIONS):
            settings = Settings(run.curvature, tolerance, (run.budget - descent.evaluations) * 2 // 3)
            start = descent.begin(gp, "screen")
            gp = descent.run(start, "screen", settings).gp
            if (relaxed := _relaxed(course, descent, gp)) is None or run.budget - descent.evaluations < 6:
                break
            course = relaxed
            run.space = descent.space = course.space(gp)
    stage = "train"
    start = _better_start(descent, gp, fallback if run.budget - descent.evaluations > 1 else None)
    gain = _EXACT_GAIN if start.is_exact else min(max(start.stderr, tolerance / 100), tolerance / 5)
    outcome = descent.run(start, "train", Settings(run.curvature, gain, max(run.budget - descent.evaluations + 1, 1)))
    return _conditioned(run, descent, outcome)


def _relaxed(course: Course, descent: Descent, gp: GaussianProcess) -> Course | None:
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


def _better_start(descent: Descent, gp: GaussianProcess, fallback: GaussianProcess | None) -> Point:
    """Evaluate where the cheap steps ended. They follow another objective, so may have left a good start."""
    if fallback is None or fallback == gp:
        return descent.begin(gp, "train")
    try:
        other = descent.evaluate(descent.space.position(fallback), "train")
    except ConvergenceError:
        return descent.begin(gp, "train")
    return min(descent.begin(gp, "train"), other, key=lambda point: point.value)


def _conditioned(run: Run, descent: Descent, outcome: Outcome) -> Posterior:
    """Solve accurately. Training solves loosely, so with noise-free data it can end where that is too hard."""
    gp, reason, converged = outcome.gp, outcome.stop.value, outcome.stop.converged
    space, problem = descent.space, descent.problem
    descent.release()
    for tries_left in reversed(range(_NOISIER_TRIES)):
        try:
            likelihood = problem.likelihood(gp)
            posterior = problem.posterior(gp, None, likelihood)
            break
        except ConvergenceError:
            noisier = space.process(space.position(gp.with_parameters({"noise_std": 4 * gp.noise_std})))
            if not tries_left or noisier.noise_std < 1.01 * gp.noise_std:
                raise
            gp, reason, converged = noisier, "noise_std was raised until an accurate solve succeeded", False
    posterior.report = run.report(gp, reason, converged=converged)
    return posterior
