"""``validate`` by folds, slices and masks, against dense algebra and SciPy's interpolation."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import griddata

import ttgp
from support.dense import DenseProcess, cells, draw
from support.posteriors import as_numpy, several, stations
from ttgp import InputError
from ttgp.kernels import Matern32, Matern52, Separable

AXES = {"time": np.arange(12.0)[::-1], "depth": np.linspace(0, 3, 5)}
GP = ttgp.GaussianProcess(Separable({"time": Matern52(4.0), "depth": Matern32(0.7)}), 0.1, "constant")
Y = xr.DataArray(draw(GP, AXES), AXES, list(AXES), name="heat")
Y[3, 1] = np.nan


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_each_slice_is_predicted_without_itself(backend, engine):
    scores = GP.condition(Y, engine=engine).validate(folds="time")
    mean, std, linear = np.zeros((3, *Y.shape))
    for i in range(12):
        rest = Y.where(Y.time != Y.time[i])
        dense = DenseProcess(GP, rest.values, AXES)
        mean[i], std[i] = (each(cells(AXES)).reshape(Y.shape)[i] for each in (dense.mean, dense.std))
        known = (column.dropna("time").sortby("time") for column in rest.T)
        linear[i] = [np.interp(Y.time[i], column.time, column) for column in known]
    np.testing.assert_allclose(as_numpy(scores.predictions), mean + 0 * Y, atol=1e-6)
    np.testing.assert_allclose(as_numpy(scores.std), std + 0 * Y, rtol=1e-4)
    assert (scores.count, scores.folds, scores.linear_method) == (59, 12, "along time")
    assert scores.rmse == pytest.approx(float(((mean - Y) ** 2).mean()) ** 0.5, rel=1e-5)
    assert scores.linear_rmse == pytest.approx(float(((linear - Y) ** 2).mean()) ** 0.5)
    assert "Linear interpolation along time" in str(scores)
    assert json.loads(json.dumps(scores.to_dict()))["linear_mae"] == pytest.approx(float(abs(linear - Y).mean()))
    xr.testing.assert_equal(scores.to_dataset().heat_std, scores.std)


def test_as_many_folds_as_cells_leave_one_out():
    posterior = GP.condition(Y)
    np.testing.assert_allclose(Y - posterior.validate(1000).predictions, posterior.leave_one_out().residuals, atol=1e-8)
    first, again, other = (posterior.validate(folds=5, seed=seed) for seed in (1, 1, 2))
    assert (first.folds, first.count) == (5, 59)
    assert first == again != other


def test_a_mask_hides_its_cells_and_numbers_name_folds():
    posterior, mask = GP.condition(Y), (Y.time > 4) & (Y.time < 9)
    expected = GP.condition(Y.where(~mask)).predict().mean.where(mask & Y.notnull())
    np.testing.assert_allclose(posterior.validate(folds=mask).predictions, expected)
    blocks = posterior.validate(folds=(Y.time + 3) // 4)
    assert blocks.folds == 4
    np.testing.assert_allclose(blocks.predictions.where(mask), expected)


def test_a_small_data_set_scores_every_point():
    assert GP.condition(Y).validate().count == 59
    rng = np.random.default_rng(0)
    sites = rng.random((80, 2))
    y = xr.DataArray(np.sin(4 * sites).sum(axis=1), {"x": ("point", sites[:, 0]), "y": ("point", sites[:, 1])}, "point")
    posterior = ttgp.fit(y, terms=1, kernel="matern52")
    scores = posterior.validate()
    assert (scores.count, scores.folds, bool(scores.predictions.notnull().all())) == (80, 10, True)
    assert scores.rmse < scores.linear_rmse
    hidden = np.arange(80) < 20
    linear, nearest = (griddata(sites[20:], y[20:], sites[:20], method) for method in ("linear", "nearest"))
    errors = np.where(np.isnan(linear), nearest, linear) - y.values[hidden]
    assert posterior.validate(hidden).linear_rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_a_plane_is_interpolated_exactly_on_a_map():
    plane = np.add.outer(np.arange(9.0), 2 * np.arange(8.0))
    plane[2, :-1] = plane[1:, 3] = np.nan
    hidden = np.zeros(plane.shape, dtype=bool)
    hidden[4:6, 2:6] = True
    scores = ttgp.GaussianProcess(Separable([Matern32(2.0)] * 2), 0.1).condition(plane).validate(hidden)
    assert scores.linear_rmse < 1e-12 < scores.rmse
    assert scores.to_dataset()["values"].count() == 6


def test_whole_stations_and_several_variables():
    posterior = stations()
    scores = posterior.validate(folds="station")
    assert (scores.folds, scores.linear_method[:4]) == (5, "over")
    assert (scores.predictions.isnull() == (posterior.data.isnull() | posterior.outliers)).all()
    assert set(several().validate(3).to_dataset()) == {"heat", "salt", "heat_std", "salt_std"}
    with pytest.raises(InputError, match="mean of its own"):
        several().validate("variable")


def test_directions_are_scored_around_the_circle():
    y = (20 * np.sin(np.arange(80) / 6) + np.random.default_rng(0).normal(size=80)) % 360
    scores = ttgp.fit(y, terms=1, kernel="matern52", transform="angle").validate(4)
    assert max(scores.rmse, scores.linear_rmse, scores.crps) < 4
    assert scores.coverage[0.95] > 0.8


def test_censored_cells_are_not_scored_and_a_lone_category_is():
    y = 2 + np.sin(np.arange(60) / 5) + 0.05 * np.random.default_rng(0).normal(size=60)
    options = {"terms": 1, "kernel": "matern52", "covariates": {"use": ["town", *["field"] * 59]}}
    posterior = ttgp.fit(np.where(y < 1.3, np.nan, y), below=np.where(y < 1.3, 1.3, np.nan), **options)
    scores = posterior.validate(5)
    assert np.array_equal(np.isnan(scores.predictions), y < 1.3)
    assert scores.rmse < 0.2


@pytest.mark.parametrize("folds", [1, True, 2.5, "height", Y > 100, Y.notnull(), np.ones(7), Y])
def test_bad_folds_are_refused(folds):
    with pytest.raises(InputError, match=r"folds|no axis named"):
        GP.condition(Y).validate(folds)
