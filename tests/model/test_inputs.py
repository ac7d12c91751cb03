"""Every kind of data goes in, and results of the same kind come out."""

import datetime
import json
import pickle
import tracemalloc
from dataclasses import replace

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.dense import DenseProcess, cells
from ttgp.api.process import GaussianProcess
from ttgp.api.state import pack, unpack
from ttgp.backend import backend_of, config
from ttgp.kernels import Coregion, Matern32, Matern52, Separable
from ttgp.tt import TensorTrain

DAYS, LAT = np.array([0.0, 10, 20, 45, 50, 61]), np.array([30.0, 20, 10, 0])
Y = np.random.default_rng(0).standard_normal((6, 4))
GAPPY = np.where(np.eye(6, 4) + (DAYS == 20)[:, None], np.nan, Y)
GP = GaussianProcess(Separable([Matern32(20.0), Matern52(15.0)]), 0.3, mean="constant")
EXPECTED = DenseProcess(GP, Y, [DAYS, LAT])
MEAN = EXPECTED.mean(cells([DAYS, LAT])).reshape(Y.shape)
STEPS = [datetime.timedelta(days=days) for days in DAYS]
TIMES = {
    "datetime64": np.datetime64("2000-01-01", "ns") + DAYS.astype("timedelta64[D]"),
    "dates": [datetime.date(2000, 1, 1) + step for step in STEPS],
    "zoned": pd.Timestamp("2000-01-01 01:00", tz="Etc/GMT-1") + pd.to_timedelta(DAYS, "D"),
    "360_day": [cftime.Datetime360Day(2000, 1, 1) + step for step in STEPS],
    "noleap": [cftime.DatetimeNoLeap(2000, 1, 1) + step for step in STEPS],
}


def field(values=Y, time="360_day"):
    coords = {
        "time": TIMES[time],
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "height": 1.5,
        "band": ("lat", list("abcd")),
    }
    return xr.DataArray(values, coords, ("time", "lat"), "air", {"units": "K", "valid_max": 1})


def outputs():
    salt = (35 + 0.01 * field(GAPPY[::-1])).assign_attrs(units="psu")
    return xr.Dataset({"theta": field(), "salt": salt.T, "crs": 0})


def several(**options):
    kernel = Separable({"lat": Matern52(15.0), "variable": Coregion(2, correlation=-0.5), "time": Matern32(20.0)})
    return GaussianProcess(kernel, 0.3, mean="constant", **options)


def test_arrays_come_back_on_their_own_backend(backend):
    y, axes = backend.asarray(GAPPY), [backend.asarray(DAYS), backend.asarray(LAT)]
    posterior, expected = GP.condition(y, axes), DenseProcess(GP, GAPPY, [DAYS, LAT])
    for prediction in (posterior.predict(), posterior.predict_at(backend.asarray(np.hstack(cells([DAYS, LAT]))))):
        results = [prediction.mean, prediction.std, prediction.sample(2), prediction.covariance, *prediction.components]
        assert {backend_of(result) for result in results} == {backend}
        np.testing.assert_allclose(backend.to_numpy(prediction.mean).ravel(), expected.mean(cells([DAYS, LAT])))
    np.testing.assert_array_equal(backend.to_numpy(posterior.data), GAPPY)
    assert backend_of(posterior.leave_one_out().residuals) == backend
    assert isinstance(GP.condition(Y, [DAYS, LAT]).predict().mean, np.ndarray)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_single_precision_only_when_configured(engine):
    y = Y.astype(np.float32)
    assert GP.condition(y, [DAYS, LAT], engine=engine).predict().mean.dtype == np.float64
    with config(dtype="float32"):
        prediction = GP.condition(y, [DAYS, LAT], engine=engine).predict()
    assert prediction.mean.dtype == prediction.std.dtype == prediction.sample().dtype == np.float32
    np.testing.assert_allclose(prediction.mean, MEAN, atol=1e-4)


def test_lists_masks_and_none_mark_gaps_as_nan_does():
    masked = np.ma.MaskedArray(np.nan_to_num(GAPPY, nan=1e20), np.isnan(GAPPY))
    with_none = np.where(np.isnan(GAPPY), None, GAPPY).tolist()
    for y in (GAPPY.tolist(), masked, list(masked), with_none):
        assert GP.evaluate(y, [DAYS.tolist(), tuple(LAT)]) == GP.evaluate(GAPPY, [DAYS, LAT])
    mean = GP.condition(masked, [DAYS, LAT]).predict().mean
    assert np.ma.isMA(mean)
    assert not mean.mask.any()


