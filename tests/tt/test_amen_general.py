"""AMEn on nonsymmetric and indefinite systems, and its parts against dense algebra."""

import numpy as np
import pytest

from support.linear_systems import cascade, convection_diffusion, helmholtz
from support.trains import dense, kronecker_sum, laplacian, relative_error
from ttgp.tt import amen_solve
from ttgp.tt.amen.enrichment import enrichment
from ttgp.tt.amen.local import LocalOperator, OperatorCore
from ttgp.tt.amen.preconditioner import Preconditioner

SYSTEMS = {
    "convection": lambda: convection_diffusion(9, 3),
    "strong convection": lambda: convection_diffusion(9, 3, speed=1e5),
    "cascade": lambda: cascade(9, 3),
    "indefinite": lambda: helmholtz(9, 3),
}


@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_solution_is_the_dense_one(backend, kind):
    A, b = SYSTEMS[kind]()
    x = amen_solve(A, b, tol=1e-9).value
    assert relative_error(dense(x).ravel(), np.linalg.solve(dense(A), dense(b).ravel())) < 1e-7


def test_the_master_equation_keeps_the_total_probability():
    assert amen_solve(*cascade(12, 5), tol=1e-8).value.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("system", [convection_diffusion, helmholtz])
def test_kronecker_sums_take_few_sweeps(system):
    assert amen_solve(*system(30, 6), tol=1e-6).iterations <= 4


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("rank", [2, 30], ids=["as one matrix", "block by block"])
def test_a_sparse_core_multiplies_as_a_dense_one(backend, mirrored, rank):
    rng, core = np.random.default_rng(0), OperatorCore(cascade(16, 3)[0].cores[1], backend)
    core = core.mirrored() if mirrored else core
    left, right, x = (rng.standard_normal((rank, n, rank)) for n in (3, 3, 16))
    found = LocalOperator(backend.asarray(left), core, backend.asarray(right))(backend.asarray(x))
    exact = np.einsum("lajs,aijb->libs", np.einsum("lar,rjs->lajs", left, x), backend.to_numpy(core.array))
    exact = np.einsum("libs,mbs->lim", exact, right)
    assert relative_error(backend.to_numpy(found), exact) < 1e-13


@pytest.mark.parametrize("skew", [20, 300], ids=["real eigenvalues", "complex ones"])
def test_the_preconditioner_inverts_a_nonsymmetric_kronecker_sum(backend, skew):
    rng, matrix = np.random.default_rng(0), laplacian(8) + skew * (np.eye(8, k=1) - np.eye(8, k=-1))
    left, right = (50 * rng.standard_normal((r, r)) + 300 * np.eye(r) for r in (4, 5))
    operator = LocalOperator(
        backend.asarray(np.stack([left, np.eye(4)], axis=1)),
        OperatorCore(kronecker_sum([matrix] * 3).cores[1], backend),
        backend.asarray(np.stack([np.eye(5), right], axis=1)),
    )
    x = rng.standard_normal((4, 8, 5))
    found = Preconditioner(operator, symmetric=False, refine=False)(operator(backend.asarray(x)))
    assert relative_error(backend.to_numpy(found), x) < 1e-10


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_a_residual_within_the_basis_still_gives_orthonormal_columns(backend, size):
    basis = np.eye(12)[:, :4]
    new = enrichment(backend.asarray(basis), backend.asarray(size * basis), 8, lambda x: x, np.random.default_rng(0))
    both = np.hstack([basis, backend.to_numpy(new)])
    np.testing.assert_allclose(both.T @ both, np.eye(12), atol=1e-13)
