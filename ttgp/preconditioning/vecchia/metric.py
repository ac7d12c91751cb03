"""The distance by which nearest neighbours are chosen, for the Vecchia preconditioner and for local kriging.

Axes have different units, so the distance between cells x and x' is

    d² = Σ_f s_f² |w_f(x) - w_f(x')|²,

where f runs over the factors of the roughest term, w_f is the factor's warping of its coordinates, and s_f is a scale.
The scales are chosen to minimise the mean log kriging variance at a small sample of cells, called pilots.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.spatial import KDTree

from ttgp.backend.threads import map_on_host
from ttgp.kernels import Periodic
from ttgp.kernels.factors import Grid, KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, entries
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import HostArray

_PILOTS = 24  # The scales are compared at this many cells, enough to rank those that _STRETCHES gives.
_PILOT_NEIGHBOURS = 32  # Each pilot is kriged from this many neighbours.
_POOL = 1024  # A pilot's neighbours are sought among at most this many candidate cells.
# These multiples of each scale are tried. Beyond them, slices are as good as independent or identical.
_STRETCHES = 2.5 ** np.array([0, 1, -1, 2, -2, 4, -4])
_CYCLE = 1e-6  # A periodic term's roughness is multiplied by this, so that it sets the metric only as a last resort.
_WORTHWHILE = 0.01  # A new scale must lower the mean log variance by this, about twice the pilots' sampling error.
# One step counts as losing at least this much correlation, so that _STRETCHES can correct any start.
_LEAST_CHANGE = 1e-3


@dataclass(frozen=True)
class Metric:
    """Euclidean distance, after each factor of one term has warped its sites and scaled them."""

    factors: Sequence[KernelFactor]
    scales: HostArray

    def embed(self, grid: Grid, cells: Indices) -> HostArray:
        """Return the (n, k) positions of some cells of a grid."""
        return np.hstack(
            [
                scale * factor.kernel.warp(grid.sites(factor.domain))[grid.cell_sites(factor.axes, cells)]
                for factor, scale in zip(self.factors, self.scales, strict=True)
            ]
        )


def find_metric(covariance: Covariance, observed: Indices, *, tuned: bool = True) -> Metric:
    """Return the metric whose nearest observed cells leave the least variance at some pilot cells.

    It starts from the roughest term's distance ``√(1 - correlation)`` over one step. Many scales leave about the same
    variance, and solves are quickest near that one. Unless it is ``tuned``, one step counts alike along every factor.
    """
    pilots = observed[spaced(len(observed), _PILOTS)]
    factors = cast(list[KernelFactor], covariance.terms[_roughest(covariance, pilots)])
    if len(factors) == 1:
        return Metric(factors, np.ones(1))
    windows, spacings, changes = _windows(factors, covariance.grid, pilots)
    if not tuned:
        return Metric(factors, 1 / spacings)
    trials, scales = _Trials(covariance, factors, observed, pilots, windows), np.sqrt(changes) / spacings
    least = trials.log_variance(scales)
    # Only the ratios count, so one scale of two is left alone.
    for position in range(len(factors) if len(factors) > 2 else 1):
        stretched = list(scales * _STRETCHES[1:, None] ** (np.arange(len(factors)) == position))
        for trial, value in zip(stretched, map_on_host(trials.log_variance, stretched), strict=True):
            if value < least - _WORTHWHILE:
                scales, least = trial, value
    return Metric(factors, scales)


def _roughest(covariance: Covariance, cells: Indices) -> int:
    """Return the term that changes most from one cell to the next, along the axis on which it changes least."""
    grid = covariance.grid
    index = np.array(np.unravel_index(cells, grid.shape))
    steps = (index + np.eye(len(index), dtype=np.intp)[:, :, None]).swapaxes(0, 1)
    beside = np.ravel_multi_index(tuple(steps), grid.shape, mode="clip")
    changes = []
    # A periodic term changes quickly too, but it has a low rank and says nothing of which cells are near.
    for term in covariance.terms:
        here, there = (entries([term], (grid, grid), cells, other) for other in (cells, beside))
        repeats = any(isinstance(k, Periodic) for f in cast(list[KernelFactor], term) for k in f.kernel.factors)
        changes.append(np.median(np.abs(here - there).mean(axis=1)) * (_CYCLE if repeats else 1.0))
    return int(np.argmax(changes))


def _windows(factors: Sequence[KernelFactor], grid: Grid, pilots: Indices) -> tuple[Indices, HostArray, HostArray]:
    """Return about ``4 * _POOL`` cells around each pilot.

    Also return each factor's typical spacing between sites, and the correlation that is lost over that spacing.
    """
    warped = [factor.kernel.warp(factor.sites[1]) for factor in factors]
    widths = [min(factor.sites[1].shape[1], 2) for factor in factors]
    cells, (spacings, changes) = np.zeros((len(pilots), 1), dtype=np.intp), np.ones((2, len(factors)))
    room, left = 4.0 * _POOL, sum(widths)
    # Short axes go first, and leave the room that they cannot use to the others.
    for position in np.argsort([len(x) ** (1 / width) for x, width in zip(warped, widths, strict=True)]):
        x, axes = warped[position], factors[position].axes
        count = min(len(x), max(2, int(room ** (widths[position] / left))))
        room, left = room / count, left - widths[position]
        tree = KDTree(x, balanced_tree=False)
        distances, sites = tree.query(x[grid.cell_sites(axes, pilots)], np.arange(1, count + 1))
        apart = np.where(distances > 1e-9 * distances.max(), distances, np.inf)
        steps, here, there = apart.min(axis=1), sites[:, 0], sites[np.arange(len(sites)), apart.argmin(axis=1)]
        spacings[position] = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 1.0
        shared, *own = (factors[position].entries(*pair) for pair in ((here, there), (here, here), (there, there)))
        changes[position] = np.median(1 - abs(shared) / np.sqrt(math.prod(own) + 1e-300))
        index = zip(np.unravel_index(sites, grid.extent(axes)), axes, strict=True)
        offsets = np.sum([i * math.prod(grid.shape[d + 1 :]) for i, d in index], axis=0)
        cells = (cells[:, :, None] + offsets[:, None, :]).reshape(len(pilots), -1)[:, : 8 * _POOL]
    return cells, spacings, changes.clip(_LEAST_CHANGE)


class _Trials:
    """Scores scales, with candidate neighbours for each pilot as on a fine, a middle and a coarse level."""

    def __init__(
        self,
        covariance: Covariance,
        factors: Sequence[KernelFactor],
        observed: Indices,
        pilots: Indices,
        windows: Indices,
    ) -> None:
        self._covariance, grid, rng = covariance, covariance.grid, np.random.default_rng(0)
        draws = [
            rng.permuted(windows, axis=1)[:, : min(_POOL, windows.shape[1] // 2)],
            *(rng.choice(observed, (len(pilots), min(size, len(observed) // 4))) for size in (_POOL, _POOL // 8)),
        ]
        self._pilots = np.tile(pilots, len(draws))[:, None]
        padded = [np.pad(np.sort(cells), ((0, 0), (_POOL - cells.shape[1], 0)), constant_values=-1) for cells in draws]
        cells = np.vstack(padded)
        is_usable = np.isin(cells, observed) & (cells != self._pilots) & (np.diff(cells, prepend=-1) > 0)
        self._cells, self._excluded, self._squares = cells.clip(0), np.where(is_usable, 0.0, np.inf), []
        for factor in factors:
            x = factor.kernel.warp(factor.sites[1])
            here, there = (x[grid.cell_sites(factor.axes, each)] for each in (self._pilots, self._cells))
            self._squares.append(np.sum((here - there) ** 2, axis=2))

    def log_variance(self, scales: HostArray) -> float:
        """Return the mean log kriging variance of the pilots, given their nearest candidates under these scales."""
        covariance, grid = self._covariance, self._covariance.grid
        squares = sum((scale**2 * part for scale, part in zip(scales, self._squares, strict=True)), self._excluded)
        chosen = np.argpartition(squares, _PILOT_NEIGHBOURS, axis=1)[:, :_PILOT_NEIGHBOURS]
        cells = np.hstack([np.take_along_axis(self._cells, chosen, axis=1), self._pilots])
        live = np.column_stack([np.isfinite(np.take_along_axis(squares, chosen, axis=1)), np.ones(len(cells))])
        blocks = entries(covariance.terms, (grid, grid), cells[:, :, None], cells[:, None, :])
        noise = max(covariance.noise_variance, 1e-12 * blocks.max())
        blocks = blocks * live[:, :, None] * live[:, None, :] + noise * np.eye(cells.shape[1])
        return -float(np.mean(np.log(np.abs(np.linalg.inv(blocks)[:, -1, -1]))))
