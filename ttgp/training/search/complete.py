"""The search on a complete grid, whose models are compared on a subgrid."""

from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.search.base import Search
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.selection import SMOOTHER
from ttgp.training.search.starts import paired
from ttgp.training.search.weak_cycles import with_missed_cycles


def search_complete(search: Search) -> Process:
    """Grow a model from one-term guesses.

    One rough term can pass for several smooth ones, and then no further term pays. So terms are added to
    smooth families, and rough ones are tried last.
    """
    objective, terms = search.objective, search.terms
    # The sample of chunked data is one block, which misses its broad scales, and its projection is as cheap.
    is_streamed = search.is_smooth and search.problem.data.field.is_lazy
    selection = search.on(objective if is_streamed else objective.on(search.sample))
    # Only the roughest family is needed. Smoother ones are worse conditioned, and may fail from every start.
    firsts = [
        outcome
        for rank, group in enumerate(search.guesses)
        for outcome in selection.multistart.descend(group, finalists=1, optional=rank > 0)[:1]
    ]
    guesses = search.guesses[firsts.index(selection.hold(firsts))]
    single = selection.hold([selection.smoothed(firsts[0]), *firsts[1:]])
    models = [selection.climb(single)] if terms[0] == 1 else []
    if terms[-1] > 1 and (grown := selection.more(single, [paired(guesses)] if len(guesses) > 1 else [])):
        pair = selection.smoothed(selection.hold(grown))
        if not models or selection.score(pair) < selection.score(single):
            models.append(selection.grown(selection.climb(pair, SMOOTHER)))
    gp = selection.conclude(selection.hold(models))
    if search.sample.data.count < search.problem.data.count:
        gp = with_missed_cycles(search, gp)
    if search.chooses_families and len(terms) > 1 and _is_a_small_map(search.problem, gp):
        gp = _over_the_map(search, gp) or gp
    return objective.resolvable(gp)


def _is_a_small_map(problem: Problem, gp: Process) -> bool:
    """Say whether a complete grid is one map of few cells, with an engine by a name that takes a kernel over it."""
    order = sum(problem.data.shape[d] > 1 for d in problem.geography.ordered_axes)
    is_small = problem.data.field.is_in_memory and problem.data.count <= thresholds.SMALL_GRID
    return is_small and order == 2 and isinstance(problem.engine, str) and problem.traits(gp).is_general


def _over_the_map(search: Search, chosen: Process) -> Process | None:
    """Return the best model with a kernel over the map, if it beats the chosen one."""
    if not (rivals := on_maps(paired(search.guesses[0]), search.objective)):
        return None
    selection = search.on_regressions(chosen)
    held = selection.best_of([chosen])
    fewest = len(rivals[0].kernel.terms[0].parameters) + 1  # with one term and the noise
    enough = selection.score(held) - selection.penalty(fewest)
    rival = min(selection.multistart.descend(rivals, rival=enough), key=selection.score, default=None)
    if rival is None or rival.value >= enough:
        return None
    best = selection.hold([held, selection.prune(selection.climb(selection.prune(rival)))])
    return None if best is held else along_major_axes(selection.conclude(best))
