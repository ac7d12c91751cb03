"""Minimisation within bounds, for an objective whose value and gradient are slightly noisy."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np
from scipy.optimize import lsq_linear

from ttgp.model.training.curvature import Curvature, Point, Secant
from ttgp.protocols import HostArray

# Positions are logarithms, so a radius of one changes no parameter by more than a factor of e.
FIRST_RADIUS = 0.7
LARGEST_RADIUS = 1.5
SMALLEST_RADIUS = 1e-4
PATIENCE = 4
OPTIMISM = 3.0  # the most that a descent is expected to gain, over what its quadratic model predicts


class Stop(Enum):
    """Why a minimisation ended."""

    OPTIMUM = "the gain left is below the tolerance"
    NOISE = "the gradient is within its own standard error of zero"
    STALLED = "the last steps gained less than the tolerance"
    FIXED = "every parameter is fixed"
    FAILING = "the likelihood cannot be computed any further along; try a lower bound on noise_std"
    BEHIND = "another model is out of reach"
    BUDGET = "max_evaluations was reached"

    @property
    def converged(self) -> bool:
        return self not in (Stop.FAILING, Stop.BEHIND, Stop.BUDGET)


@dataclass(frozen=True)
class Settings:
    """How to minimise, and when to stop.

    That is once less than ``gain`` is left, after ``evaluations`` (the start's included), or once the value
    ``rival`` is out of reach.
    """

    curvature: Curvature
    gain: float
    evaluations: int
    rival: float = math.inf


def minimize(
    objective: Callable[[HostArray], Point | None],
    start: Point,
    bounds: tuple[HostArray, HostArray],
    settings: Settings,
    observe: Callable[[Point], None],
    secants: list[Secant],
) -> tuple[Point, Stop]:
    """Descend from an evaluated start. ``observe`` gets the best point after each further evaluation.

    A position at which the objective returns None counts as a bad step. The steps are appended
    to ``secants``, which may already hold some from a similar objective.
    """
    if not len(start.position):
        return start, Stop.FIXED
    point, radius, failed = start, FIRST_RADIUS, False
    gains: list[float] = []
    for spent in range(1, settings.evaluations + 1):
        model = _Model(point, settings.curvature(point, secants), bounds, settings.gain)
        if stop := model.finished():
            return point, stop
        if spent > 2 and point.value - OPTIMISM * model.left > settings.rival:
            return point, Stop.BEHIND
        if radius < SMALLEST_RADIUS or (len(gains) >= PATIENCE and sum(gains[-PATIENCE:]) < settings.gain):
            return point, Stop.FAILING if failed else Stop.STALLED
        if spent == settings.evaluations:
            break
        step = model.step(radius)
        length = float(np.abs(step).max())
        trial = objective(np.clip(point.position + step, *bounds))
        if trial is None:
            radius, failed = length / 4, True
        else:
            gain = _gain(point, trial)
            radius = _next_radius(radius, length, gain / max(model.gain(step), 1e-300))
            secants.append((point, trial))
            if gain > 0:
                point, failed = trial, failed and length < 0.1
                gains.append(gain)
        observe(point)
    return point, Stop.BUDGET


def _gain(start: Point, end: Point) -> float:
    """Return the decrease between two points: from their gradients, which are quieter, if their values allow it."""
    measured = start.value - end.value
    trapezoid = float((start.gradient + end.gradient) @ (start.position - end.position)) / 2
    return trapezoid if abs(measured - trapezoid) <= 2.5 * math.hypot(start.stderr, end.stderr) else measured


def _next_radius(radius: float, length: float, agreement: float) -> float:
    if agreement < 0:
        return length / 3
    if agreement < 0.25:
        return length / 2
    return min(max(radius, 2 * length), LARGEST_RADIUS) if agreement > 0.6 else radius


class _Model:
    """A convex quadratic model of the objective about a point."""

    def __init__(self, point: Point, hessian: HostArray, bounds: tuple[HostArray, HostArray], tolerance: float) -> None:
        self._point, self._tolerance = point, tolerance
        self._lower, self._upper = (bound - point.position for bound in bounds)
        values, self._vectors = np.linalg.eigh(hessian)
        # The ridge keeps a parameter that makes no difference from wandering.
        self._values = values.clip(0) + max(tolerance / 10, 1e-13 * values[-1])
        self.left = self.gain(self._solve(0.0, 1.0))

    def gain(self, step: HostArray) -> float:
        """Return the decrease predicted for a step."""
        return -float(self._point.gradient @ step + self._values @ (step @ self._vectors) ** 2 / 2)

    def step(self, radius: float) -> HostArray:
        """Return the best step that changes no coordinate by more than the radius."""
        step = self._solve(0.0, math.inf)
        if np.abs(step).max() <= radius:
            return step
        low, high = self._values[0] / 100, float(np.linalg.norm(self._point.gradient)) / radius
        while high > 1.2 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if np.abs(self._solve(middle, math.inf)).max() > radius else (low, middle)
        return self._solve(low, radius)

    def _solve(self, damping: float, radius: float) -> HostArray:
        root = np.sqrt(self._values + damping)
        target = -(self._point.gradient @ self._vectors) / root
        box = np.maximum(self._lower, -radius), np.minimum(self._upper, radius)
        step: HostArray = lsq_linear(root[:, None] * self._vectors.T, target, box, method="bvls", tol=1e-14).x
        return step.clip(*box)

    def finished(self) -> Stop | None:
        """Say whether the gain left is too small to matter, or to tell from the noise in the gradient."""
        if self.left <= self._tolerance:
            return Stop.OPTIMUM
        # The gradient's errors are correlated much as the information is, so each direction adds the same false gain.
        diagonal = self._vectors**2 @ self._values
        false_gain = float(np.sum(self._point.gradient_stderr**2 / diagonal)) / 2
        return Stop.NOISE if self.left <= false_gain else None
