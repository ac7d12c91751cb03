"""A function that is known only by its values, applied to a small matrix that may be defective."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ttgp.protocols import HostArray

GOOD_ENOUGH = 1e-10
"""The relative error at which no further radius is tried."""

_RADII = 1e-3, 1e-5, 1e-7
_POINTS = 5


def first_column_by_values(f: Callable[[Any], Any], matrix: HostArray) -> tuple[Any, float]:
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
    """Test the Cauchy-Riemann equations. Nearly equal eigenvalues stand in for a derivative, in any direction."""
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
