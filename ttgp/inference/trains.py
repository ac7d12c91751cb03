"""A prediction whose grid, or whose training grid, exists only as a train."""

import math
from collections.abc import Sequence

from ttgp.engines.tt.posterior.solution import TTSolution
from ttgp.engines.tt.posterior.spread import GridSpread
from ttgp.inference.conditioned import Conditioned
from ttgp.model.fields.base import EXPANDABLE_CELLS, has_room
from ttgp.model.fields.kinds import field_of
from ttgp.protocols import HostArray
from ttgp.tt import round_sum

_MODE_TOLERANCE = 1e-8  # of the trend's errors, far below any that is asked of the spread


def reaching(source: Conditioned, points: Sequence[HostArray]) -> Conditioned:
    """Return the source, or the same as trains where a large train was expanded but the new grid cannot be."""
    problem = source.problem
    was_expanded = problem.data.count > EXPANDABLE_CELLS and field_of(source.weights.core).is_in_memory
    if not was_expanded or not problem.data.form.kind.is_factored or source.kernel.has_maps:
        return source
    if has_room(math.prod(map(len, points)), source.backend) or problem.observations(source.gp).irregularity:
        return source
    return Conditioned(source.gp, problem.with_engine("tt"))


def spread_as_trains(source: Conditioned, points: Sequence[HostArray], tolerance: float) -> GridSpread | None:
    """Return the spread on a grid of encoded coordinates, or None unless it has to be a train and can be."""
    cells = max(math.prod(map(len, points)), math.prod(source.problem.data.shape))
    if cells <= EXPANDABLE_CELLS or source.gp.output_scales is not None or not isinstance(source.solution, TTSolution):
        return None
    targets = source.targets(points, scattered=False)
    errors = [source.on_grid(parts, compact=True) for parts in source.trend_errors(points, targets)]
    modes = [round_sum(errors, row.tolist(), tol=_MODE_TOLERANCE) for row in source.coefficient_root]
    return source.solution.grid_spread(targets, modes, tolerance)
