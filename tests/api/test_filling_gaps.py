"""What a user with a cloudy field calls: intervals, ``where``, validation, time limits, and hard masks."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import ttgp
from support.dense import DenseProcess, cells, draw
from support.maps import TURNED, cloudy
from ttgp import InputError
from ttgp.engines.iterative import solution
from ttgp.inference.folds import split
from ttgp.kernels import Anisotropic, Matern12, Matern32, Matern52, OnSphere, Separable
from ttgp.training import run


@pytest.mark.parametrize("noise", [False, True])
def test_intervals_and_quantiles_are_the_dense_ones(noise):
    gp, y, axes, dense = cloudy("even")
    prediction = gp.condition(y).predict()
    law = norm(dense.mean(cells(axes)), np.hypot(dense.std(cells(axes)), noise * gp.noise_std))
    for ours, theirs in zip(prediction.interval(0.9, noise=noise), law.interval(0.9), strict=True):
        np.testing.assert_allclose(ours.values.ravel(), theirs, atol=1e-6)
    np.testing.assert_allclose(prediction.quantile(0.3, noise=noise).values.ravel(), law.ppf(0.3), atol=1e-6)
    assert prediction.quantile(0.5).equals(prediction.mean)


@pytest.mark.parametrize("level", [0, 1, 95, np.nan, "wide"])
def test_a_level_that_is_no_probability_is_refused(level):
    gp, y, _, _ = cloudy("even")
    with pytest.raises(InputError, match="level"):
        gp.condition(y).predict().interval(level)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
@pytest.mark.parametrize("name", ["even", "mixed"])
def test_where_gives_the_wanted_cells_and_nan_elsewhere(name, engine):
    gp, y, axes, dense = cloudy(name)
    wanted = y.isnull()
    prediction, inside = gp.condition(y, engine=engine).predict(where=wanted.transpose()), wanted.values.ravel()
    for ours, theirs in [(prediction.mean, dense.mean), (prediction.std, dense.std)]:
        np.testing.assert_allclose(ours.values.ravel(), np.where(inside, theirs(cells(axes)), np.nan), rtol=0.05)
    assert prediction.sample(2).notnull().all("sample").equals(wanted)


def test_where_may_be_empty_but_not_misshapen():
    gp, y, _, _ = cloudy("even")
    posterior = gp.condition(y)
    assert posterior.predict(where=np.zeros(y.shape, bool)).std.isnull().all()
    with pytest.raises(InputError, match="where"):
        posterior.predict(where=np.ones((3, 3), bool))


def test_validation_scores_cells_that_the_prediction_never_saw():
    gp, y, axes, _ = cloudy("even")
    posterior = gp.condition(y)
    hidden = split(posterior._source, 0)[1]
    assert 0.1 <= hidden.sum() / y.count() <= 0.3
    assert not (hidden & y.isnull().values).any()
    dense = DenseProcess(gp, np.where(hidden, np.nan, y), axes)
    errors = (dense.mean(cells(axes)) - y.values.ravel())[hidden.ravel()]
    spreads = np.hypot(dense.std(cells(axes)), gp.noise_std)[hidden.ravel()]
    levels = np.linspace(0, 1, 4001)[1:-1, None]
    misses = errors + spreads * norm.ppf(levels)
    scores = posterior.validate()
    assert (scores.count, scores.rmse) == pytest.approx((hidden.sum(), np.sqrt(np.mean(errors**2))))
    assert scores.crps == pytest.approx(2 * np.mean(misses * ((misses > 0) - levels)), rel=2e-3)
    assert scores.coverage[0.8] == np.mean(abs(errors) <= norm.ppf(0.9) * spreads)


def test_a_series_is_validated_on_gaps_as_long_as_its_own():
    y = np.sin(np.arange(200) / 7)
    y[40:60] = np.nan
    posterior = ttgp.GaussianProcess(Separable([Matern52(10.0)]), 0.01).condition(y)
    hidden = split(posterior._source, 0)[1]
    assert np.convolve(hidden, np.ones(10), "valid").max() == 10
    assert posterior.validate().rmse > 10 * posterior.leave_one_out().calibration.rmse


def test_where_is_matched_by_coordinate_when_predicting_by_place():
    gp, y, _, _ = cloudy("curvilinear")
    places = {"lat": np.linspace(62, 70, 5), "lon": np.linspace(172, 179, 4)}
    wanted = xr.DataArray(np.arange(20).reshape(5, 4) < 6, places)
    posterior = gp.condition(y)
    assert posterior.predict(places, where=wanted[::-1]).mean.notnull().values.tolist() == wanted.values.tolist()
    with pytest.raises(InputError, match="where lacks"):
        posterior.predict(places, where=wanted.assign_coords(lat=wanted.lat + 1))


@pytest.mark.parametrize("kind", ["a gap off the subgrid", "unsound latitudes", "bounds on a point"])
def test_awkward_fields_are_filled_with_no_options(monkeypatch, kind):
    monkeypatch.setattr(run.thresholds, "SUBGRID_CELLS", (200, 200))
    axes = {"t": np.arange(1.0 if kind == "bounds on a point" else 3.0), "lat": np.arange(12.0), "lon": np.arange(14.0)}
    truth = xr.DataArray(draw(ttgp.GaussianProcess(Separable([Matern52(8.0)] * 3), 0.01), list(axes.values())), axes)
    y = truth.copy()
    y[0, 5, 7] = np.nan
    if kind == "unsound latitudes":
        y, truth = (field[0].assign_coords(lat=field.lat + 85, lon=field.lon) for field in (y, truth))
    bounds = {"*.lengthscale": (None, 50.0)} if kind == "bounds on a point" else None
    assert abs(ttgp.fit(y, terms=1 + bool(bounds), bounds=bounds).predict().mean - truth).max() < 0.1


def hard_mask(kind, shape):
    mask = np.zeros(shape, bool)
    if kind == "nine in ten":
        mask = np.random.default_rng(0).random(shape) < 0.9
    elif kind == "an empty slice":
        mask[:, 1], mask[3:6, :, 2:5] = True, True
    elif kind == "one cell":
        mask[...], mask[4, 1, 2] = True, False
    elif kind == "at the edge":
        mask[:12, :, :5] = True
    return mask


@pytest.mark.parametrize("kind", ["nine in ten", "an empty slice", "one cell", "at the edge"])
@pytest.mark.parametrize("on_map", [True, False])
def test_hard_masks(monkeypatch, kind, on_map):
    monkeypatch.setattr(solution, "_DIRECT_ENTRIES", 0)
    gp, y, axes, _ = cloudy("mixed")
    gp = gp if on_map else ttgp.GaussianProcess(gp.kernel.terms[1], 0.1, "constant")
    y = y.fillna(5.0).where(~hard_mask(kind, y.shape))
    dense, posterior = DenseProcess(gp, y.values, axes), gp.condition(y, engine="kronecker")
    assert abs(posterior.likelihood.nll - dense.nll) <= 4 * posterior.likelihood.stderr + 1e-4
    np.testing.assert_allclose(posterior.predict().mean.values.ravel(), dense.mean(cells(axes)), atol=1e-4)
    np.testing.assert_allclose(posterior.predict().std.values.ravel(), dense.std(cells(axes)), rtol=0.08)


@pytest.mark.parametrize("noise", [1e-3, 1e-9])
def test_smooth_data_with_almost_no_noise_is_right_or_refused_with_a_remedy(noise):
    axes = {"y": np.arange(22.0), "x": np.arange(24.0)}
    y = np.outer(np.sin(axes["y"] / 6), np.cos(axes["x"] / 7))
    y[8:14, 9:16] = np.nan
    gp = ttgp.GaussianProcess(Separable({("y", "x"): Matern52(20.0)}), noise)
    if noise < 1e-6:
        with pytest.raises(ttgp.ConvergenceError, match="noise_std"):
            gp.condition(y, axes, engine="kronecker")
        return
    prediction, dense = gp.condition(y, axes, engine="kronecker").predict(), DenseProcess(gp, y, axes)
    np.testing.assert_allclose(prediction.mean.ravel(), dense.mean(cells(axes)), atol=1e-6)
    np.testing.assert_allclose(prediction.std.ravel(), dense.std(cells(axes)), rtol=0.06)


@pytest.mark.parametrize(
    ("kernels", "named"),
    [
        ({"y": TURNED, "x": Matern12(1.0)}, "Anisotropic"),
        ({("y", "x"): OnSphere(Matern12(100.0))}, "OnSphere"),
        ({("y", "z"): Matern12(1.0)}, "z"),
        ({("y", "x"): Matern12(1.0), "x": Matern12(1.0)}, "x"),
    ],
)
def test_a_kernel_that_is_not_valid_on_its_axes_is_refused_by_name(kernels, named):
    with pytest.raises(InputError, match=named):
        ttgp.GaussianProcess(Separable(kernels), 0.1).evaluate(np.ones((4, 5)), {"y": np.arange(4) * 50, "x": range(5)})


def test_a_fit_with_no_options_finds_the_direction_of_a_map():
    gp = ttgp.GaussianProcess(Separable({("y", "x"): Anisotropic(Matern32(8.0), ratio=0.3, angle=50)}), 0.05)
    axes = {"y": np.arange(30.0), "x": np.arange(32.0)}
    y = draw(gp, axes)
    y[10:18, 5:15] = np.nan
    fitted = ttgp.fit(y, axes).gp.parameters
    assert fitted["term0.y,x.angle"] == pytest.approx(50, abs=5)
    assert fitted["term0.y,x.ratio"] == pytest.approx(0.3, rel=0.25)
    assert "term0.y.lengthscale" in ttgp.fit(y, axes, terms=1, kernel="matern32").gp.parameters


def test_a_fit_that_is_out_of_time_gives_its_best_model_and_says_so():
    _, y, axes, _ = cloudy("even")
    posterior = ttgp.fit(y, max_seconds=1e-6)
    assert not posterior.report.converged
    assert "max_seconds" in posterior.report.reason
    assert posterior.report.search_evaluations <= 3
    expected = DenseProcess(posterior.gp, y.values, axes).mean(cells(axes))
    np.testing.assert_allclose(posterior.predict().mean.values.ravel(), expected, atol=1e-4)


def test_progress_is_heard_in_the_middle_of_a_solve(monkeypatch):
    gp, y, _, _ = cloudy("even")
    monkeypatch.setattr(run.thresholds, "FIRST_BEAT", 0.0)
    monkeypatch.setattr(run.thresholds, "BEAT", 0.0)
    heard = []
    posterior = gp.fit(y, engine="kronecker", max_evaluations=2, progress=heard.append)
    assert len(heard) > 2 * len(posterior.report.history)
    assert all(a.seconds <= b.seconds for a, b in itertools.pairwise(heard))


@pytest.mark.parametrize("name", ["mixed", "curvilinear"])
def test_a_map_model_survives_its_file(tmp_path, name):
    gp, y, _, _ = cloudy(name)
    posterior = gp.condition(y)
    posterior.save(tmp_path / "model.ttgp")
    loaded = ttgp.load(tmp_path / "model.ttgp")
    assert loaded.gp == gp
    xr.testing.assert_allclose(loaded.predict().mean, posterior.predict().mean)


def test_a_fitted_process_finds_its_variables_in_any_order():
    x, rng = np.arange(30.0), np.random.default_rng(0)
    waves = {"a": np.sin(x / 4), "b": 50 * np.cos(x / 4), "c": 0.1 * np.sin(x / 4)}
    data = xr.Dataset({name: ("x", wave + rng.normal(0, wave.std() / 9, 30)) for name, wave in waves.items()}, {"x": x})
    gp = ttgp.fit(data, terms=1, kernel="matern52").gp
    for other in (data[["c", "a", "b"]], data[["b", "c", "a"]].rename(a="renamed")):
        assert gp.evaluate(other).nll == pytest.approx(gp.evaluate(data).nll)


def test_masked_cells_of_a_chunked_mask_are_not_wanted():
    da = pytest.importorskip("dask.array")
    gp, y, _, _ = cloudy("even")
    mask = np.ma.array(np.ones(y.shape, dtype=bool), mask=y.notnull().values)
    mean = gp.condition(y).predict(where=da.from_array(mask, asarray=False)).mean
    np.testing.assert_array_equal(mean.notnull(), y.isnull())
