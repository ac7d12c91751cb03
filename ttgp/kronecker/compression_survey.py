"""How smooth a large field is, read off its projection on waves: starts and limits for training."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgp.backend import backend_of
from ttgp.kronecker.compression_projection import Projection, project
from ttgp.kronecker.compression_waves import wave_bases
from ttgp.kronecker.streaming import ChunkedField
from ttgp.kronecker.streaming_blocks import on_host
from ttgp.protocols import HostArray

_SIGNIFICANCE = 5.0  # standard deviations
_QUIET_SHARE = 0.2  # of an axis's waves, the fastest, that must hold only noise
_LEAST_NOISE = 1e-12  # of the variance: below this, rounding would pass for signal
_MARGIN = 0.75


@dataclass(frozen=True)
class Survey:
    """What a smooth field looks like. Length scales are squared-exponential ones, or None where unknown.

    Attributes
    ----------
    shortest : [axis] of float or None
        A little below the shortest length scale that explains every wave that stands above the noise.
    lengthscales : [axis] of float or None
        The length scale of the bulk of the variance.
    """

    mean: float
    variance: float
    noise_variance: float
    shortest: Sequence[float | None]
    lengthscales: Sequence[float | None]


def survey(values: Any, coordinates: Sequence[HostArray]) -> Survey | None:
    """Describe complete data, an array or a ChunkedField; return None unless its fast waves are all noise."""
    if isinstance(values, ChunkedField):
        projection = values.projection
    else:
        projection = project(values, wave_bases(coordinates), backend_of(values))
    waved = [axis for axis, basis in enumerate(projection.bases) if basis is not None]
    if not waved:
        return None
    energy = _centred_core(projection) ** 2
    outside = projection.discarded / (math.prod(projection.shape) - energy.size)
    noise = max(outside, _LEAST_NOISE * projection.variance, np.finfo(float).tiny)
    reach = _reach(energy / noise, waved)
    if any(reach[axis] > (1 - _QUIET_SHARE) * energy.shape[axis] for axis in waved):
        return None
    # What lies beyond the waves is noise only if the fastest of them hold as much.
    quiet = energy[tuple(slice(reach[axis] if axis == waved[0] else 0, None) for axis in range(energy.ndim))]
    if noise == outside and quiet.mean() < noise * (0.98 - _SIGNIFICANCE * math.sqrt(2 / quiet.size)):
        return None
    shortest: list[float | None] = [None] * energy.ndim
    typical = shortest.copy()
    for axis in waved:
        if coordinates[axis].size == len(coordinates[axis]) and (span := float(np.ptp(coordinates[axis]))) > 0:
            shortest[axis], typical[axis] = _scales(_spectrum(energy, reach, axis)[0][: reach[axis]] / noise, span)
    return Survey(projection.mean, projection.variance, outside, shortest, typical)


def _centred_core(projection: Projection) -> HostArray:
    return on_host(projection.transformed(1.0, -projection.mean).coordinates())


def _spectrum(energy: HostArray, reach: Sequence[int], axis: int) -> tuple[HostArray, int]:
    """Return the mean energy of each wave on an axis, over the others' waves within reach, and their number."""
    window = energy[tuple(slice(None if other == axis else end) for other, end in enumerate(reach))]
    rows = np.moveaxis(window, axis, 0).reshape(energy.shape[axis], -1)
    return rows.mean(axis=1), rows.shape[1]


def _reach(energy: HostArray, axes: Sequence[int]) -> list[int]:
    """Return how many waves of each axis stand above noise of unit energy."""
    reach = list(energy.shape)
    for axis in [*axes, *axes]:  # leaving out the other axes' noise sharpens the test, so go round twice
        spectrum, count = _spectrum(energy, reach, axis)
        # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty).
        threshold = (1 + _SIGNIFICANCE * math.sqrt(2 / (9 * count))) ** 3
        reach[axis] = int(np.max(np.flatnonzero(spectrum > threshold), initial=0)) + 1
    return reach


def _scales(spectrum: HostArray, span: float) -> tuple[float, float]:
    """Return the shortest and the typical length scale from the visible waves' ratios to the noise."""
    frequencies = np.pi / span * np.maximum(np.arange(len(spectrum)), 0.5)
    # The kernel's spectrum falls as exp(-(frequency × length scale)² / 2), and meets the noise at the last wave.
    fall = math.sqrt(2 * math.log(max(spectrum.max(), math.e)))
    shortest = min(_MARGIN * fall / (frequencies[-1] + np.pi / span), span / 4)
    typical = 1 / math.sqrt(np.average(frequencies**2, weights=np.maximum(spectrum - 1, 1e-9)))
    return float(shortest), float(max(typical, shortest))
