"""How wide a halo must be: first by the kernel, and then by the error that is measured at seams."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ttgp.errors import AccuracyWarning, TooLargeError
from ttgp.model.assembly import GridKernel
from ttgp.model.geography import Geography
from ttgp.parallel import map_tasks
from ttgp.protocols import HostArray
from ttgp.tiling.cube import Cube
from ttgp.tiling.layout import Piece, plan
from ttgp.tiling.solver import Solver

ALLOWED = 0.05
"""Of the spread, in 99 cells of 100. An error of that size adds an eighth of a percent to the spread."""

_TRIALS, _TRIAL_CELLS = 6, 400  # the least of each; a trial on a line has but two cells at a seam
_FIRST_TRIALS = 2  # are enough to turn down a halo that is far too narrow
_TRIAL_SIDE = 16  # slices, so that every cell of a trial is near a seam, as most cells of a real tile are not
_LINE = 256  # slices along which the kernel is asked
_LEAST_HALO = 4
_WIDENING = 1.5  # Work grows with a power of the halo, so doubling would often overshoot by much.
# A spread costs several means. Where the mean errs by less than this share of it, no halo narrows it by over 6%.
_STEADY = 1 / 3
_ROUGH = 0.2  # the relative error allowed in the spread, which here only scales the error


@dataclass(frozen=True)
class Seams:
    """How a prediction is tiled, and what that costs in accuracy.

    Attributes
    ----------
    tile, halo : {axis name: int}
        The slices of the data that a tile answers for; and on the axes that are cut, those read on either side.
    error : float
        The change in the mean near seams when the halo is doubled, as a share of ``std``, in 99 cells of 100.
    """

    tile: Mapping[str, int]
    halo: Mapping[str, int]
    error: float

    def __str__(self) -> str:
        if not self.halo:
            return "One tile holds all the data, so there are no seams."
        tile, halo = (", ".join(f"{n} {name}" for name, n in each.items()) for each in (self.tile, self.halo))
        return (
            f"Tiles of {tile.replace(', ', ' × ')} have a halo of {halo}. "
            f"At the seams, the mean errs by under {self.error:.1%} of the spread in 99 cells of 100."
        )


def too_small(cube: Cube, cells: int) -> TooLargeError:
    """Return the error for tiles that cannot hold the axes which are kept whole, with a halo on the others."""
    whole = ", ".join(axis.name for d, axis in enumerate(cube.axes) if d not in cube.divisible)
    reason = f", since {whole} cannot be cut" * bool(whole)
    return TooLargeError(
        f"Tiles of {cells:,} cells are too small{reason}. Give a larger tiles=, or a part of the data."
    )


def trial_count(cube: Cube) -> int:
    """Return on how many small tiles the error is to be measured."""
    cells = math.prod(min(n, _TRIAL_SIDE) if d in cube.divisible else n for d, n in enumerate(cube.shape))
    return max(_TRIALS, _TRIAL_CELLS // cells)


def settle(
    solver: Solver,
    spans: Sequence[int],
    trials: Callable[[Sequence[int]], list[Piece]],
    cells: int,
    executor: Any,
) -> Seams:
    """Widen the halo until the error is small, or tiles of so many cells have no more room for it.

    ``spans`` is as for `plan`, and ``trials`` returns some pieces of the targets with given sides.
    """
    cube = solver.cube
    halo = [_kernel_halo(cube, solver.gp, d) if d in cube.divisible else 0 for d in range(len(cube.axes))]
    while (core := plan(cube, spans, halo, cells)) is None:
        if max(halo) <= 1:
            raise too_small(cube, cells)
        halo[halo.index(max(halo))] = int(max(halo) / _WIDENING)
    pieces = trials([min(_TRIAL_SIDE, n) for n in core])
    spreads: list[HostArray | None] = [None] * len(pieces)
    while True:
        # An axis that is one tile long is cut all the same if the targets leave some of it out of reach.
        cut = [d for d in cube.divisible if core[d] < cube.shape[d] and halo[d] < cube.shape[d] - 1]
        indices, changes = range(len(pieces) if cut else 0), np.zeros((len(cut), 0))
        # The widest halo stands in for an axis that real tiles hold whole.
        measure = partial(_changes, solver, [h if d in cut else max(halo) for d, h in enumerate(halo)], cut)
        for some in (indices[:_FIRST_TRIALS], indices[_FIRST_TRIALS:]):
            found = map_tasks(measure, [(pieces[j], spreads[j]) for j in some], executor)
            for j, (own, spread) in zip(some, found, strict=True):
                changes = np.hstack([changes, own])
                spreads[j] = spread if _high(own.sum(axis=0)) < _STEADY else None
            error = _high(changes.sum(axis=0))
            wider = _widened(cube, spans, halo, dict(zip(cut, map(_high, changes), strict=True)), error, cells)
            if wider is not None and error > 2 * ALLOWED:
                break
        if wider is None:
            break
        halo, core = wider
    names = [axis.name for axis in cube.axes]
    seams = Seams(dict(zip(names, core, strict=True)), {names[d]: halo[d] for d in cut}, error)
    if error > ALLOWED:
        warnings.warn(
            f"At the seams between tiles, the mean errs by {error:.0%} of the spread, above the {ALLOWED:.0%} wanted. "
            "Give a larger tiles=, or leave out cells that are far from all data with where=.",
            AccuracyWarning,
            stacklevel=2,
        )
    return seams


def _widened(
    cube: Cube, spans: Sequence[int], halo: Sequence[int], errors: Mapping[int, float], error: float, cells: int
) -> tuple[list[int], list[int]] | None:
    """Return a halo that is wider on the axes that err most, by as much as there is room for, and its plan."""
    if error <= ALLOWED:
        return None
    worst = [d for d, error in errors.items() if error >= max(errors.values()) / 2]
    for factor in (*[2] * (error > 5 * ALLOWED), _WIDENING, math.sqrt(_WIDENING)):
        wider = [math.ceil(h * factor) if d in worst else h for d, h in enumerate(halo)]
        if (core := plan(cube, spans, wider, cells)) is not None:
            return wider, core
    return None


def _high(changes: HostArray) -> float:
    return float(np.quantile(abs(changes), 0.99)) if len(changes) else 0.0


def _changes(
    solver: Solver, halo: Sequence[int], cut: Sequence[int], trial: tuple[Piece, HostArray | None]
) -> tuple[HostArray, HostArray]:
    """Return how the mean moves, over the spread, as the halo is doubled on each axis in turn; and that spread.

    The first has shape (len(cut), m). The spread is found unless the trial comes with one.
    """
    piece, std = trial
    mean, *more = solver.solve(piece, halo, ["mean", *["std"] * (std is None)], _ROUGH)
    spread = more[0] if std is None else std
    doubled = ([h * (1 + (k == d)) for k, h in enumerate(halo)] for d in cut)
    changes = np.array([solver.solve(piece, wider, ["mean"], _ROUGH)[0] - mean for wider in doubled])
    return changes[:, spread > 0] / spread[spread > 0], spread


def _kernel_halo(cube: Cube, gp: Any, axis: int) -> int:
    """Return the slices beyond which more of them tell next to nothing, on a line through complete data.

    The mean square that further cells would move a prediction by is the variance that they would remove.
    """
    length = min(cube.shape[axis], _LINE)
    ranks = [np.array([n // 2]) for n in cube.shape]
    ranks[axis] = (cube.shape[axis] - length) // 2 + np.arange(length)
    line = cube.outline(ranks, encoded=True)
    kernel = GridKernel(gp.kernel, gp.noise_std, Geography(line.axes, line.form.coordinates))
    cells = np.arange(length) * math.prod(line.shape[axis + 1 :])
    prior = np.sum([np.prod(term, axis=0) for term in kernel.targets(kernel.grid.at(cells)).prior()], axis=0)
    noise = max(gp.noise_std**2, 1e-10 * float(np.trace(prior)))
    gains = np.linalg.solve(np.linalg.cholesky(prior[1:, 1:] + noise * np.eye(length - 1)), prior[1:, 0]) ** 2
    beyond = np.cumsum(gains[::-1])[::-1]
    least = (ALLOWED / 2.6) ** 2 * (prior[0, 0] - beyond[0])  # 2.6 deviations hold 99 cells of 100
    return max(_LEAST_HALO, int(np.count_nonzero(beyond > least)))
