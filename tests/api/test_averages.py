"""Averages of a prediction and their errors, against dense algebra."""

import logging
import pickle

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import ttgp
from support.dense import DenseProcess, cells, draw
from support.posteriors import as_numpy, several, smooth_field, train
from ttgp import InputError, TooLargeError
from ttgp.api.averages import general
from ttgp.engines import KroneckerEngine
from ttgp.engines.probed_diagonal import probed_diagonal
from ttgp.kernels import Matern12, Matern32, Matern52, OnSphere, Separable, SquaredExponential, Stations
from ttgp.tt import TensorTrain

AXES = {"time": np.arange(6.0), "lat": np.linspace(70, 20, 9), "lon": np.linspace(0, 44, 12)}
KERNEL = Separable({"time": Matern32(3.0), "lat": Matern52(15.0), "lon": Matern32(12.0)}) + Separable(
    {"time": Matern12(1.0), "lat": Matern32(6.0), "lon": Matern32(5.0)}, 0.3
)
GP = ttgp.GaussianProcess(KERNEL, 0.1, "linear")
BASINS = xr.DataArray(np.add.outer(np.arange(9) // 5, 2 * (np.arange(12) // 4)), dims=("lat", "lon"), name="basin")


def field(gp=GP, axes=AXES, share=0.3):
    y = xr.DataArray(draw(gp, axes), axes, list(axes), name="heat", attrs={"units": "K"})
    return y.where(np.random.default_rng(1).random(y.shape) >= share)


def operator(template, reduce):
    """Return the matrix of a linear function of a DataArray."""
    units = xr.DataArray(np.eye(template.size).reshape(-1, *template.shape), template.coords, ("unit", *template.dims))
    return reduce(units).transpose(..., "unit").values.reshape(-1, template.size)


def by_area(x):
    return x.weighted(np.cos(np.radians(x.lat))).mean(["lat", "lon"])


def by_basin(x):
    return xr.concat([by_area(x.where(k == BASINS)) for k in range(6)], "basin").transpose(..., "basin")


def check(average, matrix, dense, points, rtol=1e-6):
    std = np.sqrt(np.diag(matrix @ dense.covariance(points) @ matrix.T))
    np.testing.assert_allclose(as_numpy(average.std).ravel(), std, rtol=rtol)
    assert np.abs((as_numpy(average.mean).ravel() - matrix @ dense.mean(points)) / std).max() < 10 * rtol


@pytest.mark.parametrize(
    ("engine", "share"), [("cholesky", 0.3), ("kronecker", 0.3), ("cholesky", 0.0), ("kronecker", 0.0), ("tt", 0.0)]
)
def test_averages_match_dense_algebra(backend, engine, share):
    y = field(share=share)
    prediction, dense = GP.condition(y, engine=engine).predict(), DenseProcess(GP, y.values, AXES)
    check(prediction.average(["lat", "lon"]), operator(y, by_area), dense, cells(AXES), 0.01)
    regional = prediction.average(["lat", "lon"], by=BASINS)
    assert regional.mean.dims == ("time", "basin")
    check(regional, operator(y, by_basin), dense, cells(AXES), 0.01)
    check(prediction.average("time"), operator(y, lambda x: x.mean("time")), dense, cells(AXES), 0.02)


@pytest.fixture(scope="module")
def cloudy():
    """Return a map with just too many cells for an exact solve, its blocks, and their averages' mean and std."""
    rng, blocks = np.random.default_rng(0), np.add.outer(np.arange(60) // 6 * 10, np.arange(60) // 6)
    distances = 3**0.5 / 6 * cdist(*[np.indices((60, 60)).reshape(2, -1).T] * 2)
    prior, y = (1 + distances) * np.exp(-distances), gaussian_filter(rng.normal(size=(60, 60)), 3) * 10
    y[rng.random(y.shape) < 0.08] = y[10:22, 30:45] = np.nan
    seen, matrix = np.isfinite(y).ravel(), (blocks.ravel() == np.arange(100)[:, None]) / 36
    cross = matrix @ prior
    weights = scipy.linalg.solve(prior[seen][:, seen] + 0.01 * np.eye(seen.sum()), cross[:, seen].T, assume_a="pos")
    return y, blocks, y.ravel()[seen] @ weights, np.diag(cross @ matrix.T - cross[:, seen] @ weights) ** 0.5


def test_a_solve_that_stops_early_gives_many_averages_by_probing(backend, cloudy, monkeypatch):
    y, blocks, mean, std = cloudy
    gp = ttgp.GaussianProcess(Separable({("axis0", "axis1"): Matern32(6.0)}), 0.1)
    posterior = gp.condition(y, engine="kronecker")
    assert posterior._source.weights.residual is not None
    monkeypatch.setattr(general, "_FREE_WORK", 0)
    average = posterior.predict().average(by=blocks)
    np.testing.assert_allclose(as_numpy(average.std), std, rtol=0.02)
    assert np.abs((as_numpy(average.mean) - mean) / std).max() < 0.1
    part = posterior.predict(where=(blocks >= 30) & (blocks < 34)).average(by=blocks)
    np.testing.assert_allclose(as_numpy(part.std)[30:34], std[30:34], rtol=0.02)
    beyond = posterior.predict([np.arange(60.0), np.arange(66.0)]).average(
        weights=np.pad(blocks == 25, ((0, 0), (0, 6)))
    )
    assert float(as_numpy(beyond.std)) == pytest.approx(std[25], rel=0.02)
    assert 0 < as_numpy(average.std_stderr / average.std).max() < 0.01


def test_probing_takes_few_products_and_reports_what_it_could_not_settle():
    x, rng, taken = np.arange(1000.0)[:, None], np.random.default_rng(0), []
    scales = np.exp(rng.normal(size=1000))
    for length, most in ((1.0, 200), (300.0, 60)):
        matrix = np.exp(-np.abs(x - x.T) / length) * np.outer(scales, scales)

        def multiply(probes, matrix=matrix):
            taken.append(probes.shape[0])
            return probes @ matrix

        taken.clear()
        found, error = probed_diagonal(multiply, np.ones(1000), lambda: x, 0.01, (0, most), rng)
        assert sum(taken) <= most
        assert np.mean(np.abs(found - scales**2) <= 3 * error + 1e-3 * found) > 0.95
        assert (np.abs(found / scales**2 - 1).max() < 0.04) == (length == 1)


@pytest.mark.parametrize("engine", ["cholesky", KroneckerEngine()])
def test_other_targets_masks_and_weights(engine):
    y = field()
    y[2] = np.nan
    new = {"time": np.array([7.0, 2.0, 0.5]), "lat": AXES["lat"], "lon": np.array([50.0, 3.0, 21.0, 9.0])}
    template = xr.DataArray(np.zeros((3, 9, 4)), new, list(new))
    where, weights = template.lat + template.lon > 40, 1 + template.time * template.lon
    prediction = GP.condition(y, engine=engine).predict(new, where=where)
    average, dense = prediction.average(["lon", "latitude"], weights), DenseProcess(GP, y.values, AXES)
    matrix = operator(template, lambda x: x.where(where).weighted(weights).mean(["lat", "lon"]))
    check(average, matrix, dense, cells(new), 1e-3)
    covariance = matrix @ dense.covariance(cells(new)) @ matrix.T
    np.testing.assert_allclose(average.covariance, covariance, atol=1e-3 * covariance.max())
    check(average.average(), matrix.mean(axis=0)[None], dense, cells(new), 1e-3)
    np.testing.assert_allclose(sum(average.components) + average.trend, average.mean)
    draws = prediction.sample(2, seed=1).fillna(0).values.reshape(2, -1)
    np.testing.assert_allclose(average.sample(2, seed=1), draws @ matrix.T)
    noisy = np.sqrt(np.diag(covariance) + 0.1**2 * np.sum(matrix**2, axis=1))
    np.testing.assert_allclose(average.interval(0.95, noise=True)[1] - average.mean, 1.959964 * noisy, rtol=1e-3)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(average)).interval()[0], average.interval()[0])


def test_samples_and_noise_of_complete_data(backend):
    y = field(share=0)
    average = GP.condition(y, engine="kronecker").predict().average("lon", by=np.arange(12) // 5)
    assert average.shape == (6, 9, 3)
    z = as_numpy((average.sample(300) - average.mean) / average.std)
    assert z.std() == pytest.approx(1, abs=0.05)
    half = as_numpy(average.interval(0.95, noise=True)[1] - average.mean) / 1.959964
    np.testing.assert_allclose(
        half**2 - as_numpy(average.std) ** 2, np.broadcast_to(0.01 / np.array([5, 5, 2]), half.shape), rtol=1e-4
    )


def test_scattered_points(backend):
    y, points = field(), {"time": [0.5, 1, 9, 2], "lat": [30.0, 31, 50, 66], "lon": [5.0, 6, 20, 1]}
    average = GP.condition(y).predict_at(points).average(by=["b", "b", "a", ""])
    assert average.mean.region.values.tolist() == ["a", "b"]
    columns = {name: np.array(each, dtype=float)[:, None] for name, each in points.items()}
    check(average, np.array([[0, 0, 1, 0], [0.5, 0.5, 0, 0]]), DenseProcess(GP, y.values, AXES), columns)


def test_a_basin_between_stations():
    rng = np.random.default_rng(0)
    places = {"x": ("station", rng.uniform(0, 50, 15)), "y": ("station", rng.uniform(0, 50, 15))}
    y = xr.DataArray(rng.normal(size=(5, 15)), {"time": np.arange(5.0)} | places, ("time", "station"))
    kernel = Separable({"time": Matern32(2.0), "station": Stations(Matern32(20.0), 0.1, places=("x", "y"))})
    posterior = ttgp.GaussianProcess(kernel, 0.2, "constant").condition(y.where(y < 1.2))
    prediction = posterior.predict({"x": np.linspace(10, 30, 5), "y": np.linspace(5, 40, 4)})
    basin = posterior.predict(prediction.mean.coords, where=prediction.mean.x + prediction.mean.y < 52)
    np.testing.assert_allclose(basin.average(["x", "y"]).std, prediction.average(["x", "y"], basin.mean.notnull()).std)
    for each, over in ((prediction, ["x", "y"]), (prediction, ["x"]), (posterior.predict(), ["station"])):
        matrix, average = operator(each.mean, lambda x, over=over: x.mean(over)), each.average(over)
        np.testing.assert_allclose(average.mean, each.mean.mean(over))
        np.testing.assert_allclose(average.std.values.ravel() ** 2, np.diag(matrix @ each.covariance @ matrix.T))


@pytest.mark.parametrize(
    ("transform", "forward"),
    [("log", np.exp), ("sqrt", lambda f: (f + 3) ** 2), ((0, 1), lambda f: 1 / (1 + np.exp(-f)))],
)
def test_a_transformed_field_is_averaged_in_its_own_units(backend, transform, forward):
    y = forward(field(share=0.6)[:3] - 0.0)
    prediction = ttgp.GaussianProcess(KERNEL, 0.1, "constant", transform=transform).condition(y).predict()
    average, draws = prediction.average(["lat", "lon"], by=BASINS), by_basin(prediction.sample(4000, seed=1))
    np.testing.assert_allclose(average.mean, by_basin(prediction.mean))
    np.testing.assert_allclose(average.std, draws.std("sample"), rtol=0.08)
    low, high = average.interval(0.9)
    assert float((draws < low).mean()) == pytest.approx(0.05, abs=0.012)
    assert float((draws > high).mean()) == pytest.approx(0.05, abs=0.012)


def test_a_log_normal_average_has_its_closed_form():
    f = field(share=0.8)[:2]
    gp, axes = ttgp.GaussianProcess(KERNEL, 0.1), AXES | {"time": AXES["time"][:2]}
    dense, matrix = DenseProcess(gp, f.values, axes), operator(f, by_basin)
    covariance = dense.covariance(cells(axes))
    matrix = matrix * np.exp(dense.mean(cells(axes)) + np.diag(covariance) / 2)
    posterior = ttgp.GaussianProcess(KERNEL, 0.1, transform="log").condition(np.exp(f))
    average = posterior.predict().average(by=BASINS)
    np.testing.assert_allclose(average.mean.values.ravel(), matrix.sum(axis=1))
    np.testing.assert_allclose(
        average.std.values.ravel(), np.diag(matrix @ np.expm1(covariance) @ matrix.T) ** 0.5, 0.02
    )


def test_each_variable_of_a_dataset_is_averaged():
    prediction = several().predict()
    scale = np.tile(np.eye(2), 6 * 7) * np.repeat(np.cos(np.radians(np.linspace(50, 25, 6))), 14)
    matrix = np.kron(np.eye(4), scale / scale.sum(axis=1, keepdims=True))
    expected = np.diag(matrix @ prediction.covariance @ matrix.T) ** 0.5
    for by in (None, np.ones((6, 7))):
        np.testing.assert_allclose(as_numpy(prediction.average(["lat", "lon"], by=by).std).ravel(), expected, rtol=1e-5)
    assert set(prediction.average().to_dataset()) == {"heat", "salt", "heat_std", "salt_std"}


def test_a_train_gives_trains_however_large(cpu_backend):
    small = train().predict()
    matrix = np.kron(np.eye(5), np.full((1, 25), 1 / 25))
    covariance = matrix @ as_numpy(small.covariance) @ matrix.T
    np.testing.assert_allclose(as_numpy(small.average([1, 2]).std), np.diag(covariance) ** 0.5, rtol=0.02)
    assert float(small.average().std) == pytest.approx(covariance.mean() ** 0.5, rel=0.02)

    x, noise = np.linspace(0, 1, 12), 30.0
    y = TensorTrain([np.cos(x + d / 9).reshape(1, -1, 1) for d in range(8)])
    prediction = ttgp.GaussianProcess(Separable([Matern32(0.8)] * 8), noise).condition(y, [x] * 8).predict()
    values, vectors = np.linalg.eigh(Matern32(0.8).matrix(x[:, None], x[:, None]))
    spectrum, weights = np.ones(1), np.ones(1)
    for _ in range(8):  # The mean of the grid has nearly all its weight in the leading eigenvectors.
        spectrum, weights = np.kron(spectrum, values[-5:]), np.kron(weights, vectors.mean(axis=0)[-5:] ** 2)
    expected = np.sum(weights * spectrum * noise**2 / (spectrum + noise**2)) ** 0.5
    assert float(prediction.average().std) == pytest.approx(expected, rel=0.02)
    assert float(prediction.average().mean) == pytest.approx(float(prediction.mean.mean()))
    assert prediction.average(range(1, 8)).sample(2).shape == (2, 12)
    with pytest.raises(TooLargeError, match="single axes"):
        prediction.average([0, 1], by=np.eye(12))


def test_cells_count_by_their_area():
    def weights_of(y, over):
        kernel = Separable([SquaredExponential(1e-3)] * y.ndim)
        found = []
        for values in np.eye(y.size):
            exact = ttgp.GaussianProcess(kernel, 1e-6).condition(y.copy(data=values.reshape(y.shape)))
            found.append(float(exact.predict().average(over).mean))
        return np.reshape(found, y.shape)

    uneven = xr.DataArray(np.zeros(4), {"x": [0.0, 1, 2, 6]})
    np.testing.assert_allclose(weights_of(uneven, "x"), np.array([1, 1, 2.5, 4]) / 8.5)
    np.testing.assert_allclose(weights_of(uneven.rename(x="depth"), "depth"), 0.25)
    np.testing.assert_allclose(weights_of(xr.DataArray(np.zeros(4), {"lon": [350.0, 355, 0, 5]}), "lon"), 0.25)
    lat, lon = np.meshgrid([10.0, 11, 12], [178.0, 179, -180], indexing="ij")
    curved = xr.DataArray(np.zeros((3, 3)), {"lat": (("j", "i"), lat + 60), "lon": (("j", "i"), lon)}, ("j", "i"))
    cosine = np.cos(np.radians(lat + 60))
    np.testing.assert_allclose(weights_of(curved, ["j", "i"]), cosine / cosine.sum(), rtol=1e-3)


def test_years_and_empty_regions(caplog):
    y = smooth_field()
    gp = ttgp.GaussianProcess(
        Separable({"time": Matern32(90.0), ("lat", "lon"): OnSphere(Matern32(2000.0))}), 0.05, 280
    )
    prediction = gp.condition(y).predict(where=y.lon < 12)
    seasons = prediction.average(by="time.season")
    assert seasons.mean.dims == ("season", "lat", "lon")
    np.testing.assert_allclose(seasons.mean, prediction.mean.groupby("time.season").mean())
    with caplog.at_level(logging.WARNING, "ttgp"):
        sides = prediction.average(["lat", "lon"], by=xr.where(y.lon < 12, "west", "east").rename("side"))
    assert "side east" in caplog.text
    assert sides.std.notnull().values.tolist() == [[False, True]] * 8
    assert sides.to_dataset(interval=0.9).heat_upper.attrs["units"] == "K"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "depth"}, "no axis named 'depth'"),
        ({"over": []}, "no axis to average"),
        ({"over": "time", "by": BASINS}, "does not divide"),
        ({"by": BASINS * np.nan}, "no cell"),
        ({"by": "basin"}, "no coordinate"),
        ({"by": np.ones((5, 5))}, "by has shape"),
        ({"weights": -BASINS}, "negative"),
        ({"weights": 0 * BASINS}, "nothing to average"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        GP.condition(field()).predict().average(**arguments)
