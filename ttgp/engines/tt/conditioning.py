"""The limit that double precision sets on the covariance's condition number, and a barrier in front of it."""

import math
from dataclasses import replace

import numpy as np

from ttgp.engines.base import Evaluation
from ttgp.engines.tt.diagonal import Cells
from ttgp.engines.tt.system import System
from ttgp.errors import ConvergenceError, Message, Option

# At this ratio of signal to noise variance, rounding errors are a quarter of the noise.
_LARGEST_SIGNAL = 0.25 / np.finfo(np.float64).eps
_BARRIER_SIGNAL = _LARGEST_SIGNAL / 10  # The barrier starts at this ratio, which leaves it room to rise.
_NEAR = 1.2  # The optimiser ends within this factor of a barrier that holds it, on either side.


def check_condition(system: System) -> None:
    """Refuse a covariance whose rounding errors would be as large as its noise."""
    with np.errstate(over="ignore"):
        signal = Cells.peak(system.whitening.rotated).signal[0]
    if not signal <= _LARGEST_SIGNAL:
        enough = math.sqrt(system.covariance.noise_variance * signal / _LARGEST_SIGNAL)
        raise ConvergenceError(
            f"The covariance's condition number is above {signal:.1e}, so rounding errors would swamp the noise.",
            Message(
                "The engine already works in float64: use a ",
                Option("noise_std"),
                f" above {enough:.2g}, or fewer cells.",
            ),
        )


def barrier_notice(system: System) -> str:
    """Return why a fit that ends at this covariance is no optimum of the likelihood, or '' if it is free to be one."""
    signal = Cells.peak(system.whitening.rotated).signal[0]
    if signal < _BARRIER_SIGNAL / _NEAR:
        return ""
    return (
        f"it reached the conditioning barrier: the covariance's condition number is {signal:.0e}, near the limit of "
        "float64, and the likelihood may still improve beyond it. Fit on fewer cells to go further"
    )


def with_barrier(value: Evaluation, system: System) -> Evaluation:
    """Return an objective for training that rises within a factor of ten of the limit, and is unchanged elsewhere.

    Smooth data without noise draws the parameters to the limit. Refused steps alone would halt the optimiser where
    it first arrives; on a barrier it slides along. The quadratic form bounds the pull, so it scales the barrier too.
    """
    peak = Cells.peak(system.whitening.rotated)
    depth = math.log(peak.signal[0] / _BARRIER_SIGNAL)
    if depth <= 0 or value.information is None:
        return value
    normal = np.array([peak.slope(change)[0] for change in system.changes]) / peak.signal[0]
    return replace(
        value,
        quadratic=value.quadratic * (1 + depth**2),
        gradient=value.gradient + value.quadratic * depth * normal,
        information=value.information + value.quadratic * np.outer(normal, normal),
    )
