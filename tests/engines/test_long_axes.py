"""Long axes and the fixed patterns along them, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.posteriors import as_numpy
from support.stations import Dense, apart, matern32
from ttgp.engines import sampling
from ttgp.engines.iterative import moments, solution
from ttgp.inference.problem import Problem
from ttgp.kernels import Constant, Matern32, Periodic, Separable, SquaredExponential, Stations
from ttgp.model.checking import check_data
from ttgp.preconditioning import choice
from ttgp.preconditioning.vecchia import deflation, factor, operator
from ttgp.preconditioning.vecchia.preconditioner import VecchiaPreconditioner
from ttgp.training.scales import measure
from ttgp.training.search.cycles import find_cycles

BETWEEN = (1 + 0.5 * np.eye(3)) / 1.5
SHARED = Stations(nugget=0.5)
GP = ttgp.GaussianProcess(
    Separable([Matern32(3.0), SHARED])
    + Separable([Periodic(1.5, 24.0) * SquaredExponential(2000.0), SHARED], 4.0)
    + Separable([Constant(), SHARED], 3.0),
    0.3,
    "constant",
)


@pytest.fixture
def by_neighbours(monkeypatch):
    monkeypatch.setattr(choice, "PRECONDITIONERS", [VecchiaPreconditioner])
    monkeypatch.setattr(solution, "_DIRECT_ENTRIES", 0)
    monkeypatch.setattr(deflation, "_SHORT_AXIS", 10)
    monkeypatch.setattr(sampling, "_LARGEST_MATRIX", (100, 100))


def series(is_even):
    rng = np.random.default_rng(0)
    t = np.arange(320.0) if is_even else np.sort(rng.uniform(0, 320, 320))
    lags = apart(t, t)
    cycle = np.exp(-2 * (np.sin(np.pi * lags / 24) / 1.5) ** 2 - (lags / 2000) ** 2 / 2)
    prior = np.kron(matern32(lags, 3.0) + 16 * cycle + 9, BETWEEN)
    y = (np.linalg.cholesky(prior + 0.09 * np.eye(960)) @ rng.standard_normal(960)).reshape(320, 3)
    y[100:130, 1], y[200:210], y[rng.random(y.shape) < 0.05] = np.nan, np.nan, np.nan
    return y, [t, list("abc")], Dense(prior, 0.09, y, np.ones((960, 1)))


@pytest.mark.parametrize("is_even", [True, False])
def test_deflated_solves_and_spreads(backend, by_neighbours, is_even):
    y, axes, exact = series(is_even)
    posterior = GP.condition(y, axes, engine="kronecker")
    assert isinstance(posterior._source.solution._system.fast, deflation.Deflated)
    prediction = posterior.predict()
    np.testing.assert_allclose(as_numpy(prediction.mean).ravel(), exact.mean, atol=1e-6)
    np.testing.assert_allclose(as_numpy(prediction.std).ravel(), exact.std, rtol=0.06)
    if is_even:
        assert abs(posterior.likelihood.nll - exact.nll) <= 4 * posterior.likelihood.stderr + 1e-3


def test_a_model_of_cycles_alone_is_deflated_whole(backend, by_neighbours):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 320, 500))
    y = np.where(abs(t - 100) < 10, np.nan, np.sin(2 * np.pi * t / 24) + rng.normal(0, 0.3, 500))
    exact = Dense(4 * np.exp(-2 * (np.sin(np.pi * apart(t, t) / 24) / 1.5) ** 2), 0.09, y, np.ones((500, 1)))
    gp = ttgp.GaussianProcess(Separable([Periodic(1.5, 24.0)], 2.0), 0.3, "constant")
    posterior = gp.condition(y, [t], engine="kronecker")
    assert posterior._source.solution._system.fast.terms == [0]
    prediction = posterior.predict()
    np.testing.assert_allclose(as_numpy(prediction.mean), exact.mean, atol=1e-6)
    np.testing.assert_allclose(as_numpy(prediction.std), exact.std, rtol=0.06)


def test_patterns_that_dwarf_the_spread_keep_its_digits(backend, by_neighbours, monkeypatch):
    monkeypatch.setattr(factor, "_FLOAT32_CELLS", 0)
    monkeypatch.setattr(operator, "_FLOAT32_ERROR", np.inf)
    monkeypatch.setattr(deflation, "_FLOAT32_EIGENVALUE", np.inf)
    t = np.sort(np.random.default_rng(0).uniform(0, 320, 400))
    prior = 900 * np.exp(-2 * (np.sin(np.pi * apart(t, t) / 24) / 1.5) ** 2) + 900
    kernel = Separable([Periodic(1.5, 24.0)], 30.0) + Separable([Constant()], 30.0)
    prediction = ttgp.GaussianProcess(kernel, 0.1, 0.0).condition(0 * t, [t], engine="kronecker").predict([t[::8]])
    exact = np.sqrt(np.diag(prior - prior @ np.linalg.solve(prior + 0.01 * np.eye(400), prior)))
    np.testing.assert_allclose(as_numpy(prediction.std), exact[::8], rtol=0.06)


def test_patterns_that_are_deflated_only_in_part_need_few_probes(by_neighbours, monkeypatch):
    monkeypatch.setattr(deflation, "_NEGLIGIBLE", (10.0, 10.0))
    y, axes, exact = series(True)
    prediction = GP.condition(y, axes, engine=ttgp.engines.KroneckerEngine(max_flops=1)).predict(std_tolerance=0.05)
    np.testing.assert_allclose(prediction.std.ravel(), exact.std, rtol=0.15)


def test_samples_and_diagnostics_under_deflation(by_neighbours):
    y, axes, exact = series(True)
    posterior, dense = (GP.condition(y, axes, engine=engine) for engine in ("kronecker", "cholesky"))
    draws = posterior.predict().sample(60).reshape(60, -1)
    assert np.mean(((draws - exact.mean) / exact.std) ** 2) == pytest.approx(1, abs=0.06)
    np.testing.assert_allclose(posterior.leave_one_out().std, dense.leave_one_out().std, rtol=0.15)
    assert posterior.standard_errors["noise_std"] == pytest.approx(dense.standard_errors["noise_std"], rel=0.02)


def test_twins_give_the_gradient_in_every_entry_of_a_factor(backend):
    rng, lags = np.random.default_rng(0), apart(*[np.arange(30)] * 2)
    y = np.where(rng.random((30, 3)) < 0.2, np.nan, rng.normal(size=(30, 3)))
    gp = ttgp.GaussianProcess(Separable([Matern32(3.0), SHARED], 2.0), 0.5)
    problem, seen = Problem(check_data(y, [None, list("abc")], None, None)), np.isfinite(y).ravel()
    kernel = problem.bind(gp)
    value, (found,) = moments.moments(problem.observations(gp), kernel.covariance(), [(0, 1)], range(400))
    inverse = np.zeros((90, 90))
    inverse[np.ix_(seen, seen)] = np.linalg.inv(
        (4 * np.kron(matern32(lags, 3.0), BETWEEN) + 0.25 * np.eye(90))[np.ix_(seen, seen)]
    )
    alpha = (inverse @ np.nan_to_num(y).ravel()).reshape(30, 3)
    expected = np.einsum("satb,st->ab", inverse.reshape(30, 3, 30, 3), 4 * matern32(lags, 3.0))
    assert np.abs(found[1:].mean(axis=0) - expected).max() < 4 * found[1:].std(axis=0).max() / 20
    np.testing.assert_allclose(
        found[0], alpha.T @ (4 * matern32(lags, 3.0)) @ alpha, atol=0.02 * np.abs(found[0]).max()
    )
    exact = np.array(list(gp.evaluate(y, [None, list("abc")]).gradient.values()))
    assert np.all(np.abs(value.gradient - exact) < 4 * value.gradient_stderr + 0.02 * np.abs(exact))


def test_an_axis_may_be_longer_than_any_matrix():
    t = np.arange(21_000.0)
    y = np.where(t % 1000 < 3, np.nan, np.sin(t / 50))
    posterior = ttgp.GaussianProcess(Separable([Matern32(200.0)]), 0.01).condition(y)
    assert np.abs(posterior.predict().mean - np.sin(t / 50))[10:].max() < 0.01


def cycles_of(y):
    problem = Problem(check_data(y, None, None, None))
    return sorted(cycle.period for cycle in find_cycles(problem, measure(problem, problem, GP)))


def test_cycles_are_found_in_the_calendar_and_the_spectrum():
    rng, hours = np.random.default_rng(0), np.arange(24 * 400)
    walk = np.cumsum(rng.normal(0, 0.05, len(hours))) + rng.normal(0, 0.3, len(hours))
    dated = {"time": pd.date_range("2001", periods=len(hours), freq="h")}
    assert cycles_of(xr.DataArray(walk, dated)) == cycles_of(walk) == []
    assert cycles_of(xr.DataArray(walk + (hours % 24 > 15) - (hours // 24 % 7 > 4), dated)) == [1, 7]
    tide = walk + np.sin(2 * np.pi * hours / 12.42) + 0.5 * np.sin(4 * np.pi * hours / 12.42)
    assert cycles_of(np.where(hours // 100 % 7 == 3, np.nan, tide)) == pytest.approx([12.42], rel=1e-4)


def test_a_fit_fills_missing_days_with_the_cycle():
    rng, hours = np.random.default_rng(0), np.arange(900)
    truth = np.sin(2 * np.pi * hours / 31.7) + 0.3 * np.sin(hours / 200)
    y = np.where(abs(hours - 700) < 50, np.nan, truth + rng.normal(0, 0.2, 900))
    assert np.abs(ttgp.fill(y) - truth)[651:750].max() < 0.2
