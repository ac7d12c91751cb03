"""The model of a long series or of stations, which starts with every term that it may need."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ttgp.kernels import (
    Constant,
    Separable,
    SquaredExponential,
    Stations,
)
from ttgp.model.names import direction_of
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.search.base import Search
from ttgp.training.search.cycles import Cycle
from ttgp.training.search.selection import groups_of
from ttgp.training.search.starts import free_lengths, reach_of, repeating_term, with_members, with_terms
from ttgp.training.search.weak_cycles import with_missed_cycles


def _start(gp: Process, objective: Objective, cycles: Sequence[Cycle]) -> Process:
    """Return a fine term as a record is made: of fast and slow changes, each station's own level, and cycles."""
    problem, (fine,), size = objective.problem, gp.kernel.terms, objective.scales.size
    lengths, nuggets = free_lengths(gp, objective, 0), [name for name in gp.parameters if name.endswith(".nugget")]
    ordered = [p for p in lengths if problem.geography.is_ordered(p.axis or 0)] or lengths
    timed = [p for p in ordered if problem.axes[p.axis or 0].is_time] or ordered

    def varied(values: dict[str, float], nugget: float, share: float) -> Separable:
        values = values | dict.fromkeys(nuggets, nugget) | {"term0.amplitude": share * size}
        return gp.with_parameters(values).kernel.terms[0]

    fast_size, slow_size, level_size = thresholds.RECORD_AMPLITUDES
    slow = {
        p.name: min(thresholds.SLOW * p.value, thresholds.SLOWEST * reach_of(p, gp, objective).span) for p in ordered
    }
    terms = [varied({}, thresholds.NUGGETS[0], fast_size)]
    if len(ordered) == 1:
        terms.append(varied(slow, thresholds.NUGGETS[1], slow_size))
    if nuggets and timed and problem.geography.is_ordered(lasting := timed[0].axis or 0):
        level = varied({}, thresholds.NUGGETS[1], level_size)
        terms.append(with_members(level, [Constant() if d == lasting else k for d, k in enumerate(level.kernels)]))
    # A smooth drift leaves a cycle a low rank, which makes solves with it quick.
    smooth = [
        with_members(fine, [SquaredExponential() if d == c.axis else k for d, k in enumerate(fine.kernels)])
        for c in cycles
    ]
    repeating = (
        repeating_term(gp, like, c, size * math.sqrt(max(c.share, thresholds.LEAST_CYCLE)), objective)
        for like, c in zip(smooth, cycles, strict=True)
    )
    return with_terms(gp, [*terms, *filter(None, repeating)])


def _with_flicker(gp: Process, objective: Objective) -> Process:
    """Return a process with most of its noise in a term that hardly joins neighbours, whose scales can be learned."""
    first, share = gp.kernel.terms[0], thresholds.FLICKER
    short = {
        p.name: reach_of(p, gp, objective).spacing
        for p in free_lengths(gp, objective, 0)
        if objective.problem.geography.is_ordered(p.axis or 0)
    }
    nuggets = {name: thresholds.NUGGETS[1] for name in first.parameters if name.endswith(".nugget")}
    flicker = first.with_parameters(short | nuggets | {"term0.amplitude": share * gp.noise_std}).terms
    return replace(with_terms(gp, [*gp.kernel.terms, *flicker]), noise_std=math.sqrt(1 - share**2) * gp.noise_std)


def is_record(search: Search) -> bool:
    """Say whether the model is free, and the data is a long series or those of stations with no map beside."""
    problem = search.problem
    has_stations = any(isinstance(member, Stations) for member in search.guesses[0][0].kernel.terms[0].kernels)
    on_map = sum(direction_of(axis.name, axis.attrs) in ("X", "Y") for axis in problem.axes) > 1
    is_series = problem.has_long_axis and len(problem.geography.ordered_axes) == 1
    is_free = len(search.terms) > 1 and not search.is_named
    return is_free and problem.data.field.is_in_memory and (has_stations or is_series) and not on_map


def search_record(search: Search) -> Process:
    """Trim a model that has every term that a record may need, which is far quicker than growing one."""
    fine, objective = search.guesses[0][0], search.objective
    start = _start(fine, objective, search.cycles)
    pilot = search.on_regressions(start, thresholds.RECORD_CELLS).best_of([start]).gp
    if len(search.problem.geography.ordered_axes) > 1:
        # Its factors will be learned, and only then is it clear what each term is worth.
        return _with_flicker(pilot, objective)
    selection = search.on_regressions(pilot, thresholds.RECORD_CELLS)
    if any(isinstance(member, Stations) and not member.places for member in fine.kernel.terms[0].kernels):
        # A term that is needless while all stations are alike may be the one that sets them apart.
        selection.terms = range(count := len(start.kernel.terms), count + 1)
    held, terms = selection.best_of([pilot]), enumerate(pilot.kernel.terms)
    drifts = {(r, k) for r, term in terms for k, member in enumerate(term.kernels) if len(member.factors) > 1}
    held = selection.climb(held, groups=[slots - drifts for slots in groups_of(pilot)])
    return with_missed_cycles(search, selection.conclude(selection.prune(held)))
