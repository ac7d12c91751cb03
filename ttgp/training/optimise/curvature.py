"""The approximations B to the Hessian, which are all that differs between the optimisers.

Fisher scoring takes the engine's information matrix for B. L-BFGS builds B from steps s and the changes y in the
gradient over them, by

    B ← B − (B s)(B s)ᵀ / (sᵀ B s) + y yᵀ / (sᵀ y)

(Nocedal and Wright 2006, "Numerical Optimization", chapters 6 and 7). The default rescales the information matrix along
the last steps, so that sᵀ B s = sᵀ y.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ttgp.protocols import HostArray
from ttgp.training import thresholds


@dataclass(frozen=True)
class Point:
    """The objective at one position, with the standard errors of its value and gradient.

    ``penalty`` is the priors' part of the value.
    """

    position: HostArray
    value: float
    gradient: HostArray
    stderr: float
    gradient_stderr: HostArray
    information: HostArray | None = None
    penalty: float = 0.0
    is_exact: bool = False


Secant: TypeAlias = tuple[Point, Point]
Curvature: TypeAlias = Callable[[Point, Sequence[Secant]], HostArray]
"""Maps the current point and the steps tried so far, oldest first, to a positive semidefinite matrix."""


def lbfgs(point: Point, secants: Sequence[Secant]) -> HostArray:
    """Return the limited-memory BFGS matrix, which needs gradients alone."""
    pairs = [
        (end.position - start.position, end.gradient - start.gradient)
        for start, end in secants[-thresholds.LBFGS_MEMORY :]
    ]
    convex = [(step, change) for step, change in pairs if step @ change > 0]
    if not convex:
        return np.eye(len(point.position)) * float(np.abs(point.gradient).max())
    step, change = convex[-1]
    matrix = np.eye(len(step)) * float(step @ change / (step @ step))
    for step, change in pairs:
        matrix = _updated(matrix, step, change)
    return matrix


def fisher(point: Point, secants: Sequence[Secant]) -> HostArray:
    """Return the engine's information matrix."""
    return lbfgs(point, secants) if point.information is None else point.information


def corrected_fisher(point: Point, secants: Sequence[Secant]) -> HostArray:
    """Return the information matrix, stretched along the last steps to the curvature measured over them.

    The information is the Hessian only where the model is right, and on real data it never is. Full secant
    updates do worse: they spoil what the information knows about the directions across a narrow valley.
    """
    if point.information is None:
        return lbfgs(point, secants)
    matrix = point.information
    for start, end in secants[-thresholds.FISHER_MEMORY :]:
        if np.abs((start.position + end.position) / 2 - point.position).max() <= thresholds.SECANT_REACH:
            step = end.position - start.position
            expected = matrix @ step
            if (modelled := float(step @ expected)) > 0:
                stretch = np.clip(
                    step @ (end.gradient - start.gradient) / modelled,
                    1 / thresholds.SECANT_STRETCH,
                    thresholds.SECANT_STRETCH,
                )
                matrix = matrix + (stretch - 1) * np.outer(expected, expected) / modelled
    return matrix


def _updated(matrix: HostArray, step: HostArray, change: HostArray) -> HostArray:
    """Apply a BFGS update, with Powell's damping to keep the matrix positive where the objective is concave."""
    expected = matrix @ step
    modelled, measured = float(step @ expected), float(step @ change)
    if modelled <= 0:
        return matrix
    if measured < 0.2 * modelled:
        weight = 0.8 * modelled / (modelled - measured)
        change, measured = weight * change + (1 - weight) * expected, 0.2 * modelled
    return matrix - np.outer(expected, expected) / modelled + np.outer(change, change) / measured


CURVATURES: dict[str, Curvature] = {"auto": corrected_fisher, "fisher": fisher, "lbfgs": lbfgs}
