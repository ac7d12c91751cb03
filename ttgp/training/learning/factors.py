"""Learning covariance matrices between stations, or along an axis on which a pattern repeats.

Such a matrix is one Kronecker factor of a term, and has too many entries for the trust-region optimiser. So each round
estimates the likelihood's gradient once, and takes a damped step in the hyperparameters and in every factor at once.
`factor_step.py` has the form of a factor and its update.
"""

import math
import time
from dataclasses import replace

import numpy as np

from ttgp.engines.iterative.moments import Slot, moments
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.problem import Problem
from ttgp.kernels import Constant, Learned, Stations
from ttgp.model.axes import Axis
from ttgp.model.names import is_position_in_cycle
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.learning.factor_step import improved
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import covariance_at, point_at
from ttgp.training.optimise.trust_region import Quadratic, Stop
from ttgp.training.run import Run
from ttgp.training.search.starts import free_lengths, reach_of, with_kernels, with_terms
from ttgp.training.subgrid import subgrid

_STREAM = 13  # This keeps the prior draws independent of the Hutchinson probes and the posterior samples.


def learn_factors(
    run: Run, objective: Objective, gp: Process, *, ordered: bool, may_grow: bool
) -> tuple[Process | None, Stop]:
    """Return the process with learned factors, or None where they would add little; and why learning ended.

    Ordered axes are learned only with ``ordered``. With ``may_grow``, terms may be added for the factors to shape.
    """
    gp, objective = _with_station_term(gp, objective) if may_grow else (gp, objective)
    if not (slots := _learnable(objective.problem, gp, ordered)):
        return None, Stop.LEARNED
    axes = set(slots.values())
    if may_grow and len(axes) > 2:
        gp = _with_short_range_term(gp, objective)
        slots = _learnable(objective.problem, gp, ordered)
    cells = thresholds.REPLICATES * max(len(objective.problem.points[d]) for d in axes)
    part = replace(objective, problem=subgrid(objective.problem, int(np.clip(cells, *thresholds.LEARNING_CELLS)), axes))
    blank = _replaced(gp, {slot: (_blank(gp, slot, part.problem.axes[d]), 1.0) for slot, d in slots.items()})
    return _alternate(run, part, blank, list(slots))


def _alternate(run: Run, objective: Objective, gp: Process, slots: list[Slot]) -> tuple[Process | None, Stop]:
    """Take rounds of steps until the predicted gain is small, or keeps growing. Return no model if none helps."""
    problem = objective.problem
    rng = np.random.default_rng([problem.seed, _STREAM])
    # A round on more cells takes longer, so must promise more.
    cost = max(1.0, math.prod(problem.data.shape) / thresholds.LEARNING_CELLS[0]) ** 0.5
    enough = thresholds.LEARNING_GAIN * problem.data.count * cost
    solved: list[tuple[float, Process]] = []  # These are the models so far, each with the gain that was left there.
    rises = 0
    for _ in range(min(thresholds.LEARNING_ROUNDS, run.budget)):
        if time.time() >= run.deadline:
            run.was_hurried = True
            break
        try:
            moved, gain = _round(objective, gp, slots, rng.integers(1 << 62, size=thresholds.PRIOR_DRAWS).tolist())
        except (ConvergenceError, TooLargeError):
            return solved[-1][1] if len(solved) > 1 else None, Stop.FAILING
        run.evaluations += 1
        if gain < enough:
            return moved if solved else None, Stop.LEARNED
        solved.append((gain, gp))
        rises += gain > thresholds.NOISE_RISE * min(each for each, _ in solved)
        if rises > 1:  # One rise may be a step that went too far, which the next one mends.
            return min(solved[1:], key=lambda pair: pair[0])[1], Stop.LEARNING_UNSTEADY
        gp = moved
        run.hold("screen", gp)  # A round finds the likelihood's gradient, but not its value.
    return gp if solved else None, Stop.BUDGET if run.evaluations >= run.budget else Stop.LEARNING


def _learnable(problem: Problem, gp: Process, ordered: bool) -> dict[Slot, int]:
    """Return the factors to learn, with their axes: stations without locations, and ordered axes many series share."""
    axis_kernels, cells = problem.bind(gp).members, math.prod(map(len, problem.points))
    has_stations = any(isinstance(bound_kernel.kernel, Stations) for bound_kernel in axis_kernels[0])
    has_locations = any(
        isinstance(bound_kernel.kernel, Stations) and bound_kernel.kernel.places for bound_kernel in axis_kernels[0]
    )
    slots = {}
    for r, term in enumerate(axis_kernels):
        for k, bound_kernel in enumerate(term):
            axis, count = (
                problem.axes[d := bound_kernel.domain.axes[0]],
                len(problem.points[bound_kernel.domain.axes[0]]),
            )
            is_shared = is_position_in_cycle(axis.name) or axis.kind == "duration" or (has_stations and len(term) > 2)
            is_pattern = (
                ordered and is_shared and problem.geography.is_ordered(d) and axis.kind != "date" and not axis.period
            )
            is_plain = len(bound_kernel.domain.axes) == axis.width == 1 and len(np.unique(axis.points)) == count
            is_wanted = (isinstance(bound_kernel.kernel, Stations) and not bound_kernel.kernel.places) or (
                is_pattern and not has_locations
            )
            if (
                is_wanted
                and is_plain
                and 2 < count <= min(thresholds.MOST_LEARNED, cells / thresholds.FEWEST_REPLICATES)
            ):
                slots[r, k] = d
    return slots if problem.data.field.is_in_memory else {}


