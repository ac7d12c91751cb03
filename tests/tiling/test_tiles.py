"""Tiles against dense algebra on all the data, at the same parameters and mean."""

import pickle
import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.dense import DenseProcess, cells, draw
from support.tiles import GP, HELD, TILE, cloudy, tiled
from ttgp.api.tiled import fitting
from ttgp.api.tiled.posterior import TiledPosterior
from ttgp.kernels import Coregion, Matern12, Matern32, OnSphere, Separable, SquaredExponential
from ttgp.model.fields import chunked
from ttgp.tiling.solver import Solver

da = pytest.importorskip("dask.array")

Y = cloudy()
AXES = [Y.time.values, Y.x.values]


def dense(posterior, values=Y.values, axes=AXES, cell_std=None):
    return DenseProcess(replace(posterior.gp, mean=posterior.trend["intercept"]), values, axes, cell_std)


def assert_close(prediction, reference, points, wanted=True):
    prediction.prepare(std=True)
    mean, std = (np.asarray(x).ravel() for x in (prediction.mean, prediction.std))
    wanted = np.broadcast_to(wanted, prediction.shape).ravel()
    np.testing.assert_array_equal(np.isnan(mean), ~wanted)
    spread = reference.std(points)[wanted]
    assert np.quantile(abs(mean - reference.mean(points))[wanted] / spread, 0.99) < 0.05
    np.testing.assert_allclose(std[wanted], spread, rtol=0.01)


@pytest.fixture(scope="module")
def posterior():
    return tiled(Y.chunk(time=1, x=50))


@pytest.fixture
def solves(monkeypatch):
    """The window of every tile that is solved."""
    windows, solve = [], Solver._solved
    monkeypatch.setattr(Solver, "_solved", lambda *given: windows.append(given[2]) or solve(*given))
    return windows


def test_tiles_agree_with_the_whole_solve(backend, solves):
    posterior = tiled(Y)
    prediction = posterior.predict()
    assert_close(prediction, dense(posterior), cells(AXES))
    assert posterior.trend["intercept"] == pytest.approx(DenseProcess(GP, Y.values, AXES).coefficients[0])
    assert isinstance(prediction.mean.data, np.ndarray)
    assert prediction.seams.tile["x"] <= 40
    assert max(len(rows) * len(columns) for rows, columns in solves) <= TILE


def test_chunked_results_are_lazy_and_share_their_solves(posterior, solves):
    prediction, reference = posterior.predict(), dense(posterior)
    prediction.prepare(std=True, level=0.9, noise=True)
    solves.clear()
    layers = xr.Dataset(
        {"mean": prediction.mean, "std": prediction.std, "high": prediction.interval(0.9, noise=True)[1]}
    )
    assert not solves
    high = reference.mean(cells(AXES)) + 1.6448536 * np.hypot(reference.std(cells(AXES)), 0.3)
    np.testing.assert_allclose(layers.compute().high.values.ravel(), high, atol=0.02)
    assert len(solves) == prediction.mean.data.npartitions > 2


def test_new_grids_masks_and_points(posterior):
    reference, x = dense(posterior), np.random.default_rng(0).permutation(np.arange(-3, 124, 1.5))
    wanted = x % 7 > 2
    assert_close(posterior.predict([[0.5], x], where=wanted), reference, cells([[0.5], x]), wanted)
    points = np.column_stack([x % 3, x])
    assert_close(posterior.predict_at(points), reference, [points[:, :1], points[:, 1:]])
    assert np.isnan(posterior.predict(where=False).mean).all()


@pytest.mark.parametrize("tiles", [TILE, False])
def test_targets_that_form_an_array_keep_its_shape_under_a_mask(tiles):
    time, x = np.array([[0, 0.5, 2], [1, 1.5, 0.2]]), np.array([[3, 4.5, 9], [7, 2.2, 5]])
    new = xr.Dataset(coords={"time": (("j", "i"), time), "x": (("j", "i"), x)})
    posterior = tiled(Y, replace(GP, mean=5.0), tiles)
    mean = posterior.predict(new, where=(new.x > 4).T.reset_coords(drop=True)).mean
    expected = DenseProcess(posterior.gp, Y.values, AXES).mean([time.reshape(-1, 1), x.reshape(-1, 1)])
    assert mean.dims == ("j", "i")
    np.testing.assert_allclose(mean, np.where(x > 4, expected.reshape(2, 3), np.nan), atol=0.01)


