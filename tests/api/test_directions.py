"""``transform="angle"``."""

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.posteriors import as_numpy
from support.stations import apart, matern32
from ttgp import GaussianProcess, InputError
from ttgp.kernels import Matern32, Separable

QUICK = {"terms": 1, "kernel": "matern32"}


def turn(a, b):
    return (np.asarray(a) - np.asarray(b) + 180) % 360 - 180


def wind(step=8.0, size=300, memory=0.95, seed=0):
    """Return a direction that wanders about north, and the same with gaps."""
    rng, truth = np.random.default_rng(seed), np.zeros(size)
    for i in range(1, size):
        truth[i] = memory * truth[i - 1] + rng.normal(0, step)
    return truth % 360, np.where(rng.random(size) < 0.3, np.nan, truth % 360)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_the_mean_is_the_direction_of_the_kriged_unit_vectors(backend, engine):
    y = wind(30, 63)[1].reshape(7, 9)
    seen = ~np.isnan(y.ravel())
    prior = np.kron(*(matern32(apart(*[np.arange(n)] * 2), scale) for n, scale in ((7, 2.0), (9, 3.0))))
    inverse = np.linalg.inv(prior[seen][:, seen] + 0.01 * np.eye(seen.sum()))
    vectors = np.exp(1j * np.radians(y.ravel()[seen]))
    level = inverse.sum(axis=0) @ vectors / inverse.sum()
    expected = np.angle(level + prior[:, seen] @ inverse @ (vectors - level), deg=True)
    gp = GaussianProcess(Separable([Matern32(2.0), Matern32(3.0)]), 0.1, "constant", transform="angle")
    prediction = gp.condition(backend.asarray(y), engine=engine).predict()
    np.testing.assert_allclose(turn(as_numpy(prediction.mean).ravel(), expected), 0, atol=0.05)
    for result in (prediction.mean, prediction.sample(3), *prediction.interval(noise=True)):
        assert 0 <= as_numpy(result).min() <= as_numpy(result).max() < 360


@pytest.mark.parametrize(("step", "memory"), [(8, 0.95), (20, 1.0)], ids=["northerly", "all round"])
def test_intervals_wrap_and_cover(step, memory):
    truth, y = wind(step, 1000, memory)
    gaps, prediction = np.isnan(y), ttgp.fit(y, transform="angle", terms=1, kernel="matern12").predict()
    low, high = prediction.interval(0.9, noise=True)
    assert (low > high).any()
    assert 0.83 < np.mean(((truth - low) % 360 <= (high - low) % 360)[gaps]) < 0.97
    scatter = turn(prediction.sample(200), prediction.mean).std(axis=0)
    assert np.median((scatter / prediction.std)[gaps]) == pytest.approx(1, abs=0.1)


def test_a_vortex_has_no_seam():
    rows, columns = np.mgrid[-9.5:10, -9.5:10]
    truth = np.angle(columns + 1j * rows, deg=True)
    gaps = (np.random.default_rng(0).random(truth.shape) < 0.3) & (np.hypot(rows, columns) > 3)
    filled = ttgp.fill(np.where(gaps, np.nan, truth), transform="angle", **QUICK)
    assert abs(turn(filled, truth)).max() < 5
    assert -180 <= filled.min() < 0


def test_radians_give_the_same_directions_and_the_process_keeps_its_transform():
    y = wind()[1]
    degrees = ttgp.fit(y, transform="angle", **QUICK)
    radians = degrees.gp.condition(xr.DataArray(np.radians(y), dims="axis0", attrs={"units": "radians"})).predict()
    np.testing.assert_allclose(turn(np.degrees(radians.mean), degrees.predict().mean), 0, atol=1e-5)
    np.testing.assert_allclose(np.degrees(radians.std), degrees.predict().std, rtol=1e-5)


def test_several_directions_are_fitted_together_but_not_with_a_speed():
    truth, y = wind(size=120)
    data = xr.Dataset({"dir_10m": ("t", y), "dir_80m": ("t", (truth + 90) % 360)})
    filled = ttgp.fill(data, transform="angle", **QUICK)
    assert abs(turn(filled.dir_10m, truth)).max() < 5
    with pytest.raises(InputError, match="only dir_10m, dir_80m looks like a direction, and not speed"):
        ttgp.fit(data.assign(speed=data.dir_80m / 30), transform="angle")


@pytest.mark.parametrize(
    ("name", "attrs", "is_direction"),
    [
        ("wind_direction", {}, True),
        ("WindDir", {}, True),
        ("a", {"units": "degrees"}, True),
        ("a", {"standard_name": "wind_from_direction"}, True),
        ("air", {"units": "degrees C"}, False),
        ("temperature", {"units": "degrees"}, False),
        ("sw_dir", {"units": "W m-2"}, False),
        ("dirt", {}, False),
    ],
)
def test_a_plain_fit_says_that_it_met_a_direction(name, attrs, is_direction):
    report = ttgp.fit(xr.DataArray(wind(size=30)[1], dims="t", name=name, attrs=attrs), **QUICK).report
    assert any('transform="angle"' in note for note in report.notes) == is_direction


def test_doubtful_angles_get_a_note():
    y = wind(size=30)[0]
    assert "radians" in ttgp.fit(np.radians(y), transform="angle", **QUICK).report.notes[0]
    assert "999" in ttgp.fit(np.append(y, 999), transform="angle", **QUICK).report.notes[0]


@pytest.mark.parametrize(("options", "message"), [({"tiles": True}, "in tiles"), ({"mean": 90.0}, "known mean")])
def test_what_directions_cannot_have_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        ttgp.fit(wind()[1], transform="angle", **options)


def test_a_fill_takes_a_named_direction_around_north_for_angles_and_says_so(caplog):
    truth, y = wind()
    named, gaps = xr.DataArray(y, dims="t", name="wind_direction"), np.isnan(y)
    assert np.abs(turn(ttgp.fill(named, **QUICK), truth)[gaps]).max() < 40
    assert 'filled with transform="angle"' in caplog.text
    for plain, options in [(named, {"transform": "none"}), (named.rename("depth"), {})]:
        assert np.abs(turn(ttgp.fill(plain, **QUICK, **options), truth)[gaps]).max() > 90
