"""The kernel of an axis whose points have several coordinates: where it starts, and the forms that it may take.

Each coordinate has its own length scale, which is automatic relevance determination (ARD; Rasmussen and Williams 2006,
"Gaussian Processes for Machine Learning", section 5.1). The likelihood then decides which coordinates enter by their
logarithms, whether the horizontal pair is anisotropic, and which coordinates are dropped.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ttgp.errors import ConvergenceError, Message, Option
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import Problem
from ttgp.kernels import ARD, AxisKernel, Matern12, OnSphere, Separable, Stations, Sum
from ttgp.kernels.matrices import Direction
from ttgp.kernels.warped import Wrapper
from ttgp.model.names import listing
from ttgp.model.process import Process
from ttgp.model.roles import Network
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.search.multistart import MultiStart

_WIDE_RANGE = 3.0  # A logarithm differs visibly from its coordinate once the largest is so many times the least.
_TURN_GAIN = 3.0  # A ratio and an angle gain so many nats by chance once in twenty times.
_KEPT_GAIN = 2.0  # A coordinate stays if it is worth so many nats, which chance gives once in twenty times.
_TURN_RATIO, _TURN_ANGLES = 0.5, (45.0, 90.0, 135.0, 180.0)  # An anisotropic kernel starts from the best of these.
_FINER = 4.0  # The second start of a design has length scales so many times shorter.
_REGIONAL = 0.8  # Points whose unit vectors have a mean this long lie within about 50°, so they share a north.

Change = Callable[[ARD], ARD]


def point_kernel(
    problem: Problem, d: int, family: Callable[[float], AxisKernel], length: float, *, is_named: bool
) -> AxisKernel | None:
    """Return the first kernel of an axis whose points have several coordinates, or None for any other axis.

    ``length`` is the guess for an axis of vectors. ``is_named`` says that the user named a family or a hyperparameter,
    and vectors then keep a single length scale. Points with only a position and a height get one length scale and a
    vertical ``stretch`` in that case, and always in station records.
    """
    geography, axis = problem.geography, problem.axes[d]
    if axis.width > 1:
        span = float(np.linalg.norm(np.ptp(axis.points, axis=0)))
        return None if is_named or not span else _first_ard(axis.points, family, max(length / span, 1 / 30))
    if (network := geography.roles.network(axis.name)) is None or not network.coordinates:
        return None
    names, is_alone = network.coordinates, len(problem.axes) - (problem.output_axis is not None) == 1
    for name in set(names) - {axis.name}:  # This also refuses a point with no data that lacks a coordinate.
        geography.location_at(name, [each.encoded for each in problem.axes], scattered=False)
    x = np.column_stack([geography.coordinate(name).encoded[axis.order] for name in names])
    nugget = thresholds.NUGGETS[0] if len(problem.axes) > 1 else None  # On its own axis, it would be the noise.
    is_spherical = bool(network.places) and geography.roles[names[0]] == "latitude"
    is_surface = set(names) <= {*network.places, network.height}
    if (is_surface and (is_named or not is_alone)) or not np.ptp(x, axis=0).any():
        return _on_surface(x, network, family, nugget, is_spherical=is_spherical)
    return Stations(_first_ard(x, family, 1 / 3, network, is_spherical=is_spherical), nugget, places=names)


def _on_surface(
    x: HostArray, network: Network, family: Callable[[float], AxisKernel], nugget: float | None, *, is_spherical: bool
) -> AxisKernel:
    if not network.places:
        return Stations(nugget=nugget)
    span = (
        float(np.linalg.norm(np.ptp(OnSphere(Matern12()).warp(x[:, :2]) if is_spherical else x[:, :2], axis=0))) or 1.0
    )
    kernel = OnSphere(family(span / 3)) if is_spherical else family(span / 3)
    if network.height is None or not (rise := float(np.ptp(x[:, 2]))):
        return Stations(kernel, nugget, places=network.places)
    return Stations(kernel, nugget, span / 3 / rise, places=(*network.places, network.height))


def _first_ard(
    x: HostArray,
    family: Callable[[float], AxisKernel],
    share: float,
    network: Network | None = None,
    *,
    is_spherical: bool = False,
) -> ARD:
    """Return an ARD kernel for (n, k) points, whose length scales are the same multiple of each coordinate's range.

    A coordinate starts on the logarithmic scale if its values are less skewed there.
    """
    is_paired, centre = bool(network and network.places), None
    names = () if network is None else network.coordinates[is_paired:]
    if is_spherical:
        east, north, up = OnSphere(Matern12()).warp(x[:, :2]).mean(axis=0)
        centre = math.degrees(math.atan2(up, math.hypot(east, north))), math.degrees(math.atan2(north, east))
    if network is not None and is_paired:
        names = (",".join(network.places), *names[1:])
    count = x.shape[1] - is_paired
    kernel = ARD(family(1.0), (1.0,) * count, names=names, horizontal=is_paired, centre=centre)
    floors = [_floor(kernel, x, j) for j in range(count)]
    is_skewed = [
        floor is not None and _skewness(np.log(own := x[:, kernel.columns(j)])) < _skewness(own)
        for j, floor in enumerate(floors)
    ]
    kernel = replace(
        kernel, logarithmic=tuple(f if skewed else None for f, skewed in zip(floors, is_skewed, strict=True))
    )
    spans = [_span(kernel, x, j) for j in range(count)]
    reach = share * math.sqrt(np.count_nonzero(spans))
    return replace(kernel, lengthscales=tuple(reach * span or None for span in spans))


def _floor(kernel: ARD, x: HostArray, position: int) -> float | None:
    """Return a coordinate's least value, if a logarithmic scale is worth trying for it."""
    own = x[:, kernel.columns(position)]
    is_wide = own.shape[1] == 1 and 0 < _WIDE_RANGE * own.min() <= own.max() and len(np.unique(own)) > 2
    return float(own.min()) if is_wide else None


