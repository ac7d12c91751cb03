"""The periods that are worth a periodic term: those of the calendar, and strong peaks of the periodogram

    P(f) = Σ_j |Σ_t y_j(t) exp(−2πi f t)|².

Here y_j is the j-th of a few detrended lines of the data along an axis (fibres), t is the coordinate on that axis, and
f is the frequency. A peak is measured against the background, which is the median of P in bands of frequencies.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import maximum_filter1d

from ttgp.inference.problem import Problem
from ttgp.model.process import output_scale
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.scales import Extent, Scales

_FIBRES, _CELLS = 32, 1 << 20  # At most so many fibres and cells are transformed, which shows any strong cycle.
_PADDING = 4  # Zero-padding by this factor lets a parabola locate a peak to a hundredth of its width.


@dataclass(frozen=True)
class Cycle:
    """A period along an axis, and the share of the variance that its peak holds."""

    axis: int
    period: float
    share: float


def find_cycles(problem: Problem, scales: Scales) -> list[Cycle]:
    """Return the cycles to try, strongest first. Short axes and data outside memory get the calendar's, untested."""
    found = []
    for d, (axis, reach) in enumerate(zip(problem.axes, scales.extents, strict=True)):
        if axis.width > 1 or axis.period or not problem.geography.is_ordered(d) or not reach.span:
            continue
        calendar = (1.0, 7.0, axis.year) if axis.year else (1.0, 7.0) if axis.kind == "duration" else ()
        shortest, longest = reach.spacing / thresholds.CYCLE_STEP, reach.span / thresholds.LEAST_PERIODS
        periods = [period for period in calendar if shortest <= period <= longest]
        if len(axis.points) < thresholds.SPECTRUM_POINTS or not problem.data.field.is_in_memory:
            found += [
                Cycle(d, period, 0.0)
                for period in periods
                if period != 7.0 or reach.span > thresholds.LEAST_WEEKS * period
            ]
        else:
            found += _Periodogram(problem, d, reach).cycles(periods)
    return sorted(found, key=lambda cycle: -cycle.share)


class _Periodogram:
    """The periodogram along an axis, summed over some fibres. Uneven coordinates are rounded to an even grid."""

    def __init__(self, problem: Problem, axis: int, reach: Extent) -> None:
        self._axis, self._span, x = axis, reach.span, problem.points[axis][:, 0]
        step = max(float(np.median(np.diff(np.unique(x)))), reach.span / (_PADDING * len(x)))
        nodes = np.rint((x - x[0]) / step).astype(np.intp)
        length = scipy.fft.next_fast_len(_PADDING * (nodes[-1] + 1), real=True)
        fibres = _fibres(problem, axis)
        self._power = sum(np.abs(scipy.fft.rfft(np.bincount(nodes, fibre), length)) ** 2 for fibre in fibres)
        self._unit = 1 / (length * step)
        self._total = len(x) / 2 * float(np.sum(fibres**2)) or 1.0
        edges = [_PADDING]
        while edges[-1] < len(self._power):
            edges.append(edges[-1] + max(thresholds.BACKGROUND_BAND * _PADDING, edges[-1] // 10))
        bands = np.split(np.arange(len(self._power)), edges[:-2])[1:] or [np.arange(len(self._power))]
        centres = np.log([band.mean() for band in bands])
        medians = np.log([np.median(self._power[band]) + 1e-12 * self._power.max() + 1e-300 for band in bands])
        locations = np.log(np.arange(len(self._power)).clip(1))
        # Below the first band a red spectrum may go on rising as steeply as a random walk's.
        background = np.interp(locations, centres, medians) + 2 * (centres[0] - locations).clip(0)
        self._excess = self._power / np.exp(background)

    def cycles(self, calendar: list[float]) -> list[Cycle]:
        """Return the calendar's periods that stand out or are too long to test, and then any other strong peaks."""
        found, taken = [], []
        for period in calendar:
            bins = [b for k in (1, 2, 3) if (b := round(k / period / self._unit)) < len(self._power)]
            if self._span < thresholds.BACKGROUND_BAND * period or self._excess[bins].max() > thresholds.CALENDAR_PEAK:
                found.append(Cycle(self._axis, period, float(self._power[bins].sum()) / self._total))
                taken.append(1 / period)
        is_top = self._power == maximum_filter1d(self._power, 4 * _PADDING + 1)
        is_strong = (self._excess > thresholds.STRONG_PEAK) & (self._power > thresholds.PEAK_SHARE * self._total)
        peaks = [b for b in np.flatnonzero(is_top & is_strong).tolist() if 4 * _PADDING <= b < len(self._power) - 1]
        # Recurring gaps give each peak sidebands.
        peaks = [
            b for b in peaks if not any(_is_sideband(b, c, self._power[b] / self._power[c]) for c in peaks if c != b)
        ]
        others = []
        for peak in peaks:
            below, top, above = np.log(self._power[peak - 1 : peak + 2] + 1e-300)
            frequency = (peak + (above - below) / (2 * (2 * top - above - below) or 1.0)) * self._unit
            if not any(_is_harmonic(frequency, other, 1 / self._span) for other in taken):
                others.append(Cycle(self._axis, float(1 / frequency), float(self._power[peak]) / self._total))
                taken.append(frequency)
        return found + sorted(others, key=lambda cycle: -cycle.share)[: thresholds.MOST_PEAKS]


def _is_sideband(frequency: float, other: float, share: float) -> bool:
    return share < 1 and abs(frequency / other - 1) < thresholds.SIDEBAND / max(share, thresholds.SIDEBAND) ** 0.5


def _is_harmonic(frequency: float, fundamental: float, resolution: float) -> bool:
    order = min(max(1, round(frequency / fundamental)), thresholds.HARMONICS)
    return math.isclose(frequency, order * fundamental, abs_tol=max(thresholds.SIDEBAND * fundamental, 3 * resolution))


def _fibres(problem: Problem, axis: int) -> HostArray:
    """Return some lines of the data along an axis, less their straight trends, with zero in the gaps."""
    data, backend, x = problem.data, problem.backend, problem.points[axis][:, 0]
    shape = data.shape
    chosen = spaced(math.prod(shape) // len(x), int(np.clip(_CELLS // len(x), 1, _FIBRES)))
    before, after = np.divmod(chosen, stride := math.prod(shape[axis + 1 :]))
    cells = (before * len(x) * stride + after)[:, None] + stride * np.arange(len(x))

    def lines(field: object) -> HostArray:
        return backend.to_numpy(backend.take(backend.xp.reshape(field, (-1,)), cells))

    seen = np.ones(cells.shape) if data.missing is None else 1.0 - lines(data.missing)
    values = lines(data.values) * seen / output_scale(problem.output_scales, cells)
    for direction in (np.ones(len(x)), x - x.mean()):
        values -= seen * direction * (values @ direction / (seen @ direction**2).clip(1e-300))[:, None]
    return np.asarray(values)
