"""Starting points for the optimiser, each made by varying a model's terms or length scales."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from ttgp.kernels import (
    AxisKernel,
    Periodic,
    Separable,
    Sum,
)
from ttgp.model.assembly import Parameter
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.scales import Extent
from ttgp.training.search.cycles import Cycle


def with_terms(gp: Process, terms: Sequence[Separable]) -> Process:
    """Return a process with other terms."""
    return replace(gp, kernel=terms[0] if len(terms) == 1 else Sum(terms))


def with_kernels(term: Separable, axis_kernels: Sequence[AxisKernel], amplitude: float | None = None) -> Separable:
    """Return a term with other axis kernels."""
    kernels = dict(zip(term.names, axis_kernels, strict=True)) if term.names else axis_kernels
    return Separable(kernels, amplitude or term.amplitude)


def free_lengths(gp: Process, objective: Objective, term: int) -> list[Parameter]:
    """Return a term's free length scales."""
    free = objective.space(gp).names
    lengths = (p for p in objective.problem.bind(gp).parameters if p.term == term and p.kind == "length")
    return [p for p in lengths if p.name in free and reach_of(p, gp, objective).span]


def reach_of(parameter: Parameter, gp: Process, objective: Objective) -> Extent:
    """Return the spacing and the span of the coordinates that a length scale applies to."""
    return objective.scales.reach(parameter.member, objective.problem.bind(gp))


def paired(guesses: Sequence[Process]) -> Process:
    """Join a short-range and a long-range one-term guess into one process. The second has most of the variance.

    The spectrum of smooth data gives only one guess. A copy with longer scales is then the long-range term.
    """
    fine, broad = guesses[0].kernel.terms[0], guesses[-1].kernel.terms[0]
    if len(guesses) == 1:
        lengths = {name: value for name, value in broad.parameters.items() if name.endswith("lengthscale")}
        broad = broad.with_parameters({name: thresholds.SPLIT_ALL * value for name, value in lengths.items()}).terms[0]
    return with_terms(guesses[0], [with_kernels(fine, fine.kernels, thresholds.FINE_AMPLITUDE * fine.amplitude), broad])


def splits(gp: Process, objective: Objective) -> list[Process]:
    """Return processes with one more term: a weak copy of an existing one, with shorter length scales.

    The original's length scales grow. One start changes all the axes. While there are fewer terms than axes, further
    starts change one axis each.
    """
    # The data pins down a term's high frequencies, so the copy that keeps them must stay close to it.
    terms, ranked, (share, power) = gp.kernel.terms, [], thresholds.SPLIT_COPY
    for r, term in enumerate(terms):
        grown = with_terms(gp, [*terms, with_kernels(term, term.kernels, share * term.amplitude)])
        old, new = free_lengths(grown, objective, r), free_lengths(grown, objective, len(terms))
        axes = sorted({p.axis for p in new if p.axis is not None})
        moves = [(axes, thresholds.SPLIT_ALL)] + [([d], thresholds.SPLIT_ONE) for d in axes if len(axes) > len(terms)]
        for k, (moved, factor) in enumerate(moves):
            values = {p.name: p.value * factor for p in old if p.axis in moved}
            for p in new:
                span = reach_of(p, gp, objective).span
                if p.value > thresholds.FLAT * span and moved != [p.axis]:
                    continue  # The copy of a term that is constant along an axis stays so.
                shortened = min(p.value, span) / (factor**power if p.axis in moved else 1.0)
                values[p.name] = max(shortened, objective.scales.shortest[p.axis or 0])
            # Where there are too many, keep every split on all axes, and give the terms different single axes.
            ranked.append((k and 1 + (k + r) % len(axes), grown.with_parameters(values)))
    return [start for _, start in sorted(ranked, key=lambda pair: pair[0])][: thresholds.MOST_SPLITS]


def patterned(pair: Process, objective: Objective) -> list[Process]:
    """Recast a `paired` start as a persistent pattern plus transient anomalies, if it has three length scales or more.

    Along the axis on which the short-range term correlates over the most cells, that term becomes nearly constant, and
    the other term changes at each step.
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
    """Return processes with one more term, which is periodic with one of the cycles that have no term yet."""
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
    spans = [axis_kernel.domain.axes for axis_kernel in objective.problem.bind(gp).members[0]]
    if (cycle.axis,) not in spans:
        return None
    axis_kernels, k = list(like.kernels), spans.index((cycle.axis,))
    drift = (
        axis_kernels[k]
        .factors[-1]
        .with_parameters({"lengthscale": thresholds.DRIFT_SPANS * objective.scales.extents[cycle.axis].span})
    )
    axis_kernels[k] = Periodic(1.0, cycle.period) * drift
    return with_kernels(like, axis_kernels, amplitude)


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
    """Return starts in which near-equal terms are made to differ, or none if there are no such terms.

    Equal terms have equal gradients, so a descent cannot separate them.
    """
    terms = gp.kernel.terms
    near_equal = sorted({s for r, s in combinations(range(len(terms)), 2) if _are_near_equal(terms[r], terms[s])})
    lengths = [free_lengths(gp, objective, r) for r in near_equal]
    if not any(lengths):
        return []
    free = objective.space(gp).names
    weaker = {
        name: terms[r].amplitude * thresholds.SPLIT_AMPLITUDE**k
        for k, r in enumerate(near_equal, 1)
        if (name := f"term{r}.amplitude") in free
    }
    longer = {p.name: p.value * thresholds.SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    shorter = {p.name: p.value / thresholds.SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    return [gp.with_parameters(longer), gp.with_parameters(shorter | weaker)]


def within_reach(gp: Process, objective: Objective) -> list[Process]:
    """Return a start in which length scales that far exceed their axes are shortened, or none if there are none.

    Such terms explain nothing, so a descent may make their amplitudes negligible before it has shortened them.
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
        type(axis_kernel) is type(other := theirs.get(label))
        and other is not None
        and axis_kernel.parameters.keys() == other.parameters.keys()
        and all(
            abs(math.log(value / other.parameters[name])) < thresholds.NEAR_EQUAL
            for name, value in axis_kernel.parameters.items()
        )
        for label, axis_kernel in ours.items()
    )
