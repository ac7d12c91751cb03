"""The whitened operator and its bound, against the dense covariance."""

import numpy as np
import pytest

from support.dense import cells, kernel_matrix
from support.gaps import GP, observed
from support.problems import problem_of
from support.systems import matrix_of, whitened, whitening_matrix
from ttgp.preconditioning.kronecker.axes import orthogonal_bases, rotate, stack_terms


def dense_covariance(axes):
    """In units of the noise."""
    matrix = kernel_matrix(GP.kernel, cells(axes), cells(axes)) / GP.noise_std**2
    return matrix + np.eye(len(matrix))


@pytest.mark.parametrize("shape", [(5, 6, 4), (2, 65, 2), (64, 1, 3)])
def test_the_operator_is_the_covariance_with_a_unit_diagonal(backend, shape):
    y, axes, _ = observed("complete", shape)
    system, covariance = whitened(GP, y, axes), dense_covariance(axes)
    found, basis = matrix_of(system.precise.apply, shape, backend), whitening_matrix(system)
    np.testing.assert_allclose(found, basis.T @ covariance @ basis, atol=1e-10)
    np.testing.assert_allclose(np.diag(found), 1, atol=1e-10)
    assert system.bound + np.linalg.slogdet(found)[1] == pytest.approx(np.linalg.slogdet(covariance)[1])
    assert system.precise.squared_distance() == pytest.approx(np.sum((found - np.eye(y.size)) ** 2))


def test_refined_bases_give_a_tighter_bound_than_orthogonal_ones():
    y, axes, _ = observed("complete", (8, 7, 6))
    stacks = stack_terms(problem_of(y, axes).covariance(GP).factors, GP.noise_std**2)
    orthogonal = np.log(np.einsum("ri,rj,rk->ijk", *rotate(stacks, orthogonal_bases(stacks)).diagonals)).sum()
    exact = np.linalg.slogdet(dense_covariance(axes))[1]
    assert 0 < whitened(GP, y, axes).bound - exact < (orthogonal - exact) / 2
