"""Where descents start: variations on a fitted model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ttgp.kernels import (
    AxisKernel,
    Periodic,
    Separable,
    SquaredExponential,
    Sum,
)
from ttgp.kernels.warped import plain
from ttgp.model.assembly import Parameter
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.scales import Extent
from ttgp.training.search.cycles import Cycle


def with_terms(gp: Process, terms: Sequence[Separable]) -> Process:
    """Return a process with other terms."""
    return replace(gp, kernel=terms[0] if len(terms) == 1 else Sum(terms))


def with_kernels(term: Separable, members: Sequence[AxisKernel], amplitude: float | None = None) -> Separable:
    """Return a term with other axis kernels."""
    kernels = dict(zip(term.names, members, strict=True)) if term.names else members
    return Separable(kernels, amplitude or term.amplitude)


def free_lengths(gp: Process, objective: Objective, term: int) -> list[Parameter]:
    """Return a term's free length scales."""
    free = objective.space(gp).names
    lengths = (p for p in objective.problem.bind(gp).parameters if p.term == term and p.kind == "length")
    return [p for p in lengths if p.name in free and reach_of(p, gp, objective).span]


def reach_of(parameter: Parameter, gp: Process, objective: Objective) -> Extent:
    """Return the extent of what a length scale measures."""
    return objective.scales.reach(parameter.member, objective.problem.bind(gp))


def paired(guesses: Sequence[Process]) -> Process:
    """Return a fine and a broad one-term guess as one process, in which the broad term has most of the variance.

    The spectrum of smooth data gives only one guess. It is the fine term, and a copy with longer scales is the broad.
    """
    fine, broad = guesses[0].kernel.terms[0], guesses[-1].kernel.terms[0]
    if len(guesses) == 1:
        lengths = {name: value for name, value in broad.parameters.items() if name.endswith("lengthscale")}
        broad = broad.with_parameters({name: thresholds.SPLIT_ALL * value for name, value in lengths.items()}).terms[0]
    return with_terms(guesses[0], [with_kernels(fine, fine.kernels, thresholds.FINE_AMPLITUDE * fine.amplitude), broad])


def splits(gp: Process, objective: Objective) -> list[Process]:
    """Return processes with one more term: a weak copy of another, shorter while the original grows longer.

    That is on all axes; and on each alone, until there are terms enough for every axis to have its own.
    """
    terms, ranked = gp.kernel.terms, []
    for r, term in enumerate(terms):
        # The data fixes a squared exponential's shortest waves so closely that its copy must keep them.
        is_smooth = any(isinstance(plain(kernel), SquaredExponential) for kernel in term.kernels)
        share, power = thresholds.SMOOTH_SPLIT if is_smooth else (thresholds.SPLIT_AMPLITUDE, 1.0)
        grown = with_terms(gp, [*terms, with_kernels(term, term.kernels, share * term.amplitude)])
        old, new = free_lengths(grown, objective, r), free_lengths(grown, objective, len(terms))
        axes = sorted({p.axis for p in new if p.axis is not None})
        moves = [(axes, thresholds.SPLIT_ALL)] + [([d], thresholds.SPLIT_ONE) for d in axes if len(axes) > len(terms)]
        for k, (moved, factor) in enumerate(moves):
            values = {p.name: p.value * factor for p in old if p.axis in moved}
            for p in new:
                span = reach_of(p, gp, objective).span
                if p.value > thresholds.FLAT * span and moved != [p.axis]:
                    continue  # The detail of a fixed pattern is fixed too.
                shortened = min(p.value, span) / (factor**power if p.axis in moved else 1.0)
                values[p.name] = max(shortened, objective.scales.shortest[p.axis or 0])
            # Where there are too many, keep every split on all axes, and give the terms different single axes.
            ranked.append((k and 1 + (k + r) % len(axes), grown.with_parameters(values)))
    return [start for _, start in sorted(ranked, key=lambda pair: pair[0])][: thresholds.MOST_SPLITS]


def patterned(pair: Process, objective: Objective) -> list[Process]:
    """Return a fine and a broad term as a fixed pattern and weather, on three axes or more.

    The pattern lasts along the axis on which the fine term reaches furthest, and the weather changes at each step.
    """
    lengths = free_lengths(pair, objective, 0)
    if len(lengths) < 3:
        return []
    lasting = max(lengths, key=lambda p: p.value / reach_of(p, pair, objective).spacing)
    reach, (fine, broad) = reach_of(lasting, pair, objective), pair.kernel.terms
    values = {lasting.name: thresholds.FLAT * reach.span, lasting.name.replace("term0", "term1", 1): reach.spacing}
    amplitudes = {"term0.amplitude": broad.amplitude, "term1.amplitude": thresholds.SPLIT_AMPLITUDE * fine.amplitude}
    return [pair.with_parameters(values | amplitudes)]


