"""Station records: places, new stations, maps, learned factors and covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.stations import Dense, apart, matern32, record
from ttgp import GaussianProcess, InputError
from ttgp.kernels import Learned, Matern32, OnSphere, Separable, Stations

TRUTH, Y = record()
NEAR = Stations(Matern32(70.0), nugget=0.1, stretch=0.05, places=("x", "y", "height"))
GP = GaussianProcess(Separable({"time": Matern32(3.0), "station": NEAR}, 1.2), 0.1, "constant")
NEW = pd.DataFrame({"x": [10.0, 60.0], "y": [20.0, 55.0], "height": [100.0, 700.0]}, index=["a", "b"])


def in_time(y):
    days = (y.time - y.time[0]).values / np.timedelta64(1, "D")
    return matern32(apart(days, days), 3.0)


def dense(y, gp=GP, covariates=()):
    places = np.c_[y.x, y.y, 0.05 * y.height]
    between = (matern32(apart(places, places), 70.0) + 0.1 * np.eye(len(places))) / 1.1
    columns = [np.ones(y.size), *(each.broadcast_like(y).transpose(*y.dims).values.ravel() for each in covariates)]
    return Dense(1.44 * np.kron(in_time(y), between), gp.noise_std**2, y.values, np.column_stack(columns))


def with_empty(y, table):
    coords = {name: ("station", table[name].values) for name in ("x", "y", "height")}
    empty = xr.DataArray(np.full((len(y.time), len(table)), np.nan), {"time": y.time, "station": list(table.index)})
    return xr.concat([y, empty.assign_coords(coords)], "station")


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_places_and_a_station_with_no_data_match_dense_algebra(backend, engine):
    y = with_empty(Y, NEW)
    posterior, exact = GP.condition(y, engine=engine), dense(y)
    assert abs(posterior.likelihood.nll - exact.nll) <= 4 * posterior.likelihood.stderr + 1e-6
    prediction = posterior.predict()
    np.testing.assert_allclose(prediction.mean.values.ravel(), exact.mean, atol=1e-6)
    np.testing.assert_allclose(prediction.std.values.ravel(), exact.std, rtol=1e-4)


def test_the_gradient_in_the_places_parameters_is_that_of_differences():
    gradient = GP.evaluate(Y).gradient
    for name, value in GP.parameters.items():
        up, down = (GP.with_parameters({name: value * np.exp(step)}).evaluate(Y).nll for step in (1e-4, -1e-4))
        assert gradient[name] == pytest.approx((up - down) / 2e-4, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    "form", [lambda t: t, lambda t: t.rename_axis("station").to_xarray(), lambda t: t.to_dict("list")]
)
def test_new_stations_are_predicted_as_empty_ones_would_be(backend, form):
    exact, prediction = dense(with_empty(Y, NEW)), GP.condition(Y).predict({"station": form(NEW)})
    assert (prediction.mean.dims, prediction.mean.x.values.tolist()) == (("time", "station"), [10, 60])
    np.testing.assert_allclose(prediction.mean, exact.mean.reshape(40, 10)[:, 8:], atol=1e-6)
    np.testing.assert_allclose(prediction.std, exact.std.reshape(40, 10)[:, 8:], rtol=1e-5)
    assert prediction.sample(3).shape == (3, 40, 2)


def test_a_listed_station_that_the_data_has_is_that_station():
    posterior = GP.condition(Y)
    listed = posterior.predict({"station": Y.isel(station=[3, 1]).station.to_dataset(name="id")}).mean
    np.testing.assert_allclose(listed, posterior.predict().mean.isel(station=[3, 1]), atol=1e-9)


def test_a_map_and_points_agree_with_new_stations():
    posterior, day = GP.condition(Y), Y.time.values[7]
    heights = xr.DataArray([[100.0, 0.0], [0.0, 700.0]], {"y": NEW.y.values, "x": NEW.x.values})
    on_map = posterior.predict({"x": NEW.x.values, "y": NEW.y.values, "height": heights, "time": [day]})
    expected = posterior.predict({"station": NEW}).mean.sel(time=day)
    assert on_map.mean.dims == ("time", "y", "x")
    np.testing.assert_allclose(np.diag(on_map.mean[0]), expected, atol=1e-9)
    np.testing.assert_allclose(posterior.predict_at(NEW.assign(time=day)).mean, expected, atol=1e-9)
    level = posterior.predict({"x": Y.x.values[:2], "y": Y.y.values[:2]}, where=np.eye(2, dtype=bool)).mean
    np.testing.assert_allclose(np.diag(level.height), Y.height[:2], rtol=1e-6)
    assert "interpolated" in level.height.attrs["comment"]
    assert np.isnan(level[:, 0, 1]).all()


def test_new_stations_need_places_on_both_sides():
    with pytest.raises(InputError, match="need x, y"):
        GP.condition(Y).predict({"station": NEW[["x"]]})
    unplaced = GaussianProcess(Separable({"time": Matern32(3.0), "station": Stations(nugget=1.0)}), 0.1)
    with pytest.raises(InputError, match="sees no coordinates"):
        unplaced.condition(Y).predict({"station": NEW})


def test_latitudes_and_longitudes_give_a_map_on_the_sphere():
    y = Y.drop_vars("height").rename(x="lon", y="lat").assign_coords(lat=lambda y: y.lat / 10, lon=lambda y: y.lon / 10)
    gp = GaussianProcess(Separable({"time": Matern32(3.0), "station": OnSphere(Matern32(900.0))}), 0.1, "constant")
    posterior = gp.condition(y)
    on_map = posterior.predict({"latitude": y.lat.values[:3], "longitude": y.lon.values[:2]}).mean
    assert on_map.sizes == {"time": 40, "lat": 3, "lon": 2}
    np.testing.assert_allclose(on_map[:, 1, 1], posterior.predict().mean[:, 1], atol=1e-9)


def learned():
    rng = np.random.default_rng(1)
    scales, loadings = rng.uniform(0.5, 1.5, 8), rng.normal(size=(8, 2))
    kernel = Learned(Stations(nugget=3.0), sites=Y.station.values.tolist(), scales=scales, loadings=loadings)
    between = np.outer(scales, scales) * (1 + 3 * np.eye(8)) / 4 + loadings @ loadings.T
    return GaussianProcess(Separable({"time": Matern32(3.0), "station": kernel}), 0.1, 10.0), between


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_a_learned_factor_matches_dense_algebra_with_its_stations_in_any_order(backend, engine):
    gp, between = learned()
    exact, order = Dense(np.kron(in_time(Y), between), 0.01, Y.values - 10), [5, 2, 7, 0, 1, 3, 6, 4]
    posterior = gp.condition(Y.isel(station=order), engine=engine)
    assert abs(posterior.likelihood.nll - exact.nll) <= 4 * posterior.likelihood.stderr + 1e-6
    np.testing.assert_allclose(posterior.predict().mean - 10, exact.mean.reshape(40, 8)[:, order], atol=1e-6)
    np.testing.assert_allclose(posterior.predict().std, exact.std.reshape(40, 8)[:, order], rtol=1e-4)


def test_a_learned_factor_stays_a_covariance_at_sites_that_it_has_not_seen():
    rng, x = np.random.default_rng(0), np.array([[0.0], [0.5], [1.0], [2.0], [7.0], [-3.0]])
    options = {"sites": [0.0, 1.0, 2.0], "scales": [1.0, 2.0, 0.5], "loadings": rng.normal(size=(3, 2))}
    for kernel in (Learned(Matern32(1.0), **options), Learned(Stations(nugget=0.5), **options)):
        matrix, index = kernel.matrix(x, x), np.arange(6)
        assert np.linalg.eigvalsh(matrix)[0] > 0
        np.testing.assert_allclose(kernel.entries(x, x, index[:, None], index), matrix)


def test_a_fit_uses_the_places_with_no_options_and_keeps_them_in_its_file(tmp_path):
    truth, y = record(20, 14, hidden=0.05)
    y[:, 3], y[1:, 5] = np.nan, np.nan  # no value, and one
    y = y.assign_coords(x=y.x.where(y.station != y.station[1], y.x[0]), y=y.y.where(y.station != y.station[1], y.y[0]))
    posterior = ttgp.fit(y.assign_coords(station=np.arange(14) * 1000))
    mean = posterior.predict().mean.values
    assert np.std((mean - truth.values)[:, [3, 5]]) < 0.5 * truth[:, [3, 5]].std()
    posterior.save(tmp_path / "model")
    again = ttgp.load(tmp_path / "model")
    assert again.gp == posterior.gp
    xr.testing.assert_allclose(again.predict({"station": NEW}).mean, posterior.predict({"station": NEW}).mean)


def test_a_station_without_a_place_is_named():
    with pytest.raises(InputError, match=f"x, which is missing at station {Y.station.values[2]}"):
        ttgp.fit(Y.assign_coords(x=Y.x.where(Y.station != Y.station[2])))


def test_stations_without_places_get_a_learned_factor():
    rng = np.random.default_rng(0)
    walks = np.cumsum(rng.normal(size=(150, 2)), axis=0) / 5
    truth = xr.DataArray(
        walks @ rng.normal(size=(2, 16)), {"time": np.arange(150), "station": list("abcdefghijklmnop")}
    )
    y = truth + rng.normal(0, 0.1, truth.shape)
    for k in range(6):
        y[10 + 18 * k : 50 + 18 * k, k] = np.nan
    posterior = ttgp.fit(y)
    assert any(isinstance(kernel, Learned) for term in posterior.gp.kernel.terms for kernel in term.kernels)
    fills = posterior.predict().mean, y.interpolate_na("time")
    learned, linear = (np.sqrt(np.mean((fill - truth).values[y.isnull()] ** 2)) for fill in fills)
    assert learned < linear / 3


RAIN = xr.DataArray(np.random.default_rng(2).gamma(2.0, size=Y.shape), Y.coords).reset_coords(drop=True)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_covariates_match_dense_algebra(backend, engine):
    posterior = GP.condition(Y, engine=engine, covariates={"height": Y.height, "rain": RAIN.T[::-1]})
    exact = dense(Y, covariates=[Y.height, RAIN])
    assert list(posterior.trend) == ["intercept", "height", "rain"]
    np.testing.assert_allclose(list(posterior.trend.values()), exact.coefficients, rtol=1e-5)
    np.testing.assert_allclose(
        list(posterior.trend_stderr.values()), np.diag(exact.coefficient_covariance) ** 0.5, 1e-4
    )
    prediction = posterior.predict()
    np.testing.assert_allclose(prediction.mean.values.ravel(), exact.mean, atol=1e-6)
    np.testing.assert_allclose(prediction.std.values.ravel(), exact.std, rtol=1e-4)
    np.testing.assert_allclose(prediction.trend + sum(prediction.components), prediction.mean, atol=1e-9)
    points = posterior.predict_at({"time": Y.time.values[[3, 9]], "station": Y.station.values[[5, 0]]})
    np.testing.assert_allclose(points.std, exact.std.reshape(40, 8)[[3, 9], [5, 0]], rtol=1e-4)


def test_covariates_are_asked_for_at_new_places(tmp_path):
    GP.condition(Y, covariates={"height": Y.height, "rain": RAIN}).save(tmp_path / "model")
    posterior, there = (
        ttgp.load(tmp_path / "model"),
        xr.DataArray(np.ones((40, 2)), {"time": Y.time, "station": ["a", "b"]}),
    )
    with pytest.raises(InputError, match=r"depends on rain.*own station.*covariates="):
        posterior.predict({"station": NEW})
    with pytest.raises(InputError, match=r"depends on rain.*own time"):
        posterior.predict({"time": ["2021-01-01"]})
    with pytest.raises(InputError, match="rain is missing at 40 of the targets"):
        posterior.predict({"station": NEW}, covariates={"rain": there.where(there.station == "a")})
    y = with_empty(Y, NEW)
    exact = dense(y, covariates=[y.height, xr.concat([RAIN, there], "station")])
    found = posterior.predict({"station": NEW}, covariates={"rain": there}).mean
    np.testing.assert_allclose(found, exact.mean.reshape(40, 10)[:, 8:], atol=1e-6)
    assert "rain" in str(posterior.summary())
    with pytest.raises(InputError, match="fitted with the covariates height, rain"):
        posterior.gp.condition(Y)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"flat": 0 * Y.height + 3}, "flat is constant"),
        ({"height": Y.height, "feet": 3.28 * Y.height}, "feet is constant over the observed cells, or duplicates"),
        ({"rain": RAIN.where(RAIN > 1)}, "rain is missing at"),
        ({"odd": np.ones(7)}, "broadcasts to"),
        (["depth"], "no coordinate named 'depth'"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_named(covariates, message):
    with pytest.raises(InputError, match=message):
        ttgp.fit(Y, covariates=covariates)


def test_the_datas_own_stations_are_recognised_by_their_places():
    bare = Y.drop_vars("station")
    own = GP.condition(bare).predict().std
    xr.testing.assert_allclose(GP.condition(bare).predict(bare).std, own)
    np.testing.assert_allclose(GP.condition(Y).predict(Y.isel(station=2)).std, own[:, 2])
    rows = Y.isel(time=5).to_dataframe().reset_index().drop(columns="t")
    np.testing.assert_allclose(GP.condition(Y).predict_at(rows).std, own[5])
    assert (GP.condition(Y).predict_at(rows.assign(x=500.0)).std > 0.5).all()


def test_a_station_with_two_places_is_named():
    with pytest.raises(InputError, match="station a has more than one x"):
        GP.condition(Y.assign_coords(station=list("abcdefga")))


def test_pandas_covariates_go_by_their_labels():
    frame, height = Y.to_pandas(), Y.height.to_series().rename_axis(None)[::-1]
    gp = GaussianProcess(Separable([Matern32(3.0), Stations(nugget=0.3)]), 0.1, "constant")
    by_position = gp.condition(frame, covariates={"height": Y.height.values, "rain": RAIN.values}).trend
    assert gp.condition(
        frame, covariates={"height": height, "rain": RAIN.to_pandas().iloc[:, ::-1]}
    ).trend == pytest.approx(by_position)


@pytest.mark.parametrize("name", ["location", "well_depth", "sensor"])
def test_numbers_that_the_data_follows_stay_an_order(name):
    y = xr.DataArray(np.sin(np.arange(6)[:, None] / 3 + np.arange(20) / 4), dims=("time", name))
    term = ttgp.fit(y + np.random.default_rng(0).normal(0, 0.05, y.shape), terms=1).gp.kernel.terms[0]
    assert not any(isinstance(kernel, Stations | Learned) for kernel in term.kernels)
