import itertools

import numpy as np
import pytest

from support.trains import (
    COVARIANCES,
    apply_terms,
    covariance_terms,
    dense,
    draw_from,
    kronecker_sum,
    laplacian,
    random_operator,
    random_train,
    relative_error,
)
from ttgp.errors import ConvergenceError, InputError, TooLargeError
from ttgp.tt import TensorTrain, TTOperator, amen_solve
from ttgp.tt.amen import sweeps
from ttgp.tt.amen.merging import merged
from ttgp.tt.amen.solve import sweep_columns

SHAPE = (7, 8, 6, 5)
OPERATORS = {
    "definite": lambda: kronecker_sum([laplacian(n) for n in SHAPE]),
    "negative": lambda: -kronecker_sum([laplacian(n) for n in SHAPE]),
    "indefinite": lambda: kronecker_sum([laplacian(n) - 30 * np.eye(n) for n in SHAPE]),
    "convection": lambda: kronecker_sum([laplacian(n) + 300 * (np.eye(n) - np.eye(n, k=-1)) for n in SHAPE]),
    "permutation": lambda: TTOperator.from_kronecker([[np.roll(np.eye(n), 1, axis=0) for n in SHAPE]]),
}


def true_residual(A, x, b):
    return relative_error(dense(A) @ dense(x).ravel(), dense(b).ravel())


@pytest.mark.parametrize("kind", OPERATORS)
def test_the_reported_residual_is_the_true_one(backend, kind):
    A, b = OPERATORS[kind](), random_train(SHAPE, 2)
    result = amen_solve(A, b, tol=1e-7)
    assert result.converged
    assert result.value.backend == backend
    assert result.residual <= 1e-7
    assert result.residual == pytest.approx(true_residual(A, result.value, b), abs=1e-13)


@pytest.mark.parametrize("shape", [(1,), (6,), (300,), (1, 4, 1), (3, 4, 3)])
def test_general_matrices_match_a_dense_solve(backend, shape):
    A, b = random_operator(shape, shape, 2), random_train(shape, 2)
    x = amen_solve(A, b, tol=1e-10).value
    assert relative_error(dense(x).ravel(), np.linalg.solve(dense(A), dense(b).ravel())) < 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_operators_whose_projections_vanish_are_solved(seed):
    skew = np.kron(np.eye(6), [[0.0, 1.0], [-1.0, 0.0]])
    A, b = TTOperator.from_kronecker([[skew] * 6]), random_train((12,) * 6, 1 + seed, seed)
    assert (amen_solve(A, b).value - A.T @ b).norm() < 1e-8 * b.norm()


def test_the_poisson_mean_is_the_known_one():
    result = amen_solve(kronecker_sum([laplacian(64)] * 16), TensorTrain.ones((64,) * 16), tol=1e-8)
    assert result.value.mean() == pytest.approx(1.608352274402e-3, rel=1e-9)


@pytest.mark.parametrize("case", COVARIANCES)
@pytest.mark.parametrize("rounded", [False, True])
def test_noisy_covariance_systems_need_no_options(cpu_backend, case, rounded):
    terms = covariance_terms(COVARIANCES[case], 21)
    A, y = TTOperator.from_kronecker(terms[:-1]) + TTOperator.from_kronecker(terms[-1:]), draw_from(terms)
    result = amen_solve(A.round(1e-14) if rounded else A, TensorTrain.from_dense(y, 1e-14), tol=1e-6)
    assert relative_error(apply_terms(terms, dense(result.value)), y) < 1e-6
    assert result.iterations <= 3


def test_short_local_solves_take_more_sweeps_to_the_same_residual():
    terms = covariance_terms(COVARIANCES["crossed"], 12, noise_std=0.1)
    A, y = TTOperator.from_kronecker(terms), draw_from(terms)
    short, full = (amen_solve(A, TensorTrain.from_dense(y), 1e-6, local_steps=steps) for steps in (3, None))
    assert relative_error(apply_terms(terms, dense(short.value)), y) < 1e-6
    assert short.iterations > full.iterations


