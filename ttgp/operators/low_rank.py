"""A low-rank root ``K ≈ R R'`` of a factor that is too large to form, by a partial pivoted Cholesky factorisation."""

import numpy as np

from ttgp.heartbeat import beat
from ttgp.kernels.factors import KernelFactor
from ttgp.protocols import HostArray

_TRIAL_RANK = 12  # At this rank the factorisation gives up, if its columns explain too little of the variance.


def partial_root(factor: KernelFactor, sites: HostArray, most: int, tolerance: float) -> tuple[HostArray, float]:
    """Return an (n, k) root of the factor among some sites, and the largest variance that it leaves.

    That variance is a share of the largest at the start. It stops at rank ``most``, or once the share is within
    ``tolerance``.
    """
    left = factor.scale * factor.kernel.diagonal(sites)
    largest, total, rows = float(left.max()) or 1.0, float(left.sum()), np.empty((min(most, len(sites)), len(sites)))
    for k in range(len(rows)):
        is_hopeless = k == _TRIAL_RANK and (total - left.sum()) * most / k < total / 2
        if left[pivot := int(left.argmax())] <= tolerance * largest or is_hopeless:
            rows = rows[:k]
            break
        column = factor.block(sites[pivot : pivot + 1], sites)[0] - rows[:k, pivot] @ rows[:k]
        rows[k] = column / np.sqrt(left[pivot])
        left -= rows[k] ** 2
        beat()
    return rows.T, float(left.max()) / largest
