"""Kinds of input that have broken other tensor-train libraries, each on every backend."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.trains import dense, kronecker_sum, laplacian, random_operator, random_train, relative_error
from ttgp.backend import backend_of
from ttgp.errors import ConvergenceError
from ttgp.krylov import funm_multiply, funm_quadratic
from ttgp.tt import TensorTrain, TTOperator, amen_solve, amen_sum, cross, round_product, round_sum

KRYLOV = ["polynomial", "rational"]


def poisson(shape):
    return kronecker_sum([laplacian(n) for n in shape])


def test_order_one_gives_the_plain_vector_answer(backend):
    x, y, A = random_train((6,), 1, 0), random_train((6,), 1, 1), random_operator((6,), (6,), 1)
    u, v, a = dense(x), dense(y), dense(A)
    pairs = [
        ((x + y).round(), u + v),
        (round_sum([x, y], [1, -2]), u - 2 * v),
        (x * y, u * v),
        (round_product(x, y), u * v),
        (A @ x, a @ u),
        (amen_solve(A, x).value, np.linalg.solve(a, u)),
        (amen_sum([x, y], [3, 1]).value, 3 * u + v),
        (cross(x.entries, (6,)).value, u),
        (funm_multiply("inv", A @ A.T, x).value, np.linalg.solve(a @ a.T, u)),
    ]
    for train, expected in pairs:
        assert train.ranks == (1, 1)
        assert relative_error(dense(train), expected) < 1e-9


@pytest.mark.parametrize("shape", [(4,), (3, 4, 5)])
def test_zero_stays_zero(backend, shape):
    x, zero, A = random_train(shape, 3), TensorTrain.zeros(shape), poisson(shape)
    results = [zero.round(), (0 * x).round(), TensorTrain.from_dense(np.zeros(shape)), round_sum([x, zero], [0, 1])]
    results += [round_product(x, zero), zero.orthogonalize(0), amen_sum([zero, zero]).value]
    results += [funm_multiply("log", A, zero, krylov=krylov).value for krylov in KRYLOV]
    solved = amen_solve(A, zero, x0=x)
    for train in [*results, solved.value]:
        assert (train.norm(), max(train.ranks)) == (0, 1)
        assert not dense(train).any()
    assert (solved.converged, solved.residual, funm_quadratic("log", A, zero).value) == (True, 0, 0)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_huge_norms_do_not_overflow(backend, dtype):
    x = TensorTrain([np.ones((1, 10, 1), dtype)] * 400)
    y = (x + x).round()
    assert max(y.ranks) == 1
    assert_allclose([y.norm(), y[(0,) * 400]], [2e200, 2], rtol=2000 * x.backend.eps)


def test_tiny_norms_do_not_underflow(backend):
    x = TensorTrain.rank_one([np.full(4, 0.005)] * 85)
    assert_allclose([x.norm(), (x + x).round().norm(), x.dot(1e170 * x)], [1e-170, 2e-170, 1e-170], rtol=1e-12)


def test_a_rank_three_tensor_keeps_rank_three(backend):
    x = random_train((6,) * 5, 3)
    assert TensorTrain.from_dense(x.to_dense(), 1e-10).ranks == (x + x - 0.5 * x).round(1e-10).ranks == x.ranks


def test_rounding_survives_a_failing_svd_driver(backend, monkeypatch):
    failures, linalg = [], pytest.importorskip("torch").linalg if backend.name == "torch" else np.linalg

    def fail(*_, **__):
        failures.append(1)
        raise linalg.LinAlgError("SVD did not converge")

    x = random_train((4, 5, 6), 3)
    monkeypatch.setattr(linalg, "svd", fail)
    y = (x + x).round(1e-10)
    assert failures
    assert y.ranks == x.ranks
    assert_allclose(dense(y), 2 * dense(x), atol=1e-14)


def test_the_identity_returns_the_right_side(backend):
    b = random_train((5,) * 5, 4)
    result = amen_solve(TTOperator.identity(b.shape), b)
    assert result.value.ranks == b.ranks
    assert max(result.residual, relative_error(dense(result.value), dense(b))) < 1e-14


@pytest.mark.parametrize("krylov", KRYLOV)
@pytest.mark.parametrize("distinct", [1, 3])
def test_a_krylov_breakdown_is_exact(backend, krylov, distinct):
    spectrum, b = 1.0 + np.arange(6) % distinct, random_train((6, 5, 4), 4)
    A = TTOperator.from_kronecker([[np.diag(spectrum), np.eye(5), np.eye(4)]])
    result = funm_multiply("sqrt", A, b, krylov=krylov)
    assert relative_error(dense(result.value), np.sqrt(spectrum)[:, None, None] * dense(b)) < 1e-12
    assert result.converged
    assert krylov == "rational" or result.iterations == distinct


@pytest.mark.parametrize(
    "method",
    [
        lambda x: amen_solve(poisson(x.shape), x, max_rank=2),
        lambda x: amen_sum([x, x], max_rank=2),
        lambda x: cross(x.entries, x.shape, max_rank=2),
    ],
    ids=["amen_solve", "amen_sum", "cross"],
)
def test_a_rank_cap_that_is_too_low_is_reported(backend, method):
    with pytest.raises(ConvergenceError, match=r"did not converge.*max_rank") as caught:
        method(random_train((9, 8, 9, 8), 4))
    assert (caught.value.result.converged, max(caught.value.result.value.ranks)) == (False, 2)


def test_cross_keeps_looking_when_its_first_samples_are_zero(backend):
    found = []

    def corner(indices):
        found.append((inside := (indices >= 8).all(axis=1)).any())
        return 3.0 * inside

    x = cross(corner, (12,) * 6).value
    assert not found[0]
    assert (x - 3 * TensorTrain.rank_one([np.arange(12) >= 8] * 6)).norm() < 1e-10


def test_float32_and_the_device_are_kept(backend):
    single, shape = backend.with_dtype("float32"), (7, 8, 9, 10)
    x, A = TensorTrain(random_train(shape, 2).to_backend(single).cores), poisson(shape).to_backend(single)
    trains = [x, 2.5 * x, x + x, x * x, (x + x).round(1e-4), x[1], TensorTrain.from_dense(x.to_dense()), A @ x]
    results = [amen_solve(A, x, 1e-4), amen_sum([x, x], tol=1e-4), cross(x.entries, shape, 1e-4)]
    results.append(funm_multiply("sqrt", A, x, tol=1e-2))
    for train in [*trains, round_product(A, x, tol=1e-4), *(result.value for result in results)]:
        assert {backend_of(core) for core in train.cores} == {single}
    assert (A @ results[0].value - x).norm() < 1e-4 * x.norm()
