"""How wide a halo must be: first by the kernel, and then by the error that is measured at seams.

A tile is conditioned on its own cells and a halo of h slices around them, as in kriging with a moving neighbourhood.
A seam is where two tiles meet. The error at a cell beside one is estimated as

    e = |μ_H − μ_h| / σ_h,

where μ_h and σ_h are the posterior mean and standard deviation with that halo, and H is a far wider halo. A few small
trial tiles give the 99th percentile of e, and h grows until that is at most `ALLOWED`.
"""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ttgp.engines.iterative.engine import CloseEngine
from ttgp.errors import AccuracyWarning, Message, Option, TooLargeError
from ttgp.model.assembly import GridKernel
from ttgp.model.geography import Geography
from ttgp.parallel import map_tasks
from ttgp.protocols import HostArray
from ttgp.tiling.cube import Cube
from ttgp.tiling.layout import GridTargets, Piece, plan
from ttgp.tiling.solver import Solver

ALLOWED = 0.05
"""This is the largest e in 99 cells of 100. Such an error adds an eighth of a percent to the standard deviation."""

# The error is set by the few largest gaps that a seam crosses: under clouds, it differs tenfold between stretches of 20
# slices. So trials are long, and the halo aims at half of what is allowed.
_AIM = ALLOWED / 2
# A trial aims at this many cells, which is a few seconds' work, and at sides of up to this many slices, which is wider
# than a typical cloud.
_TRIAL_CELLS, _LONGEST_SIDE = 40_000, 64
_SEAM_CELLS = 1000  # The trials' faces should together hold this many cells, so that a 99th percentile rests on ten.
_TRIALS = 4, 25  # These are the least and the greatest number of trials.
_BAND = 8  # The error is taken within this many slices of a seam. Most cells of a tile lie further in.
_LINE = 256  # The first guess at a halo evaluates the kernel along a line of this many slices.
_LEAST_HALO = 4  # The first guess is at least this, since a line without gaps understates what a rough kernel needs.


@dataclass(frozen=True)
class Seams:
    """How a prediction is tiled, and what that costs in accuracy.

    Attributes
    ----------
    tile, halo : {axis name: int}
        The slices of the data that a tile predicts; and on the axes that are cut, those read on either side.
    error : float
        The mean's error within eight slices of a seam, as a share of ``std``, in 99 cells of 100. It is estimated,
        from the seams that some trial reached; NaN if there are seams, but none did.
    """

    tile: Mapping[str, int]
    halo: Mapping[str, int]
    error: float
    _unmeasured: Sequence[str] = field(default=(), repr=False)

    def __str__(self) -> str:
        if not self.halo:
            return "One tile holds all the data, so there are no seams."
        tile, halo = (", ".join(f"{n} {name}" for name, n in each.items()) for each in (self.tile, self.halo))
        text = f"Tiles of {tile.replace(', ', ' × ')} have a halo of {halo}."
        if not math.isnan(self.error):
            text += (
                f" At the seams, the mean errs by under {self.error:.1%} of the standard deviation in 99 cells of 100."
            )
        if self._unmeasured:
            text += (
                f" No trial reached a seam along {' or '.join(self._unmeasured)}, so the error there was not measured."
            )
        return text


def too_small(cube: Cube, cells: int) -> TooLargeError:
    """Return the error for tiles that cannot hold the axes which are kept whole, with a halo on the others."""
    whole = ", ".join(axis.name for d, axis in enumerate(cube.axes) if d not in cube.divisible)
    reason = f", since {whole} cannot be cut" * bool(whole)
    return TooLargeError(
        f"Tiles of {cells:,} cells are too small{reason}. Give a larger ",
        Option("tiles", ""),
        ", or a part of the data.",
    )


def choose_halo(
    solver: Solver,
    targets: GridTargets,
    sites: Callable[[int], Sequence[Sequence[int]]],
    cells: int,
    executor: Any,
) -> Seams:
    """Widen the halo until the error is small, or tiles of so many cells have no more room for it.

    ``sites`` returns so many of the targets, around which small tiles are tried.
    """
    cube, spans, names, found = solver.cube, targets.spans, [axis.name for axis in solver.cube.axes], []

    def fitted(wanted: Sequence[int], least: Sequence[int]) -> tuple[list[int], list[int], list[int]]:
        """Return as much of a halo as there is room for, its tile, and the axes that then have seams."""
        halo = list(wanted)
        while (core := plan(cube, spans, halo, cells)) is None:
            if halo[d := int(np.argmax(np.subtract(halo, least)))] <= least[d]:
                raise too_small(cube, cells)
            halo[d] -= 1
        # An axis that is one tile long is cut all the same if the targets leave some of it out of reach.
        return halo, core, [d for d in cube.divisible if core[d] < cube.shape[d] and halo[d] < cube.shape[d] - 1]

    first = [_kernel_halo(cube, solver.gp, d) if d in cube.divisible else 0 for d in range(len(cube.axes))]
    tried, core, cut = fitted(first, [min(h, 1) for h in first])
    while True:
        curves = _errors(solver, targets, sites, tried, core, cut, executor)
        steps = {d: min(int(np.count_nonzero(curve > _AIM)), len(curve) - 1) for d, curve in curves.items()}
        wanted = [h + steps.get(d, 0) for d, h in enumerate(tried)]
        halo, core, cut = fitted(wanted, tried)
        if not set(cut) <= set(curves):
            tried = halo
            continue
        errors = {d: float(curves[d][halo[d] - tried[d]]) for d in cut}
        unmeasured = [names[d] for d in cut if math.isnan(errors[d])]
        halos, error = {names[d]: halo[d] for d in cut}, math.hypot(*np.nan_to_num(list(errors.values())))
        found.append(Seams(dict(zip(names, core, strict=True)), halos, error, unmeasured))
        wider = fitted([2 * h if errors.get(d, 0) > _AIM else halo[d] for d, h in enumerate(tried)], halo)
        if found[-1].error <= ALLOWED or halo != wanted or wider[0] == tried:
            break
        tried, core, cut = wider
    # The widest need not be the best, since room for it may have been made by cutting another axis.
    if (seams := min(found, key=lambda each: each.error)).error > ALLOWED:
        warnings.warn(
            Message(
                f"At the seams between tiles, the mean errs by {seams.error:.0%} of the standard deviation, above "
                f"the {ALLOWED:.0%} wanted. Give a larger ",
                Option("tiles", ""),
                ", or leave out cells that are far from all data with ",
                Option("where", ""),
                ".",
            ),
            AccuracyWarning,
            stacklevel=2,
        )
    return replace(seams, error=math.nan) if 0 < len(seams._unmeasured) == len(seams.halo) else seams


