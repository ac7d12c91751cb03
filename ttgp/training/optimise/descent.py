"""One run of the optimiser on a likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ttgp.engines.base import Effort, Evaluation
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.heartbeat import beat
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.kernels.matrices import Covariance
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.optimise.constraints import Space
from ttgp.training.optimise.curvature import Point, Secant
from ttgp.training.optimise.priors import penalty
from ttgp.training.optimise.trust_region import Settings, Stop, minimize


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
        beat()
        return self.point(position, self._solver.evaluate(self.covariance(position), self.problem.tolerance, effort))

    def covariance(self, position: HostArray) -> Covariance:
        """Return the covariance at a position, with the directions of the free parameters."""
        covariance = self.problem.covariance(self.space.process(position))
        by_name = {direction.name: direction for direction in covariance.directions}
        return replace(covariance, directions=[by_name[name] for name in self.space.names])

    def point(self, position: HostArray, result: Evaluation) -> Point:
        """Return an evaluation with the priors added, in the space's coordinates."""
        costs, logarithms, rates = (
            np.zeros((len(position), 3)),
            np.log(self.space.values(position)),
            self.space.rates(position),
        )
        for i, name in enumerate(self.space.names):
            if name in self.space.priors:
                costs[i] = penalty(name, self.space.priors[name], logarithms[i])
        total = float(costs[:, 0].sum())
        value = Likelihood.from_evaluation(result, self.space.names, "").nll + total
        information = (
            None if result.information is None else (result.information + np.diag(costs[:, 2])) * np.outer(rates, rates)
        )
        if not math.isfinite(value + result.gradient.sum() + (0.0 if information is None else information.sum())):
            raise ConvergenceError("The likelihood is not finite at these parameters.", "Raise noise_std.")
        gradient, errors = rates * (result.gradient + costs[:, 1]), rates * result.gradient_stderr
        is_exact = not result.probes and result.stderr < thresholds.EXACT_STDERR
        return Point(position, value, gradient, result.stderr, errors, information, total, is_exact)

    def begin(self, gp: Process, effort: Effort) -> Point:
        """Evaluate a start. If that fails and the noise is free, try again with more of it."""
        position = self.space.position(gp)
        for _ in range(thresholds.NOISIER_TRIES + 1):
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
        end, stop = minimize(objective, start, self.space.bounds, settings, observe, self.secants)
        gp = self.space.process(end.position)
        return Outcome(gp, end.value, end.value - end.penalty, len(end.position), stop, self.evaluations)

    def beyond(self, start: Point, outcome: Outcome, share: float) -> Process:
        """Return the process that lies a share of a descent's way past its end, but not far past it."""
        end = self.space.position(outcome.gp)
        step = share * (end - start.position)
        return self.space.process(end + step / max(1.0, float(np.abs(step).max()) / thresholds.FURTHEST_LEAP))

    def release(self) -> None:
        """Free the solver's memory. No evaluation can follow."""
        del self._solver
