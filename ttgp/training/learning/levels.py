"""Noise levels along axes (heteroscedastic noise), estimated from a model's residuals under

    e_i ~ N(0, v_i + σ² Π_d g_d(i)²).

Here e_i is the error in predicting cell i from its neighbours, v_i is the part of its variance that is not the cell's
own noise, σ is ``noise_std``, and g_d(i) is the level of the cell's slice along axis d. Each log g_d² is found by
Fisher scoring. Its prior is a random walk along an ordered axis, and shrinks the levels of labels towards their
average.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

from ttgp.engines.iterative.residuals import Residuals
from ttgp.inference.problem import Problem
from ttgp.kernels.lattice import Indices
from ttgp.model.measurement.levels import levels_at, sites_of
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training import thresholds

_SWEEPS = 8  # Each sweep of Fisher scoring may change a variance by a factor of e.
_PRECISIONS = 10.0 ** np.arange(-1, 6.1, 0.5)  # These priors run from nearly free levels to nearly equal ones.


def with_levels(problem: Problem, gp: Process, axes: Sequence[int], residuals: Residuals) -> Process:
    """Return the process with the levels that best explain the residuals' sizes.

    Their mean square is one, and ``noise_std`` takes up the rest.
    """
    index = np.unravel_index(residuals.cells, problem.data.shape)
    before = levels_at(gp.noise_levels or {}, problem.geography, problem.points)
    noise = gp.noise_std**2 * math.prod(before[d][index[d]] ** 2 for d in range(len(index)))
    rest = (residuals.variances - noise).clip(0)
    knots = {d: _knots(problem, d) for d in axes}
    logarithms = {d: 2 * np.log(before[d][centres]) for d, (centres, _) in knots.items()}
    for _ in range(_SWEEPS):
        for d in axes:
            noise = gp.noise_std**2 * np.exp(sum(logarithms[e][knots[e][1][index[e]]] for e in axes))
            share, groups = noise / (rest + noise), knots[d][1][index[d]]
            gradient, information = (
                np.bincount(groups, each / 2, len(logarithms[d]))
                for each in (share * (residuals.errors**2 / (rest + noise) - 1), share**2)
            )
            step = (gradient / (information + 1e-12)).clip(-1, 1)
            smooth = _smoothed(
                logarithms[d] + step, information.astype(np.float64) + 1e-6, problem.geography.is_ordered(d)
            )
            logarithms[d] = smooth.clip(smooth.max() - thresholds.LEVEL_RANGE)
    levels, noise_std = {}, gp.noise_std
    for d, (centres, groups) in knots.items():
        axis, size = problem.axes[d], math.sqrt(np.exp(logarithms[d][groups]).mean())
        sites, found = sites_of(axis.values[axis.order[centres]]), np.exp(logarithms[d] / 2) / size
        levels[axis.name], noise_std = dict(zip(sites, found.tolist(), strict=True)), noise_std * size
    return replace(gp, noise_std=noise_std, noise_levels=levels)


def _knots(problem: Problem, axis: int) -> tuple[Indices, Indices]:
    """Group an axis's slices to share levels. Return each group's central slice, and each slice's group."""
    _, first, groups = np.unique(problem.points[axis][:, 0], return_index=True, return_inverse=True)
    count = min(len(first), thresholds.NOISE_KNOTS) if problem.geography.is_ordered(axis) else len(first)
    return first[((np.arange(count) + 0.5) * len(first) / count).astype(np.intp)], groups * count // len(first)


def _smoothed(values: HostArray, information: HostArray, is_ordered: bool) -> HostArray:
    """Return the posterior mean of noisy values, under a random walk or independent draws about their average.

    The prior's precision is the one with the greatest marginal likelihood.
    """
    centre, count = float(information @ values / information.sum()), len(values)
    bands = np.array([np.zeros(count), np.ones(count)])
    if is_ordered:
        bands = np.array([-np.ones(count), np.bincount([*range(count - 1), *range(1, count)], minlength=count)])
    weighted, best = information * (values - centre), []
    for precision in _PRECISIONS:
        root = cholesky_banded(precision * bands + [np.zeros(count), information])
        mean = cho_solve_banded((root, False), weighted)
        evidence = weighted @ mean / 2 - np.log(root[1]).sum() + (count - is_ordered) / 2 * math.log(precision)
        best.append((evidence, mean))
    return np.asarray(centre + max(best, key=lambda pair: pair[0])[1])
