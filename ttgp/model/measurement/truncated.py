"""The normal distribution N(m, s²), truncated to lie between two limits, either of which may be infinite.

With the standardised limits a and b, the density φ and the distribution function Φ, its mass is Z = Φ(b) − Φ(a), and

    mean = m + s (φ(a) − φ(b)) / Z,    variance = s² (1 + (a φ(a) − b φ(b)) / Z) − (mean − m)².

`scipy.stats.truncnorm` has the same, but takes the moments one cell at a time. All arrays are on the host.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr, ndtri_exp

from ttgp.protocols import HostArray

_FAR = 1e3  # Beyond so many standard deviations, a limit is as good as infinite.
_LEAST_VARIANCE = 1e-8  # Below this share of s², rounding decides the variance.
# A limit removes at least this fraction of s², which keeps its pseudo-observation's variance finite.
_LEAST_GAIN = 1e-4
_EM_STEPS = 40  # This many steps of expectation maximisation converge even if nine cells in ten are censored.
_EM_LIMITS = 2000  # A sample of so many limits is enough for that first guess.
_DEEPEST = 100.0  # Rounding ruins the moments of a tail that starts more than this many standard deviations out.


@dataclass(frozen=True)
class TruncatedNormal:
    """Truncated normal distributions, whose parameters broadcast together."""

    mean: HostArray
    std: HostArray
    lower: HostArray
    upper: HostArray

    def __getitem__(self, rows: NDArray[np.intp]) -> "TruncatedNormal":
        return TruncatedNormal(self.mean[rows], self.std[rows], self.lower[rows], self.upper[rows])

    @cached_property
    def _standard(self) -> tuple[HostArray, HostArray, HostArray]:
        """Return a, b and a sign. They are mirrored, if that puts them in the lower tail, where Φ keeps its digits."""
        a, b = (np.clip((limit - self.mean) / self.std, -_FAR, _FAR) for limit in (self.lower, self.upper))
        is_mirrored = a + b > 0
        return np.where(is_mirrored, -b, a), np.where(is_mirrored, -a, b), np.where(is_mirrored, -1.0, 1.0)

    @property
    def log_mass(self) -> HostArray:
        """log Z."""
        return _log_mass(*self._standard[:2])

    def standard_moments(self) -> tuple[HostArray, HostArray]:
        """Return (mean − m) / s and variance / s²."""
        a, b, sign = self._standard
        beyond = np.minimum(b + _DEEPEST, 0.0)
        a, b = np.where(beyond < 0, -_FAR, a), b - beyond
        log_mass = _log_mass(a, b) + math.log(math.tau) / 2
        at_a, at_b = (np.exp(-limit * limit / 2 - log_mass) for limit in (a, b))
        shift = np.clip(at_a - at_b, a, b)
        variance = np.minimum(1 + a * at_a - b * at_b - shift**2, (b - a) ** 2 / 12)
        return sign * (shift + beyond), np.clip(variance, _LEAST_VARIANCE, 1 - _LEAST_GAIN)

    def pseudo_observation(self) -> tuple[HostArray, HostArray]:
        """Return the value and the noise variance of the measurement that would give N(m, s²) the same moments."""
        shift, variance = self.standard_moments()
        return self.mean + self.std * shift / (1 - variance), self.std**2 * variance / (1 - variance)

    def quantile(self, z: HostArray | float) -> HostArray:
        """Return the values at the probability Φ(z)."""
        a, b, sign = self._standard
        standard = ndtri_exp(
            np.minimum(np.logaddexp(log_ndtr(a) + log_ndtr(-sign * z), log_ndtr(b) + log_ndtr(sign * z)), 0)
        )
        return np.asarray(np.clip(self.mean + self.std * sign * np.clip(standard, a, b), self.lower, self.upper))


def independent_fit(measured: HostArray, lower: HostArray, upper: HostArray, start: HostArray) -> tuple[float, float]:
    """Return the mean and the standard deviation of independent normal values, of which some are censored.

    This is the Tobit estimate, by expectation maximisation from some ``start`` values for the censored cells.
    """
    every = np.concatenate([measured, start])
    mean, std = float(every.mean()), float(every.std()) or float(np.abs(every).max()) or 1.0
    centre, squares = float(measured.mean()), float(measured.var()) * len(measured)
    step = len(lower) // _EM_LIMITS + 1
    share, lower, upper = len(lower) / len(every), lower[::step], upper[::step]
    for _ in range(_EM_STEPS):
        shift, variance = TruncatedNormal(np.array(mean), np.array(std), lower, upper).standard_moments()
        expected = mean + std * shift
        mean = (1 - share) * centre + share * float(expected.mean())
        censored = float(np.mean((expected - mean) ** 2 + std**2 * variance))
        std = math.sqrt(squares / len(every) + (1 - share) * (centre - mean) ** 2 + share * censored)
    return mean, std


def _log_mass(a: HostArray, b: HostArray) -> HostArray:
    below_b = log_ndtr(b)
    return np.asarray(below_b + np.log(-np.expm1(np.minimum(log_ndtr(a) - below_b, -1e-300))))
