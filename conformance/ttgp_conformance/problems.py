"""Small random problems, each on the backend and as a dense NumPy reference built without ttgp."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator

from ttgp.backend import Backend
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain, TTOperator
from ttgp_conformance.harness import fetch


def representable(backend: Backend, array: Any) -> HostArray:
    """Return an array rounded to the backend's precision, so that it and the reference solve the same problem."""
    return np.asarray(array).astype(backend.dtype_name).astype(np.float64)


def with_spectrum(rng: Generator, eigenvalues: Any) -> HostArray:
    """Return a symmetric matrix with these eigenvalues and random eigenvectors."""
    vectors = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]
    matrix = (vectors * eigenvalues) @ vectors.T
    return np.asarray((matrix + matrix.T) / 2)


def contract(cores: Sequence[HostArray]) -> HostArray:
    """Return the full tensor of a train's cores."""
    return reduce(lambda left, core: np.tensordot(left, core, axes=1), cores)[0, ..., 0]


def dense(backend: Backend, train: TensorTrain) -> HostArray:
    """Return a train's full tensor, having checked that each core is on the backend."""
    return contract([fetch(backend, core, "a core") for core in train.cores])


def random_train(
    backend: Backend, rng: Generator, shape: Sequence[int], rank: int, decay: float = 1.0
) -> tuple[TensorTrain, HostArray]:
    """Return a train whose rank directions shrink by ``decay`` each, and its full tensor."""
    ranks = [1, *[rank] * (len(shape) - 1), 1]
    cores = [
        representable(backend, rng.standard_normal((left, size, right)) * decay ** np.arange(right))
        for left, size, right in zip(ranks, shape, ranks[1:], strict=False)
    ]
    return TensorTrain([backend.asarray(core) for core in cores]), contract(cores)


def kronecker_operator(backend: Backend, terms: Sequence[Sequence[Any]]) -> tuple[TTOperator, HostArray]:
    """Return a sum of Kronecker products, and its matrix."""
    terms = [[representable(backend, factor) for factor in term] for term in terms]
    operator = TTOperator.from_kronecker([[backend.asarray(factor) for factor in term] for term in terms])
    return operator, np.sum([reduce(np.kron, term) for term in terms], axis=0)


def definite_operator(
    backend: Backend, rng: Generator, shape: Sequence[int], skew: float = 0.0
) -> tuple[TTOperator, HostArray]:
    """Return two Kronecker products whose symmetric parts have a spectrum in [0.2, 3], plus a skew term."""
    low, high = 0.1 ** (1 / len(shape)), 1.5 ** (1 / len(shape))
    terms = [[with_spectrum(rng, rng.uniform(low, high, size)) for size in shape] for _ in range(2)]
    if skew:
        turn = rng.standard_normal((shape[0], shape[0])) / shape[0]
        terms.append([skew * (turn - turn.T), *(np.eye(size) for size in shape[1:])])
    return kronecker_operator(backend, terms)