def test_axes_default_to_indices_and_one_axis_needs_no_list():
    assert GP.evaluate(Y) == GP.evaluate(Y, [np.arange(6), np.arange(4)])
    posterior = GaussianProcess(Separable([Matern32(20.0)]), 0.3).condition(Y[:, 0], DAYS)
    for prediction in (posterior.predict([DAYS]), posterior.predict(DAYS), posterior.predict_at(DAYS)):
        np.testing.assert_allclose(prediction.mean, posterior.predict().mean)


def test_later_changes_to_the_data_do_not_reach_the_posterior():
    y, days = Y.copy(), DAYS.copy()
    posterior = GP.condition(y, [days, LAT[::-1]])
    y[:], days[:] = 0, 0
    assert posterior.likelihood == GP.evaluate(Y, [DAYS, LAT[::-1]])


@pytest.mark.parametrize("time", TIMES)
def test_dates_count_in_days_of_their_calendar(time):
    posterior = GP.condition(Y, {"time": TIMES[time], "lat": LAT})
    assert posterior.likelihood.nll == pytest.approx(EXPECTED.nll)
    march = {"360_day": 60, "noleap": 59}.get(time, 60) + 0.5
    expected = EXPECTED.mean(cells([[march], LAT]))
    np.testing.assert_allclose(posterior.predict({"time": "2000-03-01T12:00"}).mean[0], expected)
    np.testing.assert_allclose(posterior.predict_at([("2000-03-01 12:00", lat) for lat in LAT]).mean, expected)
    axis = posterior.axes[0]
    np.testing.assert_allclose(axis.encode(axis.decode(np.array([march, -3]))), [[march], [-3]])


def test_durations_months_and_long_spans_count_in_days():
    assert GP.evaluate(Y, [STEPS, LAT]).nll == pytest.approx(EXPECTED.nll)
    months = np.arange("2001-01", "2001-07", dtype="datetime64[M]")
    assert GP.evaluate(Y, [months, LAT]) == GP.evaluate(Y, [[0, 31, 59, 90, 120, 151], LAT])
    centuries = np.array(["1700", "1800", "1900", "2000", "2100", "2200"], dtype="datetime64[ns]")
    assert GP.condition(Y, [centuries, LAT]).axes[0].points[-1] == 182_621


@pytest.mark.parametrize("time", ["datetime64", "360_day"])
def test_a_dataarray_keeps_its_names_units_calendar_and_order(time):
    y = field(time=time)
    posterior = GP.condition(y)
    xr.testing.assert_identical(posterior.data, y.drop_attrs(deep=False).assign_attrs(units="K"))
    xr.testing.assert_allclose(posterior.predict().mean, y.copy(data=MEAN))
    finer = posterior.predict({"lat": [5.0, 25.0]})
    assert (finer.std.name, finer.std.attrs, finer.std.lat.units) == ("air", {"units": "K"}, "degrees_north")
    assert set(finer.mean.coords) == {"time", "lat", "height"}
    assert finer.sample(3).dims == ("sample", "time", "lat")
    xr.testing.assert_allclose(
        posterior.predict(y[:2, 1:]).mean.drop_vars("height"), y.copy(data=MEAN)[:2, 1:].drop_vars(["height", "band"])
    )
    points = posterior.predict_at(pd.DataFrame({"lat": LAT, "time": TIMES[time][:4], "note": 0})).mean
    np.testing.assert_allclose(points, np.diag(MEAN))
    np.testing.assert_array_equal(points.time, y.time[:4])


