from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.trains import dense, random_operator, random_train
from ttgp.errors import InputError, TooLargeError
from ttgp.tt import TensorTrain, TTOperator


@pytest.mark.parametrize(("rows", "columns"), [((3,), (4,)), ((2, 1, 4), (3, 2, 2))])
def test_arithmetic_matches_dense(backend, rows, columns):
    rng = np.random.default_rng(0)
    terms = [[rng.standard_normal(shape) for shape in zip(rows, columns, strict=True)] for _ in range(3)]
    A, B, x = TTOperator.from_kronecker(terms), random_operator(rows, columns, 2), random_train(columns, 3)
    a, b = sum(reduce(np.kron, term) for term in terms), dense(B)
    pairs = [(A, a), (A - 2 * B, a - 2 * b), (A.T, a.T), (A @ B.T, a @ b.T), (A.kron(B), np.kron(a, b))]
    for operator, expected in [*pairs, ((A + A).round(1e-12), 2 * a)]:
        assert_allclose(backend.to_numpy(operator.to_dense()), expected, atol=1e-12)
    for product in (A @ x, A.apply(x, 1e-13)):
        assert_allclose(dense(product).ravel(), a @ dense(x).ravel(), atol=1e-12)
    assert max((A + A).round(1e-12).ranks) <= 3
    assert_allclose([A.norm(), (A @ A.T).trace()], [np.linalg.norm(a), np.sum(a * a)])


def test_what_matrix_functions_need_matches_dense(backend):
    shape = (2, 3, 4)
    A, E = random_operator(shape, shape, 2, 0), random_operator(shape, shape, 3, 1)
    x, y = random_train(shape, 2, 2), random_train(shape, 3, 3)
    a, e, u, v = dense(A), dense(E), dense(x).ravel(), dense(y).ravel()
    assert_allclose(A.forms([x, y], y), [u @ a @ v, v @ a @ v])
    assert_allclose(dense(A.block_triangular(E) @ A.embed(x, 1)).ravel(), np.r_[e @ u, a @ u], atol=1e-14)
    assert_allclose(abs(dense(A.probe(np.random.default_rng(0), None))), 1)
    assert not A.is_symmetric()
    assert (A + A.T).round(1e-14).is_symmetric()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TTOperator.from_kronecker([np.eye(2), np.eye(2)]), "a list for each term"),
        (lambda: TTOperator.from_kronecker([[np.eye(2)], [np.eye(3)]]), r"terms\[1\]\[0\] has shape"),
        (lambda: TTOperator.from_kronecker([[np.eye(2)], [np.eye(2)] * 2]), "one matrix per axis"),
        (lambda: TTOperator([np.full((1, 2, 2, 1), np.nan)]), "NaN"),
        (lambda: TTOperator.identity((2, 3)) @ TensorTrain.ones((3, 2)), "Mismatched shapes"),
        (lambda: TTOperator.identity((2, 3)) + TTOperator.identity((6,)), "Mismatched shapes"),
        (lambda: TTOperator.identity((2, 3)) @ np.ones(6), "must be a TensorTrain"),
        (lambda: random_operator((2,), (3,), 1).diagonal(), "square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_to_dense_refuses_what_would_not_fit():
    with pytest.raises(TooLargeError):
        TTOperator.identity((10,) * 8).to_dense()