def test_warm_starts_save_sweeps():
    A, b = kronecker_sum([laplacian(16)] * 6), TensorTrain.ones((16,) * 6)
    cold = amen_solve(A, b, tol=1e-8)
    assert amen_solve(A, b, tol=1e-8, x0=cold.value).iterations == 0
    assert amen_solve(A, b, tol=1e-8, x0=cold.value.round(1e-7)).iterations < cold.iterations
    for useless in (0 * b, 1e200 * b):
        assert amen_solve(A, b, tol=1e-8, x0=useless).residual <= 1e-8


@pytest.mark.parametrize(("option", "value"), [("max_rank", 2), ("max_sweeps", 1)])
def test_a_limit_that_is_too_low_is_reported(backend, option, value):
    A, b = OPERATORS["definite"](), TensorTrain.ones(SHAPE) + random_train(SHAPE, 2)
    with pytest.raises(ConvergenceError, match=f"did not converge.*{option}") as caught:
        amen_solve(A, b, tol=1e-10, **{option: value})
    partial = caught.value.result
    assert not partial.converged
    assert partial.residual == pytest.approx(true_residual(A, partial.value, b))
    assert option != "max_rank" or max(partial.value.ranks) == 2


@pytest.mark.parametrize("diagonal", [np.zeros(12), np.arange(12.0)])
def test_a_singular_operator_is_reported(diagonal):
    with pytest.raises(ConvergenceError, match="singular"):
        amen_solve(TTOperator.from_kronecker([[np.diag(diagonal)] * 3]), random_train((12,) * 3, 4))


def test_ranks_that_outgrow_the_memory_are_reported(monkeypatch):
    def require(entries, *_):
        if entries > 10_000:
            raise TooLargeError

    monkeypatch.setattr(sweeps, "require_entries", require)
    with pytest.raises(ConvergenceError, match="memory") as caught:
        amen_solve(OPERATORS["definite"](), random_train(SHAPE, 1))
    assert caught.value.result.residual < 1


def test_extreme_scales_and_long_trains():
    A, b = 1e-150 * kronecker_sum([laplacian(3)] * 300), 1e-100 * TensorTrain.ones((3,) * 300)
    x = amen_solve(A, b, tol=1e-6).value
    assert (A @ x - b).norm() < 1e-6 * b.norm()


def test_shifted_solves_match_dense(backend):
    A, b = OPERATORS["definite"](), random_train(SHAPE, 1)
    assert true_residual(A + 50 * TTOperator.identity(SHAPE), A.shifted_inverse(50.0)(b, 1e-6), b) < 1e-6


def test_merging_finds_the_ranks_of_a_kronecker_sum(backend):
    A = TTOperator.from_kronecker(
        [[(i + 1) * (laplacian(3) if i == j else np.eye(3)) for j in range(5)] for i in range(5)]
    )
    compact = TTOperator(merged(A._explicit).cores)
    assert max(compact.ranks) == 2
    assert relative_error(dense(compact), dense(A)) < 1e-15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.eye(6)}, "A must be a TTOperator"),
        ({"A": random_operator((2, 2), (2, 3), 1)}, "square"),
        ({"b": TensorTrain.ones((3, 2))}, "Mismatched shapes: b"),
        ({"x0": TensorTrain.ones((6,))}, "Mismatched shapes: x0"),
        ({"tol": 0}, "tol"),
        ({"max_sweeps": 0}, "max_sweeps"),
        ({"local_steps": 0}, "local_steps"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        amen_solve(**{"A": TTOperator.identity((2, 3)), "b": TensorTrain.ones((2, 3)), **changes})


def test_many_right_sides_are_solved_at_once(backend):
    A, B = kronecker_sum([laplacian(n) for n in (4, 3, 5)]), random_operator((4, 3, 5), (2, 3, 1), 2)
    *_, X = itertools.islice(sweep_columns(A, B, 50, 10), 4)
    assert relative_error(dense(X), np.linalg.solve(dense(A), dense(B))) < 1e-9
