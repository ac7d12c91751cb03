"""Random trains, and their dense forms computed without ttgp."""

from functools import reduce
from itertools import pairwise

import numpy as np

from ttgp.tt import TensorTrain, TTOperator


def random_cores(modes, rank, seed):
    rng = np.random.default_rng(seed)
    ranks = [1, *[rank] * (len(modes) - 1), 1]
    pairs = zip(modes, pairwise(ranks), strict=True)
    return [rng.standard_normal((r, *np.atleast_1d(n), s)) / np.sqrt(r * np.prod(n)) for n, (r, s) in pairs]


def random_train(shape, rank, seed=0):
    return TensorTrain(random_cores(shape, rank, seed))


def random_operator(rows, columns, rank, seed=0):
    return TTOperator(random_cores(list(zip(rows, columns, strict=True)), rank, seed))


def dense(train):
    """Contract the cores with NumPy, in float64."""
    cores = [train.backend.to_numpy(core).astype(float) for core in train.cores]
    full = reduce(lambda left, core: np.tensordot(left, core, 1), cores)[0, ..., 0]
    if isinstance(train, TensorTrain):
        return full
    return full.transpose(*range(0, full.ndim, 2), *range(1, full.ndim, 2)).reshape(train.shape)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def kronecker_sum(matrices):
    """Return the operator that applies one matrix along each axis and adds the results; its ranks are 2."""
    cores = []
    for matrix in matrices:
        core = np.zeros((2, *matrix.shape, 2))
        core[0, :, :, 0] = core[1, :, :, 1] = np.eye(len(matrix))
        core[1, :, :, 0] = matrix
        cores.append(core)
    cores[0] = cores[0][1:]
    cores[-1] = cores[-1][..., :1]
    return TTOperator(cores)


def laplacian(n):
    return (n + 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))


COVARIANCES = {
    "smooth": [[1, 1.5, 0.8], [2, 0.6, 1.1], [0.7, 1.2, 3]],
    "crossed": [[0.1, 1, 0.8], [2, 0.15, 1.1], [0.7, 1.2, 0.12]],
}


def covariance_terms(lengthscales, points, amplitudes=(1, 0.7, 1.2), noise_std=0.01):
    """Return squared-exponential Kronecker terms on [-1, 1], with the noise as the last."""
    x = np.linspace(-1, 1, points)
    terms = [[np.exp(-(((x[:, None] - x) / scale) ** 2) / 2) for scale in scales] for scales in lengthscales]
    terms.append([np.eye(points)] * len(terms[0]))
    return [[size**2 * term[0], *term[1:]] for size, term in zip((*amplitudes, noise_std), terms, strict=True)]


def apply_terms(terms, array):
    def along(partial, matrix):
        return np.tensordot(partial, matrix, (0, 1))

    return sum(reduce(along, term, array) for term in terms)


def draw_from(terms, seed=0):
    """Return a sample of the Gaussian whose covariance is the sum of the terms."""
    rng = np.random.default_rng(seed)
    roots = [[vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, term)] for term in terms]
    return sum(apply_terms([root], rng.standard_normal([len(factor) for factor in root])) for root in roots)
