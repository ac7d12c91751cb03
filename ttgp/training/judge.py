"""Cross-validation of models for filling, on observed cells that are hidden under shifted copies of the data's gaps.

The likelihood is dominated by the finest scale and by the calm parts of a field. But holes are filled by the long
scales, and most of the error is made where the field is rough. So the likeliest model can fill worse than a simple one.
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
    """Say whether the data has gaps to copy, and enough observed cells to hide some."""
    return problem.data.missing is not None and problem.data.count >= thresholds.JUDGED_CELLS


def best_at_filling(models: Sequence[tuple[Problem, Process]], likeliest: int) -> int:
    """Return the index ``likeliest``, unless other models fill the copies clearly better; then that of the best."""
    errors = Trial(*models[likeliest]).squared_errors(models)
    better = [k for k, each in enumerate(errors) if _is_clearly_better(each, errors[likeliest])]
    return min(better, key=lambda k: errors[k].sum(), default=likeliest)


def _is_clearly_better(rival: HostArray, held: HostArray) -> bool:
    """Compare two models' squared errors in the same groups of cells. A gain must be both large and significant."""
    if not 0 < held.sum() < math.inf or not rival.sum() < math.inf:
        return False
    gain = held - rival
    stderr = float(np.linalg.norm(gain - held * (gain.sum() / held.sum())))
    return bool(gain.sum() > max(2 * thresholds.FILL_GAIN * held.sum(), thresholds.FILL_STDERRS * stderr))
