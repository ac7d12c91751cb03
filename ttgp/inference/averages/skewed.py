"""Averages of a field g(f) that is not normal, as under a transform or beside detection limits.

Here f is the Gaussian field, g maps it to the data's units, and w holds the weights of an average. Each cell's value is
split as in a Hermite expansion (Matheron's Gaussian anamorphosis):

    g(f) = E g + a (f − E f) + e,    a = Cov(g, f) / Var f.

The remainder e is uncorrelated with f at every cell. So the variance of w' g(f) is that of the linear (w a)' f, which
needs no sampling, plus that of w' e, which is the smaller part and comes from draws.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.special import betaincinv, gammaincinv

from ttgp.backend import backend_of
from ttgp.errors import InputError, Option
from ttgp.inference.distribution import Distribution
from ttgp.model.measurement.transform import Transform
from ttgp.protocols import Array, HostArray

# These are the nodes of a trapezoidal rule in a standard normal variable. It copes with the kink at a bound, and
# reaches further upwards for the tail of a log-normal.
_NODES = np.arange(-5.5, 7, 1 / 3)


def slopes(distribution: Distribution, std: Array) -> Array:
    """Return the slope a = Cov(g, f) / Var f at each cell, given the standard deviation of f."""
    weights, backend = _NODES * np.exp(-(_NODES**2) / 2), backend_of(std)
    weights, total = weights / (weights @ _NODES), 0.0 * std
    for z, weight in zip(_NODES.tolist(), weights.tolist(), strict=True):
        total = total + weight * (distribution.draws(z * std[None, ...])[0, ...] - distribution.mean)
    return total / backend.xp.where(std > 0, std, 1.0)


def remainder_variance(sums: HostArray, squares: HostArray, expected: HostArray) -> tuple[HostArray, HostArray]:
    """Return the variance of w' e and its standard error, from draws of w' e and of w' e², each (draws, averages).

    The second has the known mean ``expected``. A ratio to it cancels the rare large draws that a small region has.
    """
    count, centred = len(sums), (sums - sums.mean(axis=0)) ** 2 * len(sums) / (len(sums) - 1)
    typical = squares.mean(axis=0) + np.finfo(float).tiny
    ratio = centred.mean(axis=0) / typical
    return ratio * expected, np.std(centred - ratio * squares, axis=0) * expected / typical / math.sqrt(count)


@dataclass(frozen=True)
class MatchedMoments:
    """Averages' distributions: those of a standard family within the data's bounds, matched in two moments.

    The family is the log-normal under a logarithm (Fenton, 1960), the gamma under a root (Patnaik, 1949), the beta
    between two bounds, and otherwise the normal. ``outputs`` has the transform of each entry of the last axis.
    """

    mean: Array
    find_std: Callable[[], Array]
    transforms: Sequence[Transform]
    outputs: Sequence[int]

    @property
    def std(self) -> Array:
        return self.find_std()

    def quantile(self, probability: float, noise: Array | None = None) -> Array:
        if noise is not None and self.transforms:
            raise InputError(Option("noise", True), " cannot be used for an average under a transform. Leave it out.")
        backend = backend_of(self.mean)
        mean, std = (backend.to_numpy(each).astype(np.float64) for each in (self.mean, self.std))
        std = std if noise is None else np.hypot(std, backend.to_numpy(noise))
        found = mean + NormalDist().inv_cdf(probability) * std
        for j, transform in enumerate(self.transforms):
            own = np.equal(self.outputs, j)
            found[..., own] = _bounded(transform, mean[..., own], std[..., own], probability)
        return backend.asarray(found)


def _bounded(transform: Transform, mean: HostArray, std: HostArray, probability: float) -> HostArray:
    (lower, upper), z = transform.bounds, NormalDist().inv_cdf(probability)
    with np.errstate(all="ignore"):
        if transform.power == 1:
            found = mean + z * std
        elif upper - lower < math.inf:
            share, variance = (mean - lower) / (upper - lower), (std / (upper - lower)) ** 2
            size = (share * (1 - share) / variance - 1).clip(1e-6)
            found = lower + (upper - lower) * betaincinv(share * size, (1 - share) * size, probability)
        else:
            sign, bound = (1, lower) if lower > -math.inf else (-1, upper)
            bound -= sign * transform.offset * (transform.power == 0)
            relative = (std / (mean - bound)) ** 2
            if transform.power == 0:
                factor = np.exp(sign * z * np.sqrt(np.log1p(relative)) - np.log1p(relative) / 2)
            else:
                factor = relative * gammaincinv(1 / relative, probability if sign > 0 else 1 - probability)
            found = bound + (mean - bound) * factor
    return np.asarray(np.where(np.isfinite(found), found, mean + z * std).clip(lower, upper))
