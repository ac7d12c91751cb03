"""Kernels over the two axes of a map (rotated, isotropic or on the sphere), as alternatives to one kernel per axis."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from ttgp.errors import InputError
from ttgp.inference.problem import Problem
from ttgp.kernels import OnSphere, Separable
from ttgp.kernels.base import AxisKernel
from ttgp.kernels.isotropic import Matern12
from ttgp.kernels.maps import Anisotropic
from ttgp.model.assembly import GridKernel
from ttgp.model.process import Process
from ttgp.operators.factors import best_method
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.search.first_term import Family
from ttgp.training.search.starts import with_kernels, with_terms


def _map_positions(objective: Objective) -> tuple[int, int] | None:
    """Return the positions of the two axes that are most like a map, if there are two."""
    problem = objective.problem
    pair = [d for d, axis in enumerate(problem.axes) if axis.name in (problem.geography.roles.plane or ())]
    return (pair[0], pair[1]) if pair else None


def on_maps(gp: Process, objective: Objective) -> list[Process]:
    """Convert a process with one kernel per axis into one with a kernel over the map, in each form that suits the map.

    The list is empty if the user has constrained a hyperparameter of an axis, which must then keep its name.
    """
    problem, pair = objective.problem, _map_positions(objective)
    if pair is None or objective.constraints.touch(p.name for p in problem.bind(gp).parameters if p.member):
        return []
    axes, (first, second) = [problem.axes[d] for d in pair], (objective.scales.extents[d].spacing for d in pair)
    wraps = any(axis.period for axis in axes)
    forms: list[Callable[[Family, float, float], AxisKernel]] = []
    if 1 / thresholds.MAP_RATIO <= first / second <= thresholds.MAP_RATIO and not wraps:
        forms.append(_anisotropic)
    if (globe := _on_globe(gp, pair, objective)) is not None:
        spacing, is_curved = globe
        if wraps or is_curved:
            cell = spacing / math.sqrt(first * second)
            forms.append(lambda family, along, across: OnSphere(family(cell * math.sqrt(along * across))))
    elif wraps:
        forms.append(lambda family, along, across: family(math.sqrt(along * across)))
    rivals = []
    for form in forms:
        terms = []
        for term in gp.kernel.terms:
            lengths = (
                min(term.kernels[d].parameters["lengthscale"], objective.scales.extents[d].span / 2) for d in pair
            )
            terms.append(_term(term, pair, problem, form(cast(Family, type(term.kernels[pair[0]])), *lengths)))
        rivals.append(with_terms(gp, terms))
    return [rival for rival in rivals if _stored(rival, problem) <= thresholds.MAP_ENTRIES]


def along_major_axes(gp: Process) -> Process:
    """Return the same process with each anisotropic kernel given by its major axis, so no ratio exceeds one."""

    def major(kernel: AxisKernel) -> AxisKernel:
        if not isinstance(kernel, Anisotropic) or kernel.ratio <= 1:
            return kernel
        lengthscale = kernel.parameters["lengthscale"] * kernel.ratio
        return replace(
            kernel.with_parameters({"lengthscale": lengthscale}),
            ratio=1 / kernel.ratio,
            angle=(kernel.angle + 90) % 180 or 180.0,
        )

    return with_terms(gp, [with_kernels(term, list(map(major, term.kernels))) for term in gp.kernel.terms])


def _on_globe(gp: Process, pair: tuple[int, int], objective: Objective) -> tuple[float, bool] | None:
    """Return a map's spacing in km and whether it is far from flat, or None without valid latitudes and longitudes."""
    problem = objective.problem
    names = tuple(problem.axes[d].name for d in pair)
    try:
        if (globe := problem.geography.on_globe(names)) is None:
            return None
        spherical = GridKernel(_term(gp.kernel.terms[0], pair, problem, OnSphere(Matern12())), 1.0, problem.geography)
        axis_kernel = next(axis_kernel for axis_kernel in spherical.members[0] if axis_kernel.is_spherical)
        locations = spherical.grid.sites(axis_kernel.domain)
        OnSphere(Matern12()).warp(locations)  # This refuses latitudes beyond the poles.
        spacing = objective.scales.reach(axis_kernel, spherical).spacing
    except InputError:
        return None
    widths = np.cos(np.radians(locations[:, 0]))
    return spacing, set(globe) != set(names) or widths.max() > thresholds.CURVED_MAP * widths.min()


def _anisotropic(family: Family, along: float, across: float) -> AxisKernel:
    # Equal length scales must not give a ratio of one, at which the angle has no gradient.
    ratio = float(np.clip(0.8 * across / along, 1 / thresholds.BROAD_RATIO, thresholds.BROAD_RATIO))
    return Anisotropic(family(math.sqrt(along * across / ratio)), ratio, thresholds.FIRST_ANGLE)


def _term(term: Separable, pair: tuple[int, int], problem: Problem, kernel: AxisKernel) -> Separable:
    names = [axis.name for axis in problem.axes]
    kernels = {
        (name, names[pair[1]]) if d == pair[0] else name: kernel if d == pair[0] else axis_kernel
        for d, (name, axis_kernel) in enumerate(zip(names, term.kernels, strict=True))
        if d != pair[1]
    }
    return Separable(kernels, term.amplitude)


def _stored(gp: Process, problem: Problem) -> float:
    return sum(best_method(factor).stored(factor) for factor in problem.covariance(gp, gradient=False).terms[0])
