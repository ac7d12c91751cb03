"""The diagonal of a covariance S from few products with it, by probing (Tang and Saad, 2012).

The entries are given colours, so that those of one colour lie far apart. The probe of a colour holds zᵢ = ±1 / √Sᵢᵢ at
its entries, with random signs and a first guess of Sᵢᵢ. Then

    (S z)ᵢ / zᵢ = Sᵢᵢ + Σⱼ Sᵢⱼ zⱼ / zᵢ,

where j runs over the others of that colour. The sum has mean zero, and is small because posterior errors decorrelate
quickly. Entries for which it is not are probed again with more colours, and in the end alone, which is exact.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ttgp.kernels.lattice import Indices
from ttgp.preconditioning.probes import batch_slices
from ttgp.protocols import HostArray

Multiply = Callable[[csr_array], Iterator[HostArray]]
"""Yields S times each row of a sparse matrix of probes."""

# The first round has this many colours, which leaves two regions of a map between any two of one colour.
_FIRST_COLOURS = 8
_ALONE = 2  # With at most so many entries for each colour, probing them alone is no more work than checking.
_QUARTILE = 0.32  # This is the lower quartile of the absolute value of a standard normal variable.
_REFINEMENT = 2  # More colours shrink the error by at least about this factor, once it is small.
# The error is taken as at least this share of the leakage from other colours, as some entries may be unlike the rest.
_LEAST_SHARE = 0.15
_TINY = 1e-100  # This stands in for no leakage at all.
_FAR_OFF = 10  # With errors so many times too large, the colours are not doubled but quadrupled.
_QUERIED = 4096  # The neighbours of so many entries are held at once.


def probed_diagonal(
    multiply: Multiply,
    guess: HostArray,
    positions: Callable[[], HostArray],
    tolerance: float,
    probes: tuple[float, float],
    rng: np.random.Generator,
) -> tuple[HostArray, HostArray]:
    """Return the diagonal and its standard error, which is a share ``tolerance`` of it unless the probes run out.

    ``guess`` is positive, and roughly in proportion to the diagonal. ``positions`` gives (n, k) points that are near
    where entries are correlated. ``probes`` has the number whose cost is negligible, and the most to take.
    """
    size, (free, left), points = len(guess), probes, None
    diagonal, error, scale = np.full(size, np.nan), np.full(size, np.inf), np.sqrt(guess)
    active, count, leakages = np.arange(size), _FIRST_COLOURS, np.ones(size)
    while len(active) > max(free, min(_ALONE * count, left)):
        if count > left:
            return diagonal, error
        points = positions() if points is None else points
        colours, values = _coloured(points[active], count), rng.choice([-1.0, 1.0], len(active)) / scale[active]
        rows = multiply(csr_array((values, (colours, active)), shape=(count, size)))
        responses, own = np.array([row[active] / values for row in rows]), (colours, np.arange(len(active)))
        estimate, sizes = responses[own], np.abs(responses)
        sizes[own] = 0.0
        sizes.sort(axis=0)
        # An entry's own colour is the farthest from it, so leaks in no more than the farther of the others do.
        # The change since the last round shows how much less.
        change, leakage = np.abs(estimate - diagonal[active]), sizes[(count + 2) // 4] / _QUARTILE + _TINY
        share = np.nan_to_num(np.quantile(change / leakages[active], 0.9), nan=1.0).clip(_LEAST_SHARE, 1.0)
        scale[active] = np.sqrt(np.maximum(np.abs(estimate), leakage))
        # That can miss one strong partner. So the last round must agree, unless even the nearest correlate weakly.
        nearest = sizes[-1] / scale[active] ** 2
        doubt = np.fmin((np.maximum(nearest, np.median(nearest)) * scale[active]) ** 2, change / _REFINEMENT)
        diagonal[active], error[active], leakages[active] = estimate, np.maximum(share * leakage, doubt), leakage
        is_far_off = count > _FIRST_COLOURS and np.median(error[active] / scale[active] ** 2) > _FAR_OFF * tolerance
        active, left = active[error[active] > tolerance * estimate], left - count
        count *= 4 if is_far_off and 4 * count <= left else 2
    alone = csr_array((np.ones(len(active)), (np.arange(len(active)), active)), shape=(len(active), size))
    diagonal[active], error[active] = [row[i] for i, row in zip(active, multiply(alone), strict=True)], 0.0
    return diagonal, error


def _coloured(points: HostArray, count: int) -> Indices:
    """Give each point in turn the colour whose nearest point is farthest away; of several, the rarest."""
    colours, used, tree = np.full(len(points), count), np.zeros(count), KDTree(points)
    reach = min(3 * count, len(points))
    nearness = np.arange(1.0, reach + 1) * len(points)
    for part in batch_slices(len(points), _QUERIED):
        for i, neighbours in enumerate(tree.query(points[part], reach)[1][:, ::-1], part.start):
            penalty = np.zeros(count + 1)
            penalty[colours[neighbours]] = nearness  # The last assignment stands, which is the nearest point's.
            colours[i] = np.argmin(penalty[:count] + used)
            used[colours[i]] += 1
    return colours
