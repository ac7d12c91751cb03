"""Trust-region minimisation within bounds, for an objective whose value and gradient are slightly noisy.

Each step p approximately minimises the quadratic model

    q(p) = gᵀ p + ½ pᵀ B p,    with |p_i| ≤ Δ and within the bounds.

Here g is the gradient, B approximates the Hessian (see `curvature.py`), and Δ is the radius. Δ grows or shrinks with
the ratio of the actual decrease to the predicted one (Nocedal and Wright 2006, "Numerical Optimization", chapter 4). A
decrease is called a gain, as it is one in log-likelihood.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import numpy as np
from scipy.optimize import lsq_linear

from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.optimise.curvature import Curvature, Point, Secant

Bounds: TypeAlias = tuple[HostArray, HostArray]


class Stop(Enum):
    """Why a minimisation ended."""

    OPTIMUM = "the gain left is below the tolerance"
    NOISE = "the gradient is within its own standard error of zero"
    NOISE_IN_VALUES = "the last steps gained less than the likelihood's standard error can show"
    STALLED = "the last steps gained less than the tolerance"
    FIXED = "every parameter is fixed"
    FAILING = "the likelihood cannot be computed any further along; try a lower bound on noise_std"
    ROUNDING = "the data look noise-free, and noise_std is as small as rounding allows"
    BEHIND = "another model is out of reach"
    BUDGET = "max_evaluations was reached"
    JUDGED = "this model filled copies of the gaps better than the likeliest one"
    LEARNED = "the factors were learned together with the parameters"
    LEARNING = "the learned factors were still improving after the last round"
    LEARNING_UNSTEADY = "learning ended early, as its steps began to grow instead of settling"
    RAISED_NOISE = "noise_std was raised until an accurate solve succeeded"
    DEADLINE = "max_seconds was reached"

    @property
    def converged(self) -> bool:
        return self not in (
            Stop.FAILING,
            Stop.BEHIND,
            Stop.BUDGET,
            Stop.DEADLINE,
            Stop.LEARNING,
            Stop.LEARNING_UNSTEADY,
            Stop.RAISED_NOISE,
        )


@dataclass(frozen=True)
class Settings:
    """How to minimise, and when to stop.

    A descent stops once less than ``gain`` is left to gain, which may be a function of the start; after
    ``evaluations``, the start's included; once the value ``rival`` is out of reach and ``least_steps`` have been taken;
    or at ``deadline``. That is by `time.time`, which other processes share.
    """

    curvature: Curvature
    gain: float | Callable[[Point], float]
    evaluations: int
    rival: float = math.inf
    deadline: float = math.inf
    least_steps: int = 2


class Walk:
    """One minimisation, by ask and tell: the caller evaluates each position that it is asked for.

    It begins at the best of the ``starts``, or else at the first of the ``spares`` that can be evaluated.
    The steps are appended to ``secants``, which may already hold some from a similar objective.

    Attributes
    ----------
    first, best : Point
        Where it began and where it is, once it has begun.
    stop : Stop or None
        Why it ended.
    """

    best: Point
    _lowest: Point
    _enough: float

    def __init__(
        self,
        starts: Sequence[HostArray],
        spares: Sequence[HostArray],
        bounds: Bounds,
        settings: Settings,
        secants: list[Secant],
    ) -> None:
        self._starts, self._spares = list(starts), list(spares)
        self._bounds, self._settings, self._secants = bounds, settings, secants
        self.first: Point | None = None
        self.stop: Stop | None = None
        self.evaluations = self._steps = 0
        self._radius, self._is_failing = thresholds.FIRST_RADIUS, False
        self._length = self._promised = 0.0  # These are the length and the predicted gain of the step being tried.
        self._gains: list[float] = []
        self._idle = 0  # This counts steps since the lowest value last fell whose predicted gain was within noise.

    @property
    def has_begun(self) -> bool:
        """Whether the start is settled."""
        return self.first is not None and not self._starts

    @property
    def cannot_begin(self) -> bool:
        return self.first is None and not self._starts and not self._spares

    def ask(self) -> HostArray | None:
        """Return the next position, or None at the end."""
        if not self.has_begun:
            return (self._starts or self._spares).pop(0)
        if not len(self.best.position):
            self.stop = Stop.FIXED
            return None
        model = Quadratic(self.best, self._settings.curvature(self.best, self._secants), self._bounds, self._enough)
        if stop := model.finished() or self._reason_to_stop(model):
            self.stop = stop
            return None
        step = model.step(self._radius)
        self._steps += 1
        self._length, self._promised = float(np.abs(step).max()), max(model.gain(step), np.finfo(float).tiny)
        return np.asarray(np.clip(self.best.position + step, *self._bounds))

    def tell(self, trial: Point | None) -> None:
        """Take in the objective at that position, or None if it failed there. Keep a gain, and adjust the radius."""
        self.evaluations += 1
        if not self._steps:
            if trial is not None and (self.first is None or trial.value <= self.first.value):
                self.first = self.best = self._lowest = trial
                self._enough = gain(trial) if callable(gain := self._settings.gain) else gain
            return
        length, promised = self._length, self._promised
        if trial is None:
            self._radius, self._is_failing, gained = length / 4, True, 0.0
        else:
            gained = self._gain(trial)
            self._secants.append((self.best, trial))
            has_fallen = trial.value < self._lowest.value - trial.stderr / 4
            self._idle = 0 if has_fallen else self._idle + (promised < trial.stderr)
            self._radius = _next_radius(self._radius, length, gained, promised)
            if gained > 0:
                self.best, self._lowest = trial, min(self._lowest, trial, key=lambda point: point.value)
                self._is_failing &= length < thresholds.SHORT_STEP
        # A long step that fails says little about what is left; a short one that promised nothing does.
        if gained > 0 or promised < max(self._enough, self.best.stderr):
            self._gains.append(max(gained, 0.0))

    def _reason_to_stop(self, model: "Quadratic") -> Stop | None:
        hope = thresholds.OPTIMISM * max([model.left, *self._gains[-1:]])
        # A first step that fails says little about how far the descent would get.
        if self._steps >= self._settings.least_steps and self.best.value - hope > self._settings.rival:
            return Stop.BEHIND
        least = max(self._enough, self.best.stderr / 10, thresholds.CRAWL)
        if self._radius < thresholds.SMALLEST_RADIUS or (
            len(self._gains) >= thresholds.PATIENCE and sum(self._gains[-thresholds.PATIENCE :]) < least
        ):
            return Stop.FAILING if self._is_failing else Stop.STALLED
        if self._idle >= thresholds.PATIENCE:
            return Stop.NOISE_IN_VALUES
        if time.time() >= self._settings.deadline:
            return Stop.DEADLINE
        return Stop.BUDGET if self.evaluations >= self._settings.evaluations else None

    def _gain(self, trial: Point) -> float:
        """Return the decrease from the best point, by the trapezoid rule on the gradients if the values agree with it.

        Gradients are less noisy than values. But with fixed Hutchinson probes their error is a bias, so the value must
        never drift far above its lowest.
        """
        best, lowest = self.best, self._lowest
        measured = best.value - trial.value
        trapezoid = float((best.gradient + trial.gradient) @ (best.position - trial.position)) / 2
        agrees = abs(measured - trapezoid) <= 2 * math.hypot(best.stderr, trial.stderr)
        return trapezoid if agrees and trial.value <= lowest.value + lowest.stderr / 2 else measured


def _next_radius(radius: float, length: float, gain: float, promised: float) -> float:
    if gain < 0:
        return length / 3
    if gain < thresholds.RADIUS_RATIOS[0] * promised:
        return length / 2
    return (
        min(max(radius, 2 * length), thresholds.LARGEST_RADIUS)
        if gain > thresholds.RADIUS_RATIOS[1] * promised
        else radius
    )


class Quadratic:
    """A convex quadratic model of the objective about a point."""

    def __init__(self, point: Point, hessian: HostArray, bounds: Bounds, tolerance: float) -> None:
        self._point, self._tolerance = point, tolerance
        self._lower, self._upper = (bound - point.position for bound in bounds)
        values, self._vectors = np.linalg.eigh(hessian)
        # The ridge keeps a parameter that makes no difference from wandering.
        self._values = values.clip(0) + max(tolerance / 10, 1e-13 * values[-1])
        self._is_free = np.where(point.gradient > 0, self._lower, self._upper) != 0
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
        root, free, step = np.sqrt(self._values + damping), self._is_free, np.zeros_like(self._values)
        matrix, target = root[:, None] * self._vectors.T, -(self._point.gradient @ self._vectors) / root
        box = np.maximum(self._lower, -radius), np.minimum(self._upper, radius)
        # Mostly the bounds that hold are those that the gradient presses on, and the general solver can be spared.
        step[free] = np.linalg.solve(matrix[:, free].T @ matrix[:, free], -self._point.gradient[free])
        pull = ((matrix @ step - target) @ matrix * self._point.gradient)[~free]
        if np.any(step != step.clip(*box)) or np.any(pull < 0):
            step = lsq_linear(matrix, target, box, method="bvls", tol=1e-14).x
        return np.asarray(step.clip(*box))

    def finished(self) -> Stop | None:
        """Say whether the gain left is too small to matter, or to tell from the noise in the gradient."""
        if self.left <= self._tolerance:
            return Stop.OPTIMUM
        # The gradient's errors are correlated much as the information is, so each direction adds the same false gain.
        diagonal = self._vectors**2 @ self._values
        false_gain = float(np.sum(self._point.gradient_stderr**2 / diagonal)) / 2
        return Stop.NOISE if self.left <= false_gain else None
