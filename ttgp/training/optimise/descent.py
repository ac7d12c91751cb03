"""One run of the optimiser on a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ttgp.engines.base import Effort
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import Point, Secant
from ttgp.training.optimise.priors import penalty
from ttgp.training.optimise.trust_region import Settings, Stop, minimize

_RETRIES = 6
_FURTHEST = 0.3  # in the logarithm of a parameter, for a step that nothing checks
_NEGLIGIBLE = 1e-4  # nats


@dataclass(frozen=True)
class Outcome:
    """Where a descent ended. ``value`` is the negative log-likelihood plus the priors' penalty."""

    gp: Process
    value: float
    nll: float
    free: int
    stop: Stop
    evaluations: int


@dataclass
class Descent:
    """A solver and a space to search. Successive runs share the solver's warm starts and the curvature learnt."""

    problem: Problem
    space: Space
    observe: Callable[[Process, float], None] | None = None
    evaluations: int = 0
    secants: list[Secant] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._solver = self.problem.solver(self.space.gp)

    def evaluate(self, position: HostArray, effort: Effort) -> Point:
        """Return the objective at a position, or raise ConvergenceError or TooLargeError."""
        self.evaluations += 1
        covariance = self.problem.covariance(self.space.process(position))
        by_name = {direction.name: direction for direction in covariance.directions}
        covariance = replace(covariance, directions=[by_name[name] for name in self.space.names])
        result = self._solver.evaluate(covariance, self.problem.tolerance, effort)
        costs = np.zeros((len(position), 3))
        for i, name in enumerate(self.space.names):
            if name in self.space.priors:
                costs[i] = penalty(name, self.space.priors[name], position[i])
        total = float(costs[:, 0].sum())
        value = Likelihood.from_evaluation(result, self.space.names, "").nll + total
        information = None if result.information is None else result.information + np.diag(costs[:, 2])
        if not math.isfinite(value + result.gradient.sum() + (0.0 if information is None else information.sum())):
            raise ConvergenceError("The likelihood is not finite at these parameters.", "Raise noise_std.")
        gradient = result.gradient + costs[:, 1]
        is_exact = not result.probes and result.stderr < _NEGLIGIBLE
        return Point(position, value, gradient, result.stderr, result.gradient_stderr, information, total, is_exact)

    def begin(self, gp: Process, effort: Effort) -> Point:
        """Evaluate a start. If that fails and the noise is free, try again with more of it."""
        position = self.space.position(gp)
        for _ in range(_RETRIES):
            try:
                return self.evaluate(position, effort)
            except ConvergenceError:
                noisier = self.space.position(gp := gp.with_parameters({"noise_std": 10 * gp.noise_std}))
                if np.array_equal(noisier, position):
                    raise
                position = noisier
        return self.evaluate(position, effort)

    def run(self, start: Point, effort: Effort, settings: Settings) -> Outcome:
        """Descend from an evaluated start."""

        def objective(position: HostArray) -> Point | None:
            try:
                return self.evaluate(position, effort)
            except (ConvergenceError, TooLargeError):
                return None

        def observe(point: Point) -> None:
            if self.observe is not None:
                self.observe(self.space.process(point.position), point.value - point.penalty)

        observe(start)
        bounds = np.log(self.space.lower), np.log(self.space.upper)
        end, stop = minimize(objective, start, bounds, settings, observe, self.secants)
        gp = self.space.process(end.position)
        return Outcome(gp, end.value, end.value - end.penalty, len(end.position), stop, self.evaluations)

    def beyond(self, start: Point, outcome: Outcome, share: float) -> Process:
        """Return the process that lies a share of a descent's way past its end, but not far past it."""
        end = self.space.position(outcome.gp)
        step = share * (end - start.position)
        return self.space.process(end + step / max(1.0, float(np.abs(step).max()) / _FURTHEST))

    def release(self) -> None:
        """Free the solver's memory. No evaluation can follow."""
        del self._solver
