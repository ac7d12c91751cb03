"""Copies of the data's own gaps choose among models and transforms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ttgp
from support.fields import draw_on_grid
from support.gaps import clouds
from support.problems import problem_of
from support.stations import matern32
from ttgp.inference.gap_copies import Trial, hidden_cells
from ttgp.kernels import Matern32, Separable
from ttgp.model.measurement.transform import Transform
from ttgp.training import automatic
from ttgp.training.judge import best_at_filling

AXES = [np.arange(60.0), np.arange(64.0)]
TRUTH = ttgp.GaussianProcess(Separable([Matern32(8.0)] * 2), 0.05, "constant")
SHORT = TRUTH.with_parameters({"term0.axis0.lengthscale": 0.3, "term0.axis1.lengthscale": 0.3})
FIELD = draw_on_grid(TRUTH, AXES)[1]
Y = np.where(clouds(FIELD.shape, 0.25, 1.5), np.nan, FIELD)


def kriged_by_hand(trial):
    """Return the mean and the variance, noise included, of each tried cell from the observations around it."""
    shown, found = np.flatnonzero(~np.isnan(Y) & ~trial._hidden), []
    level = np.nanmean(Y)

    def prior(first, second):
        lags = abs(
            np.array(np.unravel_index(first, Y.shape))[:, :, None]
            - np.array(np.unravel_index(second, Y.shape))[:, None]
        )
        return matern32(lags[0], 8.0) * matern32(lags[1], 8.0)

    for group, near in zip(trial._grouped, trial._sets, strict=True):
        ours, theirs = trial._cells[group[group >= 0]], shown[near[near >= 0]]
        cross = prior(ours, theirs)
        weights = np.linalg.solve(prior(theirs, theirs) + 0.05**2 * np.eye(len(theirs)), cross.T).T
        found.append([level + weights @ (Y.take(theirs) - level), 1 + 0.05**2 - np.vecdot(weights, cross)])
    return np.hstack(found)


def test_a_trials_errors_are_those_of_kriging_from_the_cells_that_are_shown(backend):
    trial = Trial(problem := problem_of(Y, AXES), TRUTH)
    squares = (kriged_by_hand(trial)[0] - Y.take(trial._cells)) ** 2
    assert trial.squared_errors([(problem, TRUTH)])[0].sum() == pytest.approx(squares.sum(), rel=1e-6)


def test_only_a_clearly_better_model_overrules_the_likeliest():
    problem, alike = problem_of(Y, AXES), replace(TRUTH, noise_std=0.055)
    assert best_at_filling([(problem, SHORT), (problem, TRUTH)], 0) == 1
    assert [best_at_filling([(problem, alike), (problem, TRUTH)], k) for k in (0, 1)] == [0, 1]


def test_transforms_are_compared_in_the_datas_units():
    plain = problem_of(np.exp(Y), AXES)
    logarithms = plain.with_data(plain.data.transformed([Transform(0.0, None, 0.0)]))
    trial = Trial(plain, TRUTH)
    mean, variance = kriged_by_hand(trial)
    squares = (np.exp(mean + variance / 2) - np.exp(Y).take(trial._cells)) ** 2
    assert trial.squared_errors([(logarithms, TRUTH)])[0].sum() == pytest.approx(squares.sum(), rel=1e-4)


def test_a_fit_that_training_led_astray_is_overruled(monkeypatch):
    monkeypatch.setattr(automatic, "train", lambda run, objective, gp: (SHORT, automatic.Stop.OPTIMUM))
    posterior, gaps = ttgp.fit(Y, AXES), np.isnan(Y)
    assert "copies of the gaps" in posterior.report.reason
    errors = [np.std((each.predict(where=gaps).mean - FIELD)[gaps]) for each in (posterior, TRUTH.condition(Y, AXES))]
    assert errors[0] < 1.5 * errors[1]


def test_clouds_that_join_through_a_stack_still_hide_holes():
    haze = gaussian_filter(np.random.default_rng(0).normal(size=(12, 40, 40)), (0, 3, 3))
    hidden = hidden_cells(problem_of(np.where(haze > 0, np.nan, 0.0)), None, 0)
    assert 0.1 <= hidden.sum() / (haze <= 0).sum() <= 0.3
    assert (hidden[..., 1:] & hidden[..., :-1]).sum() > 0.6 * hidden.sum()
