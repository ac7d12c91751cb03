"""A check that the kernel allows the data's finest structure, for grids too large for leave-one-out residuals.

A simulator's output seldom is as smooth as a squared exponential. On a large grid the likelihood gains more from the
many coefficients that are small than it loses on a few that are too large, so training leaves those unexplained.
The spread between the grid's points depends on the kernel alone, and is then too small however well it is solved for.
"""

import numpy as np

from ttgp.engines.tt.system import System
from ttgp.tt import TensorTrain

_SURPRISE = 6.0  # standard deviations, which one of a thousand normal coefficients exceeds twice in a million fits


def misfit_notice(system: System, data: TensorTrain) -> str:
    """Return what is wrong if some axis has coefficients that the model rules out, and else ''.

    ``data`` is in the system's bases and units, less its trend. Each coefficient then is normal under the model, with
    the diagonal's variance. Those that are checked have the leading basis vector of a term on all axes but one.
    """
    diagonals, scores = system.whitening.diagonals, []
    peaks = np.array([diagonal[:-1].argmax(axis=1) for diagonal in diagonals]).T
    for axis, size in enumerate(data.shape):
        cells = np.repeat(peaks, size, axis=0)
        cells[:, axis] = np.tile(np.arange(size), len(peaks))
        variances = np.prod([diagonal[:, at] for diagonal, at in zip(diagonals, cells.T, strict=True)], axis=0)
        scores.append(np.max(np.abs(data.backend.to_numpy(data.entries(cells))) / np.sqrt(variances.sum(axis=0))))
    if max(scores) <= _SURPRISE:
        return ""
    return (
        f"std may understate the error: along axis {np.argmax(scores)} the data has structure {max(scores):.0f} times "
        "the size that the kernel allows. Transform that coordinate so that the data is smoother in it (a logarithm, "
        "say), or give it a rougher kernel or a shorter length scale."
    )
