"""The scale on which skewed or bounded data is Gaussian, and the way back from it.

The process models f = g(y) for an increasing g, as in trans-Gaussian kriging (Cressie, Statistics for Spatial Data,
1993) and warped Gaussian processes (Snelson, Rasmussen and Ghahramani 2004). So

    log p(y) = log p(f) + Σ log g′(y).

Quantiles of y are g⁻¹ of those of f. Its mean and its standard deviation are integrals, taken by quadrature.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.checks import as_number
from ttgp.errors import InputError, Option, Wording
from ttgp.protocols import Array, HostArray

_NAMED = {"log": 0.0, "sqrt": 0.5}
# Gauss-Legendre rules of 64 nodes, out to this many standard deviations, integrate to 1e-9.
_NODES, _TAIL = np.polynomial.legendre.leggauss(64), 8.0
_LARGEST_EXPONENT = {"float64": 300.0, "float32": 40.0}  # The exponential of these can still be squared.
_NEARLY_LINEAR = 0.5  # If the least value is this share of the greatest, no power bends the data visibly.
_SHIFT = 0.25  # The shifted logarithm adds this quantile of the positive values.
_CEILINGS, _NEAR_CEILING = (1.0, 100.0), 0.95  # Shares and percentages have a ceiling if they come this near it.


@dataclass(frozen=True)
class Transform:
    """An increasing function of the distance from a bound. Its inverse puts whatever lies beyond a bound on it.

    Attributes
    ----------
    lower, upper : float or None
        With neither, it is the identity.
    power : {0, 0.5, 1}
        The logarithm, the square root, or the distance itself. Between two bounds, the logit, the arcsine of the
        square root, or the share of the way.
    offset : float
        The distance that a value on a bound stands for. It is added under a logarithm; zero if no value is on one,
        unless the logarithm was chosen with a shift.
    """

    lower: float | None = None
    upper: float | None = None
    power: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        least, most = self.bounds
        if not least < most or self.power not in (0, 0.5, 1) or not 0 <= self.offset < math.inf:
            raise InputError(
                Wording("transform's bounds must be (lower, upper)", "The bounds of --transform must be LOWER:UPPER"),
                f" with lower < upper, but are {least, most}.",
            )

    @property
    def bounds(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    @property
    def is_identity(self) -> bool:
        return self.lower is None and self.upper is None

    @property
    def _width(self) -> float | None:
        return None if self.lower is None or self.upper is None else self.upper - self.lower

    def _distance(self, y: Array) -> Array:
        distance = self.bounds[1] - y if self.lower is None else (y - self.lower) / (self._width or 1.0)
        return backend_of(y).xp.clip(distance, 0.0, 1.0 if self._width else None)

    def forward(self, y: Array) -> Array:
        """Return values within the bounds on the Gaussian scale."""
        if self.is_identity:
            return y
        xp, u = backend_of(y).xp, self._distance(y)
        if self.power == 0:
            f = xp.log(u + self.offset) - (xp.log(1 - u + self.offset) if self._width else 0.0)
        else:
            f = u if self.power == 1 else xp.asin(xp.sqrt(u)) if self._width else xp.sqrt(u)
        return -f if self.lower is None else f

    def inverse(self, f: Array) -> Array:
        """Return any values in the data's units."""
        if self.is_identity:
            return f
        backend, f = backend_of(f), -f if self.lower is None else f
        xp, limit = backend.xp, _LARGEST_EXPONENT[backend.dtype_name]
        if self.power == 0:
            u = (1 + 2 * self.offset) * (1 + xp.tanh(f / 2)) / 2 if self._width else xp.exp(xp.clip(f, max=limit))
            u = u - self.offset
        elif self.power == 0.5:
            u = xp.sin(xp.clip(f, 0.0, math.pi / 2)) ** 2 if self._width else xp.clip(f, min=0.0) ** 2
        else:
            u = f
        y = self.bounds[1] - u if self.lower is None else self.lower + (self._width or 1.0) * u
        return xp.clip(y, self.lower, self.upper)

    def slope(self, y: Array) -> Array:
        """Return the derivative of `forward`. On a bound, a root's is that of its secant over `offset`."""
        backend = backend_of(y)
        if self.power == 1:
            return backend.ones(y.shape) / (self._width or 1.0)
        xp, u = backend.xp, self._distance(y)
        sides = [u, 1 - u] if self._width else [u]
        if self.power == 0:
            return sum(1 / (side + self.offset) for side in sides) / (self._width or 1.0)
        product = math.prod(xp.where(side > 0, side, self.offset / 4) for side in sides)
        return 0.5 / xp.sqrt(product) / (self._width or 1.0)

    def moments(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the inverse of a normal variable."""
        if self.is_identity:
            return mean, std
        xp, median = backend_of(mean).xp, self.inverse(mean)
        first = second = 0 * median
        for z, weight in self._rule(mean, std):
            change = self.inverse(mean + std * z) - median
            first, second = first + weight * change, second + weight * change * change
        return xp.clip(median + first, self.lower, self.upper), xp.sqrt(xp.clip(second - first * first, min=0.0))

    def _rule(self, mean: Array, std: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the nodes and weights of Gauss-Legendre rules between the points where the inverse meets a bound."""
        backend, xp = backend_of(mean), backend_of(mean).xp
        reach = _TAIL + (2 * xp.clip(std, max=_TAIL) if self.power == 0 and not self._width else 0 * std)
        bounds = [bound for bound in (self.lower, self.upper) if bound is not None and (self.power or self.offset)]
        kinks = [(float(self.forward(np.float64(bound))) - mean) / xp.clip(std, min=backend.eps**2) for bound in bounds]
        for start, end in pairwise([-reach, *(xp.minimum(xp.maximum(z, -reach), reach) for z in kinks), reach]):
            half = (end - start) / 2
            for node, weight in zip(*(part.tolist() for part in _NODES), strict=True) if xp.any(half > 0) else ():
                z = start + half * (node + 1)
                yield z, half * xp.exp(-z * z / 2) * (weight / math.sqrt(2 * math.pi))

    def suited_to(self, values: HostArray) -> "Transform":
        """Return the transform with an offset, if it has none and some of the observed values are on a bound."""
        if self.is_identity or self.offset:
            return self
        u = self._distance(values)
        u = np.minimum(u, 1 - u) if self._width else u
        # The values on a bound stand for as many just inside it, up to a half of those.
        share = min(float(np.mean(u == 0)), 0.5)
        return replace(self, offset=float(np.quantile(u[u > 0], share)) if u.any() else 0.5) if share else self

    def __str__(self) -> str:
        if self.is_identity:
            return "y"
        u = f"{self.upper:g} - y" if self.lower is None else f"y - {self.lower:g}" if self.lower else "y"
        u = f"({u}) / {self._width:g}".replace("(y)", "y") if self._width not in (None, 1) else u
        if self.power == 1:
            return f"y, kept within {self.bounds}"
        if self.power == 0 and self._width:
            return f"logit({u})" + f", with its bounds moved out by {self.offset:.3g}" * bool(self.offset)
        text = f"sqrt({u})" if self.power else f"log({u}{f' + {self.offset:.3g}' * bool(self.offset)})"
        return f"arcsin({text})" if self._width else "-" * (self.lower is None) + text


def parse_transform(given: Any) -> list[Transform]:
    """Return the transforms that a name or bounds stand for, with the default first; none for "auto"."""
    if isinstance(given, Transform):
        return [given]
    if isinstance(given, str) and given.lower() == "none":
        return [Transform()]
    if isinstance(given, str) and given.lower() in (*_NAMED, "auto"):
        return [] if given.lower() == "auto" else [Transform(0.0, None, _NAMED[given.lower()])]
    if not isinstance(given, str) and np.iterable(given) and len(pair := list(given)) == 2:
        ends = [sign * math.inf if end is None else as_number(end) for end, sign in zip(pair, (-1, 1), strict=True)]
        if not any(map(math.isnan, ends)) and ends != [-math.inf, math.inf]:
            lower, upper = (None if end == sign * math.inf else end for end, sign in zip(ends, (-1, 1), strict=True))
            return [Transform(lower, upper, power) for power in (0.5, 0.0, 1.0)]
    raise InputError(
        Option("transform"),
        f' must be "auto", "log", "sqrt", "angle", "none", or bounds such as (0, 1) and (0, None), but is {given!r}.',
    )


def plausible(values: HostArray, limits: HostArray | None = None) -> list[Transform]:
    """Return the transforms that "auto" compares on some observed values. The last bends them least.

    ``limits`` are the upper limits of those among them that only stand in for censored ones.
    """
    least, most = float(values.min()), float(values.max())
    is_narrow = least >= _NEARLY_LINEAR * most
    if limits is not None and len(limits):
        # A censored tail shows neither a ceiling nor a shift. Values under a positive limit are taken to be amounts.
        is_plain = least < 0 or limits.min() <= 0 or (is_narrow and np.isinf(limits).all())
        return [Transform()] if is_plain else [Transform(0.0, None, power) for power in (0.5, 0.0, 1.0)]
    if least < 0 or is_narrow or np.isin(values, (0.0, *_CEILINGS)).all():
        return [Transform()]
    ceiling = next((top for top in _CEILINGS if _NEAR_CEILING * top <= most <= top), None)
    between = [] if ceiling is None else [Transform(0.0, ceiling, power) for power in (0.5, 0.0)]
    if ceiling is not None and np.count_nonzero(values == ceiling) > 1:
        return [*between, Transform(0.0, ceiling)]
    # Counts scatter as their root while they are small, and as they do themselves when large: a shifted logarithm.
    shifted = Transform(0.0, None, 0.0, float(np.quantile(values[values > 0], _SHIFT)))
    return [Transform(0.0, None, 0.5), shifted, Transform(0.0, None, 0.0), *between, Transform(None if least else 0.0)]


def by_output(transforms: Sequence[Any], outputs: NDArray[Any], apply: Callable[..., Array], *arrays: Array) -> Array:
    """Return ``apply(transform, *arrays)``, with each entry of the last axis under the transform of its output."""
    if len(transforms) == 1:
        return apply(transforms[0], *arrays)
    backend, groups = backend_of(arrays[0]), [np.flatnonzero(outputs == j) for j in range(len(transforms))]

    def taken(array: Array, index: NDArray[np.intp]) -> Array:
        return backend.xp.take(array, backend.asarray(index, "int64"), axis=-1)

    parts = [apply(t, *(taken(a, g) for a in arrays)) for t, g in zip(transforms, groups, strict=True) if len(g)]
    return taken(backend.xp.concat(parts, axis=-1), np.argsort(np.concatenate(groups)))
