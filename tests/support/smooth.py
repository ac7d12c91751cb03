"""Smooth fields on grids, their kernels, and a Dask array that counts its reads."""

import threading
from collections import Counter

import numpy as np

from support.problems import problem_of
from ttgp import GaussianProcess
from ttgp.kernels import Separable, SquaredExponential


def unit_axes(*lengths):
    return [np.linspace(0, 1, length) for length in lengths]


def smooth_kernel(*terms):
    """Return a sum of squared-exponential terms, each given as (amplitude, *lengthscales)."""
    parts = [Separable(list(map(SquaredExponential, scales)), amplitude=amplitude) for amplitude, *scales in terms]
    return sum(parts[1:], parts[0])


def covariance_of(kernel, noise_std, axes, gradient=True):
    return problem_of(np.zeros([len(x) for x in axes]), axes).covariance(
        GaussianProcess(kernel, noise_std), gradient=gradient
    )


def draw_parts(terms, axes, seed=0):
    """Return a draw of ``smooth_kernel(*terms)`` as a list of (core, factors), one per term."""
    rng, parts = np.random.default_rng(seed), []
    for amplitude, *scales in terms:
        roots = []
        for x, scale in zip(axes, scales, strict=True):
            values, vectors = np.linalg.eigh(np.exp(-((x[:, None] - x) ** 2) / (2 * scale**2)))
            kept = values > 1e-14 * values[-1]
            roots.append(vectors[:, kept] * np.sqrt(values[kept]))
        parts.append((amplitude * rng.standard_normal([root.shape[1] for root in roots]), roots))
    return parts


def expand(core, factors):
    for factor in factors:
        core = np.tensordot(core, factor, axes=(0, 1))
    return core


def smooth_field(terms, axes, noise_std, seed=0):
    """Return a noisy draw, and the draw without its noise."""
    field = sum(expand(*part) for part in draw_parts(terms, axes, seed))
    return field + noise_std * np.random.default_rng([seed, 1]).standard_normal(field.shape), field


class CountedReads:
    """An array that counts the cells read from it, and the most read at once."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim
        self.counts, self.lock = Counter(), threading.Lock()

    def __getitem__(self, index):
        part = self.values[index]
        with self.lock:
            self.counts["cells"] += part.size
            self.counts["largest"] = max(self.counts["largest"], part.size)
        return part

    @property
    def passes(self):
        return self.counts["cells"] / self.values.size

    def chunked(self, chunks):
        import dask.array

        return dask.array.from_array(self, chunks, name=False, meta=np.empty((0,) * self.ndim, self.dtype))
