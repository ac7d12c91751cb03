"""Where descents start: one term drawn from the data, and variations on a fitted model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from ttgp.inference.problem import Problem
from ttgp.kernels import (
    AxisKernel,
    Constant,
    Coregion,
    Matern12,
    OnSphere,
    Periodic,
    Separable,
    SquaredExponential,
    Stations,
    Sum,
)
from ttgp.kernels.lattice import Indices
from ttgp.model.assembly import Parameter
from ttgp.model.geography import Network, names_stations
from ttgp.model.process import Process
from ttgp.protocols import Array
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.scales import Extent, Scales, root_mean_square
from ttgp.training.search.cycles import Cycle
from ttgp.training.search.subgrid import subgrid

Family = Callable[[float], AxisKernel]


def one_term(
    problem: Problem, families: Sequence[Family], lengths: Sequence[float], amplitude: float = 1.0, *, is_named: bool
) -> Separable:
    """Return a term with a family and a length scale on each axis, and a covariance between labels or stations.

    If the user ``is_named`` a family or a parameter, an axis keeps any parameters that it would have without places.
    """
    members: dict[str, AxisKernel] = {}
    stations = problem.geography.stations
    for axis, family, length in zip(problem.axes, families, lengths, strict=True):
        network = stations if stations and stations.axis == axis.name else Network(axis.name)
        is_full, is_own = len(axis.order) == len(axis.values), axis.kind == "label" or names_stations(axis)
        is_few = axis.kind == "label" and len(axis.labels) <= thresholds.MOST_OUTPUTS
        if is_few and (is_named or not names_stations(axis)) and (not network.places or (is_named and is_full)):
            members[axis.name] = Coregion(len(axis.labels))
        elif network.places and (is_own or not is_named or len(problem.axes) == 1):
            members[axis.name] = _placed(problem, network, family)
        elif axis.kind == "label" or (
            network is stations and not is_named and not _follows_numbers(problem, axis.name)
        ):
            members[axis.name] = Stations(nugget=thresholds.NUGGETS[0])
        else:
            members[axis.name] = family(length or 1.0)
    return Separable(members if problem.named else list(members.values()), amplitude)


def _follows_numbers(problem: Problem, name: str) -> bool:
    """Say whether stations with consecutive numbers are more alike than others, as the sensors of an array are."""
    sample, d = subgrid(problem), problem.geography.axes_of(name)[0]
    count, values = len(sample.points[d]), sample.data.values / sample.backend.asarray(sample.output_scales or 1.0)
    if count < thresholds.MOST_OUTPUTS // 2:
        return False
    far = _change(values, sample, d, np.roll(np.arange(count), count // 2))
    return _neighbours(values, sample, d)[1] < thresholds.ORDERED * far


def _placed(problem: Problem, network: Network, family: Family) -> AxisKernel:
    geography, places = problem.geography, network.places
    for name in places:  # also refuses a station with no data that has no place
        geography.place_at(name, [axis.encode(axis.values) for axis in problem.axes], scattered=False)
    flat = np.column_stack([geography.training_grid(places).places[name].ravel() for name in places])
    is_spherical = places == geography.on_globe([network.axis])
    span = float(np.linalg.norm(np.ptp(OnSphere(Matern12()).warp(flat) if is_spherical else flat, axis=0))) or 1.0
    kernel = OnSphere(family(span / 3)) if is_spherical else family(span / 3)
    nugget = thresholds.NUGGETS[0] if len(problem.axes) > 1 else None  # on its own axis, it would be the noise
    if network.height is None or not (rise := float(np.ptp(geography.places[network.height].values))):
        return Stations(kernel, nugget, places=places)
    return Stations(kernel, nugget, span / 3 / (rise if rise > 0 else 1.0), places=(*places, network.height))


def first_guesses(sample: Problem, scales: Scales) -> list[tuple[list[float], float]]:
    """Return length scales and a noise level: as neighbouring cells suggest, and for a broad field in much noise."""
    values = sample.data.values / sample.backend.asarray(sample.output_scales or 1.0)
    lengths, roughest = [], [1.0]
    for d, reach in enumerate(scales.extents):
        if not reach.span or not sample.geography.is_ordered(d) or len(sample.points[d]) == 1:
            lengths.append(reach.span)
            continue
        distance, change = _neighbours(values, sample, d)
        roughest.append(max(change / scales.spread, 1e-2))
        lengths.append(min(max(distance, reach.spacing) / roughest[-1], reach.span))
    broad = [reach.span / 3 for reach in scales.extents]
    return [(lengths, min(roughest) * scales.spread / 3), (broad, scales.spread / 2)]


def _neighbours(values: Array, sample: Problem, axis: int) -> tuple[float, float]:
    """Return the typical distance between neighbours along an axis, and the root mean square change over it."""
    points = sample.points[axis]
    distances, nearest = KDTree(points).query(points, k=2)
    is_first_itself = nearest[:, 0] == np.arange(len(points))
    others = np.where(is_first_itself, nearest[:, 1], nearest[:, 0])
    return float(np.median(distances[:, 1])), _change(values, sample, axis, others)


def _change(values: Array, sample: Problem, axis: int, partners: Indices) -> float:
    """Return the root mean square difference between each slice along an axis and its partner."""
    xp, missing, others = sample.backend.xp, sample.data.missing, sample.backend.asarray(partners, "int64")
    gaps = None if missing is None else missing | xp.take(missing, others, axis=axis)
    return root_mean_square(values - xp.take(values, others, axis=axis), gaps)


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


def seasonal(gp: Process, objective: Objective, cycles: Sequence[Cycle]) -> list[Process]:
    """Return processes with one more term, for one of the cycles that have none yet."""
    terms = gp.kernel.terms
    largest = max(terms, key=lambda term: term.amplitude)
    taken = [first.period for term in terms for k in term.kernels if isinstance(first := k.factors[0], Periodic)]
    return [
        with_terms(gp, [*terms, term])
        for cycle in cycles
        for share in (1, 0.2)
        if cycle.period not in taken and (term := _repeating(gp, largest, cycle, share * largest.amplitude, objective))
    ]


def _repeating(gp: Process, like: Separable, cycle: Cycle, amplitude: float, objective: Objective) -> Separable | None:
    """Return a term that repeats along an axis and drifts slowly; None if that axis is part of a map."""
    spans = [member.domain.axes for member in objective.problem.bind(gp).members[0]]
    if (cycle.axis,) not in spans:
        return None
    members, k = list(like.kernels), spans.index((cycle.axis,))
    drift = members[k].factors[-1].with_parameters({"lengthscale": 3 * objective.scales.extents[cycle.axis].span})
    members[k] = Periodic(1.0, cycle.period) * drift
    return with_members(like, members, amplitude)


def record(gp: Process, objective: Objective, cycles: Sequence[Cycle]) -> Process:
    """Return a fine term as a record is made: of fast and slow changes, each station's own level, and cycles."""
    problem, (fine,), size = objective.problem, gp.kernel.terms, objective.scales.size
    lengths, nuggets = _lengths(gp, objective, 0), [name for name in gp.parameters if name.endswith(".nugget")]
    ordered = [p for p in lengths if problem.geography.is_ordered(p.axis or 0)] or lengths
    timed = [p for p in ordered if problem.axes[p.axis or 0].is_time] or ordered

    def varied(values: dict[str, float], nugget: float, share: float) -> Separable:
        values = values | dict.fromkeys(nuggets, nugget) | {"term0.amplitude": share * size}
        return gp.with_parameters(values).kernel.terms[0]

    slow = {p.name: min(thresholds.SLOW * p.value, _reach(p, gp, objective).span / 4) for p in ordered}
    terms = [varied({}, thresholds.NUGGETS[0], 0.6), varied(slow, thresholds.NUGGETS[1], 0.4)][
        : 1 + (len(ordered) == 1)
    ]
    if nuggets and timed and problem.geography.is_ordered(lasting := timed[0].axis or 0):
        level = varied({}, thresholds.NUGGETS[1], 0.5)
        terms.append(with_members(level, [Constant() if d == lasting else k for d, k in enumerate(level.kernels)]))
    # A smooth drift leaves a cycle a low rank, which makes solves with it quick.
    smooth = [
        with_members(fine, [SquaredExponential() if d == c.axis else k for d, k in enumerate(fine.kernels)])
        for c in cycles
    ]
    repeating = (
        _repeating(gp, like, c, size * math.sqrt(max(c.share, 0.01)), objective)
        for like, c in zip(smooth, cycles, strict=True)
    )
    return with_terms(gp, [*terms, *filter(None, repeating)])


def with_flicker(gp: Process, objective: Objective) -> Process:
    """Return a process with most of its noise in a term that hardly joins neighbours, whose scales can be learned."""
    first, share = gp.kernel.terms[0], thresholds.FLICKER
    short = {
        p.name: _reach(p, gp, objective).spacing
        for p in _lengths(gp, objective, 0)
        if objective.problem.geography.is_ordered(p.axis or 0)
    }
    nuggets = {name: thresholds.NUGGETS[1] for name in first.parameters if name.endswith(".nugget")}
    flicker = first.with_parameters(short | nuggets | {"term0.amplitude": share * gp.noise_std}).terms
    return replace(with_terms(gp, [*gp.kernel.terms, *flicker]), noise_std=math.sqrt(1 - share**2) * gp.noise_std)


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
