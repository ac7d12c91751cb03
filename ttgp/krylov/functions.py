"""Scalar functions, with what it takes to apply them to a small matrix."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg

from ttgp.errors import InputError
from ttgp.protocols import HostArray

Scalar: TypeAlias = Callable[[Any], Any]
Domain: TypeAlias = Literal["positive", "nonnegative", "nonzero", "real", "unknown"]

GOOD_ENOUGH = 1e-10  # No further radius is tried once a function of a defective matrix has this relative error.
# These radii are tried in turn. A wide circle suits long Jordan blocks, and a narrow one a pole nearby.
_RADII = 1e-3, 1e-5, 1e-7
_POINTS = 5  # Each circle has this many points, and the error of their mean is the radius to this power.
# These are Richardson's relative step, and the relative gap below which a quotient keeps under ten digits.
_STEP, _CLOSE = 1e-4, 1e-6


@dataclass(frozen=True)
class Function:
    """A function of a matrix.

    Attributes
    ----------
    scalar
        Its values on an array.
    domain
        Where it is defined on the real line.
    slope
        The divided difference ``(f(a) - f(b)) / (a - b)`` for a ≥ b, free of cancellation.
    matrix
        Its value on a matrix that may be defective.
    """

    name: str
    scalar: Scalar
    domain: Domain = "unknown"
    slope: Callable[[HostArray, HostArray], Any] | None = None
    matrix: Scalar | None = None

    def __call__(self, x: Any) -> Any:
        with np.errstate(all="ignore"):
            try:
                values = np.asarray(self.scalar(x))
            except (TypeError, ValueError) as error:
                raise InputError(f"f must map a NumPy array to its values, entry by entry: {error}") from error
        if values.shape != x.shape:
            raise InputError(f"f must return one value per entry, but it maps shape {x.shape} to {values.shape}.")
        return values

    def divided_differences(self, x: HostArray) -> HostArray:
        """Return the (k, k) matrix of slopes between the points x, with derivatives where they coincide."""
        high, low = np.maximum.outer(x, x), np.minimum.outer(x, x)
        with np.errstate(all="ignore"):
            return np.asarray((self.slope or self._numerical_slope)(high, low))

    def first_column(self, matrix: HostArray) -> tuple[Any, float]:
        """Return the first column of f(matrix), complex if need be or NaN if singular, and its relative error."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Early projections may be nearly singular; the caller's test of convergence judges the result.
            warnings.simplefilter("ignore")
            if self.matrix is None:
                return _first_column_by_values(self, matrix)
            try:
                return self.matrix(matrix)[:, 0], 0.0
            except np.linalg.LinAlgError:
                return np.full(len(matrix), np.nan), 0.0

    def _numerical_slope(self, high: HostArray, low: HostArray) -> Any:
        middle = (high + low) / 2
        one_signed = low.min() > 0 or high.max() < 0
        scale = np.abs(middle) if one_signed else np.full_like(middle, np.abs(middle).max() or 1.0)
        step = _STEP * scale

        def central(width: HostArray) -> Any:
            return (self((middle + width).ravel()) - self((middle - width).ravel())).reshape(width.shape) / (2 * width)

        derivative = (4 * central(step) - central(2 * step)) / 3
        return np.where(high - low < _CLOSE * scale, derivative, central((high - low) / 2))


def _log_slope(high: HostArray, low: HostArray) -> Any:
    return np.where(high > low, np.log1p((high - low) / low) / (high - low), 1 / low)


def _sqrt_slope(high: HostArray, low: HostArray) -> Any:
    return 1 / (np.sqrt(high) + np.sqrt(low))


def _invsqrt_slope(high: HostArray, low: HostArray) -> Any:
    return -_sqrt_slope(high, low) / (np.sqrt(high) * np.sqrt(low))


def _inv_slope(high: HostArray, low: HostArray) -> Any:
    return -1 / high / low


def _exp_slope(high: HostArray, low: HostArray) -> Any:
    return np.exp(high) * np.where(high > low, np.expm1(low - high) / (low - high), 1.0)


def _invsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _invsqrtm(matrix: HostArray) -> Any:
    return np.linalg.inv(scipy.linalg.sqrtm(matrix))


FUNCTIONS = {
    function.name: function
    for function in (
        Function("log", np.log, "positive", _log_slope, scipy.linalg.logm),
        Function("sqrt", np.sqrt, "nonnegative", _sqrt_slope, scipy.linalg.sqrtm),
        Function("invsqrt", _invsqrt, "positive", _invsqrt_slope, _invsqrtm),
        Function("inv", np.reciprocal, "nonzero", _inv_slope, np.linalg.inv),
        Function("exp", np.exp, "real", _exp_slope, scipy.linalg.expm),
    )
}


def as_function(f: str | Scalar) -> Function:
    """Return the function that a name or a callable stands for."""
    if isinstance(f, str) and f in FUNCTIONS:
        return FUNCTIONS[f]
    if not callable(f):
        raise InputError(f"f must be a callable or one of {', '.join(map(repr, FUNCTIONS))}, not {f!r}.")
    known = [function for function in FUNCTIONS.values() if function.scalar is f]
    return known[0] if known else Function(getattr(f, "__name__", "f"), f)


def _first_column_by_values(f: Callable[[Any], Any], matrix: HostArray) -> tuple[Any, float]:
    """Return f(matrix) e₁, and an estimate of its relative error.

    Where the eigenvectors are nearly dependent, f(matrix + zP) is averaged over a circle of complex z. A random P
    parts the eigenvalues, and the mean of an analytic function over a circle is its value at the centre.
    """
    best = _by_eigenvectors(f, matrix)
    if best[1] > GOOD_ENOUGH / 100 and not _is_analytic(f, np.linalg.eigvals(matrix)):
        return best[0], 1.0
    for radius in _RADII:
        if not best[1] > GOOD_ENOUGH:
            break
        best = min(best, _by_averaging(f, matrix, radius), key=lambda attempt: attempt[1])
    return best


def _is_analytic(f: Callable[[Any], Any], points: Any) -> bool:
    """Test the Cauchy-Riemann equations. Nearly equal eigenvalues take a derivative, in any direction."""
    step = 1e-5 * np.abs(points)
    along, across = (f(points + h) - f(points - h) for h in (step, 1j * step))
    return not np.abs(across - 1j * along).max() > 0.01 * np.abs(along).max() + 1e-13 * np.abs(f(points)).max()


def _by_eigenvectors(f: Callable[[Any], Any], matrix: Any) -> tuple[Any, float]:
    try:
        values, vectors = np.linalg.eig(matrix)
        weights = f(values) * np.linalg.inv(vectors)[:, 0]
    except np.linalg.LinAlgError:
        return np.full(len(matrix), np.nan), np.inf
    column = vectors @ weights
    return column, _share(np.finfo(float).eps * np.abs(weights).sum(), column)


def _by_averaging(f: Callable[[Any], Any], matrix: HostArray, radius: float) -> tuple[Any, float]:
    nudge = np.random.default_rng(0).standard_normal(matrix.shape) * radius * np.abs(matrix).max() / len(matrix) ** 0.5
    circle = np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS)
    columns = np.array([_by_eigenvectors(f, matrix + z * nudge)[0] for z in circle])
    mean = columns.mean(axis=0)
    # An analytic function has no term in 1/z, so what shows there is the error.
    return mean, _share(np.abs(circle @ columns).max() / _POINTS, mean)


def _share(error: float, column: Any) -> float:
    return float(np.nan_to_num(error / np.abs(column).max(), nan=np.inf)) if error else 0.0
