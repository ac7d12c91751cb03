"""Completed fields, and the samples of a grid on which models are compared."""

from dataclasses import replace

import numpy as np
import pytest

import ttgp
from support.fields import draw_on_grid
from support.problems import problem_of
from ttgp.kernels import Matern32, Separable
from ttgp.training import thresholds
from ttgp.training.imputation import Imputer
from ttgp.training.search import subgrid

AXES = [np.linspace(0, 1, n) for n in (18, 20, 22)]
TRUTH = ttgp.GaussianProcess(Separable([Matern32(0.5), Matern32(0.3), Matern32(0.4)]), 0.1, mean=5.0)
Y = 5 + draw_on_grid(TRUTH, AXES)[1]
GAPS = np.random.default_rng(1).random(Y.shape) < 0.3


def completed(problem):
    return Imputer(problem, TRUTH).completed(TRUTH)


def assert_looks_drawn_from_the_model(problem):
    """For a true draw the quadratic form is chi-squared. A mean in the gaps would leave it a quarter short."""
    assert problem.data.missing is None
    assert abs(problem.likelihood(TRUTH).quadratic - Y.size) < 4 * np.sqrt(2 * Y.size)


def test_gaps_are_filled_with_a_draw_and_observed_cells_are_kept(backend):
    complete = completed(problem_of(np.where(GAPS, np.nan, Y), AXES))
    np.testing.assert_allclose(backend.to_numpy(complete.data.values)[~GAPS], Y[~GAPS], rtol=1e-12)
    assert_looks_drawn_from_the_model(complete)


def test_cell_noise_is_evened_out():
    rng = np.random.default_rng(2)
    cell_std = np.exp(rng.uniform(-4, 0, Y.shape))
    complete = completed(problem_of(Y + cell_std * rng.standard_normal(Y.shape), AXES, cell_std=cell_std))
    assert np.ptp(complete.data.cell_variance) == 0
    assert_looks_drawn_from_the_model(complete)


@pytest.mark.parametrize("from_a_start", [False, True])
def test_large_data_with_gaps_is_trained_on_completed_fields(monkeypatch, from_a_start):
    monkeypatch.setattr(thresholds, "SUBGRID_CELLS", 2000)
    monkeypatch.setattr(thresholds, "EXACT_FLOPS", 0)
    y, start = np.where(GAPS, np.nan, Y), replace(TRUTH, kernel=Separable([Matern32(0.1)] * 3), noise_std=1.0)
    posterior = start.fit(y, AXES) if from_a_start else ttgp.fit(y, AXES, terms=1, kernel="matern32", mean=5.0)
    assert {step.stage for step in posterior.report.history} == {"search", "screen"}
    assert "completed field" in posterior.report.reason
    assert posterior.likelihood.count == np.count_nonzero(~GAPS)
    assert posterior.likelihood.nll <= TRUTH.evaluate(y, AXES).nll + 3
    assert posterior.gp.noise_std == pytest.approx(0.1, rel=0.03)


def test_a_subgrid_keeps_neighbours_the_whole_span_and_each_cells_value():
    x, z = np.arange(900.0), np.arange(400.0)[::-1]
    sample = subgrid.subgrid(problem_of(1000 * x[:, None] + z, [x, z]))
    rows, columns = (points[:, 0] for points in sample.points)
    assert thresholds.SUBGRID_CELLS * 0.9 < sample.data.count <= thresholds.SUBGRID_CELLS
    np.testing.assert_array_equal(sample.data.values, 1000 * rows[:, None] + columns)
    assert (rows[0], rows[-1], np.median(np.diff(rows))) == (0, 899, 1)
