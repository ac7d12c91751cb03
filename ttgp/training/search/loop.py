"""The search for a model: a greedy one over sums of kernels, judged by the Bayesian information criterion.

It follows Duvenaud, Lloyd, Grosse, Tenenbaum and Ghahramani (2013), "Structure discovery in nonparametric regression
through compositional kernel search". The kind of data decides only where the search starts (`proposals.py`) and on what
sample the likelihoods are compared (`Objective.sampled`). `selection.py` has the criterion and the moves.

A pilot is a roughly fitted first model. A kernel's form says whether the two axes of a map have a kernel each, or share
one. Throughout, ``held`` is the best model so far.
"""

import math
from collections.abc import Callable
from functools import partial

from ttgp.heartbeat import seconds_left
from ttgp.model.process import Process
from ttgp.operators.factors import best_method
from ttgp.operators.factors.hierarchical import HierarchicalProduct
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Outcome
from ttgp.training.search.challengers import with_map_if_small, with_missed_cycles
from ttgp.training.search.coordinates import refined, without_idle_coordinates
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.multistart import MultiStart
from ttgp.training.search.proposals import Proposal, propose
from ttgp.training.search.selection import EITHER, SMOOTHER, Selection
from ttgp.training.search.setting import Search


def choose_model(search: Search) -> Process:
    """Fit a pilot from the proposed starts, choose the kernel's form, and then swap, add and prune its terms."""
    proposal = propose(search)
    selection = search.compare(proposal.starts[0], proposal.terms, thresholds.PILOT_CELLS)
    steps = thresholds.FORM_STEPS if selection.objective.is_large else thresholds.LAST_ROUND
    held, *other_pilots = _pilots(selection, proposal, steps)
    selection.hold([held])
    if selection.multistart.is_late:
        search.run.was_hurried = True
    elif search.problem.is_irregular(held.gp) and not search.problem.is_design(held.gp):
        # The Vecchia neighbours depend on the length scales, so they are chosen again under the pilot's.
        selection = search.compare(held.gp, proposal.terms)
        maps = on_maps(held.gp, search.objective) if proposal.tries_maps else []
        held = selection.best_of([_best_form(search, selection, [held.gp, *maps], steps).gp])
    held = selection.hold([selection.smoothed(held), *other_pilots])
    held = _improved(search, selection, proposal, _reformed(selection, held, refined))
    held = _reformed(selection, held, without_idle_coordinates)
    gp = with_map_if_small(search, with_missed_cycles(search, selection.conclude(held)))
    return along_major_axes(search.objective.resolvable(gp))


def _pilots(selection: Selection, proposal: Proposal, steps: int) -> list[Outcome]:
    """Return the best model of each group of starts. The fallback replaces a first group that cannot be evaluated."""
    # An untrained guess could fill worse than interpolation, so in a fill the pilot ignores the deadline.
    descend = partial(selection.multistart.descend, evaluations=steps, finalists=1, essential=seconds_left() < math.inf)
    pilots = descend(proposal.starts, optional=bool(proposal.fallback))[:1] or descend(proposal.fallback)[:1]
    return pilots + [best for starts in proposal.groups[1:] for best in descend(starts, optional=True)[:1]]


def _reformed(selection: Selection, held: Outcome, reform: Callable[[Process, MultiStart], Process]) -> Outcome:
    """Apply a change from `coordinates.py` to the model, and train it again if that changed anything."""
    gp = reform(held.gp, selection.multistart)
    return held if gp is held.gp else selection.best_of([gp])


def _improved(search: Search, selection: Selection, proposal: Proposal, held: Outcome) -> Outcome:
    """Swap families, add terms while they improve the criterion, swap again, and prune needless terms."""
    is_large = selection.objective.is_large
    first = selection.swap(held, SMOOTHER if proposal.is_rough_last else EITHER)
    search.rivals.append(selection.hold([first]).gp)
    grown = selection.add(first)
    if proposal.is_rough_last:
        held = selection.swap(grown)
    else:  # More terms let each be smoother.
        held = grown if grown is first else selection.swap(grown, SMOOTHER if is_large else EITHER)
    selection.hold([held])
    if is_large and held is grown and grown is not first:
        return held  # The last term has just improved the criterion, so pruning is unlikely to.
    return selection.prune(held)


def _best_form(search: Search, selection: Selection, starts: list[Process], steps: int) -> Outcome:
    """Choose between a kernel on each axis and one over the map.

    Forms that are no slower to solve with than the winner are kept as rivals for cross-validation.
    """
    objective = search.objective
    forms = selection.multistart.descend(starts, steps)
    selection.note(forms)
    held = min(forms, key=lambda each: selection.score(each) + selection.objective.count * _price(each, objective))
    search.rivals += [each.gp for each in forms if _price(each, objective) <= _price(held, objective)]
    return held


def _price(outcome: Outcome, objective: Objective) -> float:
    """Return the nats per cell that a form must gain to make up for slowing every later solve."""
    factors = objective.problem.covariance(outcome.gp, gradient=False).terms[0]
    maps = [factor for factor in factors if len(factor.axes) > 1]
    if any(best_method(factor) is HierarchicalProduct for factor in maps):
        return thresholds.MAP_PRICES[1]
    return thresholds.MAP_PRICES[0] if maps else 0.0
