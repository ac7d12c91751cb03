"""Local leave-one-out residuals: how well each observed cell is predicted from the cells around it.

With P the inverse covariance of a small block of cells and y their values, leaving out cell i gives

    error = (P y)_i / P_ii,    variance = 1 / P_ii

(Rasmussen and Williams, 2006, section 5.4.2).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ttgp.backend import backend_of
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, by_chunks
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.ordering import ABSENT, Pool, filled, first_distinct, spaced, tiles
from ttgp.protocols import Array, HostArray

_MEMBERS = 16  # A block tests about this many cells.
_NEIGHBOURS = 40  # It adds this many neighbours, enough to surround them in up to three axes.
# An outlier gets this many times its leave-one-out variance as noise. That leaves it no weight, and float64 enough
# digits.
_DISCOUNT = 1e6
# At most this share of a block is set aside. With more, the rest could not show which cells are wrong.
_MOST_SPIKES = 0.25


@dataclass(frozen=True)
class Residuals:
    """The leave-one-out residuals of k observed cells. Each attribute has shape (k,).

    Attributes
    ----------
    cells
        Their flat indices.
    errors, variances
        Each value less its prediction, and the variance that the model expects of that, noise included.
    scales
        By how much the standardised errors around each cell exceed their expected size, as a robust estimate.
    """

    cells: Indices
    errors: HostArray
    variances: HostArray
    scales: HostArray

    @property
    def standardised(self) -> HostArray:
        return np.asarray(self.errors / np.sqrt(self.variances))


def local_residuals(
    data: Observations, covariance: Covariance, *, most: int | None = None, spike: float = np.inf, tuned: bool = True
) -> Residuals:
    """Return the residuals of all the cells, or of about ``most`` cells from all over the grid.

    Cells that err by more than ``spike`` standard deviations are set aside, the worst first, so that they spoil no
    other cell's prediction. Without ``tuned``, neighbours are just the nearest in steps along each axis.
    """
    backend, points = (
        data.backend.with_dtype("float64"),
        find_metric(covariance, data.cells, tuned=tuned).embed(covariance.grid, data.cells),
    )
    members = tiles(points, _MEMBERS)
    members = members[spaced(len(members), (most or data.count) // members.shape[1] + 1)] if most else members
    near = Pool(points, np.arange(data.count)).nearest(
        points[filled(members)], _MEMBERS, _NEIGHBOURS // 2 + _MEMBERS // 2
    )
    near = np.where((near[..., None] == members[:, None, None, :]).any(axis=3), ABSENT, near)
    slots, size = np.hstack([first_distinct([(near, 0, 1)], _NEIGHBOURS), members]), members.shape[1]
    noise, values = data.noise(covariance.noise_variance), less_trend(data)
    observed = ObservedBlocks(covariance, data.cells, noise, backend, slots.size * slots.shape[1])

    def of_chunk(chunk: slice) -> HostArray:
        roots, is_live = observed.whitened(slots[chunk]), slots[chunk] != ABSENT
        precision = roots.mT @ roots + backend.asarray(~is_live)[:, :, None] * backend.eye(slots.shape[1])
        found = _leave_one_out(precision, backend.asarray(values[filled(slots[chunk])] * is_live), spike)
        errors, variances = map(backend.to_numpy, found)
        sizes = np.sort(np.where(is_live, np.abs(errors) / np.sqrt(variances), np.inf), axis=1)
        medians = np.take_along_axis(sizes, is_live.sum(axis=1, keepdims=True) // 2, axis=1)
        return np.stack(np.broadcast_arrays(errors, variances, medians / ndtri(0.75)))[:, :, -size:]

    errors, variances, scales = np.concatenate(by_chunks(of_chunk, slots, backend), axis=1)[:, members != ABSENT]
    return Residuals(data.cells[members[members != ABSENT]], errors, variances, scales)


def _leave_one_out(precision: Array, values: Array, spike: float) -> tuple[Array, Array]:
    """Return the (B, s) errors and their variances. An outlier is replaced by its prediction, with a huge noise."""
    backend, xp = backend_of(values), backend_of(values).xp
    weights, moved, added = (precision @ values[:, :, None])[:, :, 0], 0 * values, 0 * values
    for _ in range(int(_MOST_SPIKES * values.shape[1])):
        diagonal = xp.linalg.diagonal(precision)
        squares = weights**2 / diagonal
        is_worst = xp.argmax(squares, axis=1)[:, None] == backend.asarray(np.arange(values.shape[1]), "int64")
        if not xp.any(is_worst := is_worst & (squares > spike**2)):
            break
        chosen = backend.asarray(is_worst)
        column, step = (precision @ chosen[:, :, None])[:, :, 0], chosen * weights / diagonal
        weights, moved, added = (
            weights - column * xp.sum(step, axis=1, keepdims=True),
            moved + step,
            added + chosen * _DISCOUNT / diagonal,
        )
        share = xp.sum(chosen / diagonal, axis=1, keepdims=True) * _DISCOUNT / (1 + _DISCOUNT)
        precision = precision - (share * column)[:, :, None] * column[:, None, :]
    diagonal = xp.linalg.diagonal(precision)
    return weights / diagonal + moved, xp.abs(1 / diagonal - added)


def less_trend(data: Observations) -> HostArray:
    """Return the observed values less an ordinary least-squares trend. A long-range term absorbs what that misses."""
    values, regressors = data.at(data.values, data.cells), data.regressors_at(data.cells)
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])