def _with_station_term(gp: Process, objective: Objective) -> tuple[Process, Objective]:
    """Add a term, whose factor can be learned, for the variance that stations with locations do not share.

    Predictions at new locations rely on the kernels of location alone. So the existing hyperparameters are fixed, but
    for the nuggets, or the learned term would take over their variance.
    """
    terms, stations = gp.kernel.terms, objective.problem.geography.stations
    located = [(term, k) for term in terms for k in term.kernels if isinstance(k, Stations) and k.places and k.nugget]
    changing = [(term, k) for term, k in located if Constant() not in term.kernels]
    if stations is None or not changing:
        return gp, objective
    term, kernel = max(changing, key=lambda pair: pair[0].amplitude ** 2 / (1 + 1 / (pair[1].nugget or 1.0)))
    size = math.hypot(term.amplitude / math.sqrt(1 + 1 / (kernel.nugget or 1.0)), gp.noise_std) / 2
    own = with_kernels(term, [Stations(nugget=thresholds.WIDE) if k is kernel else k for k in term.kernels], size)
    held = dict.fromkeys(name for name in gp.kernel.parameters if not name.endswith(".nugget"))
    constraints = replace(objective.constraints, fixed={**objective.constraints.fixed, **held})
    return with_terms(gp, [*terms, own]), replace(objective, constraints=constraints)


def _with_short_range_term(gp: Process, objective: Objective) -> Process:
    """Move most of the noise into a short-range term, whose scale along each axis can be learned."""
    first, share = gp.kernel.terms[0], thresholds.SHORT_RANGE_SHARE
    lengths = (p for p in free_lengths(gp, objective, 0) if objective.problem.geography.is_ordered(p.axis or 0))
    values = {p.name: reach_of(p, gp, objective).spacing for p in lengths}
    values |= {name: thresholds.NUGGETS[1] for name in first.parameters if name.endswith(".nugget")}
    term = first.with_parameters(values | {"term0.amplitude": share * gp.noise_std}).terms[0]
    return replace(with_terms(gp, [*gp.kernel.terms, term]), noise_std=math.sqrt(1 - share**2) * gp.noise_std)


def _blank(gp: Process, slot: Slot, axis: Axis) -> Learned:
    """Return a learned kernel that equals the one in a slot: its scales are one, and it has no loadings."""
    sites = axis.values[axis.order] if axis.kind == "label" else axis.points[:, 0]
    kernel, count = gp.kernel.terms[slot[0]].kernels[slot[1]], len(sites)
    return Learned(kernel, sites=tuple(sites.tolist()), scales=(1.0,) * count, loadings=((),) * count)


def _replaced(gp: Process, changes: dict[Slot, tuple[Learned, float]]) -> Process:
    """Return a process with other kernels, whose terms' amplitudes are multiplied by the numbers beside them."""
    terms = list(gp.kernel.terms)
    for (r, k), (kernel, factor) in changes.items():
        axis_kernels = [*terms[r].kernels[:k], kernel, *terms[r].kernels[k + 1 :]]
        terms[r] = with_kernels(terms[r], axis_kernels, factor * terms[r].amplitude)
    return with_terms(gp, terms)


def _round(objective: Objective, gp: Process, slots: list[Slot], seeds: list[int]) -> tuple[Process, float]:
    """Take a damped step in the parameters and in every factor at once. Also return the factors' likely gain."""
    problem, space = objective.problem, objective.space(gp)
    position = space.position(gp)
    gp = space.process(position)
    kernel, covariance = problem.bind(gp), covariance_at(position, space, problem)
    evaluation, found = moments(problem.observations(gp), covariance, slots, seeds)
    point = point_at(position, space, evaluation)
    assert point.information is not None
    # The prior draws make the gradient noisy, so a poorly determined hyperparameter must not follow it far.
    steadied = point.information + np.eye(len(position)) / thresholds.SCALE_PRIOR_STD**2
    step = Quadratic(point, steadied / thresholds.LEARNING_RATE, space.bounds, 0.0).step(thresholds.FIRST_RADIUS)
    moved, changes, total = space.process(position + step), {}, 0.0
    for (r, k), each in zip(slots, found, strict=True):
        old, new = (process.kernel.terms[r].kernels[k] for process in (gp, moved))
        assert isinstance(old, Learned)
        assert isinstance(new, Learned)
        sites, variance = kernel.grid.sites(kernel.members[r][k].domain), 1.0 if k else kernel.variances[r]
        better, factor, gain = improved(old, sites, variance * each)
        changes[r, k], total = (replace(better, kernel=new.kernel), factor), total + gain
    return _replaced(moved, changes), total
