"""Random matrices on the host."""

from typing import Any

import numpy as np
from numpy.random import Generator

from ttgp.backend import Backend
from ttgp.protocols import HostArray


def representable(backend: Backend, array: Any) -> HostArray:
    """Return an array rounded to the backend's precision, so that it and the reference solve the same problem."""
    return np.asarray(array).astype(backend.dtype_name).astype(np.float64)


def with_spectrum(rng: Generator, eigenvalues: Any) -> HostArray:
    """Return a symmetric matrix with these eigenvalues and random eigenvectors."""
    vectors = np.linalg.qr(rng.standard_normal((len(eigenvalues),) * 2))[0]
    matrix = (vectors * eigenvalues) @ vectors.T
    return np.asarray((matrix + matrix.T) / 2)
