"""The scales of the data and of its axes. Starting values and default bounds are multiples of these."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from ttgp.backend import backend_of
from ttgp.inference.problem import Problem
from ttgp.kernels import SquaredExponential, Stations
from ttgp.kernels.warped import plain
from ttgp.model.assembly import BoundKernel, GridKernel, Parameter
from ttgp.model.fields.base import EXPANDABLE_CELLS
from ttgp.model.process import Process
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import Array, HostArray
from ttgp.training import thresholds
from ttgp.training.search.spectrum import Spectrum, estimate_spectrum

_MEASURED_SITES = 20_000  # The distances to nearest neighbours are measured at no more than so many sites.
_POINT_RATIO = 30.0  # Scattered points may reach so many times further in one direction than across it.


@dataclass(frozen=True)
class Extent:
    """The distances between an axis's close neighbours, its typical neighbours and its ends; zero for one point."""

    closest: float
    spacing: float
    span: float


def extent(sites: HostArray) -> Extent:
    """Return the extent of (n, k) sites. Distances between repeated sites are ignored."""
    points = np.unique(sites, axis=0) if len(sites) <= _MEASURED_SITES else sites
    if not (span := float(np.linalg.norm(np.ptp(points, axis=0)))):
        return Extent(0.0, 0.0, 0.0)
    distances = KDTree(points, balanced_tree=False).query(points[spaced(len(points), _MEASURED_SITES)], k=2)[0][:, 1]
    nearest = distances[distances > 1e-9 * span] if distances.max() > 1e-9 * span else np.array([span / len(points)])
    return Extent(float(np.quantile(nearest, 0.05)), float(np.median(nearest)), span)


@dataclass(frozen=True)
class Scales:
    """The scales of one data set.

    Attributes
    ----------
    std, size : float
        The root mean square of the data about its average, and about the process's mean if that is known.
    least_noise : float
        Below this noise level, rounding errors in the covariance would pass for signal.
    shortest : [axis] of float
        Lower limits on length scales that keep large, smooth data compressible; zero for none.
    """

    std: float
    size: float
    least_noise: float
    extents: tuple[Extent, ...]
    shortest: tuple[float, ...]
    _maps: dict[Hashable, Extent] = field(default_factory=dict, repr=False, compare=False)

    def reach(self, bound_kernel: BoundKernel | None, kernel: GridKernel) -> Extent:
        """Return the extent of the coordinates that an axis kernel applies to, in the units of its length scales."""
        assert bound_kernel is not None
        domain, ard = bound_kernel.domain, bound_kernel.ard
        if domain.sources == domain.axes[:1] and not bound_kernel.is_spherical and ard is None:
            return self.extents[domain.axes[0]]
        part = ard and (bound_kernel.position, ard.horizontal, ard.logarithmic[bound_kernel.position or 0])
        if (key := (domain, bound_kernel.is_spherical, part)) not in self._maps:
            self._maps[key] = extent(bound_kernel.measured(kernel.grid))
        return self._maps[key]

    def bounds(self, parameter: Parameter, kernel: GridKernel) -> tuple[float, float]:
        """Return a parameter's default bounds."""
        value, kind, bound_kernel, wide = parameter.value, parameter.kind, parameter.member, thresholds.WIDE
        if kind == "noise":
            return min(self.least_noise, value), max(10 * max(self.size, self.least_noise), value)
        if kind == "ratio" and bound_kernel is not None and bound_kernel.ard is not None:
            return min(1 / _POINT_RATIO, value), max(_POINT_RATIO, value)
        if kind in ("odds", "ratio"):
            most = (
                wide**2
                if kind == "odds"
                else thresholds.BROAD_RATIO
                if self._is_broad(parameter, kernel)
                else thresholds.MAP_RATIO
            )
            return min(1 / most, value), max(most, value)
        if kind == "angle":
            return min(1 / wide, value), max(180.0, value)
        if parameter.term is None or kind in ("shape", "scale"):
            return value / wide, value * wide
        if bound_kernel is None:
            unit = math.sqrt(kernel.covariance(gradient=False).mean_variances[parameter.term]) / value or 1.0
            return min(thresholds.LEAST_AMPLITUDE * self.std / unit, value), max(wide * self.size / unit, value)
        reach, axes = self.reach(bound_kernel, kernel), bound_kernel.domain.axes
        if not reach.span:
            return value, value
        if kind == "period":
            return min(2 * reach.closest, value), max(wide * reach.span, value)
        is_smooth = isinstance(plain(bound_kernel.kernel), SquaredExponential)
        shortest = reach.closest * (thresholds.SHORTEST_SMOOTH if is_smooth else thresholds.SHORTEST)
        spans = thresholds.NETWORK_SPANS if isinstance(bound_kernel.kernel, Stations) else wide
        if bound_kernel.ard is not None and (bound_kernel.position or not bound_kernel.ard.horizontal):
            # Close values of one coordinate say nothing of how close the points are, and a long scale drops it.
            shortest, spans = max(shortest, reach.span / wide**2), wide
        longest = reach.span * (spans if len(axes) == 1 else thresholds.MAP_SPANS)
        return max(shortest, min(self.shortest[axes[0]], value)), max(longest, value)

    def _is_broad(self, parameter: Parameter, kernel: GridKernel) -> bool:
        lengths = {p.term: p.value for p in kernel.parameters if p.kind == "length" and p.axis == parameter.axis}
        least = max(
            min(lengths.values(), default=0.0), thresholds.BROAD_SPANS * self.reach(parameter.member, kernel).span
        )
        return lengths.get(parameter.term, 0.0) > least


