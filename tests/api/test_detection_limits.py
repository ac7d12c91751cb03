"""Cells that are known only to lie below or above a limit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import multivariate_normal, norm, truncnorm

import ttgp
from support.posteriors import as_numpy
from support.stations import apart, matern32
from ttgp import GaussianProcess, InputError
from ttgp.kernels import Matern32, Separable
from ttgp.model.measurement.truncated import TruncatedNormal
from ttgp.tt import TensorTrain

ROWS, COLUMNS = np.array([3.0, 0, 1, 2, 5, 4]), np.arange(8.0)[::-1]
GP = GaussianProcess(Separable([Matern32(3.0), Matern32(4.0)], 0.8), 0.2, 1.0)
PRIOR = 0.64 * np.kron(matern32(apart(ROWS, ROWS), 3.0), matern32(apart(COLUMNS, COLUMNS), 4.0))
FIELD = 1 + np.random.default_rng(0).multivariate_normal(np.zeros(48), PRIOR + 0.04 * np.eye(48)).reshape(6, 8)
QUICK = {"terms": 1, "kernel": "matern52"}


def given(seen, noise=0.2):
    """Return the mean and the covariance of every measurement, given those that are seen."""
    covariance, seen = PRIOR + noise**2 * np.eye(48), seen.ravel()
    weights = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    return 1 + weights @ (FIELD.ravel()[seen] - 1), covariance - weights @ covariance[seen]


def skewed(seed=0, size=150):
    hours = np.arange(size)
    truth = np.exp(np.sin(hours / 5) + 0.6 * np.sin(hours / 13) + np.random.default_rng(seed).normal(0, 0.1, size))
    limit = np.quantile(truth, 1 / 3)
    return truth, np.where(truth < limit, np.nan, truth), limit


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 0.5), (3.0, np.inf), (-1.0, 2.0), (-np.inf, -30.0), (7.0, 7.5)])
def test_the_truncated_normal_is_scipys(lower, upper):
    ours = TruncatedNormal(np.array(1.0), np.array(2.0), np.array(lower), np.array(upper))
    theirs = truncnorm((lower - 1) / 2, (upper - 1) / 2, 1, 2)
    shift, variance = ours.standard_moments()
    np.testing.assert_allclose([1 + 2 * shift, 4 * variance], theirs.stats(), rtol=1e-6)
    np.testing.assert_allclose(ours.quantile(np.array([-3, 0, 2])), theirs.ppf(norm.cdf([-3, 0, 2])), rtol=1e-8)


@pytest.mark.parametrize("sides", [{"below": -0.1}, {"above": 0.2}, {"above": -0.3, "below": 0.1}], ids=str)
def test_one_censored_cell_gives_the_exact_posterior_and_likelihood(backend, sides):
    seen, cell, gap = np.ones((6, 8), dtype=bool), 19, 20
    seen.flat[[cell, gap]] = False
    mean, covariance = given(seen)
    std = covariance[cell, cell] ** 0.5
    a, b = sides.get("above", -np.inf) / std, sides.get("below", np.inf) / std
    hidden, slope = truncnorm(a, b, mean[cell], std), covariance[gap, cell] / std**2
    limits = {side: np.where(np.arange(48) == cell, mean[cell] + x, np.nan).reshape(6, 8) for side, x in sides.items()}
    y = np.where(seen, FIELD, np.nan)

    posterior = GP.condition(backend.asarray(y), [ROWS, COLUMNS], **limits)
    prediction = posterior.predict()
    found = [as_numpy(each).ravel() for each in (prediction.mean, prediction.std, prediction.quantile(0.9))]
    np.testing.assert_allclose([each[cell] for each in found], [hidden.mean(), hidden.std(), hidden.ppf(0.9)], 1e-4)
    variance = covariance[gap, gap] - 0.04 - slope**2 * (std**2 - hidden.var())
    np.testing.assert_allclose(found[0][gap], mean[gap] + slope * (hidden.mean() - mean[cell]), rtol=1e-6)
    np.testing.assert_allclose(found[1][gap] ** 2, variance, rtol=1e-5)
    np.testing.assert_array_equal(as_numpy(posterior.data), y)

    def exact(noise):
        centre, spread = given(seen, noise)
        ends = (mean[cell] + std * np.array([a, b]) - centre[cell]) / spread[cell, cell] ** 0.5
        measured = (PRIOR + noise**2 * np.eye(48))[seen.ravel()][:, seen.ravel()]
        return -multivariate_normal(cov=measured).logpdf(FIELD[seen] - 1) - np.log(np.diff(norm.cdf(ends))[0])

    likelihood = GP.evaluate(backend.asarray(y), [ROWS, COLUMNS], **limits)
    assert likelihood.nll == pytest.approx(exact(0.2), abs=1e-6)
    assert likelihood.gradient["noise_std"] == pytest.approx((exact(0.20002) - exact(0.19998)) / 2e-4, abs=1e-4)


def test_many_censored_cells_agree_with_gibbs_sampling(backend):
    limit = np.quantile(FIELD, 0.25)
    censored = limit > FIELD
    mean, covariance = given(~censored)
    own = censored.ravel()
    mean, precision = mean[own], np.linalg.inv(covariance[own][:, own])
    rng, draws = np.random.default_rng(1), np.full((4000, own.sum()), limit)
    for i in list(range(own.sum())) * 30:
        centre, std = draws[:, i] - (draws - mean) @ precision[i] / precision[i, i], precision[i, i] ** -0.5
        draws[:, i] = centre + std * norm.ppf(rng.random(4000) * norm.cdf(limit, centre, std))
    prediction = GP.condition(
        backend.asarray(np.where(censored, np.nan, FIELD)), [ROWS, COLUMNS], below=limit
    ).predict()
    assert np.max(abs(as_numpy(prediction.mean)[censored] - draws.mean(axis=0)) / draws.std(axis=0)) < 0.1
    np.testing.assert_allclose(as_numpy(prediction.std)[censored], draws.std(axis=0), rtol=0.1)
    samples = as_numpy(prediction.sample(200))[:, censored]
    assert samples.max() <= limit
    assert np.max(abs(samples.mean(axis=0) - draws.mean(axis=0)) / draws.std(axis=0)) < 0.4
    assert as_numpy(prediction.interval(0.999, noise=True)[1])[censored].max() <= limit


def test_a_fill_finds_the_scale_and_beats_half_the_limit():
    truth, y, limit = skewed()
    censored, filled = np.isnan(y), ttgp.fill(y, below=limit, **QUICK)
    np.testing.assert_array_equal(filled[~censored], truth[~censored])
    assert 0 < filled[censored].min() < filled[censored].max() < limit
    assert filled[censored].mean() == pytest.approx(truth[censored].mean(), rel=0.15)
    assert np.linalg.norm((filled - truth)[censored]) < 0.8 * np.linalg.norm(limit / 2 - truth[censored])
    assert ttgp.fit(y, below=limit, transform="none", **QUICK).gp.transform is None
    assert ttgp.fit(y, below=limit, fixed={"noise_std": 0.1}, **QUICK).gp.transform is None


def test_a_saturated_sensor_is_filled_above_its_limit():
    truth = 70 + 40 * np.sin(np.arange(120) / 6)
    filled = ttgp.fill(np.where(truth > 100, np.nan, truth), above=100, **QUICK)
    assert filled[truth > 100].min() >= 100
    np.testing.assert_allclose(filled, truth, atol=2)


def test_training_a_process_undoes_the_bias_of_dropping_the_low_values():
    truth = np.random.default_rng(0).normal(0, 1, 400)
    gp = GaussianProcess(Separable([Matern32(3.0)], 0.01), 0.5, "constant")
    posterior = gp.fit(np.where(truth < 0, np.nan, truth), below=0.0, fixed=["term0.*"])
    assert posterior.gp.noise_std == pytest.approx(1, abs=0.15)
    assert posterior.trend["intercept"] == pytest.approx(0, abs=0.2)


def test_limits_go_by_label_variable_and_units():
    truth, y, limit = skewed(size=60)
    time = pd.date_range("2020-01-01", periods=60)
    data = xr.Dataset(
        {"lead": ("time", y, {"units": "mg"}), "flow": ("time", np.where(np.arange(60) % 7, truth, np.nan))},
        {"time": time},
    )
    grams = xr.DataArray(np.full(60, limit / 1000), {"time": time}, attrs={"units": "g"})[::-1]
    first = ttgp.fit(data, below={"lead": limit}, **QUICK).predict().mean
    assert first.lead[np.isnan(y)].max() < limit < first.flow[::7].max()
    xr.testing.assert_allclose(ttgp.fit(data, below=xr.Dataset({"lead": grams}), **QUICK).predict().mean, first, 1e-3)
    marked = data.assign_coords(lead_below=("time", np.full(60, limit), {"limit": "below", "limit_of": "lead"}))
    xr.testing.assert_allclose(ttgp.fit(marked, **QUICK).predict().mean, first)


def test_points_that_are_asked_for_again_respect_their_limits():
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 50))
    truth = np.exp(np.sin(x / 200) + np.cos(y / 260))
    limit = np.quantile(truth, 0.3)
    data = xr.DataArray(np.where(truth < limit, np.nan, truth), {"x": ("site", x), "y": ("site", y)}, "site")
    posterior = ttgp.fit(data, below=limit, cell_std=0.2 * data)
    again = posterior.predict_at({"x": x[::-1], "y": y[::-1]}).quantile(0.999).values[::-1]
    assert again[truth < limit].max() <= limit
    np.testing.assert_allclose(again, posterior.predict().quantile(0.999), rtol=1e-5)


def test_a_replicate_that_was_measured_is_not_cut_off():
    gp = GaussianProcess(Separable([Matern32(3.0)]), 0.3)
    mean = gp.condition([0.9, np.nan, 1.0, 1.1], [[1.0, 1.0, 0.0, 2.0]], below=0.5).predict().mean
    assert mean[1] < 0.5 < mean[0]


def test_limits_combine_with_spikes_and_noise_levels():
    truth, y, limit = skewed()
    y[35] *= 30
    posterior = ttgp.fit(y, below=limit, transform="log", outliers=True, noise_by=[0], **QUICK)
    assert np.flatnonzero(posterior.outliers).tolist() == [35]
    assert posterior.summary(quick=True).outliers == 1
    assert posterior.predict().mean[truth < limit].max() < limit


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.full(9, np.nan), {"below": 0.5}, "no measured value: every one is beyond its detection limit"),
        ([1, np.nan, 2], {"below": 0.5, "above": 0.7}, "above must be less than below"),
        ([1, np.nan, 2], {"below": [False, True, False]}, "is a mask"),
        ([1, np.nan, 2], {"below": [1, 2]}, r"below has shape \(2,\)"),
        ([1, np.nan, 2], {"below": 0.5, "covariates": {"use": ["a", "lake", "a"]}}, "Where use is lake, every value"),
        ([1, np.nan, 2], {"below": "ND"}, "below must be an array of real numbers"),
        ([1, np.nan, 2], {"below": {"zinc": 1}}, "below names zinc"),
        ([1, np.nan, 2], {"below": -1, "transform": "log"}, "outside the transform's bounds"),
        ([1, np.nan, 2], {"below": 0.5, "transform": "angle"}, "Directions go round"),
        ([1, np.nan, 2], {"below": 0.5, "engine": "tt"}, "tt engine cannot take detection limits"),
        ([1, np.nan, 2], {"below": 0.5, "tiles": True}, "detection limit cannot be used in tiles"),
        (TensorTrain([np.ones((1, 3, 1))] * 2), {"below": 0.5}, "tensor train has no gaps"),
    ],
)
def test_bad_limits_are_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        ttgp.fit(y, **options)


def test_a_field_with_no_noise_is_recovered_under_its_limit():
    truth = np.sin(np.arange(80) / 5)
    np.testing.assert_allclose(ttgp.fill(np.where(truth < -0.5, np.nan, truth), below=-0.5), truth, atol=0.01)


def test_amounts_under_a_limit_near_the_largest_value_stay_positive():
    assert ttgp.fill(np.r_[[np.nan] * 6, 1.0, [np.nan] * 5], below=0.5).min() > 0


def test_validation_scores_only_the_measured_cells():
    _, y, limit = skewed(size=60)
    validation = ttgp.fit(y, below=limit, transform="log", **QUICK).validate(folds=5)
    assert (validation.count, validation.rmse < 0.6) == (40, True)


def test_limits_that_differ_between_rows_are_no_coordinate_of_theirs():
    rng = np.random.default_rng(0)
    dose, limits = rng.uniform(0, 3, 60), rng.choice([0.8, 1.2], 60)
    truth = 0.3 + dose + rng.normal(0, 0.05, 60)
    is_below = truth < limits
    below = xr.Variable("row", np.where(is_below, limits, np.nan), {"limit": "below", "limit_of": "y"})
    y = xr.DataArray(np.where(is_below, np.nan, truth), {"dose": ("row", dose), "y_below": below}, "row", name="y")
    posterior = ttgp.fit(y)
    assert not any("below" in name for name in posterior.gp.parameters)
    assert np.all(posterior.predict().mean.values[is_below] <= limits[is_below])
