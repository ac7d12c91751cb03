"""The sizes of the data and of its axes, which starts and default bounds are multiples of."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ttgp.backend import backend_of
from ttgp.engines.base import EXPANDABLE_CELLS
from ttgp.inference.problem import Problem
from ttgp.kernels import SquaredExponential
from ttgp.kernels.assembly import GridKernel, Parameter
from ttgp.model.axes import Axis
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.process import Process
from ttgp.protocols import Array
from ttgp.training.search.spectrum import Survey, survey
from ttgp.tt import TensorTrain

_LARGE = 2_000_000  # cells
_WIDE = 1e3
_LEAST_AMPLITUDE = 1e-6
_LOWEST_NOISE_FLOOR, HIGHEST_NOISE_FLOOR = 1e-6, 1e-3  # of the data's spread, for data that is held cell by cell
# At these multiples of the spacing, neighbours have a correlation of 0.001 or less. Any shorter, and the
# gradient vanishes, so that a length scale could never come back.
_SHORTEST_SQUARED_EXPONENTIAL, _SHORTEST = 0.27, 0.15


@dataclass(frozen=True)
class Extent:
    """The distances between an axis's close neighbours, its typical neighbours and its ends; zero for one point."""

    closest: float
    spacing: float
    span: float


def extent(axis: Axis) -> Extent:
    """Measure an axis. Repeated coordinates count once."""
    points = np.unique(axis.points, axis=0)
    if len(points) == 1:
        return Extent(0.0, 0.0, 0.0)
    nearest = KDTree(points).query(points, k=2)[0][:, 1]
    span = float(np.linalg.norm(np.ptp(points, axis=0)))
    return Extent(float(np.quantile(nearest, 0.05)), float(np.median(nearest)), span)


@dataclass(frozen=True)
class Scales:
    """What a data set measures.

    Attributes
    ----------
    spread, size : float
        The root mean square of the data about its average, and about the process's mean if that is known.
    least_noise : float
        Below this noise level, rounding errors in the covariance would pass for signal.
    shortest : [axis] of float
        Lower limits on length scales that keep large, smooth data compressible; zero for none.
    """

    spread: float
    size: float
    least_noise: float
    extents: tuple[Extent, ...]
    shortest: tuple[float, ...]

    def bounds(self, parameter: Parameter, kernel: GridKernel, problem: Problem) -> tuple[float, float]:
        """Return a parameter's default bounds."""
        value, kind = parameter.value, parameter.kind
        if kind == "noise":
            return min(self.least_noise, value), max(10 * max(self.size, self.least_noise), value)
        if kind == "odds":
            return min(_WIDE**-2, value), max(_WIDE**2, value)
        if parameter.term is None or kind in ("shape", "scale"):
            return value / _WIDE, value * _WIDE
        members = kernel.kernels[parameter.term]
        if parameter.axis is None:
            variances = [np.mean(member.diagonal(x)) for member, x in zip(members, problem.points, strict=True)]
            unit = math.sqrt(math.prod(variances)) or 1.0
            return min(_LEAST_AMPLITUDE * self.spread / unit, value), max(_WIDE * self.size / unit, value)
        reach = self.extents[parameter.axis]
        if not reach.span:
            return value, value
        if kind == "period":
            return min(2 * reach.closest, value), max(_WIDE * reach.span, value)
        is_smooth = isinstance(members[parameter.axis], SquaredExponential)
        shortest = reach.closest * (_SHORTEST_SQUARED_EXPONENTIAL if is_smooth else _SHORTEST)
        return max(shortest, min(self.shortest[parameter.axis], value)), max(_WIDE * reach.span, value)


def measure(problem: Problem, sample: Problem, gp: Process) -> Scales:
    """Measure a problem through a sample of its cells, in the units of a process's amplitudes."""
    backend, missing = problem.backend, sample.data.missing
    units = backend.asarray(gp.output_scales or 1.0)
    values = (sample.data.values - gp.known_mean) / units
    size = root_mean_square(values, missing)
    over = tuple(d for d in range(values.ndim) if d != problem.output_axis)
    spread = root_mean_square(values - _average(values, missing, over), missing)
    if spread <= 100 * backend.eps * size:  # constant data has only its level to go by
        spread = size or 1.0
    size = spread if isinstance(gp.mean, str) else max(size, spread)
    return Scales(spread, size, _noise_floor(problem) * spread, tuple(map(extent, problem.axes)), (0.0,) * values.ndim)


def _noise_floor(problem: Problem) -> float:
    """Return the least noise, as a share of the spread. The covariance's condition grows with the cells."""
    cells = math.prod(len(x) for x in problem.points)
    if isinstance(problem.data.values, TensorTrain) and cells > EXPANDABLE_CELLS:
        return 30 * math.sqrt(np.finfo(float).eps * cells)
    return float(np.clip(math.sqrt(problem.backend.eps * cells), _LOWEST_NOISE_FLOOR, HIGHEST_NOISE_FLOOR))


def root_mean_square(field: Array, missing: Array | None) -> float:
    """Return the root mean square of a field over the observed cells; zero if there are none."""
    return math.sqrt(float(backend_of(field).xp.sum(_average(field * field, missing, tuple(range(field.ndim))))))


def _average(field: Array, missing: Array | None, over: tuple[int, ...]) -> Array:
    backend = backend_of(field)
    xp, weights = backend.xp, backend.ones(field.shape) if missing is None else backend.asarray(~missing)
    return xp.sum(weights * field, axis=over, keepdims=True) / xp.clip(xp.sum(weights, axis=over, keepdims=True), 1.0)


def survey_if_large(problem: Problem) -> Survey | None:
    """Describe complete data that is large and smooth enough to be compressed; otherwise return None."""
    data = problem.data
    if isinstance(data.values, TensorTrain) or data.missing is not None or data.cell_variance is not None:
        return None
    if any(axis.kind == "label" for axis in problem.axes) or not (is_chunked(data.values) or data.count > _LARGE):
        return None
    return survey(data.values, [x[:, 0] if x.shape[1] == 1 else x for x in problem.points])


def surveyed(scales: Scales, found: Survey | None) -> Scales:
    """Return the scales, with what a survey of all the data has found."""
    if found is None or not found.variance > 0:
        return scales
    spread = math.sqrt(found.variance)
    return replace(
        scales,
        spread=spread,
        size=max(scales.size, spread),
        least_noise=scales.least_noise * spread / scales.spread,
        shortest=tuple(length or 0.0 for length in found.shortest),
    )
