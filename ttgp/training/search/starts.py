"""Where descents start: one term drawn from the data, and variations on a fitted model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ttgp.inference.problem import Problem
from ttgp.kernels import AxisKernel, Constant, Coregion, Periodic, Separable, Sum, White
from ttgp.model.assembly import Parameter
from ttgp.model.process import Process
from ttgp.protocols import Array
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.scales import Extent, Scales, root_mean_square

Family = Callable[[float], AxisKernel]


def one_term(
    problem: Problem, families: Sequence[Family], lengths: Sequence[float], amplitude: float = 1.0
) -> Separable:
    """Return a term with a family and a length scale on each axis, and a covariance between labels."""
    members = {}
    for axis, family, length in zip(problem.axes, families, lengths, strict=True):
        if axis.kind != "label":
            members[axis.name] = family(length or 1.0)
        else:
            members[axis.name] = Coregion(len(axis.labels)) if len(axis.labels) <= thresholds.MOST_OUTPUTS else White()
    return Separable(members if problem.named else list(members.values()), amplitude)


def first_guesses(sample: Problem, scales: Scales) -> list[tuple[list[float], float]]:
    """Return length scales and a noise level: as neighbouring cells suggest, and for a broad field in much noise."""
    values = sample.data.values / sample.backend.asarray(sample.output_scales or 1.0)
    lengths, roughest = [], [1.0]
    for d, reach in enumerate(scales.extents):
        if not reach.span or sample.axes[d].kind == "label" or len(sample.points[d]) == 1:
            lengths.append(reach.span)
            continue
        distance, change = _neighbours(values, sample, d)
        roughest.append(max(change / scales.spread, 1e-2))
        lengths.append(min(max(distance, reach.spacing) / roughest[-1], reach.span))
    broad = [reach.span / 3 for reach in scales.extents]
    return [(lengths, min(roughest) * scales.spread / 3), (broad, scales.spread / 2)]


def _neighbours(values: Array, sample: Problem, axis: int) -> tuple[float, float]:
    """Return the typical distance between neighbours along an axis, and the root mean square change over it."""
    xp, points, missing = sample.backend.xp, sample.points[axis], sample.data.missing
    distances, nearest = KDTree(points).query(points, k=2)
    is_first_itself = nearest[:, 0] == np.arange(len(points))
    others = sample.backend.asarray(np.where(is_first_itself, nearest[:, 1], nearest[:, 0]), "int64")
    changes = values - xp.take(values, others, axis=axis)
    gaps = None if missing is None else missing | xp.take(missing, others, axis=axis)
    return float(np.median(distances[:, 1])), root_mean_square(changes, gaps)


def with_terms(gp: Process, terms: Sequence[Separable]) -> Process:
    """Return a process with other terms."""
    return replace(gp, kernel=terms[0] if len(terms) == 1 else Sum(terms))


def with_members(term: Separable, members: Sequence[AxisKernel], amplitude: float | None = None) -> Separable:
    """Return a term with other axis kernels."""
    kernels = dict(zip(term.names, members, strict=True)) if term.names else members
    return Separable(kernels, amplitude or term.amplitude)


def _lengths(gp: Process, objective: Objective, term: int) -> list[Parameter]:
    """Return a term's free length scales."""
    free = objective.space(gp).names
    lengths = (p for p in objective.problem.bind(gp).parameters if p.term == term and p.kind == "length")
    return [p for p in lengths if p.name in free and _reach(p, gp, objective).span]


def _reach(parameter: Parameter, gp: Process, objective: Objective) -> Extent:
    return objective.scales.reach(parameter.member, objective.problem.bind(gp))


def splits(gp: Process, objective: Objective) -> list[Process]:
    """Return processes with one more term, a weak copy of another.

    It is shorter, on all axes or on one, while the original grows longer; or it is longer on all axes.
    """
    terms = gp.kernel.terms
    shortest = min(range(len(terms)), key=lambda r: sum(math.log(p.value) for p in _lengths(gp, objective, r)))
    ranked = []
    for r, term in enumerate(terms):
        grown = with_terms(gp, [*terms, with_members(term, term.kernels, thresholds.SPLIT_AMPLITUDE * term.amplitude)])
        old, new = _lengths(grown, objective, r), _lengths(grown, objective, len(terms))
        axes = sorted({p.axis for p in new if p.axis is not None})
        moves = [(axes, thresholds.SPLIT_ALL)] + [([d], thresholds.SPLIT_ONE) for d in axes if len(axes) > 1]
        for k, (moved, factor) in enumerate(moves):
            values = {p.name: p.value * factor for p in old if p.axis in moved}
            for p in new:
                shortened = min(p.value, _reach(p, gp, objective).span) / (factor if p.axis in moved else 1.0)
                values[p.name] = max(shortened, objective.scales.shortest[p.axis or 0])
            # Where there are too many, keep every split on all axes, and give the terms different single axes.
            ranked.append((k and 1 + (k + r) % len(axes), grown.with_parameters(values)))
        if r == shortest and new:
            ranked.append((0, grown.with_parameters({p.name: p.value * thresholds.SPLIT_BROAD for p in new})))
        if White() in term.kernels:
            shared = with_members(term, [Constant() if member == White() else member for member in term.kernels])
            ranked.append((0, with_terms(gp, [*terms, shared])))
    return [start for _, start in sorted(ranked, key=lambda pair: pair[0])][: thresholds.MOST_SPLITS[len(terms) > 2]]


