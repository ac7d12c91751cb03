"""Optimisation from several starts: each gets a short descent, and only the best are finished."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.model.process import Process
from ttgp.parallel import map_tasks
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.curvature import corrected_fisher
from ttgp.training.optimise.descent import Outcome, descend
from ttgp.training.optimise.trust_region import Settings
from ttgp.training.run import Run


@dataclass(frozen=True)
class MultiStart:
    """Runs descents on one objective. Each has its own solver, so an executor changes no result."""

    objective: Objective
    run: Run

    @property
    def is_late(self) -> bool:
        """Whether the search's time is up."""
        return time.time() >= self.run.search_deadline

    def descend(
        self,
        starts: Sequence[Process],
        evaluations: int = thresholds.LAST_ROUND,
        rival: float = math.inf,
        finalists: int | None = None,
        *,
        optional: bool = False,
        essential: bool = False,
    ) -> list[Outcome]:
        """Descend from every start, and return the outcomes, best first.

        A descent gives up once it cannot reach the value ``rival``. With ``finalists``, every start gets a few steps,
        and only that many of the best go on. Starts that cannot be evaluated are left out. If that leaves none, the
        first one's error is raised, unless there is a rival or the descent is ``optional``.

        After the search's deadline only the first start is tried, or none if there is a rival. An ``essential`` descent
        is not cut short by the deadline.
        """
        run, gain, is_large = self.run, self.objective.least_gain, self.objective.is_large
        has_first_round = finalists is not None and len(starts) > finalists
        for allowed in (thresholds.FIRST_ROUND - is_large, evaluations) if has_first_round else (evaluations,):
            tried = starts[: int(rival == math.inf)] if self.is_late else starts
            run.was_hurried |= len(tried) < len(starts)
            settings = Settings(corrected_fisher, gain, allowed, rival, math.inf if essential else run.search_deadline)
            task = partial(descend, self.objective, replace(settings, least_steps=0) if is_large else settings)
            results = map_tasks(
                task,
                tried,
                run.problem.executor,
                tolerated=(ConvergenceError, TooLargeError),
                threads=(self.objective.is_vecchia or is_large) and run.problem.backend.name == "numpy",
            )
            outcomes = sorted((each for each in results if isinstance(each, Outcome)), key=lambda each: each.value)
            if results and not outcomes and rival == math.inf and not optional:
                raise cast(Exception, results[0])
            run.search_evaluations += sum(each.evaluations for each in outcomes) + len(results) - len(outcomes)
            starts = [each.gp for each in outcomes[:finalists]]
        return outcomes

    def hold(self, outcome: Outcome) -> None:
        """Record an outcome as the best model so far."""
        self.run.record("search", outcome.gp, outcome.nll * self.run.problem.data.count / self.objective.count)
