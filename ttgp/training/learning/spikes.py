"""The detection of spikes, which are isolated outliers. A cell is a suspect if

    |y − m| > c s,

where m and s are the mean and the standard deviation of its prediction from its neighbours, and c is
`thresholds.SPIKE`, adjusted for the typical size of the residuals. This treats the noise as a mixture of a normal part
and a very wide one. Noise is independent from cell to cell, so suspects that cluster are a feature of the field, and
are kept.
"""

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ttgp.engines.iterative.residuals import Residuals
from ttgp.inference.problem import Problem
from ttgp.kernels.lattice import Indices
from ttgp.model.process import output_scale
from ttgp.protocols import HostArray
from ttgp.training import thresholds

_SLOPE_SHARE = 0.45  # A cell agrees with a neighbour from which it differs by this share of its error.
_SHUFFLES = 3  # So many shuffles of the suspects over the grid show how large a cluster chance makes.


def find_spikes(problem: Problem, residuals: Residuals) -> NDArray[np.bool_]:
    """Return which of the residuals' cells are spikes."""
    z, shape = residuals.standardised, problem.data.shape
    # A model that was fitted with the spikes has taken them for noise, so that most residuals are far too small.
    z = z / (typical := float(np.clip(np.median(residuals.scales), thresholds.LEAST_SCALE, 1.0)))
    is_spike = np.abs(z) > thresholds.SPIKE * (residuals.scales / typical).clip(1.0)
    adjacent = np.zeros((3,) * len(shape), dtype=bool)
    adjacent[tuple(slice(None) if problem.geography.is_ordered(d) else slice(1, 2) for d in range(len(shape)))] = True
    adjacent &= np.abs(np.indices(adjacent.shape) - 1).sum(axis=0) <= 2
    rng = np.random.default_rng(0)

    def cluster_sizes(cells: NDArray[np.intp]) -> NDArray[np.intp]:
        marked = np.zeros(math.prod(shape), dtype=bool)
        marked[cells] = True
        labels = scipy.ndimage.label(marked.reshape(shape), adjacent)[0].ravel()[cells]
        return np.asarray(np.bincount(labels)[labels])

    features = np.zeros(shape, dtype=bool)
    for sign in (1, -1):
        # Along a feature's edge some cells fall short of being suspects, and would cut it into pieces.
        if len(large := residuals.cells[sign * z > thresholds.SPIKE * thresholds.FEATURE_SHARE]):
            shuffled = (rng.choice(residuals.cells, len(large), replace=False) for _ in range(_SHUFFLES))
            by_chance = max(2, *(cluster_sizes(cells).max() for cells in shuffled))
            features.flat[large[cluster_sizes(large) > by_chance]] = True
    # A feature also spoils the predictions right beside it.
    is_spike &= ~scipy.ndimage.binary_dilation(features, adjacent).ravel()[residuals.cells]
    # Where a thin feature ends, a smooth model overshoots; but the cells there agree with one beside them.
    suspects = np.flatnonzero(is_spike)
    cells, errors = residuals.cells[suspects], np.abs(residuals.errors[suspects])
    scales = output_scale(problem.output_scales, cells)
    noise = thresholds.SPIKE * thresholds.FEATURE_SHARE * errors / np.abs(z[suspects])
    is_spike[suspects] = ~_continues(problem, cells, errors * scales, noise * scales)
    return np.asarray(is_spike)


def _continues(problem: Problem, cells: Indices, errors: HostArray, noise: HostArray) -> NDArray[np.bool_]:
    """Return which cells are joined to one that is not among them, by steps to adjacent values that agree with them.

    To agree is to be nearer to that value than to the prediction, and as near as a sound cell would be: within the
    ``noise``, and as much again for the field's own slope if the cell is far further than that from its prediction.
    """
    close = np.minimum(errors / 2, np.clip(_SLOPE_SHARE * errors, noise, 2 * noise))
    data, steps = problem.observations(), np.eye(len(problem.axes), dtype=np.intp)[problem.geography.ordered_axes]
    index = np.array(np.unravel_index(cells, data.shape))[:, :, None] + np.r_[steps, -steps].T[:, None, :]
    beside = np.ravel_multi_index(index, data.shape, mode="clip")
    changes = data.at(problem.data.values, beside) - data.at(problem.data.values, cells)[:, None]
    agrees = (np.abs(changes) < close[:, None]) & np.isin(beside, data.cells)
    joined = np.zeros(len(cells), dtype=bool)
    while (found := np.any(agrees & ~np.isin(beside, cells[~joined]), axis=1) & ~joined).any():
        joined |= found
    return joined
