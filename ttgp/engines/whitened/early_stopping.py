"""Conjugate gradients that stop once the prediction has settled, in units of its own standard deviation.

A residual does not say how far the mean is off. So a sample of the cells is predicted at ever longer intervals, with
the residual kriged, and the change over the last interval stands for the error that is left.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ttgp.engines.whitened.local_kriging import Kriging, LocalKriging
from ttgp.heartbeat import is_late
from ttgp.kernels.matrices import own_targets
from ttgp.krylov.cg import conjugate_gradients
from ttgp.protocols import Array, HostArray
from ttgp.whitening.iteration import attainable
from ttgp.whitening.neighbours.ordering import spaced
from ttgp.whitening.system import System

_WATCHED_GAPS, _WATCHED_DATA = 384, 64  # So many cells give the error to about a tenth.
_FIRST_CHECK, _GROWTH = 2, 1.5  # The steps at the first check, and their factor from one check to the next.


@dataclass(frozen=True)
class Iterate:
    """Where a run stopped.

    Attributes
    ----------
    solutions
        Whitened, in the precision of the iterations.
    error
        About what is left in the predictions, in standard deviations of local kriging; the root mean square.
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
        self._local = LocalKriging(kriging, replace(own_targets(kriging.covariance), wanted=cells), alone=True)
        self._std = np.sqrt(data.backend.to_numpy(self._local.variance))

    def run(
        self,
        rhs: Array,
        targets: HostArray | float,
        allowed: float,
        steps: tuple[int, int],
        watched: int | None = None,
    ) -> Iterate:
        """Solve for whitened right sides until the error is the ``allowed`` one, with the least and most ``steps``.

        It also ends at the squared residuals ``targets``, and at the deadline. Only the first so many members are
        ``watched``. It never fails: if it ends while the predictions still swing, it returns zero, for local kriging.
        """
        fast, errors = self._system.fast, [math.inf]
        rhs, next_check = fast.backend.asarray(rhs), max(_FIRST_CHECK, int(steps[0] / _GROWTH))
        corrections: list[HostArray] = []

        def check(solutions: Array) -> None:
            weights = fast.unwhiten(solutions[:watched, ...]) / math.sqrt(self._unit)
            corrections.append(fast.backend.to_numpy(self._local.response(weights)) / self._std)
            errors.append(_size(corrections[-1] - corrections[-2]) if len(corrections) > 1 else math.inf)

        def is_enough(step: int, solutions: Callable[[], Array]) -> bool:
            nonlocal next_check
            if step < next_check:
                return is_late()
            next_check = math.ceil(_GROWTH * step)
            check(solutions())
            return (step >= steps[0] and errors[-1] <= allowed) or is_late()

        run = conjugate_gradients(fast.apply, *attainable(rhs, targets), steps[1], is_enough=is_enough)
        if run.converged or errors[-1] <= allowed:
            return Iterate(run.solutions, run.steps, 0.0 if run.converged else errors[-1])
        check(run.solutions)
        # The last interval may be a short one, so the change is taken over two.
        error = _size(corrections[-1] - corrections[-3]) if len(corrections) > 2 else math.inf
        if not error < (size := _size(corrections[-1])):
            return Iterate(0 * rhs, 0, min(size, 1.0) if run.steps else 1.0)
        return Iterate(run.solutions, run.steps, error)


def _size(values: HostArray) -> float:
    return math.sqrt(float(np.mean(np.square(values, dtype=np.float64))))
