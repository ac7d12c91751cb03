"""A cheap model M of a symmetric operator, on which the error z' f(M) z - tr f(M) of a Hutchinson probe z is known.

M's eigenvectors are Kronecker products, and its eigenvalues are the operator's diagonal in them. The errors on M tell
how far a set of probes is from typical.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ttgp.protocols import HostArray
from ttgp.tt.base import Train
from ttgp.tt.tensor import TensorTrain

_CELLS = 2**15  # The model is summed over at most this many cells, which is enough for an error bar.
# Cells are drawn by these powers of each axis's eigenvalues, one of which suits any function.
_POWERS = 0.0, 0.25, 0.5, 1.0, 2.0


def probe_errors(
    operator: Train, function: Callable[[HostArray], HostArray], probes: Sequence[TensorTrain]
) -> HostArray:
    """Return ``z' f(M) z - tr f(M)`` for each probe z and the model M, or NaN where f is not defined on it."""
    backend = operator.backend
    cores = [backend.to_numpy(core).astype(np.float64) for core in operator.cores]
    spectra, bases = zip(*map(np.linalg.eigh, _partial_traces(cores)), strict=True)
    indices, weights = _cells(spectra)
    diagonal = [
        np.sum(basis[:, :, None] * (core.transpose(0, 3, 1, 2) @ basis).transpose(0, 2, 3, 1), axis=1)
        for core, basis in zip(cores, bases, strict=True)
    ]

    def entries(cores: Sequence[HostArray]) -> HostArray:
        return np.asarray(TensorTrain.unchecked(cores).entries(indices))

    with np.errstate(all="ignore"):
        values = function(entries(diagonal))
        # Most of a large grid is near one value, whose part of the error needs no sample.
        common, errors = np.median(values[weights >= np.median(weights)]), []
        for probe in probes:
            rotated = entries(
                [basis.T @ backend.to_numpy(core) for basis, core in zip(bases, probe.cores, strict=True)]
            )
            excess = probe.dot(probe) - probe.size
            errors.append(
                weights @ ((values - common) * (rotated**2 - 1)) + common * excess * (abs(excess) > 1e-12 * probe.size)
            )
    return np.array(errors)


def _partial_traces(cores: Sequence[HostArray]) -> list[HostArray]:
    """Return, up to a factor, the operator's trace over all axes but each one."""
    traces = [np.trace(core, axis1=1, axis2=2) for core in cores]
    left, right = [np.ones(1)], [np.ones(1)]
    for first, last in zip(traces, traces[::-1], strict=True):
        left.append(_scaled(left[-1] @ first))
        right.append(_scaled(last @ right[-1]))
    return [
        np.tensordot(before, core, 1) @ after for before, core, after in zip(left, cores, right[-2::-1], strict=False)
    ]


def _scaled(vector: HostArray) -> HostArray:
    return np.asarray(vector / (np.abs(vector).max() or 1.0))


def _cells(spectra: Sequence[HostArray]) -> tuple[np.typing.NDArray[np.intp], HostArray]:
    """Return cells (m, D), and the weights (m,) with which they sum over the grid."""
    shape = tuple(map(len, spectra))
    if math.prod(shape) <= _CELLS:
        return np.indices(shape).reshape(len(shape), -1).T, np.ones(math.prod(shape))
    rng, each = np.random.default_rng(0), _CELLS // len(_POWERS)
    masses = [_scaled(np.abs(values)).clip(1e-16) ** np.array(_POWERS)[:, None] for values in spectra]
    chances = [mass / mass.sum(axis=1, keepdims=True) for mass in masses]
    indices = np.array([np.concatenate([rng.choice(len(p), each, p=p) for p in axis]) for axis in chances])
    logs = np.sum([np.log(axis[:, at]) for axis, at in zip(chances, indices, strict=True)], axis=0)
    return indices.T, np.exp(-np.logaddexp.reduce(logs, axis=0)) / each