def measure(problem: Problem, sample: Problem, gp: Process) -> Scales:
    """Return a problem's scales, from a sample of its cells, in the units of a process's amplitudes."""
    backend, missing = problem.backend, sample.data.missing
    units = backend.asarray(gp.output_scales or 1.0)
    values = (sample.data.values - gp.known_mean) / units
    size = root_mean_square(values, missing)
    over = tuple(d for d in range(values.ndim) if d != problem.output_axis)
    std = root_mean_square(values - _average(values, missing, over), missing)
    if std <= 100 * backend.eps * size:  # Constant data has no scale but its level.
        std = size or 1.0
    size = std if isinstance(gp.mean, str) else max(size, std)
    return Scales(std, size, _noise_floor(problem) * std, tuple(map(extent, problem.points)), (0.0,) * values.ndim)


def _noise_floor(problem: Problem) -> float:
    """Return the least noise, as a share of the data's standard deviation. It grows with the condition number."""
    cells = math.prod(len(x) for x in problem.points)
    if problem.data.form.kind.is_factored and cells > EXPANDABLE_CELLS:
        return 30 * math.sqrt(np.finfo(float).eps * cells)
    return float(
        np.clip(math.sqrt(problem.backend.eps * cells), thresholds.NOISE_FLOORS[0], thresholds.NOISE_FLOORS[1])
    )


def root_mean_square(field: Array, missing: Array | None) -> float:
    """Return the root mean square of a field over the observed cells; zero if there are none."""
    return math.sqrt(float(backend_of(field).xp.sum(_average(field * field, missing, tuple(range(field.ndim))))))


def _average(field: Array, missing: Array | None, over: tuple[int, ...]) -> Array:
    backend = backend_of(field)
    xp, weights = backend.xp, backend.ones(field.shape) if missing is None else backend.asarray(~missing)
    return xp.sum(weights * field, axis=over, keepdims=True) / xp.clip(xp.sum(weights, axis=over, keepdims=True), 1.0)


def spectrum_if_large(problem: Problem) -> Spectrum | None:
    """Describe complete data that is large and smooth enough to be compressed; otherwise return None."""
    data = problem.data
    is_large = data.field.is_lazy or (data.field.is_in_memory and data.count > thresholds.COMPRESSIBLE_CELLS)
    if not is_large or not data.is_regular or any(axis.kind == "label" for axis in problem.axes):
        return None
    return estimate_spectrum(data.field, [x[:, 0] if x.shape[1] == 1 else x for x in problem.points], data.backend)


def with_spectrum(scales: Scales, found: Spectrum | None) -> Scales:
    """Return the scales, updated with the variance and the limits on length scales from a spectrum of all the data."""
    if found is None or not found.variance > 0:
        return scales
    std = math.sqrt(found.variance)
    return replace(
        scales,
        std=std,
        size=max(scales.size, std),
        least_noise=scales.least_noise * std / scales.std,
        shortest=tuple(length or 0.0 for length in found.shortest),
    )