def test_both_axes_are_cut_whatever_their_order():
    gp = replace(GP, kernel=Separable({("y", "x"): Matern12(0.8)}))
    axes = {"y": np.arange(30.0)[::-1], "x": np.random.default_rng(0).permutation(32.0 * np.arange(32) / 32)}
    values = np.where(np.random.default_rng(1).random((30, 32)) < 0.6, np.nan, draw(gp, axes))
    posterior = tiled(da.ma.masked_invalid(da.from_array(values, 11)), gp, 400, axes=axes)
    assert_close(prediction := posterior.predict(), dense(posterior, values, axes), cells(axes))
    assert set(prediction.seams.halo) == {"y", "x"}


def test_the_halo_widens_for_gaps_or_says_that_it_cannot():
    x = np.arange(600.0)
    gp = replace(GP, kernel=Separable([Matern12(20.0)]), noise_std=0.05)
    values = draw(gp, [x])
    holed = np.where(x % 25 < 14, np.nan, values)
    assert tiled(values, gp, 100).predict().seams.halo == {"axis0": 4}
    posterior = tiled(holed, gp, 100)
    assert_close(prediction := posterior.predict(), dense(posterior, holed, [x]), cells([x]))
    assert prediction.seams.halo["axis0"] > 8
    assert prediction.seams.error <= 0.05
    with pytest.warns(ttgp.AccuracyWarning, match="seams.*larger tiles"):
        assert tiled(np.where(x % 100 < 85, np.nan, values), gp, 100).predict().seams.error > 0.05


def test_a_seam_that_no_trial_reaches_is_said_to_be_unmeasured():
    seams = tiled(Y).predict(where=False).seams
    assert np.isnan(seams.error)
    assert "along x, so the error there was not measured" in str(seams)
    assert "%" not in str(seams)
    # One tile whose halo reaches both ends has no seam to miss.
    gp = replace(GP, kernel=Separable([Matern12(1.5)]))
    assert tiled(np.sin(np.arange(13.0)), gp, 100).predict([np.arange(3.0, 10)]).seams.error == 0


def test_a_tile_with_no_data_gives_the_prior_and_known_noise_is_used():
    y, cell_std = Y.where(Y.x < 50), (0.1 + Y.x / 50).broadcast_like(Y).transpose(*Y.dims)
    posterior = tiled(y, cell_std=cell_std.chunk(x=30))
    assert_close(posterior.predict(), dense(posterior, y.values, cell_std=cell_std.values), cells(AXES))


def test_longitude_wraps_across_the_first_seam():
    gp = replace(GP, kernel=Separable({("lat", "lon"): OnSphere(Matern12(500.0))}))
    axes = {"lat": np.array([0.0, 3.0]), "lon": np.arange(0, 360, 3.0)}
    y = xr.DataArray(draw(gp, axes), axes).where(lambda y: y.lon > 4)
    posterior = tiled(y, gp, 100)
    new = axes | {"lon": np.arange(-180, 180, 3.0)}
    assert_close(posterior.predict(new), dense(posterior, y.values, axes), cells(new))


def test_a_curvilinear_grid_keeps_its_places():
    gp = replace(GP, kernel=Separable({("lat", "lon"): OnSphere(Matern12(100.0))}))
    j, i = np.indices((2, 100))
    places = {"lat": (("j", "i"), j + 0.2 * i), "lon": (("j", "i"), i * (1 - i / 400))}
    axes = {"j": np.arange(2), "i": np.arange(100)} | places
    y = xr.DataArray(draw(gp, axes), axes, ["j", "i"]).where(lambda y: y.i % 9 > 1)
    posterior = tiled(y, gp, 100)
    assert_close(posterior.predict(), dense(posterior, y.values, axes), cells(axes))


