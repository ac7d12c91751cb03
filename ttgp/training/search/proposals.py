"""The starting models of the search, for each kind of data.

A field starts with a short-range and a long-range term. A record (a long time series, or those of several stations)
starts with every term that it may need. A design (the runs of an experiment, at scattered inputs) starts with one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ttgp.kernels import Constant, Matern12, Separable, SquaredExponential, Stations
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.search.coordinates import design_starts
from ttgp.training.search.cycles import Cycle
from ttgp.training.search.first_term import guessed, variogram_lengths
from ttgp.training.search.setting import Search
from ttgp.training.search.starts import (
    free_lengths,
    paired,
    patterned,
    reach_of,
    repeating_term,
    with_kernels,
    with_terms,
)


@dataclass(frozen=True)
class Proposal:
    """The starts and the options with which the search treats one kind of data.

    Attributes
    ----------
    groups : [group][start] of Process
        The best start of each group becomes a pilot.
    terms : range
        The numbers of terms to consider.
    fallback : sequence of Process
        Simpler starts, for when none of the first group can be evaluated.
    is_rough_last : bool
        Whether to try rougher families only after terms have been added. One rough term can imitate several smooth
        ones, and then no further term is accepted. That is welcome only where each term slows the solves.
    tries_maps : bool
        Whether a kernel over the map may take the place of those on its two axes.
    """

    groups: Sequence[Sequence[Process]]
    terms: range
    fallback: Sequence[Process] = ()
    is_rough_last: bool = False
    tries_maps: bool = False

    @property
    def starts(self) -> Sequence[Process]:
        """The starts of the first group."""
        return self.groups[0]


def propose(search: Search) -> Proposal:
    """Return the starts that suit the data."""
    objective, guesses, terms = search.objective, search.guesses, search.terms
    if search.problem.is_design(guesses[0][0]):
        # Each term has a length scale for every feature, so the search starts with one and adds at most one more. It
        # starts smooth, since on noise-free data it can move from there to a Matérn kernel, but not back.
        return Proposal(
            [[start] for start in design_starts(guesses[-1][-1])], range(terms[0], max(terms[0], min(terms[-1], 2)) + 1)
        )
    if _is_record(search):
        start = _record_start(guesses[0][0], objective, search.cycles)
        count, first = len(start.kernel.terms), start.kernel.terms[0].kernels
        # A term may prove its worth only once its factors are learned, so in that case none is pruned.
        is_learned = any(isinstance(kernel, Stations) and not kernel.places for kernel in first)
        is_learned |= len(search.problem.geography.ordered_axes) > 1
        return Proposal([[start]], range(count if is_learned else min(terms[0], count), count + 1))
    # A pilot of one term would mislead the choice of both the kernel's form and the Vecchia neighbours.
    groups = [each if terms[-1] == 1 else [paired(each), *patterned(paired(each), objective)] for each in guesses]
    fallback = guesses[0] if terms[0] == 1 < terms[-1] else ()
    if search.problem.is_irregular(guesses[0][0]):
        return Proposal(groups[:1], terms, fallback, tries_maps=search.chooses_families)
    # Each family gets a pilot: on noise-free data, swaps do not lead from a Matérn to the squared exponential.
    return Proposal(groups, terms, fallback, is_rough_last=True)


def linear_interpolant(search: Search) -> Process:
    """Return one exponential term with almost no noise, whose kriging is close to linear interpolation.

    Its length scales match the variogram between neighbouring cells, so the smoother axes get more weight.
    """
    scales, families = search.objective.scales, [Matern12] * len(search.problem.axes)
    guess = variogram_lengths(search.sample, scales), thresholds.NOISE_FREE * scales.std
    return guessed(search.problem, search.guesses[0][0], families, [guess], scales.std, is_named=False)[0]


def _is_record(search: Search) -> bool:
    """Say whether the model is free, and the data is a long series or station series, with no map axes."""
    problem = search.problem
    has_stations = any(
        isinstance(axis_kernel, Stations) for axis_kernel in search.guesses[0][0].kernel.terms[0].kernels
    )
    on_map = problem.geography.roles.map is not None
    is_series = problem.has_long_axis and len(problem.geography.ordered_axes) == 1
    is_free = len(search.terms) > 1 and not search.is_named
    return is_free and problem.data.field.is_in_memory and (has_stations or is_series) and not on_map


def _record_start(gp: Process, objective: Objective, cycles: Sequence[Cycle]) -> Process:
    """Expand a one-term guess into terms for fast changes, slow changes, each station's level, and cycles."""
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
    if nuggets and timed and problem.geography.is_ordered(time_axis := timed[0].axis or 0):
        level = varied({}, thresholds.NUGGETS[1], level_size)
        terms.append(with_kernels(level, [Constant() if d == time_axis else k for d, k in enumerate(level.kernels)]))
    # A smooth drift leaves a cycle a low rank, which makes solves with it quick.
    smooth = [
        with_kernels(fine, [SquaredExponential() if d == c.axis else k for d, k in enumerate(fine.kernels)])
        for c in cycles
    ]
    repeating = (
        repeating_term(gp, like, c, size * math.sqrt(max(c.share, thresholds.LEAST_CYCLE)), objective)
        for like, c in zip(smooth, cycles, strict=True)
    )
    return with_terms(gp, [*terms, *filter(None, repeating)])
