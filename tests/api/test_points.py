"""Axes whose points have several coordinates: against dense algebra, and as users give them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.stations import Dense, apart, matern32
from ttgp.kernels import ARD, Constant, Matern32, Separable, Stations
from ttgp.operators.factors import hierarchical

START = np.datetime64("2020-01-01", "ns")
PLACES = ("x", "y", "depth", "time")
INNER = ARD(Matern32(), (40.0, 3.0, 20.0), 0.5, 30.0, names=("x,y", "depth", "time"), horizontal=True)


def rows(values, dim="point", **columns):
    return xr.DataArray(values, {name: (dim, np.asarray(column)) for name, column in columns.items()}, dim)


def samples(count, seed=0):
    x, y, depth, day = np.random.default_rng(seed).random((4, count)) * [[100], [100], [10], [30]]
    return pd.DataFrame({"x": x, "y": y, "depth": depth, "time": START + pd.to_timedelta(day, "D")})


def days(table):
    return ((table.time - START) / pd.Timedelta(days=1)).to_numpy()


def scaled(table):
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    return np.c_[
        (table.x * cos + table.y * sin) / 40, (table.y * cos - table.x * sin) / 20, table.depth / 3, days(table) / 20
    ]


def field(table):
    return np.asarray(np.sin(table.x / 30) + np.cos(table.depth / 3) + days(table) / 15)


def noisy(values, size=0.02):
    return values + np.random.default_rng(5).normal(0, size, np.shape(values))


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)))


def check_gradient(gp, y, engine):
    gradient = gp.evaluate(y, engine=engine, tolerance=1e-6).gradient
    for name, value in gp.parameters.items():
        up, down = (gp.with_parameters({name: value * np.exp(s)}).evaluate(y, engine="cholesky") for s in (1e-5, -1e-5))
        assert gradient[name] == pytest.approx((up.nll - down.nll) / 2e-5, rel=1e-4, abs=1e-4), name


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_points_with_a_plane_match_dense_algebra(backend, engine):
    table = samples(40)
    values = np.where(np.arange(40) < 30, field(table), np.nan)
    gp = ttgp.GaussianProcess(Separable({"point": Stations(INNER, places=PLACES)}, 1.5), 0.2, "linear")
    design = np.c_[np.ones(40), table.x, table.y, table.depth, days(table)]
    exact = Dense(2.25 * matern32(apart(*[scaled(table)] * 2), 1.0), 0.04, values, design)
    y = rows(values, **table)
    posterior = gp.condition(y[:30], engine=engine)
    assert posterior.likelihood.nll == pytest.approx(exact.nll, rel=1e-6)
    np.testing.assert_allclose([posterior.trend[f"{name}.slope"] for name in PLACES], exact.coefficients[1:], rtol=1e-4)
    predictions = (
        posterior.predict_at(table),
        posterior.predict({"point": table}),
        gp.condition(y, engine=engine).predict(),
    )
    for prediction in predictions:
        np.testing.assert_allclose(prediction.mean, exact.mean, atol=1e-4)
        np.testing.assert_allclose(prediction.std, exact.std, rtol=1e-3)
    check_gradient(gp, y, engine)


def test_casts_by_levels_match_dense_algebra(backend):
    table, level = samples(14), np.arange(5.0)
    values = noisy(field(table)[:, None] + np.sin(level), 0.3)
    values[10:], values[2, 3:] = np.nan, np.nan
    y = xr.DataArray(values, {"step": level, **{n: ("cast", table[n].to_numpy()) for n in PLACES}}, ("cast", "step"))
    near = Stations(INNER, 0.25, places=PLACES)
    kernel = Separable({"cast": near, "step": Matern32(2.0)}) + Separable({"cast": near, "step": Constant()}, 0.5)
    between = (matern32(apart(*[scaled(table)] * 2), 1.0) + 0.25 * np.eye(14)) / 1.25
    exact = Dense(np.kron(between, matern32(apart(level, level), 2.0) + 0.25), 0.04, values, np.ones((70, 1)))
    gp = ttgp.GaussianProcess(kernel, 0.2, "constant")
    for engine in ("cholesky", "kronecker"):
        prediction = gp.condition(y[:10], engine=engine).predict({"cast": table})
        np.testing.assert_allclose(np.ravel(prediction.mean), exact.mean, atol=1e-4)
    check_gradient(gp, y, "cholesky")


@pytest.fixture(scope="module")
def survey():
    table = samples(120)
    y = rows(noisy(field(table)), **table, zinc=table.y**2)
    return y, ttgp.fit(y)


def test_position_depth_and_time_all_count_and_another_column_is_noted(survey, tmp_path):
    posterior, new = survey[1], samples(50, 1)
    assert posterior.stations.coordinates == PLACES
    mean = posterior.predict_at(new).mean
    assert rmse(mean, field(new)) < 0.1
    assert any("does not use zinc" in note for note in posterior.report.notes)
    posterior.save(tmp_path / "m.ttgp")
    np.testing.assert_allclose(ttgp.load(tmp_path / "m.ttgp").predict_at(new).mean, mean)
    with pytest.raises(ttgp.InputError, match="lacks depth"):
        posterior.predict_at(new.drop(columns="depth"))


def test_the_order_of_the_rows_changes_nothing(survey):
    y, posterior = survey
    order = np.random.default_rng(0).permutation(120)
    shuffled = ttgp.fit(y.assign_coords(point=np.arange(120))[order])
    assert shuffled.gp.parameters == pytest.approx(posterior.gp.parameters, rel=1e-9)
    np.testing.assert_allclose(shuffled.predict().mean, posterior.predict().mean[order], rtol=1e-9)


@pytest.mark.parametrize(
    ("depth", "time", "dims"),
    [
        (4.0, "2020-01-09", ("y", "x")),
        ([2.0, 4.0], "2020-01-09", ("depth", "y", "x")),
        ([2.0, 4.0], ["2020-01-09", "2020-01-20"], ("time", "depth", "y", "x")),
    ],
)
def test_a_grid_in_two_three_or_four_coordinates(survey, depth, time, dims):
    grid = survey[1].predict({"x": [20.0, 50.0, 80.0], "y": [30.0, 60.0], "depth": depth, "time": time})
    assert grid.mean.dims == dims
    points = survey[1].predict_at(grid.mean.to_dataframe("mean").reset_index())
    np.testing.assert_allclose(grid.mean.values.ravel(), points.mean)
    np.testing.assert_allclose(grid.std.values.ravel(), points.std)


def test_runs_by_epochs_use_their_settings_on_the_right_scales():
    rng, epoch = np.random.default_rng(0), np.arange(1.0, 7)
    runs = pd.DataFrame({"rate": 10 ** rng.uniform(-4, 0, 50), "size": rng.uniform(1, 9, 50), "idle": rng.random(50)})
    truth = (np.sin(np.log(runs.rate)) + np.sin(runs["size"] / 2)).to_numpy()[:, None] * (1 + 1 / epoch)
    y = xr.DataArray(noisy(truth), {"epoch": epoch, **{n: ("run", runs[n]) for n in runs}}, ("run", "epoch"))
    posterior = ttgp.fit(y[:40], terms=1)
    assert posterior.gp.kernel.terms[0].kernels[0].kernel.logarithmic[0] is not None
    assert rmse(posterior.predict({"run": runs[40:]}).mean, truth[40:]) < 0.15


def test_a_direction_is_found():
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 100))
    values = noisy(np.sin((x - y) / 12) + 0.3 * np.sin((x + y) / 70))
    parameters = ttgp.fit(rows(values, x=x, y=y), terms=1).gp.parameters
    assert parameters["term0.point.angle"] == pytest.approx(45, abs=5)
    assert parameters["term0.point.ratio"] < 0.4


@pytest.mark.parametrize("case", ["repeated", "constant", "equal", "many"])
def test_awkward_features(case):
    x = np.random.default_rng(0).random((160, 50 if case == "many" else 3))
    if case == "repeated":
        x[60:120] = x[:60]
    elif case != "many":
        x[:, 2] = 7.0 if case == "constant" else x[:, 0]
    truth = np.sin(4 * x[:, 0]) + x[:, 1] ** 2
    posterior = ttgp.fit(noisy(truth)[:120], [x[:120]])
    assert rmse(posterior.predict([x[120:]]).mean, truth[120:]) < 0.05
    assert case == "equal" or any("no effect of column" in note for note in posterior.report.notes)


def test_a_track_across_the_date_line_has_no_seam():
    rng = np.random.default_rng(0)
    lat, east = rng.uniform(-5, 5, 80), rng.uniform(170, 190, 80)
    truth, lon = 0.5 * east + np.sin(lat / 2), (east + 180) % 360 - 180
    posterior = ttgp.fit(rows(noisy(truth), lat=lat, lon=lon)[:60], mean="linear")
    assert posterior.trend["lon.slope"] == pytest.approx(0.5, abs=0.1)
    for given in (lon, east):
        assert rmse(posterior.predict_at({"lat": lat[60:], "lon": given[60:]}).mean, truth[60:]) < 0.1


def test_coordinates_names_those_that_count_and_may_include_the_axis():
    table = samples(80).sort_values("time")
    truth = np.asarray(np.sin(table.x / 30) + days(table) / 15)
    y = xr.DataArray(
        noisy(truth), {"time": table.time.to_numpy(), "east": ("time", table.x), "b": ("time", table.y)}, "time"
    )
    posterior = ttgp.fit(y[::2], coordinates=["east", "time"], mean="linear")
    new = {"east": table.x[1::2], "time": table.time[1::2]}
    assert rmse(posterior.predict_at(new).mean, truth[1::2]) < 0.08
    assert rmse(posterior.predict().mean, truth[::2]) < 0.05
    with pytest.raises(ttgp.InputError, match="no coordinate named 'north'"):
        ttgp.fit(y, coordinates=["north"])


@pytest.mark.parametrize("name", PLACES)
def test_a_missing_coordinate_is_named(name):
    table = samples(20)
    table.loc[7, name] = None
    with pytest.raises(ttgp.InputError, match=f"{name}, which is missing at point 7"):
        ttgp.fit(rows(np.arange(20.0), **table))


def test_a_cloud_is_kriged_locally_and_close_to_dense_algebra(backend, monkeypatch):
    monkeypatch.setattr(hierarchical, "CLOUD_SITES", 500)
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 100, (2, 1100))
    prior = matern32(apart(*[np.c_[x, y]] * 2), 8.0)
    values = 50 + 0.1 * x + np.linalg.cholesky(prior + 0.04 * np.eye(1100)) @ rng.standard_normal(1100)
    values[1000:] = np.nan
    monkeypatch.setattr("ttgp.engines.iterative.engine.has_long_axis", lambda shape: True)
    monkeypatch.setattr("ttgp.preconditioning.kronecker.preconditioner.KroneckerPreconditioner.cost", lambda *_: np.inf)
    gp = ttgp.GaussianProcess(Separable({"point": Stations(Matern32(8.0), places=("x", "y"))}), 0.2, "linear")
    posterior = gp.condition(rows(values, x=x, y=y)[:1000], engine="kronecker")
    exact, new = Dense(prior, 0.04, values, np.c_[np.ones(1100), x, y]), {"x": x[1000:], "y": y[1000:]}
    prediction = posterior.predict({"point": pd.DataFrame(new)})
    assert 1e-9 < rmse((prediction.mean - exact.mean[1000:]) / exact.std[1000:], 0) < 0.05
    np.testing.assert_allclose(prediction.std, exact.std[1000:], rtol=0.02)
    assert posterior.trend["x.slope"] == pytest.approx(exact.coefficients[1])
    assert float(((prediction.sample(30) - prediction.mean) / prediction.std).std()) == pytest.approx(1, abs=0.1)


def test_a_deferred_product_is_the_product(backend, monkeypatch):
    from ttgp.kernels.factors import Domain, Grid, KernelFactor

    grid = Grid([x := np.random.default_rng(0).random((400, 2))])
    product = hierarchical.DeferredProduct(KernelFactor(Matern32(0.2), Domain((0,), (0,)), grid, grid), backend, 1e-7)
    monkeypatch.setattr(hierarchical, "_ENTRIES_PER_SITE", 100)
    found = backend.to_numpy(product.multiply(backend.asarray(x.T)))
    np.testing.assert_allclose(found, x.T @ matern32(apart(x, x), 0.2), rtol=1e-6)


def test_the_habits_of_other_libraries_get_the_right_call():
    table = samples(30).assign(grade=lambda table: field(table))
    with pytest.raises(ttgp.InputError, match=r"ttgp.fit\(y, \[X\]\)"):
        ttgp.fit(table[["x", "y"]].to_numpy(), table.grade)
    with pytest.raises(ttgp.InputError, match="long table") as caught:
        ttgp.fit(table)
    call = str(caught.value).split("call ")[1].split(". If")[0]
    assert eval(call, {"ttgp": ttgp, "table": table}).stations.coordinates == PLACES


def test_a_wide_table_keeps_the_names_of_its_axes():
    index, columns = pd.Index(np.arange(12.0), name="age"), pd.Index(np.arange(5.0), name="dose")
    table = pd.DataFrame(noisy(np.add.outer(index, columns) / 5), index, columns)
    posterior = ttgp.fit(table, terms=1)
    assert [axis.name for axis in posterior.axes] == ["age", "dose"]
    assert "term0.age.lengthscale" in posterior.gp.parameters
    np.testing.assert_array_equal(posterior.predict({"age": [2.5]}).mean, posterior.predict({"axis0": [2.5]}).mean)
    assert "term0.axis0.lengthscale" in ttgp.fit(table, terms=1, kernel="matern32").gp.parameters
