"""``ttgp.fit``: what it chooses, and the data that it must survive."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RectBivariateSpline

import ttgp
from support.fields import draw_on_grid, sample_data
from ttgp.kernels import Anisotropic, Matern12, Matern32, Matern52, Periodic, Separable, SquaredExponential


def unit_axes(*shape):
    return [np.linspace(0, 1, n) for n in shape]


def noise(shape, level, seed=0):
    return level * np.random.default_rng(seed).standard_normal(shape)


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def families(posterior):
    return [type(member) for member in posterior.gp.kernel.terms[0].kernels]


AXES = unit_axes(36, 30)
TWO_TERMS = ttgp.GaussianProcess(
    Separable([Matern52(0.6), Matern52(0.08)]) + Separable([Matern52(0.06), Matern52(0.7)], 0.5), 0.02
)
FIELD, Y = draw_on_grid(TWO_TERMS, AXES)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_terms_and_family_of_a_draw_are_found(gaps):
    y = np.where(np.random.default_rng(1).random(Y.shape) < gaps, np.nan, Y)
    posterior = ttgp.fit(y, AXES)
    first, second = posterior.gp.kernel.terms
    assert first.amplitude > second.amplitude
    assert families(posterior) == [Matern52, Matern52]
    assert posterior.likelihood.nll < TWO_TERMS.evaluate(y, AXES).nll
    candidates = posterior.report.candidates
    assert [c.description for c in candidates if c.chosen] == ["2 terms: Matern52"]
    assert {c.terms for c in candidates} == {1, 2, 3}
    assert "1 term: " in str(posterior.report)


def test_each_axis_gets_its_own_family():
    truth = ttgp.GaussianProcess(Separable([Matern12(0.5), SquaredExponential(0.2)]), 0.01)
    assert families(ttgp.fit(draw_on_grid(truth, AXES)[1], AXES)) == [Matern12, SquaredExponential]


def test_a_small_complete_map_gets_a_turned_kernel_and_beats_a_spline():
    fine, coarse = np.arange(27.0), np.arange(0.0, 27, 2)
    sites = np.stack(np.meshgrid(fine, fine, indexing="ij"), axis=-1).reshape(-1, 2)
    matrix = Anisotropic(Matern32(10.0), 0.3, 45).matrix(sites, sites)
    field = (np.linalg.cholesky(matrix) @ noise(len(sites), 1.0)).reshape(27, 27)
    posterior, between = ttgp.fit(field[::2, ::2], [coarse, coarse]), fine[1::2]
    assert posterior.gp.kernel.terms[0].kernels[0].angle == pytest.approx(45, abs=8)
    spline = RectBivariateSpline(coarse, coarse, field[::2, ::2])(between, between)
    assert rms(posterior.predict([between, between]).mean - field[1::2, 1::2]) < 0.8 * rms(spline - field[1::2, 1::2])


def test_an_engine_for_one_kernel_per_axis_is_offered_no_map():
    x, z = unit_axes(7, 6)
    y = np.abs(x[:, None] - z) + noise((7, 6), 0.03)
    fits = [ttgp.fit(y, [x, z], engine=name, max_evaluations=1, tolerance=20) for name in ("auto", "tt")]
    assert [len(fit.gp.kernel.terms[0].kernels) for fit in fits] == [1, 2]


def test_a_pattern_with_weather_is_not_taken_for_a_rough_field():
    """Matérn 1/2 predicts between the cells as linear interpolation does, but suits too few terms better."""
    years = sample_data("A1B_north_america.nc", "air_temperature")[:4, ::2, ::2]
    assert Matern12 not in families(ttgp.fit(years))[1:]


def test_two_smooth_terms_are_not_taken_for_one_rough_one():
    axes, truth = unit_axes(300, 2), Separable([Matern32(0.3), Matern32(1.0)])
    truth = ttgp.GaussianProcess(truth + Separable([Matern32(0.01), Matern32(1.0)], 0.2), 0.01)
    y = draw_on_grid(truth, axes)[1]
    assert ttgp.fit(y, axes, engine="kronecker").likelihood.nll < truth.evaluate(y, axes).nll


@pytest.mark.parametrize(("unit", "step", "period"), [("D", 30, 365.2425), ("h", 2, 1.0)])
def test_a_cycle_on_a_date_axis_is_found_and_forecast(unit, step, period):
    dates = np.datetime64("2001-01-01T00", "ns") + np.arange(84) * np.timedelta64(step, unit)
    days, x = (dates - dates[0]) / np.timedelta64(1, "D"), np.linspace(0, 1, 12)
    cycle = np.sin(2 * np.pi * days / period)[:, None] * (1 + x)
    weather = ttgp.GaussianProcess(Separable([Matern32(period / 3), Matern32(0.3)], 0.2), 0.05)
    y = xr.DataArray(cycle + draw_on_grid(weather, [days, x])[1], {"time": dates, "x": x})
    posterior = ttgp.fit(y[:72])
    firsts = [term.kernels[0].factors[0] for term in posterior.gp.kernel.terms]
    assert [first.period for first in firsts if isinstance(first, Periodic)] == [pytest.approx(period, rel=1e-4)]
    assert rms(posterior.predict({"time": dates[72:]}).mean - cycle[72:]) < 0.3 * rms(cycle)


def test_one_variable_of_a_dataset_fills_the_gap_in_another():
    x, z = unit_axes(24, 20)
    shared = draw_on_grid(ttgp.GaussianProcess(Separable([Matern32(0.15)] * 2), 1.0), [x, z])[0]
    first, second = shared + noise(shared.shape, 0.02), 300 - 1000 * (shared + noise(shared.shape, 0.02, 1))
    second[8:16, 5:15] = np.nan
    dataset = xr.Dataset({"a": (("x", "z"), first), "b": (("x", "z"), second)}, {"x": x, "z": z})
    mean = ttgp.fit(dataset, terms=1, kernel="matern32").predict().mean
    assert rms((mean["b"] - 300 + 1000 * shared)[8:16, 5:15]) < 30


def test_a_circular_axis_has_no_seam():
    angle = np.arange(0, 360, 10.0)
    field = np.cos(np.radians(2 * angle)) + np.sin(np.radians(angle))
    posterior = ttgp.fit(field + noise(36, 0.01), {"angle": angle}, circular={"angle": 360})
    before, after, start = posterior.predict({"angle": [355.0, -5.0, 360.0]}).mean
    assert before == pytest.approx(after, abs=1e-9)
    assert start == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("options", "error"), [({"terms": 1}, 1e-5), ({"terms": 2, "kernel": "matern52"}, 0.02)])
def test_other_units_give_the_same_fit(options, error):
    """One term is exact. With two, rounding changes the bases and so the probes, as another seed would."""
    plain = ttgp.fit(Y, AXES, **options)
    other = ttgp.fit(1e6 * Y + 300, [1000 * AXES[0], AXES[1] + 1e4], **options)
    for name, value in plain.gp.parameters.items():
        factor = 1000 if "axis0" in name else 1 if "axis1" in name else 1e6
        assert other.gp.parameters[name] == pytest.approx(factor * value, rel=error)
    np.testing.assert_allclose((other.predict().mean - 300) / 1e6, plain.predict().mean, atol=error / 100)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_noise_free_float32_data_that_oscillates_fast(dtype):
    x, z = unit_axes(44, 40)
    y = np.outer(np.sin(50 * x), np.cos(45 * z)).astype(np.float32)
    with ttgp.config(dtype=dtype):
        posterior = ttgp.fit(y, [x, z])
        between = posterior.predict([x[:-1] + x[1] / 2, z]).mean
    assert np.all(np.isfinite(list(posterior.gp.parameters.values())))
    assert posterior.report.converged
    assert rms(between - np.outer(np.sin(50 * (x[:-1] + x[1] / 2)), np.cos(45 * z))) < 0.01


@pytest.mark.parametrize("level", [0.0, -3.5e8])
def test_constant_data(level):
    posterior = ttgp.fit(np.full((7, 6), level))
    assert np.all(np.isfinite(list(posterior.gp.parameters.values())))
    np.testing.assert_allclose(posterior.predict([[0.5, 9.0], [2.5]]).mean, level, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"terms": 2, "kernel": "matern32"}])
def test_pure_noise_is_called_noise(options):
    y = noise((12, 13, 14), 2.0)
    posterior = ttgp.fit(y, **options)
    assert posterior.gp.noise_std == pytest.approx(2, rel=0.04)
    assert rms(posterior.predict().mean) < 0.2


@pytest.mark.parametrize("y", [[[1.5]], [1.0, 2.0], [[1.0, np.nan], [np.nan, 3.0]], noise((2, 1, 3), 1.0)])
def test_tiny_data(y):
    prediction = ttgp.fit(np.array(y)).predict()
    assert np.all((np.nanmin(y) - 1e-6 <= prediction.mean) & (prediction.mean <= np.nanmax(y) + 1e-6))
    assert np.all(np.isfinite(prediction.std))


@pytest.mark.parametrize(
    "axes",
    [
        unit_axes(120),
        unit_axes(12, 1, 10),
        [np.repeat(np.linspace(0, 1, 6), 3), np.linspace(0, 1, 8)],
        unit_axes(*[4] * 5),
    ],
    ids=["one axis", "an axis of length one", "repeated coordinates", "five axes"],
)
def test_unusual_grids_are_denoised(axes):
    field = np.sin(sum(3 * x / (d + 1) for d, x in enumerate(np.meshgrid(*axes, indexing="ij"))))
    posterior = ttgp.fit(field + noise(field.shape, 0.05), axes)
    assert posterior.gp.noise_std == pytest.approx(0.05, rel=0.15)
    assert rms(posterior.predict().mean - field) < 0.025


def test_a_linear_trend_is_recovered():
    """The field itself differs by about 1.5 between the ends of an axis."""
    y = Y + 40 * AXES[0][:, None] - 25 * AXES[1]
    trend = ttgp.fit(y, AXES, terms=2, kernel="matern52", mean="linear").predict().trend
    np.testing.assert_allclose([trend[-1, 0] - trend[0, 0], trend[0, -1] - trend[0, 0]], [40, -25], atol=3 * 1.5)


def test_every_backend_gives_the_same_fit(backend):
    y, axes = Y[:12, :10].copy(), [AXES[0][:12], AXES[1][:10]]
    y[3, 4] = np.nan
    with ttgp.config(backend="numpy", device="cpu"):
        expected = ttgp.fit(y, axes, terms=1, kernel="matern52").gp.parameters
    assert ttgp.fit(backend.asarray(y), axes, terms=1, kernel="matern52").gp.parameters == pytest.approx(
        expected, rel=1e-4
    )


def test_an_executor_changes_nothing():
    serial = ttgp.fit(Y, AXES, seed=3)
    with ThreadPoolExecutor(2) as executor:
        spread = ttgp.fit(Y, AXES, seed=3, executor=executor)
    assert spread.gp == serial.gp
    assert spread.report.candidates == serial.report.candidates


def test_constraints_and_families_by_axis_reach_the_result():
    options = {"fixed": {"noise_std": 0.03}, "bounds": {"term1.z.lengthscale": (0.2, 0.3)}}
    posterior = ttgp.fit(Y, dict(zip("xz", AXES, strict=True)), kernel={"z": Matern32, "x": "matern52"}, **options)
    assert families(posterior) == [Matern52, Matern32]
    assert posterior.gp.noise_std == 0.03
    assert 0.2 <= posterior.gp.parameters["term1.z.lengthscale"] <= 0.3


def test_a_whole_kernel_is_trained_from_its_own_parameters():
    assert ttgp.fit(Y, AXES, kernel=TWO_TERMS.kernel).likelihood.nll < TWO_TERMS.evaluate(Y, AXES).nll


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": 0}, "terms"),
        ({"terms": 3, "kernel": TWO_TERMS.kernel}, "kernel has 2"),
        ({"kernel": "cubic"}, "matern32"),
        ({"kernel": ["matern32"] * 3}, "one family for each"),
        ({"kernel": Periodic}, "length scale alone"),
        ({"terms": 1, "fixed": ["term1.amplitude"]}, "fixed"),
        ({"noise_std": 0}, "noise_std"),
        ({"mean": "quadratic"}, "mean"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ttgp.InputError, match=message):
        ttgp.fit(Y, AXES, **options)
