"""Kernels that depend on distance alone, as defined by Rasmussen and Williams (2006), section 4.2.

    k(x, z) = κ(‖x − z‖),

where κ is the class's `profile`. Each of those here has κ(0) = 1, so the term's amplitude sets the variance.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ttgp.kernels.base import AxisKernel, Stationary
from ttgp.kernels.lattice import Indices
from ttgp.kernels.warped import Chordal
from ttgp.protocols import HostArray

_NEGLIGIBLE_EXPONENT = 100.0  # Beyond this, `decay` is zero. A product of six of its values is then never subnormal.
_CACHED_ENTRIES = 1 << 15  # A block of this many entries fits in a core's own cache, with its temporaries.
_LOG_STEP = 1e-5  # This balances truncation and rounding in a central difference.


def decay(exponent: HostArray) -> HostArray:
    """Return ``exp(-exponent)``, cut to zero well before products of it turn subnormal and slow."""
    if exponent.size and exponent.max() < _NEGLIGIBLE_EXPONENT:
        return np.exp(-exponent)
    values = np.exp(-np.minimum(exponent, _NEGLIGIBLE_EXPONENT))
    values *= exponent < _NEGLIGIBLE_EXPONENT
    return values


def distances(x: HostArray, z: HostArray) -> HostArray:
    """Return the (n, m) Euclidean distances between points of shapes (n, k) and (m, k)."""
    if x.shape[1] > 1:
        return np.asarray(cdist(x, z) if len(z) > 1 else cdist(z, x).T)  # cdist is slow on short rows.
    differences = x - z.T
    return np.abs(differences, out=differences)


def of_distances(function: Callable[[HostArray], HostArray], x: HostArray, z: HostArray) -> HostArray:
    """Return a function of the (n, m) distances, by blocks that stay in cache. If ``x`` is ``z``, half are mirrored."""
    if (step := max(_CACHED_ENTRIES // max(len(z), 1), 8)) >= len(x):
        return function(distances(x, z))
    values = np.empty((len(x), len(z)))
    for start in range(0, len(x), step):
        rows, columns = slice(start, start + step), slice(start if x is z else 0, None)
        values[rows, columns] = block = function(distances(x[rows], z[columns]))
        if x is z:
            values[columns, rows] = block.T
    return values


class Isotropic(Stationary):
    """A kernel that is a function of Euclidean distance. On a circular axis, the distance is the chord's length.

    To add one, write a frozen dataclass with a `profile` method.
    """

    @abstractmethod
    def profile(self, distance: HostArray) -> HostArray:
        """Return the covariance at each ``distance``, in an array of the same shape."""

    def matrix(self, x: HostArray, z: HostArray) -> HostArray:
        return of_distances(self.profile, x, z)

    def diagonal(self, x: HostArray) -> HostArray:
        return self.profile(np.zeros(len(x)))

    def entries(self, x: HostArray, z: HostArray, rows: Indices, columns: Indices) -> HostArray:
        squares = sum((ours.take(rows) - theirs.take(columns)) ** 2 for ours, theirs in zip(x.T, z.T, strict=True))
        return self.profile(np.sqrt(squares))

    def slope(self, distance: HostArray) -> HostArray:
        """Return minus the derivative of `profile` in the logarithm of the distance; by default numerically."""
        nearer, further = (self.profile(distance * math.exp(step)) for step in (-_LOG_STEP, _LOG_STEP))
        return (nearer - further) / (2 * _LOG_STEP)

    def on_circle(self, period: float) -> AxisKernel:
        return Chordal(self, (period,))


class _OneScale(Isotropic):
    """A kernel whose one parameter divides the distance, so that `slope` is its derivative."""

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        return {"lengthscale": of_distances(self.slope, x, x)}


@dataclass(frozen=True)
class SquaredExponential(_OneScale):
    """``exp(-r² / 2)``, with r the distance over ``lengthscale``. Infinitely smooth.

    Parameters
    ----------
    lengthscale : float
        In the axis's units, or days on a date axis.
    """

    lengthscale: float = 1.0

    def profile(self, distance: HostArray) -> HostArray:
        return decay((distance / self.lengthscale) ** 2 / 2)

    def slope(self, distance: HostArray) -> HostArray:
        squared = (distance / self.lengthscale) ** 2
        return squared * decay(squared / 2)


@dataclass(frozen=True)
class Matern12(_OneScale):
    """``exp(-r)``, with r the distance over ``lengthscale``. Continuous, but rough.

    Parameters
    ----------
    lengthscale : float
        In the axis's units, or days on a date axis.
    """

    lengthscale: float = 1.0

    def profile(self, distance: HostArray) -> HostArray:
        return decay(distance / self.lengthscale)

    def slope(self, distance: HostArray) -> HostArray:
        r = distance / self.lengthscale
        return r * decay(r)


@dataclass(frozen=True)
class Matern32(_OneScale):
    """``(1 + s) exp(-s)``, with s √3 times the distance over ``lengthscale``. Once differentiable.

    Parameters
    ----------
    lengthscale : float
        In the axis's units, or days on a date axis.
    """

    lengthscale: float = 1.0

    def profile(self, distance: HostArray) -> HostArray:
        s = distance * (math.sqrt(3) / self.lengthscale)
        return (1 + s) * decay(s)

    def slope(self, distance: HostArray) -> HostArray:
        s = distance * (math.sqrt(3) / self.lengthscale)
        return s * s * decay(s)


@dataclass(frozen=True)
class Matern52(_OneScale):
    """``(1 + s + s²/3) exp(-s)``, with s √5 times the distance over ``lengthscale``. Twice differentiable.

    Parameters
    ----------
    lengthscale : float
        In the axis's units, or days on a date axis.
    """

    lengthscale: float = 1.0

    def profile(self, distance: HostArray) -> HostArray:
        s = distance * (math.sqrt(5) / self.lengthscale)
        return (1 + s * (1 + s / 3)) * decay(s)

    def slope(self, distance: HostArray) -> HostArray:
        s = distance * (math.sqrt(5) / self.lengthscale)
        return s * s * (1 + s) / 3 * decay(s)


@dataclass(frozen=True)
class RationalQuadratic(Isotropic):
    """``(1 + r² / (2 alpha))^-alpha``, with r the distance over ``lengthscale``. A mixture of length scales.

    Parameters
    ----------
    lengthscale : float
        In the axis's units, or days on a date axis.
    alpha : float
        The smaller it is, the wider the mixture. Large values give the squared exponential.
    """

    lengthscale: float = 1.0
    alpha: float = 1.0

    def _ratio(self, distance: HostArray) -> HostArray:
        return (distance / self.lengthscale) ** 2 / (2 * self.alpha)

    def profile(self, distance: HostArray) -> HostArray:
        return decay(self.alpha * np.log1p(self._ratio(distance)))

    def derivatives(self, x: HostArray) -> dict[str, HostArray]:
        ratio = self._ratio(distances(x, x))
        exponent = self.alpha * np.log1p(ratio)
        values, slope = decay(exponent), self.alpha * ratio / (1 + ratio)
        return {"lengthscale": 2 * slope * values, "alpha": (slope - exponent) * values}
