"""Matrices with a prescribed spectrum, and dense references for matrix functions."""

import numpy as np
import scipy.linalg

from ttgp.tt import TensorTrain, TTOperator

SCALARS = {"log": np.log, "sqrt": np.sqrt, "invsqrt": lambda x: x**-0.5, "inv": lambda x: 1 / x, "exp": np.exp}


def with_spectrum(values, seed=0):
    vectors = np.linalg.qr(np.random.default_rng(seed).standard_normal((len(values),) * 2))[0]
    matrix = (vectors * values) @ vectors.T
    return (matrix + matrix.T) / 2


def symmetric_function(f, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * SCALARS.get(f, f)(values)) @ vectors.T


def general_function(name, matrix):
    if name == "invsqrt":
        return np.linalg.inv(scipy.linalg.sqrtm(matrix))
    return {"log": scipy.linalg.logm, "sqrt": scipy.linalg.sqrtm, "inv": np.linalg.inv, "exp": scipy.linalg.expm}[name](
        matrix
    )


def covariance_terms(shape, noise_variance):
    """Two squared-exponential terms and the noise, as lists of factors."""
    grids = [np.linspace(0, 1, n) for n in shape]
    terms = [
        [np.exp(-0.5 * ((x[:, None] - x) / (scale + 0.1 * d)) ** 2) for d, x in enumerate(grids)]
        for scale in (0.2, 0.7)
    ]
    return [*terms, [noise_variance * np.eye(shape[0]), *map(np.eye, shape[1:])]]


def dense_sum(terms):
    total = 0
    for term in terms:
        product = np.ones((1, 1))
        for factor in term:
            product = np.kron(product, factor)
        total = total + product
    return total


def operator_on(backend, terms):
    return TTOperator.from_kronecker([[backend.asarray(factor) for factor in term] for term in terms])


def train_on(backend, array):
    return TensorTrain.from_dense(backend.asarray(array), tol=1e-14)


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found) - np.ravel(expected)) / np.linalg.norm(expected)
