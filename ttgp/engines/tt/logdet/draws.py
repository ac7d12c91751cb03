"""Adds draws to the estimate of the log-determinant until its standard error is small enough."""

import math
import warnings
from typing import Any

from ttgp.engines.base import Effort
from ttgp.engines.tt.logdet.cell_probes import CELLS_PER_DRAW, CHEAP_STEPS, DiagonalSum
from ttgp.engines.tt.logdet.estimate import Estimate, Estimator
from ttgp.engines.tt.logdet.sign_probes import SignProbes
from ttgp.errors import AccuracyWarning, Message, Option, Wording
from ttgp.model.observations import default_tolerance
from ttgp.parallel import map_tasks

_INFORMATIVE_SHARE = 0.02  # A standard error above this share of the log-determinant gets a warning.
_AIMED_SHARE = 3.5e-4  # Draws of cells go on to this share, at which the error is rarely above 0.1%.
_AIMING_DRAWS = 40  # They take at most this many draws for it, which is about fifteen seconds on ten axes.
# Screening only ranks models, training needs a steady gradient, and a standard error takes several draws to know.
_FIRST_DRAWS = {"cells": {"screen": 1, "train": 2, "full": 4}, "signs": {"screen": 2, "train": 4, "full": 8}}
_MOST_DRAWS = 256  # This many draws take minutes, after which the user should decide.


def estimate_logdet(
    estimator: Estimator, fixed: int | None, tolerance: float | None, effort: Effort, executor: Any
) -> tuple[Estimate, bool]:
    """Add draws until the standard error meets its goal, and say whether it does. ``fixed`` is a number of probes."""
    if isinstance(estimator, DiagonalSum) and estimator.is_exact:
        return estimator(0), True
    of_signs = isinstance(estimator, SignProbes)
    count = _FIRST_DRAWS["signs" if of_signs else "cells"][effort]
    if fixed is not None:
        count = fixed if of_signs else math.ceil(fixed / CELLS_PER_DRAW)
    draws: list[Estimate] = []
    while True:
        draws += map_tasks(estimator, range(len(draws), count), executor)
        estimate = estimator.combine(draws)
        if effort != "full" or (fixed is not None and tolerance is None):
            return estimate, True
        goal, stderr = tolerance or _default_goal(estimator, estimate), estimate.stderr / 2
        aim, most, met = goal, _MOST_DRAWS, stderr <= goal
        if met and not (tolerance or of_signs):
            aim = max(default_tolerance(estimator.system.cells), _AIMED_SHARE * float(estimate.values[0]) / 2)
            most = _AIMING_DRAWS if estimate.steps <= CHEAP_STEPS else _AIMING_DRAWS // 2
        # Once the bias is most of the error, further draws cannot lower it.
        is_biased = estimate.bias / 2 >= aim and estimate.bias**2 >= estimate.variances[0]
        if stderr <= aim or fixed or count >= most or is_biased:
            break
        # The error is itself uncertain, so take a tenth more than it asks for, but at most about fourfold.
        count = min(math.ceil(1.1 * count * min(stderr / aim, 2.0) ** 2), most)
    if not met:
        warnings.warn(
            Message(
                f"The standard error of the NLL is {stderr:.3g} with {estimate.probes} probes, above the "
                f"{goal:.3g} wanted. ",
                Wording("Set more probes in TTEngine, or use ", "Use "),
                Option("engine", "kronecker"),
                " if the grid fits.",
            ),
            AccuracyWarning,
            stacklevel=2,
        )
    return estimate, met


def _default_goal(estimator: Estimator, estimate: Estimate) -> float:
    goal = default_tolerance(estimator.system.cells)
    if isinstance(estimator, SignProbes) and estimator.scales and estimator.rank is None:
        return goal  # These are the other engines' probes.
    return max(goal, _INFORMATIVE_SHARE * float(estimate.values[0]) / 2)