def test_several_variables_on_dates_keep_their_own_trends():
    days = np.arange(150.0)
    gp = ttgp.GaussianProcess(Separable([Matern32(1.5), Coregion(2)]), 0.3, "linear", output_scales=(1, 2))
    values = draw(gp, [days, [0, 1]]) + np.column_stack([5 + days / 50, -days / 90])
    values[::4, 0] = values[70:, 1] = np.nan
    dates = xr.date_range("2001-01-01", periods=150, calendar="360_day", use_cftime=True)
    posterior = tiled(xr.Dataset({"u": ("time", values[:, 0]), "v": ("time", values[:, 1])}, {"time": dates}), gp, 120)
    trend, scales = posterior.trend, np.array(posterior.gp.output_scales)
    level = np.column_stack([trend[f"{name}.intercept"] + trend[f"{name}.time.slope"] * days for name in "uv"])
    reference = DenseProcess(replace(gp, mean=0.0), (values - level) / scales, [days, [0, 1]])
    expected = level + scales * reference.mean(cells([days, [0, 1]])).reshape(150, 2)
    np.testing.assert_allclose(posterior.predict().mean.to_dataarray().T, expected, atol=0.01)
    np.testing.assert_allclose(
        posterior.predict_at({"time": dates[::40]}).mean.to_dataarray().T, expected[::40], atol=0.01
    )


def test_a_transform_and_noise_levels_reach_every_tile():
    noise = np.geomspace(0.1, 3, 14)[:, None] * np.random.default_rng(0).standard_normal((14, 40))
    y = np.exp(cloudy(14, 40).where(lambda y: y.x < 22) - 5 + noise)
    brief = Separable([Matern12(1.5), Matern32(0.4)])  # so that the seams add nothing to what is compared
    posterior = ttgp.fit(y, tiles=330, transform="log", noise_by=["time"], **HELD | {"kernel": brief})
    levels = posterior.gp.noise_levels["time"]
    assert levels[13] > 2 * levels[0]
    whole = replace(posterior.gp, mean=posterior.trend["intercept"]).condition(y).predict()
    xr.testing.assert_allclose(
        posterior.predict().quantile(0.8, noise=True), whole.quantile(0.8, noise=True), rtol=0.02
    )
    with pytest.raises(ttgp.InputError, match="runs from 0 to"):
        tiled(Y.where(Y.x < 119, 0), replace(GP, transform="log"))


def test_fill_stays_lazy_and_equals_the_whole_fill():
    y = cloudy(4).assign_coords(time=[0, 1, 2, 4])
    options = HELD | {"mean": 5.0, "where": (y.x > 9).chunk(x=50)}
    filled = ttgp.fill(y.chunk(time=1), tiles=250, **options)
    assert filled.chunks is not None
    expected = ttgp.fill(y, **options | {"where": y.x > 9})
    xr.testing.assert_allclose(filled.reset_coords().compute(), expected.reset_coords(), atol=0.02)
    np.testing.assert_array_equal(filled.sel(time=y.time).values[y.notnull()], y.values[y.notnull()])


def test_only_large_data_with_gaps_is_tiled_unasked(monkeypatch):
    for name, value in {"SMALL_CELLS": 100, "LARGEST_WHOLE": 300, "_GLANCE_CELLS": 12}.items():
        monkeypatch.setattr(fitting, name, value)
    kinds = [type(tiled(y, tiles=tiles)) for y, tiles in [(Y, None), (Y, False), (Y[:2], None), (Y.fillna(5), None)]]
    assert kinds == [TiledPosterior, *[ttgp.Posterior] * 3]
    # A lone gap escapes the glance, and is met by the pass that streams complete data.
    monkeypatch.setattr(chunked, "SMALL_CELLS", 100)
    monkeypatch.setattr(chunked, "_BLOCK_CELLS", 30)
    monkeypatch.setattr(chunked, "free_host_memory", lambda: 0)
    smooth = replace(GP, kernel=Separable([SquaredExponential(30.0)] * 2))
    assert isinstance(tiled(Y.fillna(5).where(Y.x != 15).chunk(), smooth, None), TiledPosterior)


def test_what_tiles_cannot_give_comes_from_the_whole_solve(posterior, monkeypatch):
    reference, points = DenseProcess(GP, Y.values, AXES), np.array([[0, 3.5], [1, 90]])
    assert posterior.likelihood.nll == pytest.approx(reference.nll)
    expected = reference.covariance([points[:, :1], points[:, 1:]])
    np.testing.assert_allclose(posterior.predict_at(points).covariance, expected)
    xr.testing.assert_allclose(*(each.predict().sample(2, seed=1) for each in (posterior, GP.condition(Y))))
    prediction = tiled(Y).predict()
    monkeypatch.setattr("ttgp.backend.backend._NEGLIGIBLE_BYTES", 0)
    monkeypatch.setattr("ttgp.backend.Backend.free_memory", lambda _: 0)
    with pytest.raises(ttgp.TooLargeError, match="needs one solve of all the data"):
        prediction.sample()


