import numpy as np
import pytest

from support.trains import dense, random_operator, random_train, relative_error
from ttgp.tt import TensorTrain, round_product, round_sum, rounding
from ttgp.tt.sums.rounded import column_squares

METHODS = ["deterministic", "randomized"]


def decaying_terms(shape, count, rank, ratio):
    return [ratio**k * random_train(shape, rank, k) for k in range(count)]


@pytest.fixture
def only_sketches(monkeypatch):
    monkeypatch.delattr(rounding, "round_deterministic")


@pytest.mark.parametrize("tol", [0.3, 1e-2, 1e-5, 1e-12])
def test_error_is_within_the_tolerance_and_as_reported(backend, tol):
    x = sum(decaying_terms((4, 5, 6, 5), 8, 2, 0.1))
    for y in (x.round(tol), TensorTrain.from_dense(x.to_dense(), tol)):
        error = relative_error(dense(y), dense(x))
        assert error <= tol
        assert y.rounding_error == pytest.approx(error, abs=1e-14)
        assert all(new <= old for new, old in zip(y.ranks, x.ranks, strict=True))


@pytest.mark.parametrize(("ratio", "tol"), [(1, 0.4), (1, 1e-13), (1e-4, 1e-6), (1e-4, 1e-13)])
def test_wide_cores_lose_no_digits(backend, ratio, tol):
    terms = decaying_terms((30, 30, 30, 30), 4, 14, ratio)
    x = sum(terms)
    for mixed in (x, x.orthogonalize(0)):  # orthogonalisation spreads the small terms over all columns
        y = mixed.round(tol)
        error = relative_error(dense(y), dense(x))
        assert error <= tol
        assert y.rounding_error == pytest.approx(error, abs=3e-14)
    assert round_sum([x, *terms], [1, -1, -1, -1, -1], method="deterministic").norm() < 1e-14 * x.norm()
    assert (x + x).round(1e-14).ranks <= x.ranks


def test_rounding_twice_changes_nothing():
    once = TensorTrain.from_dense(np.random.default_rng(0).standard_normal((8, 8, 8))).round(0.5)
    assert once.round(0.5) is once
    assert max(once.round(0.5, max_rank=2).ranks) == 2


def test_a_rank_cap_reports_its_cost(backend):
    x = random_train((6,) * 4, 5)
    y = x.round(1e-10, max_rank=2)
    assert max(y.ranks) == 2
    assert y.rounding_error == pytest.approx(relative_error(dense(y), dense(x)))


def test_a_cancelled_sum_does_not_keep_its_round_off():
    x = random_train((6,) * 5, 4)
    for nothing in ((x - x).round(), round_sum([x, x], [1, -1])):
        assert max(nothing.ranks) == 1
        assert nothing.norm() < 1e-14 * x.norm()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(5,), (6, 7, 8, 6)])
def test_unformed_sums_and_products_match_dense(backend, method, shape):
    x, y, A = random_train(shape, 6, 0), random_train(shape, 5, 1), random_operator(shape[::-1], shape, 4)
    options = {"tol": 1e-10, "method": method}
    assert relative_error(dense(round_sum([x, y, x], [1, -2, 3], **options)), 4 * dense(x) - 2 * dense(y)) < 1e-10
    assert relative_error(dense(round_product(x, y, **options)), dense(x) * dense(y)) < 1e-10
    assert relative_error(dense(round_product(A, x, **options)), dense(A @ x)) < 1e-10


@pytest.mark.parametrize(("shape", "scale"), [((5,), 1), ((9, 8), 1e-250), ((6, 7, 1, 8), 1e250)])
def test_products_of_small_tensors_of_high_rank_match_dense(backend, shape, scale):
    x, y = sum(decaying_terms(shape, 4, 2, 0.01)), random_train(shape, 2, 9)
    product = round_product(scale * x, scale * y, tol=1e-3) / scale / scale
    error = relative_error(dense(product), dense(x) * dense(y))
    assert error <= 1e-3
    assert round_product(x, y, tol=1e-3).rounding_error == pytest.approx(error, abs=1e-13)
    assert round_product(x, 0 * y).norm() == 0


@pytest.mark.usefixtures("only_sketches")
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_the_sketch_widens_until_it_meets_the_tolerance(backend, tol):
    terms = decaying_terms((8,) * 6, 30, 3, 0.3)
    y, total = round_sum(terms, tol=tol, method="randomized"), sum(terms)
    assert relative_error(dense(y), dense(total)) <= tol
    assert max(y.ranks) <= max(total.round(tol / 2).ranks)


@pytest.mark.usefixtures("only_sketches")
def test_sketched_products_find_the_true_rank(backend):
    x = random_train((8,) * 6, 3)
    bloated = sum([x] * 4)
    square = round_product(bloated, 1e200 * bloated, tol=1e-10)
    assert max(square.ranks) == 6
    assert relative_error(dense(square / 1e200), 16 * dense(x) ** 2) < 1e-10


@pytest.mark.parametrize("shape", [(12, 11, 10, 9, 13), (90, 3, 80)])
def test_independent_terms_are_proved_to_leave_nothing_to_cut(backend, shape, monkeypatch):
    terms, weights = [random_train(shape, 7 + k % 3, k) for k in range(9)], np.geomspace(1e200, 1e199, 9)
    expected = sum(weight / 1e200 * dense(term) for weight, term in zip(weights, terms, strict=True))
    ranks = sum(terms).round(1e-6).ranks
    monkeypatch.delattr(rounding, "round_deterministic")
    total = round_sum(terms, weights, tol=1e-6)
    assert total.ranks == ranks
    assert relative_error(dense(total / 1e200), expected) < 1e-14


@pytest.mark.parametrize("last", [0.0, 1e-9, "repeated"])
def test_one_needless_term_among_independent_ones_is_cut(last):
    terms = [random_train((12,) * 5, 8, k) for k in range(9)]
    terms.append(terms[0] if last == "repeated" else last * random_train((12,) * 5, 8, 9))
    total = round_sum(terms, tol=1e-6)
    assert max(total.ranks) == 72
    assert relative_error(dense(total), dense(sum(terms))) <= 1e-6


@pytest.mark.parametrize("cancelling", [False, True])
def test_terms_are_left_out_only_if_small_beside_the_sum(cancelling):
    terms = decaying_terms((8,) * 5, 20, 8, 0.1)
    terms += [-terms[0], -terms[1]] * cancelling
    total = round_sum(terms, tol=1e-5, method="randomized")
    error = relative_error(dense(total), sum(map(dense, terms)))
    assert total.rounding_error / 3 <= error <= 1e-5


def test_the_squares_of_an_operators_columns_match_dense(backend):
    A = random_operator((3, 4, 2, 3), (9, 8, 9, 8), 9)
    assert relative_error(dense(column_squares(A, 1e-10)).ravel(), np.sum(dense(A) ** 2, axis=0)) < 1e-10