def patterned(pair: Process, objective: Objective) -> list[Process]:
    """Return a fine and a broad term as a fixed pattern and weather, on three axes or more.

    The pattern lasts along the axis on which the fine term reaches furthest, and the weather changes at each step.
    """
    lengths = _lengths(pair, objective, 0)
    if len(lengths) < 3:
        return []
    lasting = max(lengths, key=lambda p: p.value / _reach(p, pair, objective).spacing)
    reach, (fine, broad) = _reach(lasting, pair, objective), pair.kernel.terms
    values = {lasting.name: thresholds.FLAT * reach.span, lasting.name.replace("term0", "term1", 1): reach.spacing}
    amplitudes = {"term0.amplitude": broad.amplitude, "term1.amplitude": thresholds.SPLIT_AMPLITUDE * fine.amplitude}
    return [pair.with_parameters(values | amplitudes)]


def seasonal(gp: Process, objective: Objective) -> list[Process]:
    """Return processes with one more term, which repeats and drifts slowly: yearly or daily, on a date axis."""
    terms = gp.kernel.terms
    largest = max(terms, key=lambda term: term.amplitude)
    starts = []
    for d, member in enumerate(objective.problem.bind(gp).members[0]):
        axis, reach = objective.problem.axes[member.domain.axes[0]], objective.scales.extents[member.domain.axes[0]]
        taken = [first.period for term in terms if isinstance(first := term.kernels[d].factors[0], Periodic)]
        for period in (axis.year, 1.0) if axis.year else ():
            if period in taken or reach.spacing > 0.45 * period or reach.span < 1.5 * period:
                continue
            drift = largest.kernels[d].factors[-1].with_parameters({"lengthscale": 3 * reach.span})
            members = [*largest.kernels[:d], Periodic(1.0, period) * drift, *largest.kernels[d + 1 :]]
            cycles = (with_members(largest, members, share * largest.amplitude) for share in (1, 0.2))
            starts += [with_terms(gp, [*terms, cycle]) for cycle in cycles]
    return starts


def silenced(gp: Process, objective: Objective) -> list[Process]:
    """Return processes in which the noise has taken over a term that hardly correlates neighbouring cells."""
    free = objective.space(gp).names
    starts = []
    for r, term in enumerate(gp.kernel.terms):
        spacings = np.array([p.value / _reach(p, gp, objective).spacing for p in _lengths(gp, objective, r)])
        is_visible = term.amplitude > 10 * thresholds.SILENT * gp.noise_std
        if {"noise_std", f"term{r}.amplitude"} <= set(free) and is_visible and spacings.size and spacings.min() < 1:
            values = {
                f"term{r}.amplitude": thresholds.SILENT * gp.noise_std,
                "noise_std": math.hypot(gp.noise_std, term.amplitude),
            }
            starts.append(gp.with_parameters(values))
    return starts


def apart(gp: Process, objective: Objective) -> list[Process]:
    """Return starts in which terms that are nearly the same differ, or none if they all do already.

    The gradient treats equal terms equally, so it cannot part them.
    """
    terms = gp.kernel.terms
    twins = sorted({s for r, s in combinations(range(len(terms)), 2) if _are_twins(terms[r], terms[s])})
    lengths = [_lengths(gp, objective, r) for r in twins]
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
    crossed = {
        p.name: p.value * thresholds.SPLIT_ONE
        for k, row in enumerate(lengths)
        for p in row
        if p is not row[k % len(row)]
    }
    return [gp.with_parameters(values) for values in (longer, longer | weaker, shorter | weaker, crossed)]


def within_reach(gp: Process, objective: Objective) -> list[Process]:
    """Return a start without the length scales that far exceed their axes, or none if there are none.

    Such terms explain nothing, so a descent may silence them before it has shortened them.
    """
    values = {}
    for r in range(len(gp.kernel.terms)):
        for p in _lengths(gp, objective, r):
            if p.value > thresholds.FLAT * (span := _reach(p, gp, objective).span):
                values[p.name] = span / thresholds.SPLIT_ONE ** (r + 1)
    return [gp.with_parameters(values)] if values else []


def are_all_twins(gp: Process) -> bool:
    """Say whether every term is nearly the same as the first, and names its parameters alike."""
    first, *others = gp.kernel.terms
    return all(_are_twins(first, term) and term.labels == first.labels for term in others)


def _are_twins(first: Separable, second: Separable) -> bool:
    ours, theirs = (dict(zip(term.labels, term.kernels, strict=True)) for term in (first, second))
    return all(
        type(member) is type(other := theirs.get(label))
        and other is not None
        and member.parameters.keys() == other.parameters.keys()
        and all(
            abs(math.log(value / other.parameters[name])) < thresholds.TWINS
            for name, value in member.parameters.items()
        )
        for label, member in ours.items()
    )