def _skewness(values: HostArray) -> float:
    return abs(float(np.mean((values - values.mean()) ** 3) / values.std() ** 3))


def _span(kernel: ARD, x: HostArray, position: int) -> float:
    own = kernel.measured(x, position)
    return float(np.linalg.norm(np.ptp(own, axis=0))) * bool(np.ptp(x[:, kernel.columns(position)], axis=0).any())


def design_starts(broad: Process) -> list[Process]:
    """Return a long-range, noisy start and a shorter, less noisy one. The first alone may mistake a wave for noise."""
    lengths = {name: value / _FINER for name, value in broad.parameters.items() if name.endswith("lengthscale")}
    return [broad, broad.with_parameters(lengths | {"noise_std": broad.noise_std / _FINER**2})]


def refined(gp: Process, multistart: MultiStart) -> Process:
    """Return a fitted process with each coordinate linear or logarithmic, and anisotropy, as the likelihood prefers."""
    for d, kernel, x in _point_axes(gp, multistart):
        changes = [
            partial(_on_other_scale, x=x, position=j)
            for j in kernel.positions.values()
            if _floor(kernel, x, j) is not None
        ]
        if (better := _with_those_that_gain(gp, d, changes, 0.0, [multistart.objective])) is not gp:
            gp = next((each.gp for each in multistart.descend([better], optional=True)), better)
        is_flat = kernel.centre is None or _is_regional(x)
        if kernel.horizontal and kernel.ratio is None and "lengthscale" in kernel.parameters and is_flat:
            gp = _with_anisotropy(gp, d, multistart)
    return gp


def without_idle_coordinates(gp: Process, multistart: MultiStart) -> Process:
    """Return a fitted process without the coordinates that gain no more likelihood than chance. One always stays."""
    for d, kernel, x in _point_axes(gp, multistart):
        relevance = {j: _span(kernel, x, j) / (kernel.lengthscales[j] or 1.0) for j in kernel.positions.values()}
        idle = [j for j in sorted(relevance, key=relevance.__getitem__)[:-1] if j or not kernel.horizontal]
        objectives = [objective := multistart.objective]
        if objective.problem.is_sample and len(objective.problem.axes) == 1:  # More runs may show a weak effect.
            objectives.append(replace(objective, problem=multistart.run.problem).on_runs(thresholds.FINAL_CELLS))
        gp = _with_those_that_gain(gp, d, [partial(_without, position=j) for j in idle], -_KEPT_GAIN, objectives)
    return gp


def _point_axes(gp: Process, multistart: MultiStart) -> Iterator[tuple[int, ARD, HostArray]]:
    """Yield each axis whose form is free, with its kernel in the largest term, and its (n, k) points."""
    bound, largest = multistart.objective.problem.bind(gp), np.argmax([term.amplitude for term in gp.kernel.terms])
    for axis_kernel in bound.members[largest]:
        d = axis_kernel.domain.axes[0]
        own = [p.name for p in bound.parameters if p.axis == d]
        if axis_kernel.ard is not None and not multistart.objective.constraints.touch(own) and not multistart.is_late:
            yield d, axis_kernel.ard, bound.grid.sites(axis_kernel.domain)[:, : axis_kernel.ard.width]


def _with_those_that_gain(
    gp: Process, d: int, changes: Sequence[Change], least: float, objectives: list[Objective]
) -> Process:
    """Apply in turn each change that gains more than ``least`` nats on every objective, with no training."""
    nll = cache(lambda process, k: _nll(process, objectives[k]))
    for change in changes:
        trial = _changed(gp, d, change, objectives[0])
        if all(nll(trial, k) < nll(gp, k) - least for k in range(len(objectives))):
            gp = trial
    return gp


def _with_anisotropy(gp: Process, d: int, multistart: MultiStart) -> Process:
    """Return the process with horizontal anisotropy on axis ``d``, if that gains more likelihood than chance."""
    objective = multistart.objective
    starts = [_changed(gp, d, partial(_at_angle, angle=angle), objective) for angle in _TURN_ANGLES]
    gain = max(_TURN_GAIN * len(gp.kernel.terms), thresholds.FAMILY_GAIN * objective.count)
    rival = _nll(gp, objective) - gain
    outcomes = multistart.descend([min(starts, key=lambda start: _nll(start, objective))], rival=rival, optional=True)
    return next((_changed(each.gp, d, _along_major_axis, objective) for each in outcomes if each.nll < rival), gp)


