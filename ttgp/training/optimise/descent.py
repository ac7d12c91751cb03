"""One run of the optimiser on a likelihood."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from ttgp.engines.base import Effort, Evaluation, Solver
from ttgp.errors import ConvergenceError, Message, Option, TooLargeError
from ttgp.heartbeat import beat
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.kernels.matrices import Covariance
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import Point, Secant
from ttgp.training.optimise.priors import penalty
from ttgp.training.optimise.trust_region import Settings, Stop, Walk

Value = TypeVar("Value")


@dataclass(frozen=True)
class Outcome:
    """Where a descent ended. ``value`` is the negative log-likelihood plus the priors' penalty.

    ``gained`` is how far that fell from the ``start``.
    """

    gp: Process
    value: float
    nll: float
    free: int
    stop: Stop
    evaluations: int
    start: Process
    gained: float


@dataclass
class Trail:
    """What successive descents share: a space, a solver's warm starts and the curvature learnt.

    ``observe`` is called with the best model so far, its negative log-likelihood, and this descent's evaluations.
    """

    space: Space
    solver: Solver
    observe: Callable[[Process, float, int], None] | None = None
    secants: list[Secant] = field(default_factory=list)


def descend(
    objective: Objective,
    settings: Settings,
    gp: Process,
    trail: Trail | None = None,
    effort: Effort = "screen",
    fallback: Process | None = None,
) -> Outcome:
    """Descend from a process, or from ``fallback`` if that is better.

    A start that cannot be solved is tried with more noise, if that is free, before ConvergenceError is raised.
    """
    problem = objective.problem
    trail = trail or Trail(objective.space(gp), problem.solver(gp, problem.engine_for(gp, effort)))
    space = trail.space
    # An evaluation need not be much closer than the gain at which its descent stops.
    tolerance = problem.tolerance or (objective.least_gain if objective.is_large and objective.is_automatic else None)
    starts = [space.position(each) for each in ([gp] if fallback is None or fallback == gp else [fallback, gp])]
    walk = Walk(starts, _noisier(space, gp, thresholds.NOISIER_STARTS), space.bounds, settings, trail.secants)
    while (position := walk.ask()) is not None:
        beat()
        try:
            result = trail.solver.evaluate(covariance_at(position, space, problem), tolerance, effort)
            walk.tell(point_at(position, space, result))
        except (ConvergenceError, TooLargeError) as error:
            walk.tell(None)
            if walk.cannot_begin or (isinstance(error, TooLargeError) and not walk.has_begun):
                raise
        if trail.observe is not None and walk.has_begun:
            trail.observe(space.process(walk.best.position), walk.best.value - walk.best.penalty, walk.evaluations)
    assert walk.first is not None
    assert walk.stop is not None
    end, gained = walk.best, walk.first.value - walk.best.value
    free, nll = len(end.position), end.value - end.penalty
    return Outcome(space.process(end.position), end.value, nll, free, walk.stop, walk.evaluations, gp, gained)


def with_enough_noise(space: Space, gp: Process, solve: Callable[[Process], Value]) -> tuple[Process, Value]:
    """Solve accurately, with more noise if that fails. Return the process that was solved, and the result.

    Training solves loosely or not at all, so on noise-free data it can end where an accurate solve does not converge.
    """
    for position in _noisier(space, gp, thresholds.NOISIER_SOLVES):
        try:
            return gp, solve(gp)
        except ConvergenceError:
            gp = gp.with_parameters({"noise_std": space.process(position).noise_std})
    return gp, solve(gp)


def _noisier(space: Space, gp: Process, factors: Sequence[float]) -> list[HostArray]:
    """Return the positions with some multiples of a process's noise, as far as the bounds allow."""
    if "noise_std" not in space.names:
        return []
    start, index = space.position(gp), space.names.index("noise_std")
    levels = np.unique((start[index] + np.log(factors)).clip(max=space.bounds[1][index]))
    return [np.where(np.arange(len(start)) == index, level, start) for level in levels if level > start[index]]


def covariance_at(position: HostArray, space: Space, problem: Problem) -> Covariance:
    """Return the covariance at a position, with its derivatives in the free hyperparameters."""
    covariance = problem.covariance(space.process(position))
    by_name = {direction.name: direction for direction in covariance.directions}
    return replace(covariance, directions=[by_name[name] for name in space.names])


def point_at(position: HostArray, space: Space, result: Evaluation) -> Point:
    """Return an evaluation with the priors added, in the space's coordinates."""
    costs, logarithms, rates = np.zeros((len(position), 3)), np.log(space.values(position)), space.rates(position)
    for i, name in enumerate(space.names):
        if name in space.priors:
            costs[i] = penalty(name, space.priors[name], logarithms[i])
    total = float(costs[:, 0].sum())
    value = Likelihood.from_evaluation(result, space.names, "").nll + total
    information = (
        None if result.information is None else (result.information + np.diag(costs[:, 2])) * np.outer(rates, rates)
    )
    if not math.isfinite(value + result.gradient.sum() + (0.0 if information is None else information.sum())):
        raise ConvergenceError(
            "The likelihood is not finite at these parameters.", Message("Raise ", Option("noise_std"), ".")
        )
    gradient, errors = rates * (result.gradient + costs[:, 1]), rates * result.gradient_stderr
    is_exact = not result.probes and result.stderr < thresholds.EXACT_STDERR
    return Point(position, value, gradient, result.stderr, errors, information, total, is_exact)
