"""Standard deviations on grids so large that the data, or the prediction, exists only as a tensor train."""

import math
from collections.abc import Sequence
from typing import cast

from ttgp.engines.tt.posterior.solution import TTSolution
from ttgp.engines.tt.posterior.variance import GridVariance
from ttgp.inference.conditioned import Conditioned
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.base import EXPANDABLE_CELLS, has_room
from ttgp.model.fields.kinds import field_of
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, round_sum

# The trend's errors are rounded to this relative tolerance, far below any that is asked of a std.
_MODE_TOLERANCE = 1e-8


def reaching(source: Conditioned, points: Sequence[HostArray]) -> Conditioned:
    """Return the source; or the same as trains, if its train was expanded but the new grid is too large for that."""
    problem = source.problem
    was_expanded = problem.data.count > EXPANDABLE_CELLS and field_of(source.weights.core).is_in_memory
    if not was_expanded or not problem.data.form.kind.is_factored or source.kernel.has_maps:
        return source
    if has_room(math.prod(map(len, points)), source.backend) or problem.observations(source.gp).irregularity:
        return source
    return Conditioned(source.gp, problem.with_engine("tt"))


def std_as_trains(source: Conditioned, points: Sequence[HostArray], tolerance: float) -> GridVariance | None:
    """Return the standard deviation on a grid of encoded coordinates, or None unless `needs_trains` holds."""
    if not needs_trains(source, [len(x) for x in points]):
        return None
    targets = source.targets(points, scattered=False)
    errors = [source.on_grid(parts, compact=True) for parts in source.trend_errors(points, targets)]
    return std_of_targets(source, targets, errors, tolerance)


def needs_trains(source: Conditioned, shape: Sequence[int]) -> bool:
    """Tell whether the standard deviation on a grid of this shape has to be a train, and can be."""
    cells = max(math.prod(shape), math.prod(source.problem.data.shape))
    return cells > EXPANDABLE_CELLS and source.gp.output_scales is None and isinstance(source.solution, TTSolution)


def std_of_targets(
    source: Conditioned, targets: Targets, errors: Sequence[TensorTrain], tolerance: float
) -> GridVariance:
    """Return the std as a train. ``errors`` has the change in the mean per unit of each trend coefficient."""
    modes = [round_sum(errors, row.tolist(), tol=_MODE_TOLERANCE) for row in source.coefficient_root]
    return cast(TTSolution, source.solution).grid_variance(targets, modes, tolerance)
