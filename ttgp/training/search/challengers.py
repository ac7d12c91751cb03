"""Two late candidates that the search's sample cannot judge: a weak cycle, and a kernel over a small map."""

from dataclasses import replace

from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.likelihood import Likelihood
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Outcome
from ttgp.training.search.maps import on_maps
from ttgp.training.search.setting import Search
from ttgp.training.search.starts import paired, seasonal


def with_map_if_small(search: Search, chosen: Process) -> Process:
    """Return a model with a kernel over the map if it is better, where the data is one small and complete map.

    A few separable terms come as close on a larger map, but on a small one they mistake fine detail for noise.
    """
    problem = search.problem
    order = sum(problem.data.shape[d] > 1 for d in problem.geography.ordered_axes)
    is_small = problem.data.field.is_in_memory and problem.data.count <= thresholds.SMALL_GRID
    is_open = search.chooses_families and len(search.terms) > 1 and isinstance(problem.engine, str)
    if (
        not (is_small and is_open and order == 2)
        or problem.is_irregular(chosen)
        or not problem.traits(chosen).is_general
    ):
        return chosen
    if not (rivals := on_maps(paired(search.guesses[0]), search.objective)):
        return chosen
    selection = search.on(search.objective.on_vecchia_sample(chosen, thresholds.SEARCH_CELLS))
    held = selection.best_of([chosen])
    fewest = len(rivals[0].kernel.terms[0].parameters) + 1  # The rival may be pruned to one term and the noise.
    enough = selection.score(held) - selection.penalty(fewest)
    rival = min(selection.multistart.descend(rivals, rival=enough), key=selection.score, default=None)
    if rival is None or rival.value >= enough:
        return chosen
    best = selection.hold([held, selection.prune(selection.swap(rival))])
    return chosen if best is held else selection.conclude(best)


def with_missed_cycles(search: Search, chosen: Process) -> Process:
    """Add a term for each further cycle that improves the exact criterion, if the data is small enough to factorise.

    A subgrid spans few periods, and so do the neighbours in the Vecchia likelihood. Both show a dominant cycle, but
    they understate the gain from one that is weak beside the noise, such as what covariates leave of a daily cycle.
    """
    problem, objective = search.problem, search.objective
    if search.sample.data.count == problem.data.count and not problem.is_irregular(chosen):
        return chosen  # The search saw the whole likelihood.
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
        multistart = search.on(objective.on_vecchia_sample(starts[0], thresholds.RECORD_CELLS)).multistart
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
