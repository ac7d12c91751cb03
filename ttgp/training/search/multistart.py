"""Short descents from several starts at once, to find the one that is worth finishing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.parallel import map_tasks
from ttgp.training.imputation import stand_in
from ttgp.training.optimise.constraints import Constraints, Space
from ttgp.training.optimise.curvature import corrected_fisher
from ttgp.training.optimise.descent import Descent, Outcome
from ttgp.training.optimise.trust_region import Settings
from ttgp.training.run import Run
from ttgp.training.scales import HIGHEST_NOISE_FLOOR, Scales

HEAT = 4  # evaluations that every start gets
FINAL = 30  # and that the most promising one gets
_CLOSE_SECOND = 0.01  # nats a cell, by which a stand-in may misjudge a start


@dataclass(frozen=True)
class Course:
    """All that a worker needs to descend from a start."""

    problem: Problem
    constraints: Constraints
    scales: Scales

    def space(self, gp: Process) -> Space:
        """Return the free parameters of a process, and their bounds."""
        return self.constraints.space(gp, self.problem, self.scales)

    def on(self, sample: Problem) -> "Course":
        """Return the course on a sample of the cells, whose rounding errors allow less noise."""
        least = min(self.scales.least_noise, HIGHEST_NOISE_FLOOR * self.scales.spread)
        return Course(sample, self.constraints, replace(self.scales, least_noise=least))

    def audible(self, gp: Process) -> Process:
        """Return a process from a sample with noise that all the cells can resolve, unless the user limits that."""
        if self.constraints.limits("noise_std"):
            return gp
        return replace(gp, noise_std=max(gp.noise_std, self.scales.least_noise))


def _descend(course: Course, settings: Settings, gp: Process) -> Outcome | Exception:
    try:
        descent = Descent(course.problem, course.space(gp))
        return descent.run(descent.begin(gp, "screen"), "screen", settings)
    except (ConvergenceError, TooLargeError) as error:
        return error


def _differ(first: Process, second: Process) -> bool:
    """Say whether some term of one process is like no term of the other, by more than a factor of e."""
    ours, theirs = ([np.log(list(term.parameters.values())) for term in gp.kernel.terms] for gp in (first, second))
    return any(all(a.shape != b.shape or np.abs(a - b).max() > 1 for b in theirs) for a in ours)


@dataclass(frozen=True)
class Races:
    """Runs descents on one course. Each has its own solver, so an executor changes no result."""

    course: Course
    run: Run

    def all(self, starts: Sequence[Process], evaluations: int = FINAL, rival: float = math.inf) -> list[Outcome | None]:
        """Descend from every start, giving up on those that cannot reach the value ``rival``.

        A start that cannot be evaluated gives None. If none can, and there is no rival, its error is raised.
        """
        gain = 0.1 + math.sqrt(self.course.problem.data.count) / 250
        task = partial(_descend, self.course, Settings(corrected_fisher, gain, evaluations, rival))
        results = map_tasks(task, starts, self.run.problem.executor)
        errors = [result for result in results if isinstance(result, Exception)]
        if errors and len(errors) == len(results) and rival == math.inf:
            raise errors[0]
        outcomes = [None if isinstance(result, Exception) else result for result in results]
        self.run.search_evaluations += sum(outcome.evaluations if outcome else 1 for outcome in outcomes)
        return outcomes

    def best(self, starts: Sequence[Process], finalists: int = 1) -> Outcome:
        """Give every start a few steps, finish the descents of those that lead, and return the winner."""
        if len(starts) > finalists:
            starts = [outcome.gp for outcome in self._ranked(starts, HEAT)[:finalists]]
        return self._ranked(starts, FINAL)[0]

    def best_near(self, starts: Sequence[Process], heats: "Races") -> Outcome:
        """Return the best start, with as much of the work as possible done on the races from `near`.

        A stand-in favours the process that drew it, so the observed cells settle a close race between two optima.
        """
        if heats is self or len(starts) == 1:
            return heats.best(starts)
        leader, *others = heats._ranked(starts, HEAT)
        close = leader.value + _CLOSE_SECOND * heats.course.problem.data.count
        rival = next((other for other in others if other.value < close and _differ(other.gp, leader.gp)), None)
        if rival is None:
            return heats.best([leader.gp])
        return self._ranked([leader.gp, rival.gp], HEAT - 1)[0]

    def near(self, gp: Process) -> "Races":
        """Return races that are cheaper, for starts that resemble a fitted process. Their values are their own."""
        complete = stand_in(self.course.problem, gp)
        return self if complete is None else Races(replace(self.course, problem=complete), self.run)

    def hold(self, outcome: Outcome) -> None:
        """Record an outcome as the best model so far."""
        share = self.course.problem.data.count / self.run.problem.data.count
        self.run.record("search", outcome.gp, outcome.nll / share)

    def _ranked(self, starts: Sequence[Process], evaluations: int) -> list[Outcome]:
        """Return the descents that succeeded, best first."""
        return sorted(filter(None, self.all(starts, evaluations)), key=lambda outcome: outcome.value)