@pytest.mark.parametrize(
    "options", [{"outliers": True}, {"covariates": {"x2": Y.x**2}}, {"transform": "log", "mean": "linear"}]
)
def test_options_that_tiles_cannot_follow_are_solved_whole_unless_tiles_are_asked_for(options, monkeypatch):
    with pytest.raises(ttgp.InputError, match="n tiles"):
        ttgp.fit(Y, tiles=True, **options)
    expected = ttgp.fit(Y, **HELD, **options).predict().mean
    for name, value in {"SMALL_CELLS": 100, "LARGEST_WHOLE": 300}.items():
        monkeypatch.setattr(fitting, name, value)
    xr.testing.assert_allclose(ttgp.fit(Y.chunk(), **HELD, **options).predict().mean, expected)
    filled = ttgp.fill(Y.chunk(), **HELD, **options, where=True)
    np.testing.assert_allclose(filled, Y.fillna(expected))


def test_new_stations_are_predicted_from_the_whole_solve():
    places = {"lat": ("station", [50.0, 51, 52]), "lon": ("station", [5.0, 7, 6])}
    y = Y.rename(time="station", x="time").assign_coords(station=list("abc"), **places)
    gp = replace(GP, kernel=Separable({"station": OnSphere(Matern12(200.0)), "time": Matern12(2.0)}))
    new = {"station": xr.Dataset(coords={"station": ["d"], "lat": ("station", [51.5]), "lon": ("station", [6.0])})}
    xr.testing.assert_allclose(*(tiled(y, gp, tiles).predict(new).mean for tiles in (TILE, False)))


def test_bad_input_is_refused(posterior):
    with pytest.raises(ttgp.InputError, match="fitted without any"):
        posterior.predict(covariates={"height": 1.0})
    with pytest.raises(ttgp.TooLargeError, match="time, x cannot be cut"):
        ttgp.fit(Y, tiles=TILE, noise_by=["x"])
    with pytest.raises(ttgp.InputError, match="tiles must be an integer"):
        tiled(Y, tiles=0.5)
    with pytest.raises(ttgp.InputError, match="where has shape"):
        posterior.predict(where=np.ones(7, dtype=bool))
    assert f"{int(Y.count())} cells observed" in repr(posterior)


def test_a_run_that_was_cut_short_goes_on(tmp_path, solves, monkeypatch):
    def stop(done, total):
        if done == 2:
            raise KeyboardInterrupt

    fit = partial(ttgp.fit, tiles=TILE, checkpoint=tmp_path, **HELD)
    with pytest.raises(KeyboardInterrupt):
        fit(Y.chunk()).predict().prepare(progress=stop)
    solves.clear()
    with monkeypatch.context() as patch:
        patch.setattr("ttgp.api.fitting.AutomaticFit", None)
        prediction = fit(Y.chunk(x=7)).predict()
    prediction.prepare()
    assert len(solves) == prediction.mean.data.npartitions - 2
    np.testing.assert_allclose(prediction.mean, tiled(Y).predict().mean)
    np.testing.assert_allclose(fit(Y + 1).predict().mean, prediction.mean + 1)


def test_a_model_refers_to_its_data_and_notices_change(tmp_path, posterior):
    first, second, point = tmp_path / "first", tmp_path / "second", [[1, 60.5]]
    first.mkdir()
    ttgp.io.write(Y, first / "y.nc")
    with xr.open_dataarray(first / "y.nc") as y:
        tiled(y).save(first / "model")
    shutil.move(first, second)
    expected = posterior.predict_at(point).mean
    loaded = ttgp.load(second / "model")
    xr.testing.assert_allclose(pickle.loads(pickle.dumps(loaded)).predict_at(point).mean, expected)
    ttgp.io.write(Y.where(Y.x != 119), second / "y.nc")
    with pytest.raises(ttgp.InputError, match=r"y\.nc is not what .* changed"):
        ttgp.load(second / "model").predict()
    (second / "y.nc").unlink()
    assert "120 x" in repr(ttgp.load(second / "model"))
    with pytest.raises(ttgp.InputError, match="refers to data that it does not hold"):
        ttgp.load(second / "model").predict()
    posterior.save(second / "model")
    with pytest.raises(ttgp.InputError, match=r"came from no file.*y=\.\.\."):
        ttgp.load(second / "model").predict()
    xr.testing.assert_allclose(ttgp.load(second / "model", Y).predict_at(point).mean, expected)
