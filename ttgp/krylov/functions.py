"""Scalar functions, with what it takes to apply them to a small matrix."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.linalg

from ttgp.errors import InputError
from ttgp.krylov.defective import first_column_by_values
from ttgp.protocols import HostArray

Scalar: TypeAlias = Callable[[Any], Any]
Domain: TypeAlias = Literal["positive", "nonnegative", "nonzero", "real", "unknown"]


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
                return first_column_by_values(self, matrix)
            try:
                return self.matrix(matrix)[:, 0], 0.0
            except np.linalg.LinAlgError:
                return np.full(len(matrix), np.nan), 0.0

    def _numerical_slope(self, high: HostArray, low: HostArray) -> Any:
        middle = (high + low) / 2
        one_signed = low.min() > 0 or high.max() < 0
        scale = np.abs(middle) if one_signed else np.full_like(middle, np.abs(middle).max() or 1.0)
        step = 1e-4 * scale

        def central(width: HostArray) -> Any:
            return (self((middle + width).ravel()) - self((middle - width).ravel())).reshape(width.shape) / (2 * width)

        derivative = (4 * central(step) - central(2 * step)) / 3
        return np.where(high - low < 1e-6 * scale, derivative, central((high - low) / 2))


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
    if isinstance(f, Function):
        return f
    if isinstance(f, str) and f in FUNCTIONS:
        return FUNCTIONS[f]
    if not callable(f):
        raise InputError(f"f must be a callable or one of {', '.join(map(repr, FUNCTIONS))}, not {f!r}.")
    known = [function for function in FUNCTIONS.values() if function.scalar is f]
    return known[0] if known else Function(getattr(f, "__name__", "f"), f)
