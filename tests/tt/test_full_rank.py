"""Trains at full ranks, which skip rounding, against dense arrays."""

import numpy as np
import pytest

from support.trains import dense, kronecker_sum, laplacian, random_operator, random_train, relative_error
from ttgp.tt import TensorTrain, round_product


def at_full_ranks(train):
    return TensorTrain.combine([train], np.ones(1), 0.0)


@pytest.mark.parametrize("shape", [(5,), (2, 7), (3, 1, 4, 2, 3)])
def test_arithmetic_matches_dense(backend, shape):
    x, y, A = random_train(shape, 2, 0), random_train(shape, 2, 1), random_operator(shape, shape, 3)
    whole, u, v = at_full_ranks(x), dense(x).ravel(), dense(y).ravel()
    assert whole.ranks == TensorTrain.from_dense(np.random.default_rng(0).random(shape), 0.0).ranks
    assert (whole.norm(), whole.dot(y)) == pytest.approx((np.linalg.norm(u), u @ v))
    assert A.forms([y], whole)[0] == pytest.approx(v @ dense(A) @ u)
    combined = TensorTrain.combine([y, whole], np.array([2.0, -3.0]), 0.1)
    for train, expected in (
        (combined, 2 * v - 3 * u),
        (A.apply(whole), dense(A) @ u),
        (round_product(y, whole), u * v),
        (y * whole, u * v),
    ):
        assert relative_error(dense(train).ravel(), expected) < 1e-13
    assert max(whole.compressed(1e-10).ranks) <= 2


@pytest.mark.parametrize("scale", [1.0, 1e-200])
def test_shifted_solves_match_dense(backend, scale):
    shape = (4, 3, 5, 4)
    A, b = kronecker_sum([laplacian(n) for n in shape]), random_train(shape, 2)
    x = (scale * A).shifted_inverse(3 * scale)(at_full_ranks(b), 1e-9)
    assert (
        relative_error(dense(scale * x).ravel(), np.linalg.solve(dense(A) + 3 * np.eye(240), dense(b).ravel())) < 1e-8
    )


def test_low_ranks_on_a_large_grid_stay_low():
    assert at_full_ranks(random_train((30,) * 4, 3)).ranks == (1, 3, 3, 3, 1)
