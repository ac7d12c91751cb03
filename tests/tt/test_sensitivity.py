"""Marginal means and Sobol indices of the posterior mean, against sums over every cell and a closed form."""

import numpy as np
import pytest

import ttgp
from support.large_grids import ishigami, ishigami_indices
from support.trains import dense
from ttgp.inference.sensitivity import sobol_indices
from ttgp.kernels import Matern32, Separable
from ttgp.tt import TensorTrain, cross

RNG = np.random.default_rng(0)
Y, NAMES = 1e6 + RNG.normal(size=(4, 3, 5)), "abc"
AXES = {name: np.arange(float(n)) for name, n in zip(NAMES, Y.shape, strict=True)}
WEIGHTS = {"a": np.array([1.0, 2, 0, 3]), 2: np.arange(1.0, 6)}
CHANCES = np.einsum("i,j,k", WEIGHTS["a"] / 6, np.ones(3) / 3, WEIGHTS[2] / 15)
GP = ttgp.GaussianProcess(Separable([Matern32(1.0)] * 3), noise_std=0.1, mean=1e6)


@pytest.mark.parametrize("engine", ["tt", "cholesky"])
def test_both_match_sums_over_the_cells(backend, engine):
    y = TensorTrain.from_dense(backend.asarray(Y), tol=1e-15) if engine == "tt" else backend.asarray(Y)
    prediction = GP.condition(y, AXES, engine=engine).predict()
    host = dense if engine == "tt" else backend.to_numpy
    field = host(prediction.mean) - 1e6

    def explained(*over):
        kept = np.sum(field * CHANCES, over, keepdims=True) / np.sum(CHANCES + 1e-300, over, keepdims=True)
        return np.sum(CHANCES * (kept - np.sum(CHANCES * field)) ** 2)

    indices, variance = prediction.sobol_indices(weights=WEIGHTS), explained()
    assert (indices.mean - 1e6, indices.variance) == pytest.approx((np.sum(CHANCES * field), variance), abs=1e-7)
    for d, name in enumerate(NAMES):
        assert indices.first[name] == pytest.approx(explained(*{0, 1, 2} - {d}) / variance, abs=1e-7)
        assert indices.total[name] == pytest.approx(1 - explained(d) / variance, abs=1e-7)
    pair = (explained(1) - explained(1, 2) - explained(0, 1)) / variance
    assert indices.second["a", "c"] == pytest.approx(pair, abs=1e-7)
    marginal = host(prediction.marginal_mean(["a", -1], weights=WEIGHTS)) - 1e6
    np.testing.assert_allclose(marginal, 3 * np.sum(field * CHANCES, (0, 2)), atol=1e-7)
    assert prediction.marginal_mean(list(NAMES)) - 1e6 == pytest.approx(field.mean(), abs=1e-7)


def test_labelled_data_keeps_its_labels():
    xarray = pytest.importorskip("xarray")
    prediction = GP.condition(xarray.DataArray(Y, AXES, list(NAMES))).predict()
    xarray.testing.assert_allclose(prediction.marginal_mean("b"), prediction.mean.mean("b"), rtol=1e-13)


def test_ishigamis_indices_are_the_known_ones():
    nodes, weights = np.polynomial.legendre.leggauss(20)
    train = cross(lambda indices: ishigami(np.pi * nodes[indices]), (20,) * 7, tol=1e-10).value
    indices = sobol_indices(train, list("abcdefg"), [weights / 2] * 7)
    np.testing.assert_allclose(
        [list(indices.first.values()), list(indices.total.values())], ishigami_indices(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("over", "weights", "message"),
    [
        ("d", None, "no axis"),
        (3, None, "no axis"),
        (["a", 0], None, "twice"),
        ("a", [None], "an entry for each"),
        ("a", {"a": [1, 2]}, "4 finite numbers"),
        ("a", {"b": [1, -1, 1]}, "none negative"),
    ],
)
def test_bad_input_is_named(over, weights, message):
    with pytest.raises(ttgp.InputError, match=message):
        GP.condition(Y, AXES).predict().marginal_mean(over, weights=weights)


def test_a_constant_mean_has_no_indices():
    with pytest.raises(ttgp.InputError, match="constant"):
        GP.condition(0 * Y + 1e6, AXES).predict().sobol_indices()
