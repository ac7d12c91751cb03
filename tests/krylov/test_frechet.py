import numpy as np
import pytest

import ttgp
from support.rounded import always_rounded  # noqa: F401
from support.spectra import (
    SCALARS,
    covariance_terms,
    dense_sum,
    general_function,
    operator_on,
    symmetric_function,
    train_on,
    with_spectrum,
)
from ttgp.errors import ConvergenceError, InputError
from ttgp.krylov import frechet_quadratic
from ttgp.tt import TensorTrain, TTOperator

METHODS = ["one-run", "block"]
RNG = np.random.default_rng(0)
MATRIX, DIRECTION, VECTOR = with_spectrum(np.geomspace(0.3, 6, 60)), RNG.normal(size=(60, 60)), RNG.normal(size=60)


def block_reference(name, matrix, direction, v):
    block = np.block([[matrix, direction], [0 * matrix, matrix]])
    return v @ general_function(name, block)[: len(v), len(v) :] @ v


@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SCALARS)
def test_matches_the_dense_block_function(name, method, krylov):
    result = frechet_quadratic(name, MATRIX, DIRECTION, VECTOR, tol=1e-7, method=method, krylov=krylov)
    assert result.value == pytest.approx(block_reference(name, MATRIX, DIRECTION, VECTOR), rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_callable_matches_finite_differences(method):
    direction = DIRECTION + DIRECTION.T
    above, below = (VECTOR @ symmetric_function(np.sin, MATRIX + h * direction) @ VECTOR for h in (1e-6, -1e-6))
    value = frechet_quadratic(np.sin, MATRIX, direction, VECTOR, tol=1e-6, method=method).value
    assert value == pytest.approx((above - below) / 2e-6, rel=1e-6)


@pytest.mark.usefixtures("always_rounded")
@pytest.mark.parametrize("method", METHODS)
def test_trains_match_dense(backend, method):
    terms, v = covariance_terms((3, 4, 3), 8.0), np.random.default_rng(1).normal(size=(3, 4, 3))
    operator, direction = operator_on(backend, terms), operator_on(backend, terms[:1])
    value = frechet_quadratic("log", operator, direction, train_on(backend, v), tol=1e-6, method=method).value
    assert value == pytest.approx(block_reference("log", dense_sum(terms), dense_sum(terms[:1]), v.ravel()), rel=1e-6)


def test_the_block_form_along_a_train_that_is_not_symmetric(backend):
    terms, v = covariance_terms((3, 4), 2.0), np.random.default_rng(1).normal(size=(3, 4))
    skewed = [[DIRECTION[:3, :3], DIRECTION[:4, :4]]]
    A, E = operator_on(backend, terms), operator_on(backend, skewed)
    value = frechet_quadratic("log", A, E, train_on(backend, v), method="block").value
    assert value == pytest.approx(block_reference("log", dense_sum(terms), dense_sum(skewed), v.ravel()), rel=1e-8)


def test_one_run_serves_every_direction():
    directions = [DIRECTION, MATRIX, np.zeros((60, 60))]
    result = frechet_quadratic("log", MATRIX, directions, VECTOR)
    expected = [block_reference("log", MATRIX, DIRECTION, VECTOR), VECTOR @ VECTOR, 0]
    np.testing.assert_allclose(result.value, expected, rtol=1e-8)
    assert result.iterations == frechet_quadratic("log", MATRIX, DIRECTION, VECTOR).iterations


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [0, 1e-12, 1e12])
def test_linear_in_the_direction_at_any_scale(method, scale):
    value = frechet_quadratic("log", MATRIX, scale * MATRIX, VECTOR, method=method).value
    assert value == pytest.approx(scale * VECTOR @ VECTOR, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("dtype", "size", "step"),
    [("float64", 1e-200, 1e-200), ("float64", 1e200, 1e200), ("float32", 1e15, 1e-30), ("float32", 1e-25, 1e25)],
)
def test_the_block_form_at_any_scale(dtype, size, step):
    with ttgp.config(dtype=dtype):
        value = frechet_quadratic("log", size * MATRIX, step * DIRECTION, VECTOR, method="block").value
    expected = block_reference("log", MATRIX, DIRECTION, VECTOR)
    assert value * (size / step) == pytest.approx(expected, rel=1e-8 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_repeated_eigenvalues(method):
    value = frechet_quadratic("log", 2 * np.eye(60), DIRECTION, VECTOR, method=method).value
    assert value == pytest.approx(VECTOR @ DIRECTION @ VECTOR / 2, rel=1e-12)


def test_nonsymmetric_matrix_takes_the_block_way():
    matrix = MATRIX + 0.01 * DIRECTION
    value = frechet_quadratic("sqrt", matrix, DIRECTION, VECTOR).value
    assert value == pytest.approx(block_reference("sqrt", matrix, DIRECTION, VECTOR), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_zero_vector_and_bad_input(method):
    assert frechet_quadratic("log", MATRIX, DIRECTION, 0 * VECTOR, method=method).value == 0
    with pytest.raises(InputError, match="E does not match"):
        frechet_quadratic("log", MATRIX, np.eye(3), VECTOR, method=method)
    with pytest.raises(InputError, match="E must be of the kind of A"):
        frechet_quadratic("log", MATRIX, TTOperator.identity((60,)), VECTOR, method=method)
    with pytest.raises(InputError, match="indefinite"):
        frechet_quadratic("log", np.diag([-1.0, 2, 3]), np.eye(3), np.ones(3), method=method)


@pytest.mark.parametrize("size", [1, 5])
def test_block_form_of_a_callable_survives_equal_eigenvalues(size):
    direction, v = DIRECTION[:size, :size], VECTOR[:size]
    value = frechet_quadratic(np.cos, 2 * np.eye(size), direction, v, method="block").value
    assert value == pytest.approx(-np.sin(2) * v @ direction @ v, rel=1e-8)


def test_block_form_refuses_a_callable_that_is_not_analytic():
    with pytest.raises(InputError, match="analytic"):
        frechet_quadratic(lambda x: np.abs(x) ** 1.5, MATRIX[:6, :6], MATRIX[:6, :6], VECTOR[:6], method="block")


@pytest.mark.parametrize("seed", range(4))
def test_rational_block_form_of_the_exponential_of_a_small_operator(seed):
    rng = np.random.default_rng(seed)
    rotations = np.linalg.qr(rng.normal(size=(2, 7, 2, 2))).Q
    terms = [[(q * [0.1, 1]) @ q.T for q in term] for term in rotations]
    A, E, v = TTOperator.from_kronecker(terms), TTOperator.from_kronecker(terms[:1]), TensorTrain.random((2,) * 7, 1)
    value = frechet_quadratic("exp", A, E, v, tol=1e-2, method="block", krylov="rational").value
    assert value == pytest.approx(block_reference("exp", A.to_dense(), E.to_dense(), v.to_dense().ravel()), rel=1e-2)


def test_a_polynomial_block_run_too_long_for_a_basis():
    values, rng = np.geomspace(1e-5, 1, 700), np.random.default_rng(0)
    v, direction = rng.normal(size=700), np.diag(values**0.5) @ rng.normal(size=(700, 700)) @ np.diag(values**0.5)
    f, gaps = np.log(values), values[:, None] - values + np.eye(700)
    slopes = (f[:, None] - f) / gaps + np.diag(1 / values)
    result = frechet_quadratic("log", np.diag(values), direction, v, tol=1e-4, method="block")
    assert result.value == pytest.approx(v @ (slopes * direction) @ v, rel=1e-4)
    assert result.iterations > 500


@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
def test_block_forms_of_an_ill_conditioned_covariance_match_dense(krylov):
    terms, v = covariance_terms((6, 5, 4), 1e-4), TensorTrain.random((6, 5, 4), 1, distribution="rademacher")
    directions = [TTOperator.from_kronecker([term]) for term in terms]
    values, vectors = np.linalg.eigh(dense_sum(terms))
    slopes = np.log(values[:, None] / values) / (values[:, None] - values + np.eye(120)) + np.diag(1 / values)
    q = v.to_dense().ravel() @ vectors
    expected = [q @ (slopes * (vectors.T @ dense_sum([term]) @ vectors)) @ q for term in terms]
    result = frechet_quadratic(
        "log", TTOperator.from_kronecker(terms), directions, v, 1e-6, method="block", krylov=krylov
    )
    np.testing.assert_allclose(result.value, expected, rtol=1e-6)


def test_a_block_run_that_fails_carries_its_partial_result():
    with pytest.raises(ConvergenceError, match="max_steps") as caught:
        frechet_quadratic("log", MATRIX, [MATRIX, DIRECTION], VECTOR, method="block", max_steps=5)
    assert caught.value.result.value[0] == pytest.approx(VECTOR @ VECTOR)