def test_cell_std_is_aligned_by_name():
    std = np.linspace(0.1, 1, Y.size).reshape(Y.shape)
    assert GP.evaluate(field(), cell_std=field(std).T[::-1]) == GP.evaluate(Y, [DAYS, LAT], cell_std=std)
    assert GP.evaluate(field(), cell_std=field(std)[0]) == GP.evaluate(Y, [DAYS, LAT], cell_std=std[[0] * 6])
    assert GP.evaluate(Y, cell_std=0.4).nll == pytest.approx(replace(GP, noise_std=0.5).evaluate(Y).nll)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_a_dataset_is_several_outputs_in_their_own_units(engine):
    y, scales = outputs(), np.array([2.0, 0.01])
    stacked, axes = np.stack([y.theta, y.salt.T], axis=-1), [DAYS, LAT, np.arange(2)]
    listed = GaussianProcess(Separable([Matern32(20.0), Matern52(15.0), Coregion(2, correlation=-0.5)]), 0.3)
    expected = DenseProcess(listed, stacked / scales, axes, regressors=lambda points: 1.0 * (points[2] == [0, 1]))
    posterior = several(output_scales=scales).condition(y, engine=engine, tolerance=0.05)
    jacobian = np.isfinite(stacked).sum(axis=(0, 1)) @ np.log(scales)
    assert posterior.likelihood.nll == pytest.approx(
        expected.nll + jacobian, abs=4 * posterior.likelihood.stderr + 0.01
    )
    assert posterior.trend == pytest.approx(
        dict(zip(["theta.intercept", "salt.intercept"], expected.coefficients * scales, strict=True)), abs=1e-3
    )
    mean, std = (values(cells(axes)).reshape(stacked.shape) * scales for values in (expected.mean, expected.std))
    grid, points = posterior.predict(), posterior.predict_at({"time": TIMES["360_day"], "lat": 20})
    for j, name in enumerate(["theta", "salt"]):
        np.testing.assert_allclose(grid.mean[name], mean[..., j], atol=1e-3 * scales[j])
        np.testing.assert_allclose(grid.std[name], std[..., j], rtol=1e-7 if engine == "cholesky" else 0.1)
        np.testing.assert_allclose(points.mean[name], mean[:, 1, j], atol=1e-3 * scales[j])
        for samples, centre in (
            (grid.sample(200)[name][:, :, 1], mean[:, 1, j]),
            (points.sample(200)[name], mean[:, 1, j]),
        ):
            np.testing.assert_allclose(np.sqrt(((samples - centre) ** 2).mean("sample")), std[:, 1, j], rtol=0.25)
    np.testing.assert_allclose(np.diag(points.covariance) ** 0.5, std[:, 1].ravel(), rtol=1e-3)
    assert grid.mean.salt.units == "psu"
    xr.testing.assert_allclose(posterior.predict({"variable": "salt"}).mean, grid.mean[["salt"]])


def test_labels_are_numbered_as_they_first_appear():
    gp = GaussianProcess(
        Separable([Matern32(20.0), Coregion(4, scales=[1, 2, 3, 4], correlation=0.3)]), 0.3, "constant"
    )
    posterior, numbered = gp.condition(Y, [DAYS, ["z", "b", "a", "k"]]), gp.condition(Y, [DAYS, np.arange(4)])
    assert posterior.likelihood == numbered.likelihood
    np.testing.assert_allclose(posterior.predict([None, ["a", "z"]]).mean, numbered.predict().mean[:, [2, 0]])
    assert list(posterior.trend) == ["z.intercept", "b.intercept", "a.intercept", "k.intercept"]


def test_a_full_circle_of_longitude_has_no_seam():
    lon, y = np.arange(0, 360, 60), xr.DataArray(Y, {"lon": np.arange(0, 360, 60), "lat": LAT})
    gp = GaussianProcess(Separable([Matern32(90.0), Matern52(15.0)]), 0.3)
    plane = 180 / np.pi * np.stack([np.cos(np.radians(lon)), np.sin(np.radians(lon))], axis=1)
    posterior = gp.condition(y)
    assert posterior.likelihood.nll == pytest.approx(DenseProcess(gp, Y, [plane, LAT]).nll)
    assert posterior.likelihood.nll == pytest.approx(
        gp.evaluate(np.roll(Y, 2, 0), [lon - 180, LAT], circular={0: 360}).nll
    )
    np.testing.assert_allclose(posterior.predict({"lon": [-10, 360]}).mean, posterior.predict({"lon": [350, 0]}).mean)
    assert gp.evaluate(y, circular=False) == gp.evaluate(Y, [lon, LAT])


@pytest.mark.parametrize(
    ("name", "values", "attrs", "period"),
    [
        ("x", np.linspace(-180, 180, 6), {"units": "degrees_east"}, 360),
        ("longitude", np.arange(6, dtype=np.float32)[::-1] * 60 + 0.1, {}, 360),
        ("lon", np.arange(6) * 50, {}, None),
        ("lon", np.array([350, 355, 0, 5, 10, 15]), {}, None),
        ("lon", np.arange(6) * 60, {"units": "km"}, None),
        ("day", np.arange(6) * 60, {}, None),
    ],
)
def test_only_whole_circles_of_longitude_are_detected(name, values, attrs, period):
    assert GP.condition(xr.DataArray(Y, {name: (name, values, attrs)}, (name, "y"))).axes[0].period == period


