import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.trains import dense, random_cores, random_train
from ttgp.backend import resolve_backend
from ttgp.errors import InputError, TooLargeError
from ttgp.tt import TensorTrain

SHAPES = [(5,), (3, 1, 4), (2, 3, 4, 5)]


@pytest.mark.parametrize("shape", SHAPES)
def test_arithmetic_matches_dense(backend, shape):
    x, y = random_train(shape, 3, 0), random_train(shape, 2, 1)
    a, b = dense(x), dense(y)
    pairs = [(x + y, a + b), (x - y, a - b), (np.float64(2) * x, 2 * a), (x / 4, a / 4), (x * y, a * b)]
    pairs += [(sum([x, y, x]), 2 * a + b), (x.kron(y), np.multiply.outer(a, b)), (x.transpose(), a.T)]
    for train, expected in pairs:
        assert train.backend == backend
        assert_allclose(backend.to_numpy(train.to_dense()), expected, atol=1e-14)
    assert_allclose([x.dot(y), x.norm(), x.sum(), x.mean()], [np.sum(a * b), np.linalg.norm(a), a.sum(), a.mean()])


@pytest.mark.parametrize(
    "key", [1, (-1, 2), (slice(None), 1), (..., 3), (0, slice(None, None, -1), 1, slice(1, 99, 2)), (1, 2, 3, -1), ...]
)
def test_indexing_matches_dense(backend, key):
    x = random_train((2, 3, 4, 5), 3)
    part = x[key]
    assert_allclose(part if isinstance(part, float) else dense(part), dense(x)[key], atol=1e-14)


def test_entries_match_dense(backend):
    x = random_train((2, 3, 4), 3)
    indices = np.array([[0, 0, 0], [1, 2, 3], [-1, 1, -2]])
    assert_allclose(backend.to_numpy(x.entries(indices)), dense(x)[tuple(indices.T)])


@pytest.mark.parametrize("center", [0, 2, -1])
def test_orthogonalisation_keeps_the_tensor_and_moves_its_norm(backend, center):
    x = random_train((3, 4, 2, 5), 4)
    y = x.orthogonalize(center)
    assert_allclose(dense(y), dense(x), atol=1e-14)
    for k, core in enumerate(map(backend.to_numpy, y.cores)):
        if k != center % 4:
            columns = core.reshape(-1, core.shape[2]) if k < center % 4 else core.reshape(len(core), -1).T
            assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), atol=1e-14)


def test_norm_of_a_small_difference_is_accurate(backend):
    x, y = random_train((4,) * 5, 3, 0), random_train((4,) * 5, 2, 1)
    assert (x + 1e-11 * y - x).norm() == pytest.approx(1e-11 * y.norm(), rel=1e-3, abs=0)


def test_scales_may_sit_in_different_cores(backend):
    cores = random_cores((3, 3, 3, 3), 2, 0)
    x = TensorTrain([core * scale for core, scale in zip(cores, [1e250, 1e250, 1e-250, 1e-250], strict=True)])
    y = TensorTrain([core * scale for core, scale in zip(cores, [1e-250, 1e-250, 1e250, 1e250], strict=True)])
    expected = dense(TensorTrain(cores))
    assert_allclose(backend.to_numpy((x + y).round().to_dense()), 2 * expected, atol=1e-13)
    assert_allclose(backend.to_numpy((x * x).to_dense()), expected**2, atol=1e-13)
    assert_allclose([x.dot(y), x[1, 2, 0, 1]], [np.sum(expected**2), expected[1, 2, 0, 1]])


@pytest.mark.parametrize("distribution", ["normal", "rademacher"])
def test_random_trains_have_identity_covariance(distribution):
    rng = np.random.default_rng(0)
    draws = [dense(TensorTrain.random((2, 2, 2), 3, seed=rng, distribution=distribution)).ravel() for _ in range(1500)]
    assert_allclose(np.cov(np.transpose(draws)), np.eye(8), atol=0.25)


def test_cores_choose_the_backend():
    xp = pytest.importorskip("array_api_strict")
    x = TensorTrain([xp.asarray(core, device=xp.Device("device1")) for core in random_cores((3, 4), 2, 0)])
    assert (x + x).round().to_dense().device == xp.Device("device1")
    assert_allclose(x.to_backend(resolve_backend()).to_dense(), dense(x))


def test_trains_can_be_pickled(cpu_backend):
    x = random_train((3, 4), 2).round()
    assert pickle.loads(pickle.dumps(x)).dot(x) == pytest.approx(x.norm() ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TensorTrain([np.ones((1, 2, 3)), np.ones((2, 2, 1))]), "Mismatched ranks"),
        (lambda: TensorTrain([np.ones((2, 2, 1))]), "first and last ranks"),
        (lambda: TensorTrain([np.ones((2, 2))]), r"cores\[0\] has shape"),
        (lambda: TensorTrain([]), "empty"),
        (lambda: TensorTrain([np.ones((1, 2, 1)), np.full((1, 2, 1), np.nan)]), r"cores\[1\] contains NaN"),
        (lambda: TensorTrain([np.ones((1, 2, 1), complex)]), "real numbers"),
        (lambda: TensorTrain.from_dense(np.array([1, np.inf])), "infinity"),
        (lambda: TensorTrain.from_dense(np.ma.masked_equal([1.0, 2.0], 2)), "masked"),
        (lambda: TensorTrain.ones((2, 3)) + TensorTrain.ones((3, 2)), "Mismatched shapes"),
        (lambda: TensorTrain.ones((2, 3)) * TensorTrain.ones((2, 1)), "Mismatched shapes"),
        (lambda: TensorTrain.ones((2, 3)).dot(np.ones((2, 3))), "must be a TensorTrain"),
        (lambda: TensorTrain.ones((2, 3)) * np.nan, "finite"),
        (lambda: TensorTrain.ones((2, 3)).round(-1), "tol"),
        (lambda: TensorTrain.ones((2, 3)).round(max_rank=0), "max_rank"),
        (lambda: TensorTrain.ones((2, 3)).entries([[0, 3]]), "outside"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_mismatched_backends_are_refused():
    torch = pytest.importorskip("torch")
    with pytest.raises(InputError, match="Mismatched backends"):
        TensorTrain([np.ones((1, 2, 1))]) + TensorTrain([torch.ones((1, 2, 1), dtype=torch.float64)])
    with pytest.raises(InputError, match="one library and device"):
        TensorTrain([np.ones((1, 2, 1)), torch.ones((1, 2, 1))])


@pytest.mark.parametrize("order", [14, 400])
def test_to_dense_refuses_what_would_not_fit(backend, order):
    with pytest.raises(TooLargeError, match="memory"):
        TensorTrain.ones((10,) * order).to_dense()