def seasonal(gp: Process, objective: Objective, cycles: Sequence[Cycle]) -> list[Process]:
    """Return processes with one more term, for one of the cycles that have none yet."""
    terms = gp.kernel.terms
    largest = max(terms, key=lambda term: term.amplitude)
    taken = [first.period for term in terms for k in term.kernels if isinstance(first := k.factors[0], Periodic)]
    return [
        with_terms(gp, [*terms, term])
        for cycle in cycles
        for share in thresholds.CYCLE_AMPLITUDES
        if cycle.period not in taken
        and (term := repeating_term(gp, largest, cycle, share * largest.amplitude, objective))
    ]


def repeating_term(
    gp: Process, like: Separable, cycle: Cycle, amplitude: float, objective: Objective
) -> Separable | None:
    """Return a term that repeats along an axis and drifts slowly; None if that axis is part of a map."""
    spans = [member.domain.axes for member in objective.problem.bind(gp).members[0]]
    if (cycle.axis,) not in spans:
        return None
    members, k = list(like.kernels), spans.index((cycle.axis,))
    drift = (
        members[k]
        .factors[-1]
        .with_parameters({"lengthscale": thresholds.DRIFT_SPANS * objective.scales.extents[cycle.axis].span})
    )
    members[k] = Periodic(1.0, cycle.period) * drift
    return with_kernels(like, members, amplitude)


def as_noise(gp: Process, objective: Objective) -> list[Process]:
    """Return processes in which the noise has taken over a term that hardly correlates neighbouring cells."""
    free = objective.space(gp).names
    starts = []
    for r, term in enumerate(gp.kernel.terms):
        spacings = np.array([p.value / reach_of(p, gp, objective).spacing for p in free_lengths(gp, objective, r)])
        is_visible = term.amplitude > 10 * thresholds.NEGLIGIBLE * gp.noise_std
        # A term that correlates along any axis is no noise, unless it is weak.
        is_white = spacings.size and (spacings.min() if term.amplitude < gp.noise_std else spacings.max()) < 1
        if {"noise_std", f"term{r}.amplitude"} <= set(free) and is_visible and is_white:
            values = {
                f"term{r}.amplitude": thresholds.NEGLIGIBLE * gp.noise_std,
                "noise_std": math.hypot(gp.noise_std, term.amplitude),
            }
            starts.append(gp.with_parameters(values))
    return starts


def apart(gp: Process, objective: Objective) -> list[Process]:
    """Return starts in which terms that are nearly the same differ, or none if they all do already.

    The gradient treats equal terms equally, so it cannot part them.
    """
    terms = gp.kernel.terms
    twins = sorted({s for r, s in combinations(range(len(terms)), 2) if _are_near_equal(terms[r], terms[s])})
    lengths = [free_lengths(gp, objective, r) for r in twins]
    if not any(lengths):
        return []
    free = objective.space(gp).names
    weaker = {
        name: terms[r].amplitude * thresholds.SPLIT_AMPLITUDE**k
        for k, r in enumerate(twins, 1)
        if (name := f"term{r}.amplitude") in free
    }
    longer = {p.name: p.value * thresholds.SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    shorter = {p.name: p.value / thresholds.SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    return [gp.with_parameters(longer), gp.with_parameters(shorter | weaker)]


def within_reach(gp: Process, objective: Objective) -> list[Process]:
    """Return a start without the length scales that far exceed their axes, or none if there are none.

    Such terms explain nothing, so a descent may silence them before it has shortened them.
    """
    values = {}
    for r in range(len(gp.kernel.terms)):
        for p in free_lengths(gp, objective, r):
            if p.value > thresholds.FLAT * (span := reach_of(p, gp, objective).span):
                values[p.name] = span / thresholds.SPLIT_ONE ** (r + 1)
    return [gp.with_parameters(values)] if values else []


def _are_near_equal(first: Separable, second: Separable) -> bool:
    ours, theirs = (dict(zip(term.labels, term.kernels, strict=True)) for term in (first, second))
    return all(
        type(member) is type(other := theirs.get(label))
        and other is not None
        and member.parameters.keys() == other.parameters.keys()
        and all(
            abs(math.log(value / other.parameters[name])) < thresholds.NEAR_EQUAL
            for name, value in member.parameters.items()
        )
        for label, member in ours.items()
    )
