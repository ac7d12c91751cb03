import numpy as np
import pytest

from support.trains import dense, random_train, relative_error
from ttgp.errors import ConvergenceError, InputError
from ttgp.tt import TensorTrain, amen_sum


@pytest.mark.parametrize("shape", [(6,), (4, 1, 5), (6, 7, 6, 5)])
@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_the_sum_matches_dense(backend, shape, tol):
    terms, weights = [random_train(shape, 2, k) for k in range(12)], (-0.3) ** np.arange(12)
    result = amen_sum(terms, weights, tol=tol)
    error = relative_error(dense(result.value), np.tensordot(weights, [dense(x) for x in terms], 1))
    assert result.converged
    assert error <= tol
    assert result.residual == pytest.approx(error, abs=1e-14)


def test_the_sketched_error_of_a_long_sum_is_near_the_true_one():
    terms, weights = [random_train((8,) * 6, 4, k) for k in range(60)], 0.3 ** np.arange(60)
    result = amen_sum(terms, weights, tol=1e-4)
    error = relative_error(dense(result.value), sum(w * dense(x) for w, x in zip(weights, terms, strict=True)))
    assert error <= 1e-4
    assert result.residual == pytest.approx(error, rel=0.3)


def test_terms_that_cancel_give_zero(backend):
    x = random_train((4, 5, 6), 3)
    assert amen_sum([x, x], [1, -1]).value.norm() < 1e-14 * x.norm()
    assert amen_sum([0 * x, x], [1, 0]).value.norm() == 0


def test_huge_norms_do_not_overflow():
    x = amen_sum([TensorTrain.ones((10,) * 400)] * 2).value
    assert (max(x.ranks), x.norm()) == (1, pytest.approx(2e200))


def test_a_rank_cap_that_is_too_low_is_reported():
    terms = [random_train((5,) * 4, 2, k) for k in range(3)]
    with pytest.raises(ConvergenceError, match="max_rank") as caught:
        amen_sum(terms, max_rank=3)
    partial = caught.value.result
    assert (partial.converged, max(partial.value.ranks)) == (False, 3)
    assert partial.residual == pytest.approx(relative_error(dense(partial.value), dense(sum(terms))))


@pytest.mark.parametrize(
    ("tensors", "coefficients", "message"),
    [
        ([], [], "empty"),
        (TensorTrain.ones((2,)), [1], "must be a list"),
        ([TensorTrain.ones((2,)), TensorTrain.ones((3,))], None, r"Mismatched shapes: tensors\[1\]"),
        ([TensorTrain.ones((2,))], [1, 2], "one number for each"),
        ([TensorTrain.ones((2,))], [np.nan], "finite"),
    ],
)
def test_bad_input_is_named(tensors, coefficients, message):
    with pytest.raises(InputError, match=message):
        amen_sum(tensors, coefficients)
