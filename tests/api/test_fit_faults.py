"""Inputs that fall between the special cases of a fit."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

import ttgp
from ttgp.api import state
from ttgp.errors import ConvergenceError
from ttgp.inference.problem import Problem
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.model.axes import make_axis
from ttgp.model.checking import check_data
from ttgp.model.names import direction_of, is_position_in_cycle
from ttgp.training import thresholds
from ttgp.training.learning import factors
from ttgp.training.search import multistart
from ttgp.training.subgrid import subgrid


def noisy(truth, std=0.05):
    return truth + np.random.default_rng(0).normal(0, std, np.shape(truth))


def process(order):
    return ttgp.GaussianProcess(Separable([Matern32(8.0)] * order), 0.05)


def test_smooth_complete_data_with_a_long_axis_is_fitted(monkeypatch):
    monkeypatch.setattr(thresholds, "COMPRESSIBLE_CELLS", 1000)
    truth = np.sin(np.arange(1500) / 150)
    posterior = ttgp.fit(noisy(truth), terms=1)
    assert posterior.gp.noise_std == pytest.approx(0.05, rel=0.1)
    assert np.std(posterior.predict().mean - truth) < 0.01


@pytest.mark.parametrize("placeholder", [0.0, np.datetime64("1970-01-01", "ns")])
def test_a_constant_time_is_taken_for_steps_in_order(placeholder):
    values = noisy(np.outer(np.sin(np.arange(20) / 3), np.cos(np.arange(6) / 5)))
    values[7, 2:] = np.nan
    y = xr.DataArray(values, {"time": np.full(20, placeholder)}, ["time", "x"])
    covariate = y.copy(data=noisy(np.zeros(y.shape))[::-1])
    with pytest.warns(UserWarning, match="steps are taken in their order"):
        found = process(2).condition(y, covariates={"c": covariate}).predict().mean
    expected = process(2).condition(values, covariates={"c": covariate.values}).predict().mean
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_other_repeated_coordinates_are_still_replicates():
    for axes in ({"x": np.zeros(3)}, {"time": np.full(3, 5.0)}):
        assert np.ptp(process(1).condition(np.arange(3.0), axes).predict().mean) < 1e-12


def fail_from(monkeypatch, is_failing):
    descend = multistart.descend

    def failing(objective, settings, gp):
        if is_failing(gp):
            raise ConvergenceError("This start fails.", "Try another.")
        return descend(objective, settings, gp)

    monkeypatch.setattr(multistart, "descend", failing)


def test_a_family_whose_starts_all_fail_is_skipped(monkeypatch):
    fail_from(monkeypatch, lambda gp: isinstance(gp.kernel.terms[0].kernels[0], SquaredExponential))
    truth = np.sin(np.arange(80) / 8)
    assert np.std(ttgp.fit(noisy(truth), terms=1).predict().mean - truth) < 0.04


def test_a_further_term_whose_starts_all_fail_is_skipped_unless_it_was_asked_for(monkeypatch):
    fail_from(monkeypatch, lambda gp: len(gp.kernel.terms) > 1)
    truth = np.sin(np.arange(80) / 8)
    assert np.std(ttgp.fit(noisy(truth)).predict().mean - truth) < 0.04
    with pytest.raises(ConvergenceError, match="This start fails"):
        ttgp.fit(noisy(truth), terms=2)


def test_a_covariate_may_be_constant_on_the_subgrid():
    truth = np.sin(np.arange(300) / 30)
    event = np.ones(300)
    event[subgrid(Problem(check_data(truth, None, None, None))).axes[0].order] = 0
    event[np.flatnonzero(event)[::2]] = 0
    assert event.any()
    posterior = ttgp.fit(noisy(truth + 2 * event), covariates={"event": event}, terms=1)
    assert posterior.summary(quick=True).trend["event"] == pytest.approx(2, abs=0.05)


def test_only_a_part_of_a_period_is_a_position_in_a_cycle():
    assert all(map(is_position_in_cycle, ["time_of_day", "day_of_year", "week of the year", "hour"]))
    assert not any(map(is_position_in_cycle, ["angle_of_attack", "number_of_layers", "time_of_flight"]))


@pytest.mark.parametrize(
    ("name", "is_stations"),
    [("well_depth", False), ("sensor_angle", False), ("well", True), ("weather_station", True), ("StationID", True)],
)
def test_the_kernel_and_fill_agree_on_what_stations_are(name, is_stations):
    values = noisy(np.outer(np.sin(np.arange(12) / 3), np.ones(4)))
    values[:, 1] = np.nan
    y = xr.DataArray(values, {"time": np.arange(12), name: [1, 2, 3, 4]})
    assert Problem(check_data(y, None, None, None)).geography.is_ordered(1) != is_stations
    # A station that never reported is filled, while a cell that is never observed lies outside the field.
    filled = ttgp.fill(y, kernel=process(2).kernel, max_evaluations=1)
    assert bool(np.isfinite(filled[:, 1]).all()) == is_stations


def test_the_depth_of_a_well_is_vertical():
    assert [direction_of(name, {}) for name in ("well_depth", "snow_depth")] == ["Z", None]


@pytest.mark.parametrize("degrees", [np.arange(0, 360, 20.0), np.array([0, 5, 10, 345, 350, 355.0])])
def test_a_longitude_wraps_under_any_of_its_names(degrees, tmp_path):
    values = noisy(np.sin(np.radians(degrees)))
    expected = process(1).condition(xr.DataArray(values, {"lon": degrees})).predict({"lon": [-2.0]}).mean
    for name in ("lng", "XLONG"):
        posterior = process(1).condition(xr.DataArray(values, {name: degrees}))
        posterior.save(tmp_path / f"{name}.ttgp")
        for each in (posterior, ttgp.load(tmp_path / f"{name}.ttgp")):
            np.testing.assert_allclose(each.predict({name: [358.0]}).mean, expected, atol=1e-10)


def test_a_saved_longitude_that_was_not_joined_keeps_its_order():
    axis, arrays = replace(make_axis("lng", [0, 5, 350, 355], 4), is_straight=True), {}
    entry = state._pack_axis(axis, "axis0", arrays)
    assert entry["attrs"] == {}
    assert state._unpack_axis(entry, "axis0", arrays).order.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("result", ["mean", "std", "std_stderr"])
def test_editing_a_result_changes_no_other(result, transform):
    y = noisy(2 + np.sin(np.arange(20) / 3))
    posterior = ttgp.fit(y, kernel=process(1).kernel, transform=transform, max_evaluations=1)
    edited, fresh = posterior.predict(), posterior.predict()
    getattr(edited, result)[...] += 100
    np.testing.assert_allclose(edited.interval(), fresh.interval())
    np.testing.assert_allclose(edited.sample(), fresh.sample())
    assert edited.marginal_mean(0) == pytest.approx(fresh.marginal_mean(0))
    for other in {"mean", "std", "std_stderr"} - {result}:
        np.testing.assert_allclose(getattr(edited, other), getattr(fresh, other))


def test_learning_whose_gain_rises_has_not_converged(monkeypatch):
    gains, heard = iter([1e4, 1e3, 1e5, 1e5]), []
    monkeypatch.setattr(factors, "_round", lambda objective, gp, slots, seeds: (gp, next(gains)))
    values = noisy(np.outer(np.sin(np.arange(40) / 4), [1, -1, 2, 0.5]))
    y = xr.DataArray(values, {"time": np.arange(40), "station": list("abcd")})
    report = ttgp.fit(y, progress=heard.append).report
    assert not report.converged
    assert "steps began to grow" in report.reason
    assert {step.stage for step in report.history} == {"search"}
    assert [math.isnan(step.nll) for step in heard if step.stage == "screen"] == [True] * 3


@pytest.mark.parametrize("count", [480, 816])  # The first is searched on a subgrid, and the second as a record.
def test_a_weak_cycle_is_kept_beside_a_covariate(count):
    rng, phase = np.random.default_rng(0), 2 * np.pi * np.arange(count) / 48
    light = np.clip(np.sin(phase), 0, None) * rng.uniform(0.5, 1.5, count)
    weather = lfilter([0.6], [1, -0.8], rng.normal(size=count))
    cycle = 2.5 * np.sin(phase) + 1.5 * np.cos(2 * phase)
    times = pd.date_range("2021-06-01", periods=count, freq="30min")
    y = xr.DataArray(cycle - 20 * light + 2 * weather + rng.normal(0, 3, count), {"time": times})
    posterior = ttgp.fit(y, covariates={"light": light})
    parameters, components = posterior.gp.parameters, posterior.predict().components
    daily = [each for r, each in enumerate(components) if parameters.get(f"term{r}.time.factor0.period") == 1]
    assert len(daily) == 1
    assert np.std(daily[0].values - cycle) < 0.7 * np.std(cycle)
