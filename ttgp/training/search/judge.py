"""The last word on a model for filling, from copies of the data's own gaps.

The likelihood is ruled by the finest scale and by the calm parts of a field, while holes are filled by the broad
scales, and the error is made where the field is rough. So the likeliest model can fill worse than a plain one.
"""

from dataclasses import replace

from ttgp.errors import ConvergenceError
from ttgp.inference.gap_copies import Trial, is_clearly_better
from ttgp.kernels import Matern12
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.search.base import Search
from ttgp.training.search.first_term import guessed, variogram_lengths
from ttgp.training.search.maps import along_major_axes


def better_at_filling(search: Search, objective: Objective, gp: Process) -> Process | None:
    """Return a rival that clearly fills the copies better than a trained process, if there is one.

    The rivals are those that the search passed, and the process that interpolates linearly.
    """
    problem, trial = objective.problem, Trial(objective.problem, gp)
    like = {"output_scales": gp.output_scales, "noise_levels": gp.noise_levels}
    rivals = [replace(rival, **like) for rival in (*search.rivals, _linear_interpolant(search))]  # type: ignore[arg-type]
    held, *others = trial.squared_errors([(problem, each) for each in (gp, *rivals)])
    better = [k for k, errors in enumerate(others) if is_clearly_better(errors, held, thresholds.FILL_GAIN)]
    if not better:
        return None
    try:
        return along_major_axes(
            objective.on_regressions(gp, thresholds.SEARCH_CELLS).rescaled(
                rivals[min(better, key=lambda k: others[k].sum())]
            )
        )
    except ConvergenceError:
        return None


def _linear_interpolant(search: Search) -> Process:
    """Return one exponential term without noise, whose kriging is linear interpolation between neighbours.

    Its length scales match the change from one cell to the next, so each axis counts as much as it tells.
    """
    scales, families = search.objective.scales, [Matern12] * len(search.problem.axes)
    guess = variogram_lengths(search.sample, scales), thresholds.NOISE_FREE * scales.spread
    return guessed(search.problem, search.guesses[0][0], families, [guess], scales.spread, is_named=False)[0]
