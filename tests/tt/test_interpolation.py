import numpy as np
import pytest

from support.trains import dense, random_train, relative_error
from ttgp.errors import ConvergenceError, InputError
from ttgp.tt import TensorTrain, cross
from ttgp.tt.interpolation.sampler import Sampler
from ttgp.tt.interpolation.validation import Validator


def reciprocal(indices):
    return 1 / (1 + indices @ np.linspace(1, 2, indices.shape[1]))


def on_grid(function, shape):
    return function(np.indices(shape).reshape(len(shape), -1).T).reshape(shape)


@pytest.mark.parametrize("shape", [(7,), (3, 1, 4), (90, 100), (9, 12, 1, 10, 11)])
@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_the_error_is_within_the_tolerance(backend, shape, tol):
    result = cross(reciprocal, shape, tol=tol)
    assert result.converged
    assert result.value.backend == backend
    assert relative_error(dense(result.value), on_grid(reciprocal, shape)) <= tol


def test_exact_ranks_are_found_from_few_entries(backend):
    x = random_train((10,) * 7, 7)
    result = cross(x.entries, x.shape, tol=1e-10)
    assert result.value.ranks == x.ranks
    assert (result.value - x).norm() < 1e-10 * x.norm()
    assert result.evaluations < 40_000


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_and_length_do_not_matter(scale):
    result = cross(lambda indices: scale * np.sin(indices.sum(axis=1) / 7), (10,) * 40)
    assert max(result.value.ranks) == 2
    assert result.value[(3,) * 40] / scale == pytest.approx(np.sin(120 / 7))


def test_isolated_entries_of_a_sparse_function_are_found():
    def corners(indices):
        return 1.0 * (indices >= 8).all(axis=1) + 2.0 * (indices == 1).all(axis=1)

    assert relative_error(dense(cross(corners, (10,) * 5).value), on_grid(corners, (10,) * 5)) < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_second_narrow_peak_is_found(seed):
    def peaks(indices):
        return np.exp(-np.sum((indices - 7) ** 2, axis=1)) + np.exp(-np.sum((indices - 22) ** 2, axis=1) / 2)

    x = cross(peaks, (30,) * 6, seed=seed).value
    assert [x[(7,) * 6], x[(22,) * 6]] == pytest.approx([1, 1])


def test_the_zero_function_gives_zero():
    assert cross(lambda indices: np.zeros(len(indices)), (10,) * 8).value.norm() == 0


@pytest.mark.parametrize(
    ("shape", "option", "value"),
    [
        ((8,) * 3, "max_rank", 2),
        ((8,) * 6, "max_rank", 2),
        ((8,) * 6, "max_sweeps", 2),
        ((8,) * 6, "max_evaluations", 5000),
    ],
)
def test_a_limit_that_is_too_low_is_reported(shape, option, value):
    with pytest.raises(ConvergenceError, match=f"did not converge.*{option}") as caught:
        cross(reciprocal, shape, tol=1e-10, **{option: value})
    partial = caught.value.result
    assert not partial.converged
    assert 0.3 < partial.error / relative_error(dense(partial.value), on_grid(reciprocal, shape)) < 3


@pytest.mark.parametrize(
    ("function", "shape", "message"),
    [
        (None, (3, 3), "callable"),
        (reciprocal, (3, 0), r"shape\[1\]"),
        (lambda indices: indices, (3, 3), r"values \(m,\)"),
        (lambda indices: np.full(len(indices), np.nan), (3, 3), "NaN"),
    ],
)
def test_bad_input_is_named(function, shape, message):
    with pytest.raises(InputError, match=message):
        cross(function, shape)


@pytest.mark.parametrize("seed", [2, 3])
def test_a_kink_in_a_corner_is_found(seed):
    def hinge(indices):
        return np.maximum(indices.sum(axis=1) - 60, 0)

    result = cross(hinge, (20,) * 4, seed=seed)
    assert relative_error(dense(result.value), on_grid(hinge, (20,) * 4)) <= 1e-8


def test_the_check_sees_a_fault_that_uniform_entries_miss():
    """The train lacks a term that lives on 1e-6 of the grid, where it has a feature of its own."""
    shape, position = (10,) * 8, np.arange(10)
    peak = TensorTrain.rank_one([np.exp(-2.0 * (position - 4) ** 2)] * 8)
    train, fault = 1e-4 * TensorTrain.ones(shape) + peak, 0.1 * peak * TensorTrain.rank_one([position == 4] * 8)
    validator = Validator(Sampler((train + fault).entries, shape, 10**6, 0))
    estimate = validator.estimate(train, 500, 2000)
    assert estimate.error == pytest.approx(fault.norm() / train.norm(), rel=0.2)
    assert estimate.worst[0].tolist() == [4] * 8


def test_the_check_is_unbiased():
    train, fault = random_train((9,) * 7, 3, 0), 1e-3 * random_train((9,) * 7, 2, 1)
    estimate = Validator(Sampler((train + fault).entries, train.shape, 10**6, 0)).estimate(train, 20_000, 20_000)
    assert estimate.error == pytest.approx(fault.norm() / train.norm(), rel=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_a_step_is_met_or_reported(seed):
    shape = (16,) * 5

    def step(indices):
        return 1.0 * (indices.sum(axis=1) > 35)

    exact = 1.0 * (sum(np.ix_(*map(np.arange, shape))) > 35)
    try:
        result = cross(step, shape, 1e-6, seed=seed)
    except ConvergenceError as failure:
        result = failure.result
    error = np.linalg.norm(result.value.to_dense() - exact) / np.linalg.norm(exact)
    assert error <= (1e-6 if result.converged else 10 * result.error)