def _nll(gp: Process, objective: Objective) -> float:
    problem = objective.problem
    # No gradient is wanted, but the Kronecker engine, which serves a grid, always finds one.
    covariance = problem.covariance(gp, gradient=False)
    covariance = replace(covariance, directions=[Direction("noise_std")] * (problem.engine in ("auto", "kronecker")))
    try:
        value = problem.solver(gp).evaluate(covariance, None, "screen")
    except ConvergenceError:
        return math.inf
    return Likelihood.from_evaluation(value, [each.name for each in covariance.directions], "").nll


def _changed(gp: Process, d: int, change: Change, objective: Objective) -> Process:
    """Return a process with one change to the kernel of an axis, in every term."""

    def inside(kernel: AxisKernel) -> AxisKernel:
        if isinstance(kernel, ARD):
            return change(kernel)
        return replace(kernel, kernel=inside(kernel.kernel)) if isinstance(kernel, Wrapper) else kernel

    terms = []
    for term, axis_kernels in zip(gp.kernel.terms, objective.problem.bind(gp).members, strict=True):
        own = next(axis_kernel.kernel for axis_kernel in axis_kernels if d in axis_kernel.domain.axes)
        kernels = [inside(kernel) if kernel is own else kernel for kernel in term.kernels]
        terms.append(Separable(dict(zip(term.names, kernels, strict=True)) if term.names else kernels, term.amplitude))
    return replace(gp, kernel=terms[0] if len(terms) == 1 else Sum(terms))


def _with_entry(entries: tuple[float | None, ...], position: int, value: float | None) -> tuple[float | None, ...]:
    return (*entries[:position], value, *entries[position + 1 :])


def _on_other_scale(kernel: ARD, x: HostArray, position: int) -> ARD:
    floor = None if kernel.logarithmic[position] else _floor(kernel, x, position)
    other = replace(kernel, logarithmic=_with_entry(kernel.logarithmic, position, floor))
    length, factor = (
        kernel.lengthscales[position],
        other.measured(x, position).std() / kernel.measured(x, position).std(),
    )
    return replace(other, lengthscales=_with_entry(kernel.lengthscales, position, length and length * float(factor)))


def _without(kernel: ARD, position: int) -> ARD:
    return replace(kernel, lengthscales=_with_entry(kernel.lengthscales, position, None))


def _at_angle(kernel: ARD, angle: float) -> ARD:
    longer = kernel.parameters["lengthscale"] / math.sqrt(_TURN_RATIO)
    return replace(kernel.with_parameters({"lengthscale": longer}), ratio=_TURN_RATIO, angle=angle)


def _along_major_axis(kernel: ARD) -> ARD:
    values = kernel.parameters
    if (ratio := values["ratio"]) <= 1:
        return kernel
    angle = (values["angle"] + 90) % 180 or 180.0
    return kernel.with_parameters({"lengthscale": ratio * values["lengthscale"], "ratio": 1 / ratio, "angle": angle})


def _is_regional(x: HostArray) -> bool:
    directions = OnSphere(Matern12()).warp(x[:, :2])
    return bool(np.linalg.norm(directions.mean(axis=0)) > _REGIONAL * np.linalg.norm(directions[0]))


def coordinate_notes(problem: Problem, gp: Process) -> tuple[str, ...]:
    """Return what a user should know of the coordinates: those that were not used, and those that dropped out."""
    bound, notes = problem.bind(gp), []
    for d, axis in enumerate(problem.axes):
        kernels = [
            axis_kernel.ard
            for term in bound.members
            for axis_kernel in term
            if axis_kernel.ard and d in axis_kernel.domain.axes
        ]
        names = [f"column {name}" if axis.width > 1 else name for name in kernels[0].names] if kernels else []
        if idle := [name for j, name in enumerate(names) if not any(each.lengthscales[j] for each in kernels)]:
            notes.append(f"Along {axis.name}, the data shows no effect of {listing(idle)}, so the kernel has none.")
    geography = problem.geography
    unused = [
        name
        for name in geography.roles.unused
        if name not in (*bound.locations, *problem.data.covariates)
        and (len(problem.axes) == 1 or not geography.is_ordered(geography.axes_of(name)[0]))
    ]
    if unused:
        axis = problem.axes[geography.axes_of(unused[0])[0]]
        own = axis.coordinates or (axis.name,) * (geography.roles[axis.name] == "time")
        wider = [*own, *(name for name in unused if geography.axes_of(name) == geography.axes_of(axis.name))]
        notes.append(
            Message(
                f"The kernel does not use {listing(unused)}. To change that, give ", Option("coordinates", wider), "."
            )
        )
    return tuple(notes)
