"""The search on data with gaps, uneven noise or a long axis, whose models are compared by the Vecchia likelihood."""

import math

from ttgp.heartbeat import seconds_left
from ttgp.kernels import Matern12
from ttgp.model.process import Process
from ttgp.operators.factors import best_method
from ttgp.operators.factors.hierarchical import HierarchicalProduct
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Outcome
from ttgp.training.search.base import Search
from ttgp.training.search.first_term import guessed, variogram_lengths
from ttgp.training.search.maps import along_major_axes, on_maps
from ttgp.training.search.starts import paired, patterned


def search_with_gaps(search: Search) -> Process:
    """Fit a pilot, choose between a kernel per axis and one over the map, and then see to families and terms.

    The pilot has a fine and a broad term if it may: one alone misjudges both the form and the neighbours.
    """
    objective, pair = search.objective, paired(search.guesses[0])
    selection = search.on_regressions(pair, thresholds.PILOT_CELLS)
    starts = search.guesses[0] if search.terms[-1] == 1 else [pair, *patterned(pair, objective)]
    steps = thresholds.FORM_STEPS if selection.multistart.objective.is_hurried else thresholds.LAST_ROUND
    # A mere guess could fill worse than interpolation, so even a fill's shortest deadline leaves the pilot its steps.
    pilot = selection.hold(
        selection.multistart.descend(starts, steps, finalists=1, essential=seconds_left() < math.inf)
    ).gp
    if not selection.multistart.is_late:
        selection = search.on_regressions(pilot)
    starts = [pilot, *(on_maps(pilot, objective) if search.chooses_families else ())]
    forms = selection.multistart.descend(starts, steps)
    count = selection.multistart.objective.count
    held = min(forms, key=lambda each: selection.score(each) + count * _price(each, objective))
    selection.note(forms)
    search.rivals += [each.gp for each in forms if not _price(each, objective) > _price(held, objective)]
    held = selection.climb(selection.smoothed(selection.best_of([held.gp])))
    search.rivals.append(held.gp)
    return along_major_axes(selection.conclude(selection.grown(held)))


def linear_interpolant(search: Search) -> Process:
    """Return one exponential term with next to no noise, whose kriging interpolates linearly between neighbours.

    Its length scales match the change from one cell to the next, so each axis counts by how much it tells.
    """
    scales, families = search.objective.scales, [Matern12] * len(search.problem.axes)
    guess = variogram_lengths(search.sample, scales), thresholds.NOISE_FREE * scales.spread
    return guessed(search.problem, search.guesses[0][0], families, [guess], scales.spread, is_named=False)[0]


def _price(outcome: Outcome, objective: Objective) -> float:
    """Return the nats a cell that a form must gain, for making every later solve slower."""
    factors = objective.problem.covariance(outcome.gp, gradient=False).terms[0]
    maps = [factor for factor in factors if len(factor.axes) > 1]
    if any(best_method(factor) is HierarchicalProduct for factor in maps):
        return thresholds.MAP_PRICES[1]
    return thresholds.MAP_PRICES[0] if maps else 0.0
