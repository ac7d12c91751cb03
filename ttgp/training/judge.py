"""The last word on a model for filling, from copies of the data's own gaps.

The likelihood is ruled by the finest scale and by the calm parts of a field, while holes are filled by the broad
scales, and the error is made where the field is rough. So the likeliest model can fill worse than a plain one.
"""

import math
from collections.abc import Sequence

import numpy as np

from ttgp.inference.gap_copies import Trial
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training import thresholds


def is_worth_judging(problem: Problem) -> bool:
    """Say whether some data has gaps, and enough cells to hide."""
    return problem.data.missing is not None and problem.data.count >= thresholds.JUDGED_CELLS


def best_at_filling(models: Sequence[tuple[Problem, Process]], likeliest: int) -> int:
    """Return the position of the likeliest model, or of the best among those that clearly fill the copies better."""
    errors = Trial(*models[likeliest]).squared_errors(models)
    better = [k for k, each in enumerate(errors) if _is_clearly_better(each, errors[likeliest])]
    return min(better, key=lambda k: errors[k].sum(), default=likeliest)


def _is_clearly_better(rival: HostArray, held: HostArray) -> bool:
    """Compare two models' squared errors in the same groups. A gain must matter, and must not come from a few."""
    if not 0 < held.sum() < math.inf or not rival.sum() < math.inf:
        return False
    gain = held - rival
    stderr = float(np.linalg.norm(gain - held * (gain.sum() / held.sum())))
    return bool(gain.sum() > max(2 * thresholds.FILL_GAIN * held.sum(), thresholds.FILL_STDERRS * stderr))
