"""Starting values and lower limits for the length scales of a large, smooth field, from its spectrum.

The field is projected on low-frequency waves along each axis, and what the projection discards measures the noise. The
energies along an axis are then compared with the spectral density of the squared-exponential kernel,

    S(ω) ∝ exp(−ω² ℓ² / 2),

where ω is the angular frequency and ℓ the length scale (Rasmussen and Williams 2006, "Gaussian Processes for Machine
Learning", section 4.2). Bisection finds the longest ℓ that explains all the energy above the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend
from ttgp.model.fields.base import Field
from ttgp.model.fields.blocks import on_host
from ttgp.operators.compression.waves import wave_bases, wave_features
from ttgp.operators.kronecker import kron_apply
from ttgp.protocols import HostArray
from ttgp.training import thresholds

_BISECTIONS = 7  # So many bisections find a length scale to a few percent.


@dataclass(frozen=True)
class Spectrum:
    """A summary of a smooth field. Length scales are squared-exponential ones, or None where unknown.

    Attributes
    ----------
    shortest : [axis] of float or None
        A little below the longest length scale that explains all that stands above the noise.
    lengthscales : [axis] of float or None
        The length scale of the bulk of the variance.
    """

    mean: float
    variance: float
    noise_variance: float
    shortest: Sequence[float | None]
    lengthscales: Sequence[float | None]


def estimate_spectrum(field: Field, coordinates: Sequence[HostArray], backend: Backend) -> Spectrum | None:
    """Summarise complete data, or return None unless its high frequencies hold only noise."""
    projection = field.overview or field.project(wave_bases(coordinates), backend)
    core = on_host(projection.shifted(-projection.mean).coordinates())
    if core.shape == projection.shape:
        return None
    outside = projection.discarded / (math.prod(projection.shape) - core.size)
    noise = max(outside, thresholds.ROUNDING_NOISE * projection.variance, np.finfo(float).tiny)
    core = core / math.sqrt(noise)
    signals = [_signal_directions(_fibres(core, axis)) for axis in range(core.ndim)]
    shortest: list[float | None] = [None] * core.ndim
    typical = shortest.copy()
    for axis, (basis, points) in enumerate(zip(projection.bases, coordinates, strict=True)):
        if basis is None or points.size > len(points) or not np.ptp(points) > 0:
            continue
        # Leaving out the noise of the other axes sharpens every test.
        others = [None if other == axis else signal.T for other, signal in enumerate(signals)]
        spectrum = _AxisSpectrum(np.ravel(points), basis, _fibres(kron_apply(others, core[None])[0], axis))
        scale = spectrum.longest_consistent()
        if scale is None or not spectrum.ends_in_noise(scale, _fibres(core, axis), exactly=noise == outside):
            return None
        shortest[axis], typical[axis] = thresholds.LENGTH_MARGIN * scale, max(spectrum.typical(scale), scale)
    return Spectrum(projection.mean, projection.variance, outside, shortest, typical)


class _AxisSpectrum:
    """Fibres along one axis, in units of the noise, compared with squared-exponential kernels."""

    def __init__(self, points: HostArray, basis: HostArray, fibres: HostArray) -> None:
        self._points, self._basis, self._fibres = points, basis, fibres
        self._span = float(np.ptp(points))
        self._half_waves, features = wave_features((points - points.min()) / self._span, basis.shape[1])
        self._features = basis.T @ features
        self._signal = max(float(np.sum(fibres**2)) / fibres.shape[1] - len(fibres), 0.0)

    def longest_consistent(self) -> float | None:
        """Return the longest length scale under which no tail of the spectrum holds too much; None if unresolved."""
        short, long = 3 * self._span / (np.pi * len(self._fibres)), self._span / 2
        if not self._is_consistent(short):
            return None
        for _ in range(_BISECTIONS):
            middle = math.sqrt(short * long)
            short, long = (middle, long) if self._is_consistent(middle) else (short, middle)
        return short

    def ends_in_noise(self, scale: float, fibres: HostArray, exactly: bool) -> bool:
        """Say whether the highest frequencies kept have the same energy as those discarded, so that both are noise."""
        quiet = self._directions(scale)[0][:, -math.ceil(thresholds.QUIET_SHARE * len(fibres)) :].T @ fibres
        excess, slack = float(np.mean(quiet**2)) - 1, 0.02 + thresholds.SIGNIFICANCE * math.sqrt(2 / quiet.size)
        return (abs(excess) if exactly else excess) <= slack

    def typical(self, scale: float) -> float:
        """Return the typical length scale: the signal's root mean square over that of its slope."""
        directions, expected = self._directions(scale)
        visible = directions[:, : max(np.count_nonzero(expected > 1), 2)]
        triangle = np.asarray(np.linalg.qr(self._fibres.T @ visible, mode="r"))
        curves = self._basis @ visible @ triangle.T
        steps = np.diff(self._points)
        slopes = np.sum(np.sum(np.diff(curves, axis=0) ** 2, axis=1)[steps > 0] / steps[steps > 0]) / self._span
        size = np.sum(curves**2) / len(curves)
        return math.sqrt(size / slopes) if size < slopes * self._span**2 else self._span

    def _is_consistent(self, scale: float) -> bool:
        directions, expected = self._directions(scale)
        count = self._fibres.shape[1]
        tails = np.cumsum(np.mean((directions.T @ self._fibres) ** 2, axis=1)[::-1])
        sizes = np.arange(1, len(tails) + 1)
        # The cube root of a chi-squared variable is nearly normal (Wilson and Hilferty).
        noise = sizes * (1 + thresholds.SIGNIFICANCE * np.sqrt(2 / (9 * count * sizes))) ** 3
        return bool(np.all(tails <= noise + thresholds.WAVE_SCATTER * np.cumsum(expected[::-1])))

    def _directions(self, scale: float) -> tuple[HostArray, HostArray]:
        """Return a kernel's eigenvectors, and the energy that each would hold if it had made all the signal."""
        weights = np.exp(-((np.pi * self._half_waves * scale / self._span) ** 2) / 4)
        directions, values, _ = np.linalg.svd(self._features * weights, full_matrices=False)
        return directions, self._signal * values**2 / np.sum(values**2)


def _fibres(core: HostArray, axis: int) -> HostArray:
    return np.moveaxis(core, axis, 0).reshape(core.shape[axis], -1)


def _signal_directions(fibres: HostArray) -> HostArray:
    """Return the singular vectors above the Marchenko–Pastur edge for unit noise, or else the leading one."""
    energies, directions = np.linalg.eigh(fibres @ fibres.T)
    edge = (math.sqrt(fibres.shape[0]) + math.sqrt(fibres.shape[1]) + 1) ** 2
    return np.asarray(directions[:, -max(int(np.sum(energies > edge)), 1) :])
