"""The whitened system of a process, and the dense matrices that it stands for."""

from functools import reduce

import numpy as np

from support.problems import problem_of
from ttgp.preconditioning.kronecker.preconditioner import KroneckerPreconditioner


def whitened(gp, y, axes):
    problem = problem_of(y, axes)
    return (
        KroneckerPreconditioner(problem.observations(gp), 500)
        .set_up(problem.covariance(gp), warm=False, tolerance=None)
        .system
    )


def whitening_matrix(system):
    """Return V, for which V V' is near the inverse of the covariance over the noise variance."""
    operator = system.precise
    return reduce(np.kron, operator.whitening.bases) * operator.backend.to_numpy(operator.scale).ravel()


def matrix_of(function, shape, backend):
    """Return the matrix of a linear map on batches."""
    size = int(np.prod(shape))
    return backend.to_numpy(function(backend.asarray(np.eye(size).reshape(size, *shape)))).reshape(size, -1).T
