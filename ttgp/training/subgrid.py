"""A small part of the grid, on which starts are guessed, models compared and factors learned."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ttgp.inference.problem import Problem
from ttgp.model.axes import Axis, Indices
from ttgp.model.data import Data
from ttgp.model.fields.kinds import field_of, select
from ttgp.training import thresholds


def subgrid(
    problem: Problem, cells: int | None = None, spared: Collection[int] = (), *, smooth: bool = False
) -> Problem:
    """Return the problem on a dense subgrid, with the automatic engine. Small data is kept whole.

    A shortened axis keeps several runs of consecutive points, which show both the shortest and the longest scales. The
    axes of ``smooth`` data are thinned evenly instead. Chunked data gives its central block, so that little is read.
    Axes in ``spared`` are not shortened to meet the number of cells.

    By default every axis is kept short, as its matrices will be decomposed. A sample of a given number of ``cells`` is
    meant for the Vecchia preconditioner, so it has three long runs on each shortened axis.
    """
    block, values = problem.data.field.sample()
    data = replace(problem.data, axes=_narrowed(problem.axes, block), values=values)
    sizes = [n if cells else min(n, int(np.clip(n // 3, *thresholds.LONG_AXIS_POINTS))) for n in data.shape]
    if problem.output_axis is not None:
        sizes[-1] = data.shape[-1]
    free = [d for d in (problem.geography.ordered_axes if len(sizes) > 1 else [0]) if d not in spared]
    most = cells or thresholds.SUBGRID_CELLS[sum(n > 1 for n in sizes) > 2]
    while math.prod(sizes) > most and any(sizes[d] > 1 for d in free):
        longest = max(free, key=sizes.__getitem__)
        sizes[longest] = sizes[longest] * 19 // 20
    runs = [max(1, size // 3) if cells else thresholds.RUN_POINTS for size in sizes]
    return _part(problem, data, [_kept(*each, smooth) for each in zip(data.shape, sizes, runs, strict=True)])


def _part(problem: Problem, data: Data, indices: Sequence[Indices]) -> Problem:
    values = data.backend.asarray(field_of(data.field.select(indices)).whole())
    missing, variance = (each if each is None else select(each, indices) for each in (data.missing, data.cell_variance))
    gaps = np.zeros((), dtype=bool) if missing is None else data.backend.to_numpy(missing)
    missing = missing if gaps.any() else None
    part = replace(data, axes=_narrowed(data.axes, indices), values=values, missing=missing, cell_variance=variance)
    part = replace(part, measured=None)
    if missing is not None:
        labels = (np.moveaxis(gaps, d, 0) for d, axis in enumerate(data.axes) if _are_outputs(axis, problem))
        if part.count < thresholds.LEAST_OBSERVED * min(data.count, gaps.size) or any(
            each.all() for label in labels for each in label
        ):
            part = data  # The subgrid has missed most observations, or all those of one output.
    small = Problem(part, seed=problem.seed)
    small.output_scales, small.is_sample = problem.output_scales, True
    return small


def _are_outputs(axis: Axis, problem: Problem) -> bool:
    is_last = problem.output_axis is not None and axis is problem.axes[-1]
    return is_last or (axis.kind == "label" and len(axis.labels) <= thresholds.MOST_OUTPUTS)


def _kept(length: int, size: int, run: int, smooth: bool) -> Indices:
    """Return the indices of ``size`` points out of ``length``: in runs of about ``run``, or evenly if ``smooth``."""
    if size == length:
        return np.arange(length)
    if 1 < size <= thresholds.RUN_POINTS // 2:  # So few points must include both ends, or they miss much of the axis.
        return np.linspace(0, length - 1, size).round().astype(np.intp)
    if smooth or size == 1:
        return ((np.arange(size) + 0.5) * length / size).astype(np.intp)
    runs = max(2, size // run)
    # Uneven gaps keep the runs from all falling in the same phase of a cycle.
    gaps = np.cumsum(np.r_[0, 1 + np.arange(1, runs) * (math.sqrt(5) - 1) / 2 % 1])
    skipped = (gaps / gaps[-1] * (length - size)).astype(np.intp)
    return np.asarray(np.arange(size) + skipped[np.arange(size) * runs // size])


def _narrowed(axes: Sequence[Axis], indices: Sequence[Indices]) -> tuple[Axis, ...]:
    """Mark the other slices as empty, which keeps each axis's origin, period and labels."""
    return tuple(
        replace(axis, occupied=np.isin(np.arange(len(axis.values)), axis.order[index]))
        for axis, index in zip(axes, indices, strict=True)
    )
