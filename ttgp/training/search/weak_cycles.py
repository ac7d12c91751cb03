"""A second look, by the exact likelihood, at the cycles that a search has left out of a short series.

A subgrid holds few periods, and so do the neighbours of the Vecchia likelihood. Both show a cycle that dominates. But
they understate the gain from one that is weak beside the noise, such as what covariates leave of a daily cycle.
"""

from dataclasses import replace

from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.likelihood import Likelihood
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Outcome
from ttgp.training.search.base import Search
from ttgp.training.search.starts import seasonal


def with_missed_cycles(search: Search, chosen: Process) -> Process:
    """Return the model with a term for each further cycle that pays, where the data is small enough to factorise."""
    problem, objective = search.problem, search.objective
    if problem.data.count > thresholds.RECORD_CELLS or not problem.data.field.is_in_memory or problem.engine != "auto":
        return chosen
    exact = replace(objective, problem=problem.with_engine("cholesky"))
    selection, best = search.on(exact), None
    for cycle in search.cycles:
        gp = best.gp if best else chosen
        starts = seasonal(gp, objective, [cycle])
        if not starts or len(gp.kernel.terms) >= search.terms[-1] or selection.multistart.is_late:
            continue
        # The Vecchia likelihood finds the parameters roughly, so only a close call needs more than one exact value.
        multistart = search.on_regressions(starts[0], thresholds.RECORD_CELLS).multistart
        try:
            best = best or _rescored(multistart.descend([gp])[0], exact)
            rival = _rescored(multistart.descend(starts, finalists=1)[0], exact)
            is_close = rival.value < best.value - thresholds.CHANCE and selection.score(rival) > selection.score(best)
            if is_close and problem.data.count <= thresholds.EXACT_CYCLE_CELLS:
                rival = selection.multistart.descend([rival.gp])[0]
            best = selection.hold([best, rival])
        except (ConvergenceError, TooLargeError):  # The cycle is optional, so the model stands without it.
            continue
    if best is None or len(best.gp.kernel.terms) == len(chosen.kernel.terms):
        return chosen
    return selection.conclude(best)


def _rescored(outcome: Outcome, objective: Objective) -> Outcome:
    """Return an outcome with the likelihood of another objective, and the same penalty from its priors."""
    problem, gp = objective.problem, outcome.gp
    evaluation = problem.solver(gp).evaluate(problem.covariance(gp, gradient=False), None, "train")
    nll = Likelihood.from_evaluation(evaluation, [], "").nll
    return replace(outcome, nll=nll, value=nll + outcome.value - outcome.nll)
