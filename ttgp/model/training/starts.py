"""Where descents start: one term drawn from the data, and variations on a fitted model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ttgp.kernels import AxisKernel, Constant, Coregion, Periodic, Separable, Sum, White
from ttgp.kernels.assembly import Parameter
from ttgp.model.problem import Problem
from ttgp.model.process import GaussianProcess
from ttgp.model.training.race import Course
from ttgp.model.training.scales import Scales, root_mean_square
from ttgp.protocols import Array

Family = Callable[[float], AxisKernel]

MOST_OUTPUTS = 10  # a free covariance between more labels has too many parameters to train
MOST_SPLITS = 9
_SPLIT_AMPLITUDE = 0.22
_SPLIT_ALL, _SPLIT_ONE = 2.0, 3.0  # the factors by which the halves of a split term move apart
_TWINS = 0.3  # terms whose parameters all differ by less, in the logarithm, are as good as the same


def one_term(
    problem: Problem, families: Sequence[Family], lengths: Sequence[float], amplitude: float = 1.0
) -> Separable:
    """Return a term with a family and a length scale on each axis, and a covariance between labels."""
    members = {}
    for axis, family, length in zip(problem.axes, families, lengths, strict=True):
        if axis.kind != "label":
            members[axis.name] = family(length or 1.0)
        else:
            members[axis.name] = Coregion(len(axis.labels)) if len(axis.labels) <= MOST_OUTPUTS else White()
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


def with_terms(gp: GaussianProcess, terms: Sequence[Separable]) -> GaussianProcess:
    """Return a process with other terms."""
    return replace(gp, kernel=terms[0] if len(terms) == 1 else Sum(terms))


def with_members(term: Separable, members: Sequence[AxisKernel], amplitude: float | None = None) -> Separable:
    """Return a term with other axis kernels."""
    kernels = dict(zip(term.names, members, strict=True)) if term.names else members
    return Separable(kernels, amplitude or term.amplitude)


def _lengths(gp: GaussianProcess, course: Course, term: int) -> list[Parameter]:
    """Return a term's free length scales."""
    free = course.space(gp).names
    return [p for p in course.problem.bind(gp).parameters if p.term == term and p.kind == "length" and p.name in free]


def splits(gp: GaussianProcess, course: Course) -> list[GaussianProcess]:
    """Return processes with one more term: a weak, short copy of one that grows longer, on all axes or on one."""
    terms, extents = gp.kernel.terms, course.scales.extents
    ranked = []
    for r, term in enumerate(terms):
        grown = with_terms(gp, [*terms, with_members(term, term.kernels, _SPLIT_AMPLITUDE * term.amplitude)])
        old, new = _lengths(grown, course, r), _lengths(grown, course, len(terms))
        axes = sorted({p.axis for p in new if p.axis is not None})
        moves = [(axes, _SPLIT_ALL)] + [([d], _SPLIT_ONE) for d in axes if len(axes) > 1]
        for k, (moved, factor) in enumerate(moves):
            values = {p.name: p.value * factor for p in old if p.axis in moved}
            for p in new:
                shortened = min(p.value, extents[p.axis or 0].span) / (factor if p.axis in moved else 1.0)
                values[p.name] = max(shortened, course.scales.shortest[p.axis or 0])
            # Where there are too many, keep every split on all axes, and give the terms different single axes.
            ranked.append((k and 1 + (k + r) % len(axes), grown.with_parameters(values)))
        if White() in term.kernels:
            shared = with_members(term, [Constant() if member == White() else member for member in term.kernels])
            ranked.append((0, with_terms(gp, [*terms, shared])))
    return [start for _, start in sorted(ranked, key=lambda pair: pair[0])][:MOST_SPLITS]


def seasonal(gp: GaussianProcess, course: Course) -> list[GaussianProcess]:
    """Return processes with one more term, which repeats yearly and drifts slowly, for each date axis that shows it."""
    terms = gp.kernel.terms
    largest = max(terms, key=lambda term: term.amplitude)
    starts = []
    for d, (axis, reach) in enumerate(zip(course.problem.axes, course.scales.extents, strict=True)):
        if axis.year is None or reach.spacing > 0.45 * axis.year or reach.span < 1.5 * axis.year:
            continue
        if any(isinstance(term.kernels[d].factors[0], Periodic) for term in terms):
            continue
        drift = largest.kernels[d].with_parameters({"lengthscale": 3 * reach.span})
        members = [*largest.kernels[:d], Periodic(1.0, axis.year) * drift, *largest.kernels[d + 1 :]]
        starts += [with_terms(gp, [*terms, with_members(largest, members, s * largest.amplitude)]) for s in (1, 0.2)]
    return starts


def apart(gp: GaussianProcess, course: Course) -> list[GaussianProcess]:
    """Return starts in which terms that are nearly the same differ, or none if they all do already.

    The gradient treats equal terms equally, so it cannot part them.
    """
    terms = gp.kernel.terms
    twins = sorted({s for r, s in combinations(range(len(terms)), 2) if _are_twins(terms[r], terms[s])})
    lengths = [_lengths(gp, course, r) for r in twins]
    if not any(lengths):
        return []
    free = course.space(gp).names
    weaker = {
        name: terms[r].amplitude * _SPLIT_AMPLITUDE**k
        for k, r in enumerate(twins, 1)
        if (name := f"term{r}.amplitude") in free
    }
    longer = {p.name: p.value * _SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    shorter = {p.name: p.value / _SPLIT_ALL**k for k, row in enumerate(lengths, 1) for p in row}
    crossed = {p.name: p.value * _SPLIT_ONE for k, row in enumerate(lengths) for p in row if p is not row[k % len(row)]}
    return [gp.with_parameters(values) for values in (longer, longer | weaker, shorter | weaker, crossed)]


def _are_twins(first: Separable, second: Separable) -> bool:
    ours, theirs = (dict(zip(term.labels, term.kernels, strict=True)) for term in (first, second))
    return all(
        type(member) is type(other := theirs.get(label))
        and other is not None
        and member.parameters.keys() == other.parameters.keys()
        and all(abs(math.log(value / other.parameters[name])) < _TWINS for name, value in member.parameters.items())
        for label, member in ours.items()
    )