@pytest.mark.parametrize("engine", ["cholesky", "kronecker", "tt"])
def test_a_train_gives_trains(engine):
    gp = replace(GP, mean=2.0)
    posterior = gp.condition(TensorTrain.from_dense(Y, tol=1e-14), [DAYS, LAT], engine=engine)
    expected, points = DenseProcess(gp, Y, [DAYS, LAT]), cells([DAYS, LAT])
    np.testing.assert_allclose(posterior.predict().mean.to_dense().ravel(), expected.mean(points), atol=1e-4)
    np.testing.assert_allclose(posterior.predict_at(np.hstack(points)).mean, expected.mean(points), atol=1e-4)
    np.testing.assert_allclose(
        gp.condition(Y, [DAYS, LAT], engine=engine).predict().mean.ravel(), expected.mean(points), atol=1e-4
    )


def test_dask_arrays_give_lazy_results():
    y = field(GAPPY).chunk({"time": 2}) if pytest.importorskip("dask") else None
    lazy, eager = GP.condition(y).predict(), GP.condition(y.compute()).predict()
    assert lazy.mean.chunks is not None
    xr.testing.assert_allclose(lazy.mean, eager.mean)
    xr.testing.assert_allclose(lazy.std, eager.std)
    xr.testing.assert_allclose(lazy.sample(2), eager.sample(2))


def test_the_mean_builds_nothing_of_size_test_times_train():
    axes, rng = [np.linspace(0, 100, 40)] * 2, np.random.default_rng(0)
    posterior = GP.condition(rng.standard_normal((40, 40)), axes, engine="kronecker")
    new, points = [np.linspace(0, 100, 1000)] * 2, rng.uniform(0, 100, (300_000, 2))
    tracemalloc.start()
    grid, scattered = posterior.predict(new).mean, posterior.predict_at(points).mean
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # test × train would take 12,800 MB and 3,840 MB
    np.testing.assert_allclose(scattered[-3:], posterior.predict_at(points[-3:]).mean)
    np.testing.assert_allclose(grid[-1, -1], posterior.predict_at([[100, 100]]).mean[0])


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
@pytest.mark.parametrize("kind", ["array", "datetime64", "360_day", "dataset"])
def test_a_restored_posterior_predicts_the_same_without_solving(kind, engine):
    if kind == "array":
        posterior = replace(GP, mean="linear").condition(GAPPY, [DAYS, LAT], cell_std=np.abs(Y), engine=engine)
    else:
        posterior = (
            several(output_scales=[1, 0.01]).condition(outputs(), engine=engine)
            if kind == "dataset"
            else GP.condition(field(GAPPY, kind), engine=engine)
        )
    header, arrays = pack(posterior._source, posterior.report)
    assert all(array.dtype.kind in "fiub" for array in arrays.values())
    same = np.testing.assert_array_equal if kind == "array" else xr.testing.assert_identical
    for restored in (
        ttgp.Posterior(*unpack(json.loads(json.dumps(header, allow_nan=False)), arrays, ttgp.GaussianProcess, None)),
        pickle.loads(pickle.dumps(posterior)),
    ):
        same(restored.predict().mean, posterior.predict().mean)
        same(restored.data, posterior.data)
        assert repr(restored) == repr(posterior)
        assert restored._source._solution is None
        same(restored.predict().std, posterior.predict().std)


def test_pandas_data_brings_its_own_coordinates():
    frame = pd.DataFrame(Y, index=pd.Timestamp("2001") + pd.to_timedelta(DAYS, "D"), columns=LAT)
    assert GP.evaluate(frame).nll == pytest.approx(GP.evaluate(Y, [DAYS, LAT]).nll)
    line = replace(GP, kernel=Separable([Matern32(20.0)]))
    assert line.evaluate(frame[30.0]).nll == pytest.approx(line.evaluate(Y[:, 0], [DAYS]).nll)


def test_a_known_mean_may_be_a_scalar_of_any_library(backend):
    for mean in (backend.asarray(1.5), xr.DataArray([1.0, 2.0]).mean()):
        assert replace(GP, mean=mean) == replace(GP, mean=1.5)


def test_a_prediction_keeps_its_places_when_the_caller_reuses_the_arrays():
    posterior, days, points = GP.condition(Y, [DAYS, LAT]), DAYS.copy(), np.array([[5.0, 5.0], [30.0, 25.0]])
    expected = posterior.predict_at(points.copy())
    on_grid, at_points = posterior.predict([days, LAT]), posterior.predict_at(points)
    days += 7
    points += 7
    at_points.covariance[:] = 0
    np.testing.assert_allclose(on_grid.mean, posterior.predict().mean)
    np.testing.assert_allclose(at_points.sample(2), expected.sample(2))
