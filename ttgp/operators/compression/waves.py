"""Bases of smooth waves, which suit most smooth kernels and can be chosen before any kernel is."""

import math
from collections.abc import Sequence

import numpy as np

from ttgp.operators.compression.ranges import WHOLE_SHARE, Basis
from ttgp.protocols import HostArray

# A projection has at most this many cells, since every chunk adds to it and the model file holds it.
_MOST_CELLS = 1 << 21
_MOST_WAVES = 384  # An axis has at most this many waves, since the cost of its bases is cubic in their number.
# The grid has at least this many cells for each one kept, so that what is left out measures the noise.
_LEAST_SHRINKAGE = 6
_LEAST_WAVES = 4  # An axis has at least this many waves, as fewer could not represent a bend.


def wave_bases(coordinates: Sequence[HostArray]) -> list[Basis]:
    """Return a basis per axis, which together shrink a large grid to a small core.

    A basis of m columns spans the constants, straight lines, and waves of up to about m half-periods.
    """
    points = [np.reshape(axis, (len(axis), -1)) for axis in coordinates]
    room = min(_MOST_CELLS, math.prod(map(len, points)) / _LEAST_SHRINKAGE)
    bases: list[Basis] = [None] * len(points)
    for done, axis in enumerate(sorted(range(len(points)), key=lambda d: len(points[d]))):
        length, width = points[axis].shape
        count = int(np.clip(room ** (1 / (len(points) - done)), _LEAST_WAVES + width, max(_MOST_WAVES, 2 * width)))
        whole = count > WHOLE_SHARE * length
        if not whole:
            bases[axis] = _waves(points[axis], count)
        room /= length if whole else count
    return bases


def wave_features(position: HostArray, count: int) -> tuple[HostArray, HostArray]:
    """Return q numbers of half-waves, to beyond ``count``, and the (n, q) sines and cosines on a span of one."""
    half_waves = np.arange(0.25, 1.3 * count, 0.5)
    phases = np.pi * np.outer(position, half_waves)
    return np.tile(half_waves, 2), np.hstack([np.cos(phases), np.sin(phases)])


def _waves(points: HostArray, count: int) -> HostArray:
    span = np.ptp(points, axis=0)
    unit = (points - points.min(axis=0)) / np.where(span > 0, span, 1) - 0.5
    # Points in a plane or a space have no order by frequency; a kernel will choose their basis.
    position = unit[:, 0] if points.shape[1] == 1 else np.linspace(-0.5, 0.5, len(points))
    # These are Fourier features of the squared-exponential kernel whose numerical rank is about count.
    half_waves, features = wave_features(position, count)
    features *= np.exp(-((9 * half_waves / max(count - 8, count / 2)) ** 2) / 4)
    waves = np.linalg.svd(features, full_matrices=False)[0][:, : count - 1 - points.shape[1]]
    return np.asarray(np.linalg.qr(np.column_stack([waves, np.ones(len(points)), unit]))[0])
