"""Conjugate gradients that stop once the prediction has settled, in units of its own standard deviation.

A residual does not say how far the mean is off. So a sample of the cells is predicted at ever longer intervals, with
the residual kriged, and the changes from one interval to the next tell the error that is left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgp.engines.iterative.local_kriging import Kriging, LocalKriging
from ttgp.heartbeat import is_late
from ttgp.kernels.matrices import own_targets
from ttgp.krylov.cg import conjugate_gradients
from ttgp.preconditioning.iteration import attainable
from ttgp.preconditioning.operator import Whitened
from ttgp.preconditioning.system import System
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import Array, HostArray

_WATCHED_GAPS = 384  # The error is measured at this many missing cells, which gives it to about a tenth.
_WATCHED_DATA = 64  # This many observed cells are watched too.
_FIRST_CHECK = 2  # The first check comes after this many steps.
_GROWTH = 1.5  # Each later check comes after this many times the steps of the last.
_RATIOS = 0.4, 0.85  # The ratio of two successive changes is noisy, so it is clipped to this range.


@dataclass(frozen=True)
class Iterate:
    """Where a run stopped.

    Attributes
    ----------
    solutions
        The solutions in whitened coordinates.
    error
        The estimated root mean square error of the predictions, in standard deviations of local kriging.
    """

    solutions: Array
    steps: int
    error: float


class Watch:
    """Runs conjugate gradients on one system, and watches the predictions at a sample of the gaps and of the data."""

    def __init__(self, system: System, kriging: Kriging, unit: float) -> None:
        data, self._system, self._unit = kriging.data, system, unit
        gaps = data.cells[:0] if data.missing is None else np.flatnonzero(data.backend.to_numpy(data.missing))
        cells = np.r_[gaps[spaced(len(gaps), _WATCHED_GAPS)], data.cells[spaced(data.count, _WATCHED_DATA)]]
        targets = replace(own_targets(kriging.covariance), wanted=cells)
        self._local = LocalKriging(
            kriging, targets, around=kriging.neighbourhoods.sampled(targets.grid, cells, 1, len(cells))
        )
        self._std = np.sqrt(data.backend.to_numpy(self._local.variance))

    def run(
        self,
        rhs: Array,
        targets: HostArray | float,
        allowed: float,
        steps: tuple[int, int],
        watched: int | None = None,
    ) -> Iterate:
        """Solve for whitened right-hand sides until the predictions' error is at most ``allowed``.

        ``steps`` gives the least and the most steps. The run also ends at the squared residuals ``targets``, and at the
        deadline. Only the first ``watched`` vectors are checked. It never fails: if it ends before the predictions
        settle, it returns zero, which leaves plain local kriging.
        """
        for operator in dict.fromkeys([self._system.fast, self._system.precise]):
            progress = _Progress(self._local, self._std, operator, self._unit, watched)
            is_enough = partial(progress.is_enough, allowed, steps[0])
            start = attainable(operator.backend.asarray(rhs), targets)
            run = conjugate_gradients(operator.apply, *start, steps[1], is_enough=is_enough)
            if not run.indefinite or is_late():  # Rounding in float32 may have stopped it.
                break
        if run.converged:
            return Iterate(run.solutions, run.steps, 0.0)
        if progress.error > allowed and progress.steps < run.steps:
            progress.check(run.steps, run.solutions)
        if progress.error <= allowed or progress.error < progress.size:
            return Iterate(run.solutions, run.steps, progress.error)
        return Iterate(0 * run.solutions, 0, min(progress.size, 1.0) if run.steps else 1.0)


class _Progress:
    """The corrections C α (see `local_kriging`) of one run at the watched cells, in standard deviations.

    Successive changes are nearly orthogonal, and fall by about the same ratio ρ. So those that are still to come add up
    to ρ / √(1 − ρ²) times the last.
    """

    def __init__(
        self, local: LocalKriging, std: HostArray, operator: Whitened, unit: float, watched: int | None
    ) -> None:
        self._local, self._std, self._operator, self._unit, self._watched = local, std, operator, unit, watched
        self._correction, self._change = np.zeros(()), 0.0
        self.steps, self.error, self._first = 0, math.inf, 0.0

    @property
    def size(self) -> float:
        return _size(self._correction)

    def check(self, steps: int, solutions: Array) -> None:
        weights = self._operator.unwhiten(solutions[: self._watched, ...]) / math.sqrt(self._unit)
        correction = self._operator.backend.to_numpy(self._local.response(weights)) / self._std
        change = _size(correction - self._correction)
        if steps >= _GROWTH * self.steps:
            ratio = float(np.clip(change / (self._change or 1e-30), *_RATIOS))
            self.error = change * ratio / math.sqrt(1 - ratio**2) if self.steps else math.inf
        else:  # A short interval says only that the last estimate still stands.
            self.error = max(self.error, change)
        self.steps, self._correction, self._change = steps, correction, change

    def is_enough(
        self, allowed: float, least: int, steps: int, squares: HostArray, solutions: Callable[[], Array]
    ) -> bool:
        self._first = self._first or float(squares[: self._watched].mean())
        # The predictions can stand still for a few steps while much is left, which the residual then shows.
        is_near = squares[: self._watched].mean() <= allowed**2 / 2 * self._first
        if steps >= max(_FIRST_CHECK, _GROWTH * self.steps, least / _GROWTH**2):
            self.check(steps, solutions())
        return (is_near and steps >= least and self.error <= allowed) or is_late()


def _size(values: HostArray) -> float:
    return math.sqrt(float(np.mean(np.square(values, dtype=np.float64))))