def _errors(
    solver: Solver,
    targets: GridTargets,
    sites: Callable[[int], Sequence[Sequence[int]]],
    halo: Sequence[int],
    core: Sequence[int],
    cut: Sequence[int],
    executor: Any,
) -> dict[int, HostArray]:
    """Return, for each axis that is cut, the error with this halo and with each wider one up to its double.

    One trial shows them all, since a cell that lies k slices inside its edge has a halo that is wider by k.
    It is NaN where no trial has an edge with more data beyond it, though a tile has.
    """
    cube, sides = solver.cube, solver.cube.shortened(_TRIAL_CELLS)
    for d in cube.divisible:
        least = 2 * (halo[d] + _BAND) * (d in cut)
        most = max(core[d] - 4 * halo[d] * (d in cut), min(core[d], 2 * _BAND))  # so that it is no larger than a tile
        sides[d] = min(max(least, min(sides[d], _LONGEST_SIDE)), most)
    face = math.prod(sides) // max((sides[d] for d in cut), default=1)
    window = math.prod(min(n, side + 2 * h) for n, side, h in zip(cube.shape, sides, halo, strict=True))
    # A small field has few seams to find, and is not worth more than a few solves.
    cells = math.prod(targets.spans)
    count = int(np.clip(min(_SEAM_CELLS // face, cells // (2 * _BAND * face), 3 * cells // window), *_TRIALS))
    # The halo is tripled; and more where that is cheap, since it might not reach across a gap.
    far = {d: max(3 * halo[d], min(sides[d], core[d] - sides[d] + 2 * halo[d]) // 2) for d in cut}
    pieces = [targets.around(site, sides) for site in sites(count)] if cut else []
    found, curves = map_tasks(partial(_trial, solver, halo, far), pieces, executor), {}
    for j, d in enumerate(cut):
        depths, changes = np.hstack([np.zeros((2, 0)), *(each[j] for each in found)])
        bands = [changes[(k <= depths) & (depths < k + _BAND)] for k in range(halo[d] + 1)]
        curve = []
        for band in bands:
            if 2 * len(band) <= len(bands[0]):  # Too few trials reach so deep.
                break
            curve.append(np.quantile(band, 0.99))
        sees_all = core[d] >= targets.spans[d] and len(Piece(targets.points).window(cube, halo)[d]) == cube.shape[d]
        curves[d] = np.maximum.accumulate(curve[::-1] or [0.0 if sees_all else math.nan])[::-1]
    return curves


def _trial(solver: Solver, halo: Sequence[int], far: Mapping[int, int], piece: Piece) -> list[HostArray]:
    """Widen the halo on each axis in turn. Return each target's depth, and its error e.

    Each has shape (2, m). The depth is counted from the nearer edge beyond which there is more data.
    """
    cube, found = solver.cube, []
    if solver.options["engine"] in ("auto", "kronecker"):
        solver = replace(solver, options={**solver.options, "engine": CloseEngine()})
    mean, std = solver.solve(piece, halo, ["mean", "std"], None)
    for d, wider in far.items():
        moved = solver.solve(piece, [wider if k == d else h for k, h in enumerate(halo)], ["mean"], None)[0] - mean
        ranks, is_circle = cube.ranks_of(d, piece.points[d]), cube.axes[d].period is not None
        below = np.where(is_circle or ranks.min() > halo[d], ranks - ranks.min(), np.inf)
        above = np.where(is_circle or ranks.max() + halo[d] < cube.shape[d] - 1, ranks.max() - ranks, np.inf)
        depths = np.broadcast_to(np.minimum(below, above).reshape(-1, *[1] * (mean.ndim - d - 1)), mean.shape)
        found.append(np.stack([depths[std > 0], abs(moved[std > 0]) / std[std > 0]]))
    return found


def _kernel_halo(cube: Cube, gp: Any, axis: int) -> int:
    """Return a first halo: the slices beyond which more data changes a prediction negligibly, on a complete line.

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
    least = (ALLOWED / 2.6) ** 2 * (prior[0, 0] - beyond[0])  # 99% lie within 2.6 standard deviations.
    return max(_LEAST_HALO, int(np.count_nonzero(beyond > least)))
