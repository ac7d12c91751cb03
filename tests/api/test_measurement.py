"""Transforms, noise levels and outliers, and the note that points to them."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.special import expit, logit
from scipy.stats import norm

import ttgp
from support.posteriors import as_numpy
from support.stations import Dense, apart, matern32
from ttgp import GaussianProcess, InputError
from ttgp.kernels import Matern32, Separable
from ttgp.model.measurement.transform import Transform
from ttgp.tt import TensorTrain

KERNEL = Separable([Matern32(3.0), Matern32(4.0)], 0.8)
PRIOR = 0.64 * np.kron(*(matern32(apart(*[np.arange(n)] * 2), scale) for n, scale in ((9, 3.0), (11, 4.0))))
QUICK = {"terms": 1, "kernel": "matern52"}


def field(shape=(30, 40), seed=0):
    rng, (x, y) = np.random.default_rng(seed), np.meshgrid(*map(np.arange, shape), indexing="ij")
    return np.sin(x / 4 + 1) * np.cos(y / 6) + 0.5 * np.sin((x + y) / 9), rng


def gappy(values):
    return np.where(np.random.default_rng(1).random(values.shape) < 0.25, np.nan, values)


SMALL = gappy(field((9, 11))[0] + np.random.default_rng(0).normal(0, 0.1, (9, 11)))
SCALES = {
    "log": (np.exp, np.log, lambda y: 1 / y),
    "sqrt": (lambda f: np.maximum(f, 0) ** 2, np.sqrt, lambda y: 0.5 / np.sqrt(y)),
    Transform(0.0, 100.0, 0.0): (lambda f: 100 * expit(f), lambda y: logit(y / 100), lambda y: 100 / (y * (100 - y))),
}


@pytest.mark.parametrize("transform", SCALES, ids=str)
def test_a_transformed_model_matches_dense_algebra_and_quadrature(backend, transform):
    inverse, forward, slope = SCALES[transform]
    y = inverse(SMALL + 1.6)
    gp = GaussianProcess(KERNEL, 0.1, "constant", transform=transform)
    posterior, exact = gp.condition(y), Dense(PRIOR, 0.01, forward(y), np.ones((99, 1)))
    assert posterior.likelihood.nll == pytest.approx(exact.nll - np.nansum(np.log(slope(y))))
    noisier = [Dense(PRIOR, 0.01 * np.exp(2 * step), forward(y), np.ones((99, 1))).nll for step in (1e-5, -1e-5)]
    assert posterior.likelihood.gradient["noise_std"] == pytest.approx((noisier[0] - noisier[1]) / 2e-5, rel=1e-5)
    prediction = posterior.predict()
    for cell in (0, 37, 98):
        centre, spread = exact.mean[cell], exact.std[cell]
        first, second = (
            quad(lambda z, k=k, c=centre, s=spread: inverse(c + s * z) ** k * norm.pdf(z), -10, 10)[0] for k in (1, 2)
        )
        assert as_numpy(prediction.mean).flat[cell] == pytest.approx(first, rel=1e-7)
        assert as_numpy(prediction.std).flat[cell] == pytest.approx(np.sqrt(second - first**2), rel=1e-5)
    high = inverse(exact.mean + norm.ppf(0.95) * np.hypot(exact.std, 0.1))
    np.testing.assert_allclose(as_numpy(prediction.interval(0.9, noise=True)[1]).ravel(), high, rtol=1e-7)
    np.testing.assert_allclose(as_numpy(prediction.trend + prediction.components[0]).ravel(), exact.mean, atol=1e-8)
    np.testing.assert_array_equal(as_numpy(posterior.data), y)


@pytest.mark.parametrize("power", [0, 0.5, 1])
@pytest.mark.parametrize("bounds", [(0.0, None), (None, 3.0), (-1.0, 2.0)])
def test_moments_near_a_bound_match_quadrature(bounds, power):
    transform, y = Transform(*bounds, power, 0.05), np.array([0.3, 1.1, 1.9])
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y)
    np.testing.assert_allclose(
        transform.slope(y), (transform.forward(y + 1e-6) - transform.forward(y - 1e-6)) / 2e-6, 1e-6
    )
    z = np.linspace(-14, 14, 200_001)
    for centre, spread in ((0.1, 0.4), (-1.0, 1.5), (1.4, 0.01)):
        values, weights = transform.inverse(centre + spread * z), norm.pdf(z) / norm.pdf(z).sum()
        mean = weights @ values
        found = transform.moments(np.array([centre]), np.array([spread]))
        np.testing.assert_allclose(np.ravel(found), [mean, np.sqrt(weights @ (values - mean) ** 2)], 1e-6, 1e-9)


@pytest.mark.parametrize("transform", ["log", "auto", (0, 1)])
def test_values_on_a_bound_are_ordinary_and_nothing_leaves_the_bounds(transform):
    truth, rng = field((15, 20))
    y = gappy(np.clip(truth + rng.normal(0, 0.1, truth.shape), 0, 1))
    posterior = ttgp.fit(y, transform=transform, **QUICK)
    prediction, top = posterior.predict(), np.inf if transform == "log" else 1
    for result in (prediction.mean, prediction.sample(3), *prediction.interval(0.99, noise=True)):
        assert 0 <= result.min() <= result.max() <= top
    assert np.std(prediction.mean - truth.clip(0, 1)) < 0.12
    assert posterior.validate().coverage[0.95] > 0.85


def test_auto_finds_the_scale_of_each_variable_and_the_file_keeps_it(tmp_path):
    truth, rng = field((10, 14))
    noisy = truth + rng.normal(0, 0.1, (2, *truth.shape))
    y = xr.Dataset({"plain": (("a", "b"), 2 + noisy[0]), "skewed": (("a", "b"), gappy(np.exp(2 * noisy[1])))})
    posterior = ttgp.fit(y, transform="auto", noise_by="variable", outliers=True, **QUICK)
    assert posterior.gp.transform == (Transform(), Transform(0.0, None, 0.0))
    assert "log(skewed)" in repr(posterior)
    posterior.save(tmp_path / "model")
    loaded = ttgp.load(tmp_path / "model")
    assert loaded.gp == posterior.gp
    xr.testing.assert_allclose(loaded.predict().mean, posterior.predict().mean)
    xr.testing.assert_equal(loaded.data, y.assign_coords(a=np.arange(10), b=np.arange(14)))
    point = loaded.predict_at({"a": [3], "b": [4]}).mean
    assert point.skewed.item() == pytest.approx(posterior.predict().mean.skewed[3, 4].item(), rel=1e-3)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1.0, 2, 3], [4, -5, -6]], {"transform": "log"}, "2 values outside.*first is -5 at axis0=1, axis1=1"),
        ([0.5, 1.5], {"transform": (0, 1)}, "1 value outside"),
        ([0.2, 0.5], {"transform": (1, 0)}, "lower < upper"),
        ([0.0, 1.0, 0.0], {"transform": (0, 1)}, "Every value of y is on a bound"),
        ([0.2, 0.5], {"transform": "cube"}, 'must be "auto"'),
        ([0.2, 0.5], {"noise_by": ["depth"]}, "noise_by.*no axis named 'depth'"),
        ([0.2, 0.5], {"outliers": "yes"}, "True or False"),
        ([0.2, 0.5], {"outliers": True, "engine": "tt"}, "cannot leave out outliers"),
        ([0.2, 0.5], {"noise_by": "axis0", "engine": "tt"}, "noise_by"),
        (TensorTrain.ones([3, 3]), {"transform": "log"}, "tensor train"),
    ],
)
def test_bad_options(y, options, message):
    with pytest.raises(InputError, match=message):
        ttgp.fit(y, **options)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_noise_levels_match_dense_algebra(backend, engine):
    gp = GaussianProcess(KERNEL, 0.1, noise_levels={"axis1": {0: 0.25, 10: 4.0}})
    noise = np.tile(0.1 * 0.25 * 16 ** (np.arange(11) / 10), 9) ** 2
    posterior, exact = gp.condition(SMALL, engine=engine), Dense(PRIOR, noise, SMALL)
    assert posterior.likelihood.nll == pytest.approx(exact.nll, abs=1e-4)
    high = as_numpy(posterior.predict().quantile(norm.cdf(1), noise=True))
    np.testing.assert_allclose(high.ravel(), exact.mean + np.sqrt(exact.std**2 + noise), atol=1e-6)


def test_noise_by_learns_a_level_along_an_axis(cpu_backend):
    truth, rng = field()
    noise = np.geomspace(0.03, 0.45, 40)
    y = truth + noise * rng.standard_normal(truth.shape)
    assert 'noise_by=["axis1"]' in ttgp.fit(y, **QUICK).report.notes[0]
    posterior = ttgp.fit(y, noise_by=["axis1"], **QUICK)
    found = posterior.gp.noise_std * np.array(list(posterior.gp.noise_levels["axis1"].values()))
    assert np.abs(np.log(found / noise)).max() < 0.35
    assert not posterior.report.notes


def test_equal_labels_are_shrunk_to_one_level():
    truth, rng = field()
    y = xr.DataArray(truth + rng.normal(0, 0.1, truth.shape), {"time": np.arange(30), "sensor": np.arange(40)})
    levels = ttgp.fit(y, noise_by="sensor", **QUICK).gp.noise_levels["sensor"]
    assert np.std(np.log(list(levels.values()))) < 0.5 / np.sqrt(2 * 30)  # half the scatter of each sensor's own


def test_spikes_are_marked_and_lose_their_weight(backend):
    truth, rng = field()
    clean, is_spike = truth + rng.normal(0, 0.05, truth.shape), rng.random(truth.shape) < 0.02
    y = clean + 2.5 * is_spike * rng.choice([-1, 1], truth.shape)
    posterior = ttgp.fit(y, outliers=True, **QUICK)
    np.testing.assert_array_equal(as_numpy(posterior.outliers), is_spike)
    np.testing.assert_array_equal(as_numpy(posterior.data), y)
    without = posterior.gp.condition(np.where(is_spike, np.nan, y)).predict().mean
    np.testing.assert_allclose(as_numpy(posterior.predict().mean), as_numpy(without), atol=1e-6)
    assert posterior.gp.noise_std == pytest.approx(0.05, rel=0.1)


def test_a_sharp_feature_keeps_its_weight_and_fill_flags_a_spike():
    truth, rng = field()
    truth[10:20, 12:30] += 1.5
    truth[25, 3:36] += 1.5
    y = xr.DataArray(truth + rng.normal(0, 0.05, truth.shape), dims=("a", "b"), name="v")
    y[4, 4], y[3, 30] = 9.0, np.nan
    filled = ttgp.fill(y, outliers=True, **QUICK)
    assert (filled[4, 4], filled.v_outlier[4, 4], filled.v_outlier.values[truth > field()[0]].sum()) == (9, 1, 0)
    assert filled.v_outlier.mean() < 0.002


def test_the_fit_names_one_option_to_try(caplog):
    truth, rng = field()
    y = truth + rng.normal(0, 0.05, truth.shape)
    plain = ttgp.fit(y, **QUICK)
    assert (plain.report.notes, plain.outliers) == ((), None)
    assert "outliers=True" in repr(ttgp.fit(y + 3 * (rng.random(y.shape) < 0.01), **QUICK))
    ttgp.fill(gappy(np.maximum(y, 0) ** 2), **QUICK)
    assert ['transform="auto"' in record.message for record in caplog.records] == [True]


def test_spikes_so_many_that_they_pass_for_noise_are_still_found():
    rng = np.random.default_rng(0)
    y, is_spike = np.sin(np.arange(200) / 15) + rng.normal(0, 0.03, 200), np.arange(200) % 13 == 5
    posterior = ttgp.fit(y + 5 * is_spike * rng.choice([-1, 1], 200), outliers=True, **QUICK)
    np.testing.assert_array_equal(posterior.outliers, is_spike)
