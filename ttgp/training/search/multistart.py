"""Short descents from several starts at once, to find the one that is worth finishing: successive halving."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.model.process import Process
from ttgp.parallel import map_tasks
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.curvature import corrected_fisher
from ttgp.training.optimise.descent import Descent, Outcome
from ttgp.training.optimise.trust_region import Settings
from ttgp.training.run import Run


def _descend(objective: Objective, settings: Settings, gp: Process) -> Outcome | Exception:
    try:
        descent = Descent(objective.problem, objective.space(gp))
        return descent.run(descent.begin(gp, "screen"), "screen", settings)
    except (ConvergenceError, TooLargeError) as error:
        return error


@dataclass(frozen=True)
class MultiStart:
    """Runs descents on one objective. Each has its own solver, so an executor changes no result."""

    objective: Objective
    run: Run

    @property
    def is_late(self) -> bool:
        """Whether the search's time is up."""
        return time.time() >= self.run.search_deadline

    def all(
        self, starts: Sequence[Process], evaluations: int = thresholds.LAST_ROUND, rival: float = math.inf
    ) -> list[Outcome | None]:
        """Descend from every start, giving up on those that cannot reach the value ``rival``.

        A start that cannot be evaluated gives None, as do all that there is no time for. If none can be evaluated,
        and there is no rival, the first one's error is raised.
        """
        tried = starts[: int(rival == math.inf)] if self.is_late else starts
        self.run.was_hurried |= len(tried) < len(starts)
        gain = 0.1 + math.sqrt(self.objective.count) / 250
        settings = Settings(corrected_fisher, gain, evaluations, rival, self.run.search_deadline)
        results = map_tasks(partial(_descend, self.objective, settings), tried, self.run.problem.executor)
        errors = [result for result in results if isinstance(result, Exception)]
        if errors and len(errors) == len(results) and rival == math.inf:
            raise errors[0]
        outcomes = [None if isinstance(result, Exception) else result for result in results]
        self.run.search_evaluations += sum(outcome.evaluations if outcome else 1 for outcome in outcomes)
        return outcomes + [None] * (len(starts) - len(tried))

    def best(self, starts: Sequence[Process], finalists: int = 1) -> Outcome:
        """Give every start a few steps, finish the descents of those that lead, and return the winner."""
        if len(starts) > finalists:
            starts = [outcome.gp for outcome in _ranked(self.all(starts, thresholds.FIRST_ROUND))[:finalists]]
        return _ranked(self.all(starts))[0]

    def hold(self, outcome: Outcome) -> None:
        """Record an outcome as the best model so far."""
        self.run.record("search", outcome.gp, outcome.nll * self.run.problem.data.count / self.objective.count)


def _ranked(outcomes: Sequence[Outcome | None]) -> list[Outcome]:
    """Return the descents that succeeded, best first."""
    return sorted(filter(None, outcomes), key=lambda outcome: outcome.value)
