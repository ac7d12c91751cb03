import numpy as np
import pytest
import scipy.linalg

import ttgp
from support import trains
from support.rounded import always_rounded  # noqa: F401
from support.spectra import (
    SCALARS,
    covariance_terms,
    dense_sum,
    general_function,
    operator_on,
    relative_error,
    symmetric_function,
    train_on,
    with_spectrum,
)
from ttgp.errors import ConvergenceError, InputError
from ttgp.krylov import funm_multiply, funm_quadratic
from ttgp.tt import TensorTrain, TTOperator

KINDS = ["polynomial", "rational"]
SHAPE = (4, 5, 3)


def normal(shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("krylov", KINDS)
@pytest.mark.parametrize("f", [*SCALARS, np.arctan])
def test_symmetric_matrix_meets_the_tolerance_before_the_space_is_full(f, krylov):
    matrix, b = with_spectrum(np.geomspace(0.1, 20, 200)), normal(200)
    expected = symmetric_function(f, matrix) @ b
    product, form = funm_multiply(f, matrix, b, tol=1e-8, krylov=krylov), funm_quadratic(f, matrix, b, krylov=krylov)
    assert relative_error(product.value, expected) < 1e-8
    assert form.value == pytest.approx(b @ expected, rel=1e-8)
    assert form.converged
    assert form.iterations <= product.iterations < 200


@pytest.mark.parametrize("krylov", KINDS)
@pytest.mark.parametrize("name", SCALARS)
def test_nonsymmetric_matrix(name, krylov):
    matrix, b = 3 * np.eye(60) + normal((60, 60)) / 6, normal(60, 2)
    expected = general_function(name, matrix) @ b
    assert relative_error(funm_multiply(name, matrix, b, krylov=krylov).value, expected) < 1e-8
    assert funm_quadratic(name, matrix, b, krylov=krylov).value == pytest.approx(b @ expected, rel=1e-8)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_slow_convergence_is_not_mistaken_for_the_answer(tol):
    values, b = np.geomspace(1e-4, 1, 1000), np.ones(1000)
    assert funm_quadratic("log", np.diag(values), b, tol=tol).value == pytest.approx(np.log(values).sum(), rel=tol)


def test_rational_steps_grow_with_the_logarithm_of_the_condition():
    values = np.geomspace(1e-9, 1, 300)
    result = funm_quadratic("log", np.diag(values), np.ones(300), tol=1e-6, krylov="rational")
    assert result.value == pytest.approx(np.log(values).sum(), rel=1e-6)
    assert result.iterations < 30


def test_rational_exponential_of_a_stiff_matrix():
    values = -np.geomspace(1, 1e6, 200)
    result = funm_multiply("exp", np.diag(values), np.ones(200), krylov="rational")
    assert relative_error(result.value, np.exp(values)) < 1e-8


@pytest.mark.parametrize("krylov", KINDS)
def test_dense_result_stays_on_its_backend(backend, krylov):
    matrix, b = with_spectrum(np.linspace(1, 4, 20)), normal(20)
    value = funm_multiply("sqrt", backend.asarray(matrix), backend.asarray(b), krylov=krylov).value
    assert value.device == backend.device
    assert relative_error(backend.to_numpy(value), symmetric_function("sqrt", matrix) @ b) < 1e-8


@pytest.mark.usefixtures("always_rounded")
@pytest.mark.parametrize("krylov", KINDS)
def test_trains_match_dense(backend, krylov):
    terms, b = covariance_terms(SHAPE, 5.0), normal(SHAPE)
    operator, train = operator_on(backend, terms), train_on(backend, b)
    value = funm_multiply("sqrt", operator, train, tol=1e-6, krylov=krylov).value
    expected = symmetric_function("sqrt", dense_sum(terms)) @ b.ravel()
    assert relative_error(backend.to_numpy(value.to_dense()), expected) < 1e-6


@pytest.mark.usefixtures("always_rounded")
@pytest.mark.parametrize("krylov", KINDS)
def test_rounding_tightens_for_an_ill_conditioned_train(krylov):
    terms, b = covariance_terms((7, 6), 1e-7), normal((7, 6))
    form = funm_quadratic("log", TTOperator.from_kronecker(terms), TensorTrain.from_dense(b), tol=1e-4, krylov=krylov)
    assert form.value == pytest.approx(b.ravel() @ symmetric_function("log", dense_sum(terms)) @ b.ravel(), rel=1e-4)


def test_exponential_of_a_kronecker_sum_too_large_to_expand_has_rank_one():
    order, factor = 12, -with_spectrum(np.linspace(0, 0.3, 8))
    terms = [[factor if d == axis else np.eye(8) for d in range(order)] for axis in range(order)]
    start = TensorTrain.rank_one([np.ones(8)] * order)
    value = funm_multiply("exp", TTOperator.from_kronecker(terms).round(tol=1e-14), start, tol=1e-6).value
    expected = TensorTrain.rank_one([symmetric_function("exp", factor).sum(axis=1)] * order)
    assert (value - expected).norm() < 1e-6 * expected.norm()
    assert max(value.ranks) == 1


@pytest.mark.parametrize("krylov", KINDS)
def test_breakdown_is_exact(krylov):
    b = TensorTrain.random((5, 6, 5), 4, seed=0)
    result = funm_multiply("sqrt", 4 * TTOperator.identity(b.shape), b, krylov=krylov)
    assert (result.value - 2 * b).norm() < 1e-13 * b.norm()
    assert result.iterations == 1
    matrix = np.diag([1.0, 1, 2, 2, 3, 3])
    assert funm_quadratic("inv", matrix, np.ones(6), max_steps=3).value == pytest.approx(11 / 3, rel=1e-14)


def test_zero_start_gives_zero():
    operator, zero = TTOperator.from_kronecker(covariance_terms(SHAPE, 1.0)), TensorTrain.zeros(SHAPE)
    assert funm_multiply("log", operator, zero).value.norm() == 0
    assert funm_quadratic("log", operator, zero).value == 0
    assert not funm_multiply("log", np.eye(3), np.zeros(3)).value.any()


def test_order_one_train():
    matrix, b = with_spectrum(np.linspace(1, 3, 9)), normal(9)
    value = funm_multiply("log", TTOperator.from_kronecker([[matrix]]), TensorTrain.from_dense(b)).value
    assert relative_error(value.to_dense(), symmetric_function("log", matrix) @ b) < 1e-8


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    matrix, b = with_spectrum(np.linspace(1, 3, 30)), normal(30)
    expected = symmetric_function("sqrt", matrix) @ b
    assert relative_error(funm_multiply("sqrt", matrix, scale * b).value / scale, expected) < 1e-8
    assert relative_error(funm_multiply("sqrt", scale * matrix, b).value / scale**0.5, expected) < 1e-8


def test_square_root_of_a_singular_matrix():
    matrix, b = with_spectrum(np.r_[np.zeros(10), np.linspace(1, 2, 5)]), normal(15)
    root = funm_multiply("sqrt", matrix, b).value
    assert relative_error(funm_multiply("sqrt", matrix, root).value, matrix @ b) < 1e-6


def test_float32_is_kept_and_converges_at_the_default_tolerance():
    matrix, b = with_spectrum(np.linspace(1, 9, 80)), normal(80)
    with ttgp.config(dtype="float32"):
        value = funm_multiply("log", matrix, b).value
    assert value.dtype == np.float32
    assert relative_error(value, symmetric_function("log", matrix) @ b) < 1e-5


@pytest.mark.parametrize("krylov", KINDS)
@pytest.mark.parametrize("name", ["log", "sqrt", "invsqrt"])
def test_indefinite_matrix_is_refused(name, krylov):
    matrix = with_spectrum(np.r_[-0.5, np.linspace(1, 3, 19)])
    for operator in (matrix, matrix + 0.01 * normal((20, 20))):
        with pytest.raises(InputError, match="indefinite"):
            funm_quadratic(name, operator, normal(20), krylov=krylov)


def test_failure_carries_the_partial_result_and_a_remedy():
    values = np.geomspace(1e-6, 1, 100)
    with pytest.raises(ConvergenceError, match="rational") as caught:
        funm_quadratic("sqrt", np.diag(values), np.ones(100), max_steps=10)
    assert not caught.value.result.converged
    assert caught.value.result.value == pytest.approx(np.sqrt(values).sum(), rel=0.2)


def test_rank_cap_is_reported():
    operator = TTOperator.from_kronecker(covariance_terms(SHAPE, 0.1))
    with pytest.raises(ConvergenceError, match="max_rank=2"):
        funm_multiply("log", operator, TensorTrain.random(SHAPE, 1, seed=0), max_rank=2)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("cos", np.eye(2), np.ones(2)), {}, "f must be"),
        ((lambda x: 1.0, np.eye(2), np.ones(2)), {}, "one value per entry"),
        ((np.log1p, -2 * np.eye(2), np.ones(2)), {}, "not finite on the spectrum"),
        (("log", np.ones((2, 3)), np.ones(2)), {}, "square"),
        (("log", np.eye(2), np.ones(3)), {}, r"b must be a vector of shape \(2,\)"),
        (("log", np.eye(2), np.array([1, np.nan])), {}, "b holds NaN"),
        (("log", 1j * np.eye(2), np.ones(2)), {}, "A must be real"),
        (("log", np.eye(2), TensorTrain.ones((2,))), {}, "b must be a plain vector"),
        (("log", TTOperator.identity((2,)), np.ones(2)), {}, "b"),
        (("log", TTOperator.identity((2, 3)), TensorTrain.ones((3, 2))), {}, "shape"),
        (("log", np.eye(2), np.ones(2)), {"tol": 0}, "tol"),
        (("log", np.eye(2), np.ones(2)), {"krylov": "lanczos"}, "krylov must be one of"),
        (("log", np.eye(2), np.ones(2)), {"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(InputError, match=message):
        funm_multiply(*arguments, **options)


def test_mixed_backends_are_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(InputError, match="A is numpy on cpu and b is torch"):
        funm_multiply("log", np.eye(2), torch.ones(2))


def test_failures_in_float32_name_float64_as_a_remedy():
    matrix, vector = np.diag(np.geomspace(1e-10, 1, 30)), np.ones(30)
    with ttgp.config(dtype="float32"):
        with pytest.raises(InputError, match="float64"):
            funm_quadratic("log", matrix, vector)
        with pytest.raises(ConvergenceError, match="float64"):
            funm_quadratic("log", matrix, vector, max_steps=3)
    assert funm_quadratic("log", matrix, vector).value == pytest.approx(np.log(np.diag(matrix)).sum(), rel=1e-6)


def test_rational_krylov_takes_few_steps_on_a_crossed_covariance():
    terms = trains.covariance_terms(trains.COVARIANCES["crossed"], 8)
    operator, probe = TTOperator.from_kronecker(terms), TensorTrain.random((8, 8, 8), 1, distribution="rademacher")
    values, vectors = np.linalg.eigh(trains.dense(operator))
    result = funm_quadratic("log", operator, probe, tol=1e-6, krylov="rational", max_steps=40)
    assert result.value == pytest.approx((trains.dense(probe).ravel() @ vectors) ** 2 @ np.log(values), rel=1e-6)


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_rational_krylov_does_not_stop_between_poles_on_one_scale(name):
    for rng in np.random.default_rng(0).spawn(25):
        spectrum = 10 ** (3 - rng.uniform(5, 10) * rng.random(80) ** rng.uniform(0.3, 3))
        vector, tol = rng.standard_normal(80), 10 ** -rng.uniform(3, 7)
        value = funm_quadratic(name, np.diag(spectrum), vector, tol=tol, krylov="rational").value
        assert value == pytest.approx(vector**2 @ getattr(np, name)(spectrum), rel=tol)


@pytest.mark.parametrize("size", [2, 3, 6, 12])
def test_a_callable_applies_to_a_jordan_block(size):
    matrix, v = 2 * np.eye(size) + np.eye(size, k=1), normal(size)
    assert relative_error(funm_multiply(np.cos, matrix, v).value, scipy.linalg.cosm(matrix) @ v) < 1e-8


@pytest.mark.parametrize("seed", range(5))
def test_the_inverse_of_a_singular_matrix_is_refused(seed):
    root = normal((12, 3), seed)
    with pytest.raises(InputError, match="singular"):
        funm_quadratic("inv", root @ root.T, normal(12))


def test_a_complex_function_is_not_blamed_on_the_matrix():
    with pytest.raises(InputError, match="real values"):
        funm_multiply(lambda x: np.exp(1j * x), np.diag([1.0, 2.0]), np.ones(2))
