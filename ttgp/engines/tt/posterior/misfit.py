"""A check that the kernel suits the data along each axis, for grids too large for leave-one-out residuals.

It leaves out whole slices instead. With C their covariance and y their values, slice i has the standardised residual
(C⁻¹ y)_i / √(C⁻¹)_ii (Dubrule, 1983).

The posterior variance between the grid's points depends on the kernel alone. Where a simulator's output is rougher than
the kernel allows, as near a singularity, the variance is too small however well it is solved for. Training does not
mend that, since on a large grid the smooth regions rule the likelihood.
"""

import numpy as np

from ttgp.engines.tt.diagonal import Cells
from ttgp.engines.tt.system import System
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain

_SCORE_LIMIT = 5.0  # One of a hundred normal residuals exceeds this many standard deviations in under 1 of 10,000 fits.
_UNEVEN_SCORE_LIMIT = 2.0  # This many suffice where the data is also far rougher than elsewhere.
_UNEVEN = 30.0  # A stationary process all but never has a finite difference of this many times the median one.
_ORDER = 4  # Differences of this order remove a smooth trend, and still fit an axis of 8 points.


def misfit_notice(system: System, data: TensorTrain) -> str:
    """Return what is wrong if the other slices along some axis predict one badly, and else ''.

    ``data`` is in the system's bases and units, less its trend. Each slice is reduced to one number, its coefficient
    of the leading basis vectors of the other axes. The model gives the covariance of these exactly.
    """
    whitening, found = system.whitening, []
    peak = Cells.peak(whitening.rotated).indices[:, 0]
    factors = np.array([diagonal[:, at] for diagonal, at in zip(whitening.diagonals, peak, strict=True)])
    for axis, (basis, stack) in enumerate(zip(whitening.bases, whitening.rotated, strict=True)):
        cells = np.tile(peak, (len(basis), 1))
        cells[:, axis] = np.arange(len(basis))
        fibre = data.backend.to_numpy(data.entries(cells))
        covariance = np.tensordot(np.delete(factors, axis, axis=0).prod(axis=0), stack, 1)
        scales = np.sqrt(np.diagonal(covariance).clip(1.0))
        inverse = np.linalg.pinv(covariance / np.outer(scales, scales), hermitian=True) / np.outer(scales, scales)
        scores = np.abs(basis @ inverse @ fibre) / np.sqrt(np.vecdot(basis @ inverse, basis).clip(1e-300))
        is_uneven = _is_uneven(basis @ fibre)
        if scores.max() > (_UNEVEN_SCORE_LIMIT if is_uneven else _SCORE_LIMIT):
            found.append((is_uneven, scores.max(), axis, scores.argmax()))
    if not found:
        return ""
    _, score, axis, position = max(found)
    return (
        f"std may understate the error: along axis {axis}, near point {position} in sorted order, the data is rougher "
        f"than the kernel allows (the other slices miss it by {score:.1f} standard deviations). Sample more densely "
        "there, transform that coordinate so that the data is smoother in it, or give it a rougher kernel."
    )


def _is_uneven(values: HostArray) -> bool:
    """Return whether values in units of the noise are far rougher at one point than at most."""
    if len(values) < 2 * _ORDER:
        return False
    differences = np.abs(np.diff(values, _ORDER))
    return bool(differences.max() > _UNEVEN * max(np.median(differences), 1.0))
