"""One update of a learned factor, which is a term's covariance matrix between the n sites of one axis:

    A = D B D + W Wᵀ.

B is a parametric kernel's matrix, D is diagonal and holds a scale for each site, and W holds a few columns of loadings.
The gradient of the negative log-likelihood in A is (M − S) / 2, where S is a second moment of the data and M is its
expectation under the model, estimated from prior draws (see `engines/iterative/moments.py`).

Near the present model, the likelihood is that of m independent vectors with covariance ``A + N = m M⁻¹`` and scatter
``m M⁻¹ S M⁻¹``, where N stands for the noise and the other terms: this has the same gradient, and about the same
curvature. For that small problem it is known which eigenvalues chance cannot explain, and how far to shrink them
(Donoho, Gavish and Johnstone 2018, "Optimal shrinkage of eigenvalues in the spiked covariance model"). So the data
chooses the rank of W. D takes a step of Fisher scoring.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.optimize import brentq

from ttgp.kernels import Learned
from ttgp.protocols import HostArray
from ttgp.training import thresholds

_TINY = 1e-4  # The eigenvalues of a whitened matrix are near one, and below this they count as zero.


def improved(kernel: Learned, sites: HostArray, moments: HostArray) -> tuple[Learned, float, float]:
    """Return the next kernel, with a mean variance of one; the factor for its amplitude; and the nats to be gained.

    ``moments`` is S of the data and then of b prior draws, shape (1 + b, n, n), in the order of the (n, k) ``sites``.
    """
    scales, loadings = np.array(kernel.scales), np.array(kernel.loadings)
    base, low_rank = scales[:, None] * kernel.kernel.matrix(sites, sites) * scales, loadings @ loadings.T
    before = base + low_rank
    seen, expected, count = _regularised(before, moments)
    root = np.linalg.cholesky(expected).astype(np.float64)
    aspect = len(sites) / count * (1 + 1 / (len(moments) - 1))  # The prior draws add their own sampling error.
    count = max(count, float(np.linalg.eigvalsh(root.T @ before @ root)[-1]))  # Otherwise N would be negative.
    change = _shrunk_low_rank(low_rank, seen / count, root / math.sqrt(count), aspect) - low_rank
    size = float(np.sum(before * expected))
    reach = thresholds.LEARNING_REACH * size / (np.abs(np.linalg.eigvalsh(root.T @ change @ root)).sum() + _TINY)
    low_rank = low_rank + min(thresholds.LEARNING_RATE, reach) * change
    scales = scales * np.exp(thresholds.LEARNING_RATE * (step := _scale_step(base, scales, seen, expected, count)))
    stretch = np.exp(thresholds.LEARNING_RATE * step)
    matrix = stretch[:, None] * base * stretch + low_rank
    # The amplitude is trained with the other hyperparameters, so this step keeps the term's size.
    shrink, variance = size / float(np.sum(matrix * expected)), float(np.diagonal(matrix).mean())
    gain = float(np.sum((shrink * matrix - before) * (seen - expected))) / 2
    loadings = _leading(low_rank, root, thresholds.FAINT * math.sqrt(len(sites) * count)) / math.sqrt(variance)
    return replace(kernel, scales=scales / math.sqrt(variance), loadings=loadings), math.sqrt(shrink * variance), gain


def _regularised(matrix: HostArray, moments: HostArray) -> tuple[HostArray, HostArray, float]:
    """Return S rescaled to the size of M, then M, and m.

    A few prior draws of a slowly varying term leave M singular, so S and M are both shrunk towards what M would be if N
    were white. The variance between the draws gives m.
    """
    seen, draws = moments[0], moments[1:]
    expected, (values, vectors) = draws.mean(axis=0), np.linalg.eigh(matrix)
    values, size = values.clip(0), float(np.sum(matrix * expected))

    def excess(logarithm: float) -> float:
        weights = 1 / (values + math.exp(logarithm))
        return float(values @ weights / weights.sum() - size / np.trace(expected))

    low, high = math.log(1e-9), math.log(1e3)
    logarithm = high if excess(high) <= 0 else low if excess(low) >= 0 else brentq(excess, low, high, xtol=0.01)
    weights = 1 / (values + math.exp(logarithm))
    weights *= size / (values @ weights)
    whitened = (vectors / np.sqrt(weights)).T @ draws @ (vectors / np.sqrt(weights))
    diagonal = np.sqrt(np.diagonal(whitened.mean(axis=0)).clip(0) + _TINY)
    count = 1 / max(float((whitened / diagonal / diagonal[:, None]).var(axis=0, ddof=1).mean()), 1e-12)
    shrinkage, guess = len(matrix) / (len(matrix) + len(draws) * count), (vectors * weights) @ vectors.T
    seen = seen * (size / max(float(np.sum(matrix * seen)), _TINY * size))
    return (1 - shrinkage) * seen + shrinkage * guess, (1 - shrinkage) * expected + shrinkage * guess, count


def _shrunk_low_rank(low_rank: HostArray, scatter: HostArray, root: HostArray, aspect: float) -> HostArray:
    """Return the best W Wᵀ given the rest, by eigenvalue shrinkage. ``root`` whitens the small problem's covariance."""
    colour = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).T
    values, vectors = np.linalg.eigh(np.eye(len(root)) - root.T @ low_rank @ root)
    sizes = np.sqrt(values.clip(_TINY))
    whiten = colour @ vectors / sizes
    found, directions = np.linalg.eigh(whiten.T @ scatter @ whiten)
    is_kept = found > (1 + math.sqrt(aspect)) ** 2
    shifted = found[is_kept] + 1 - aspect
    excess = (shifted + np.sqrt((shifted**2 - 4 * found[is_kept]).clip(0))) / 2 - 1
    alignment = (1 - aspect / excess**2).clip(0) / (1 + aspect / excess)
    loadings = colour @ (vectors * sizes) @ directions[:, is_kept] * np.sqrt(excess * alignment)
    return np.asarray(loadings @ loadings.T)


def _scale_step(base: HostArray, scales: HostArray, seen: HostArray, expected: HostArray, count: float) -> HostArray:
    """Return a step of Fisher scoring on the scales' logarithms, which a prior draws towards their average."""
    product = expected @ base
    information = ((base @ product) * expected + product * product.T) / count
    prior = (np.eye(len(scales)) - (1 - _TINY) / len(scales)) / thresholds.SCALE_PRIOR_STD**2
    gradient = np.sum(base * (seen - expected), axis=1) - prior @ np.log(scales)
    return np.asarray(np.linalg.solve(information + prior, gradient).clip(-1, 1))


def _leading(low_rank: HostArray, root: HostArray, least: float) -> HostArray:
    """Return loadings, largest first, without the directions that hold fewer degrees of freedom than ``least``."""
    values, vectors = np.linalg.eigh(root.T @ low_rank @ root)
    kept = np.flatnonzero(values > least)[-thresholds.MOST_RANK :]
    loadings = scipy.linalg.solve_triangular(root.T, vectors[:, kept] * np.sqrt(values[kept]))
    left, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    return np.asarray(left * sizes)
