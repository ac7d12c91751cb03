"""The first term of a model: a kernel that suits each axis, with length scales and noise guessed from the data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ttgp.inference.problem import Problem
from ttgp.kernels import (
    AxisKernel,
    Coregion,
    Separable,
    Stations,
)
from ttgp.kernels.lattice import Indices
from ttgp.model.process import Process
from ttgp.protocols import Array
from ttgp.training import thresholds
from ttgp.training.scales import Scales, root_mean_square
from ttgp.training.search.coordinates import point_kernel
from ttgp.training.subgrid import subgrid

Family = Callable[[float], AxisKernel]


def one_term(
    problem: Problem, families: Sequence[Family], lengths: Sequence[float], amplitude: float = 1.0, *, is_named: bool
) -> Separable:
    """Return a term with a family and a length scale on each axis, and a covariance between labels or stations.

    ``is_named`` says that the user named a family or a hyperparameter. Each axis then keeps its documented names.
    """
    axis_kernels: dict[str, AxisKernel] = {}
    for d, (axis, family, length) in enumerate(zip(problem.axes, families, lengths, strict=True)):
        network = problem.geography.roles.network(axis.name)
        has_coordinates, is_full = bool(network and network.coordinates), len(axis.order) == len(axis.values)
        is_few = (
            axis.kind == "label" and len(axis.labels) <= thresholds.MOST_OUTPUTS and len(problem.axes) > has_coordinates
        )
        if is_few and (is_named or not axis.holds_individuals) and (not has_coordinates or (is_named and is_full)):
            axis_kernels[axis.name] = Coregion(len(axis.labels))
        elif (kernel := point_kernel(problem, d, family, length, is_named=is_named)) is not None:
            axis_kernels[axis.name] = kernel
        elif axis.kind == "label" or (network and not is_named and not _follows_numbers(problem, axis.name)):
            axis_kernels[axis.name] = Stations(nugget=thresholds.NUGGETS[0])
        else:
            axis_kernels[axis.name] = family(length or 1.0)
    has_names = problem.named or (not is_named and any("alias" in axis.attrs for axis in problem.axes))
    return Separable(axis_kernels if has_names else list(axis_kernels.values()), amplitude)


def guessed(
    problem: Problem,
    template: Process,
    families: Sequence[Family],
    guesses: Sequence[tuple[Sequence[float], float]],
    amplitude: float,
    *,
    is_named: bool,
) -> list[Process]:
    """Return a process of one term for each guess at the length scales and the noise."""
    return [
        replace(template, kernel=one_term(problem, families, lengths, amplitude, is_named=is_named), noise_std=noise)
        for lengths, noise in guesses
    ]


def _follows_numbers(problem: Problem, name: str) -> bool:
    """Say whether stations with consecutive numbers are more alike than others, as the sensors of an array are."""
    sample, d = subgrid(problem), problem.geography.axes_of(name)[0]
    count, values = len(sample.points[d]), sample.data.values / sample.backend.asarray(sample.output_scales or 1.0)
    if count < thresholds.MOST_OUTPUTS // 2:
        return False
    far = _change(values, sample, d, np.roll(np.arange(count), count // 2))
    return _neighbours(values, sample, d)[1] < thresholds.ORDERED * far


def first_guesses(sample: Problem, scales: Scales) -> list[tuple[list[float], float]]:
    """Return two guesses at the length scales and the noise.

    The first is short-range, from the differences between neighbouring cells. The second is long-range and noisy.
    """
    values = sample.data.values / sample.backend.asarray(sample.output_scales or 1.0)
    lengths, roughest = [], [1.0]
    for d, reach in enumerate(scales.extents):
        if not reach.span or not sample.geography.is_ordered(d) or len(sample.points[d]) == 1:
            lengths.append(reach.span)
            continue
        distance, change = _neighbours(values, sample, d)
        roughest.append(max(change / scales.std, 1e-2))
        lengths.append(min(max(distance, reach.spacing) / roughest[-1], reach.span))
    broad = [thresholds.BROAD_LENGTH * reach.span for reach in scales.extents]
    quiet, noisy = (share * scales.std for share in thresholds.GUESSED_NOISE)
    return [(lengths, min(roughest) * quiet), (broad, noisy)]


def variogram_lengths(sample: Problem, scales: Scales) -> list[float]:
    """Return the length scales at which the exponential kernel matches the data's variogram between neighbours.

    On each axis, ℓ solves γ = σ² (1 − exp(−h/ℓ)), for the semivariance γ at the distance h and the data's variance σ².
    """
    values, lengths = sample.data.values / sample.backend.asarray(sample.output_scales or 1.0), []
    for d, reach in enumerate(scales.extents):
        is_line = reach.span and sample.geography.is_ordered(d) and len(sample.points[d]) > 1
        distance, change = _neighbours(values, sample, d) if is_line else (reach.span, 0.0)
        semivariance = float(np.clip((change / scales.std) ** 2 / 2, 1e-4, 0.99))
        lengths.append(-max(distance, reach.spacing) / math.log1p(-semivariance) if change else reach.span)
    return lengths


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
