"""The whitened engine against dense algebra, on grids large enough that it samples and iterates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, cells
from support.gaps import GP, KINDS, observed
from support.problems import problem_of
from ttgp.engines import KroneckerEngine
from ttgp.engines.iterative import solution as kronecker_solution
from ttgp.preconditioning.gaps import layout as gap_layout
from ttgp.preconditioning.kronecker import preconditioner as kronecker_setup

SHAPE = (9, 10, 8)
ONE_TERM = replace(GP, kernel=GP.kernel.terms[0])


@pytest.fixture(autouse=True)
def as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(gap_layout, "_WHOLE_ENTRIES", 0)
    monkeypatch.setattr(kronecker_setup, "_FLOAT32_CELLS", 0)
    monkeypatch.setattr(kronecker_solution, "_DIRECT_ENTRIES", 0)


@cache
def case(kind, gp=GP, shape=SHAPE):
    y, axes, cell_std = observed(kind, shape)
    return {"y": y, "axes": axes, "cell_std": cell_std}, DenseProcess(gp, y, axes, cell_std)


@cache
def exact(kind, gp=GP, shape=SHAPE):
    return gp.evaluate(**case(kind, gp, shape)[0], engine="cholesky")


def assert_agrees(value, reference):
    assert value.converged
    assert abs(value.nll - reference.nll) <= 3.5 * value.stderr
    assert value.quadratic == pytest.approx(reference.quadratic, abs=0.01)
    for name, slope in reference.gradient.items():
        assert abs(value.gradient[name] - slope) <= 5 * value.gradient_stderr[name] + 0.02, name


@pytest.mark.parametrize("kind", KINDS)
def test_likelihood_and_gradient(backend, kind):
    value = GP.evaluate(**case(kind)[0], engine="kronecker", tolerance=0.5)
    assert 0 < value.stderr <= 0.5
    assert exact(kind).nll == pytest.approx(case(kind)[1].nll)
    assert_agrees(value, exact(kind))


@pytest.mark.parametrize("kind", ["complete", "scattered", "coast", "cell noise"])
def test_standard_errors_match_the_scatter_over_seeds(monkeypatch, kind):
    monkeypatch.setattr("ttgp.engines.iterative.probing._FREE_PROBE_CELLS", 2000)  # few probes, as on a large grid
    values = [GP.evaluate(**case(kind)[0], engine="kronecker", seed=seed) for seed in range(40)]
    scores = np.array([(value.nll - exact(kind).nll) / value.stderr for value in values])
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.6


@pytest.mark.parametrize("kind", ["complete", "coast"])
def test_long_axes_that_are_split_by_their_symmetry(kind):
    assert_agrees(GP.evaluate(**case(kind, GP, (65, 4, 3))[0], engine="kronecker"), exact(kind, GP, (65, 4, 3)))


def test_one_term_is_exact_on_a_complete_grid_and_estimated_with_gaps():
    value, reference = ONE_TERM.evaluate(**case("complete")[0], engine="kronecker"), exact("complete", ONE_TERM)
    assert (value.stderr, value.probes) == (0, 0)
    assert value.nll == pytest.approx(reference.nll, abs=1e-8)
    assert value.gradient == pytest.approx(reference.gradient, rel=1e-4)
    assert_agrees(ONE_TERM.evaluate(**case("coast")[0], engine="kronecker"), exact("coast", ONE_TERM))


def test_the_same_call_gives_the_same_answer_and_another_seed_does_not():
    first, again, other = (GP.evaluate(**case("scattered")[0], engine="kronecker", seed=seed) for seed in (1, 1, 2))
    assert first == again
    assert first.nll != other.nll


def test_screening_gives_a_smooth_upper_bound_with_its_own_gradient():
    problem = problem_of(**case("complete")[0], engine="kronecker")

    def screened(gp):
        return problem.solver(gp).evaluate(problem.covariance(gp), None, "screen")

    value = screened(GP)
    assert value.logdet > exact("complete").logdet
    up, down = (screened(GP.with_parameters({"noise_std": GP.noise_std * np.exp(step)})) for step in (0.01, -0.01))
    slope = (up.logdet + up.quadratic - down.logdet - down.quadratic) / 2 / 0.02
    assert value.gradient[-1] == pytest.approx(slope, abs=0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gp", [GP, ONE_TERM], ids=["three terms", "one term"])
def test_mean_and_spread_on_the_training_grid(kind, gp):
    data, dense = case(kind, gp)
    prediction = gp.condition(**data, engine="kronecker").predict()
    mean, std = (values.reshape(SHAPE) for values in (dense.mean(cells(data["axes"])), dense.std(cells(data["axes"]))))
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-7)
    errors = abs(prediction.std - std)
    assert np.median(errors / std) < 0.02
    assert np.max(errors / std) < 0.1
    assert np.all(errors <= 6 * prediction.std_stderr + 1e-6)


@pytest.mark.parametrize("kind", ["complete", "coast", "cell noise"])
def test_spread_and_covariance_away_from_the_grid(backend, kind):
    data, dense = case(kind)
    posterior = GP.condition(**data, engine="kronecker")
    points = np.random.default_rng(0).uniform(-0.2, 1.2, (40, 3))
    columns = list(points.T[..., None])
    np.testing.assert_allclose(posterior.predict_at(points, std_tolerance=0.05).std, dense.std(columns), rtol=0.2)
    few = posterior.predict_at(points[:4])
    np.testing.assert_allclose(few.covariance, dense.covariance(columns)[:4, :4], atol=1e-7)
    np.testing.assert_allclose(few.std, dense.std(columns)[:4], rtol=1e-6)


@pytest.mark.parametrize("kind", ["complete", "coast", "cell noise"])
def test_leave_one_out_spread_and_standard_errors(kind):
    found, expected = (GP.condition(**case(kind)[0], engine=engine) for engine in ("kronecker", "cholesky"))
    np.testing.assert_allclose(found.leave_one_out().std, expected.leave_one_out().std, rtol=0.2)
    assert found.standard_errors == pytest.approx(expected.standard_errors, rel=0.5)


@pytest.mark.parametrize("kind", ["complete", "coast"])
def test_a_rough_solve_errs_by_about_what_it_is_allowed(kind):
    data, dense = case(kind)
    mean = GP.condition(**data, engine=KroneckerEngine(solve_tol=0.01)).predict().mean
    assert 1e-5 < np.std(mean.ravel() - dense.mean(cells(data["axes"]))) / GP.noise_std < 0.03


def test_cells_with_enormous_noise_are_as_good_as_left_out():
    cell_std = 1e6
    (y, axes, _), hidden = observed("complete", SHAPE), np.zeros(SHAPE, dtype=bool)
    hidden[4, 5, 3] = True
    found = GP.condition(np.where(hidden, -999.0, y), axes, cell_std=cell_std * hidden, engine="kronecker")
    expected = GP.condition(np.where(hidden, np.nan, y), axes, engine="cholesky")
    np.testing.assert_allclose(found.predict().mean, expected.predict().mean, atol=1e-7)
    own = np.log(2 * np.pi * cell_std**2) / 2
    assert abs(found.likelihood.nll - own - expected.likelihood.nll) <= 3.5 * found.likelihood.stderr


def test_too_few_steps_end_in_an_error_with_a_remedy():
    with pytest.raises(ttgp.ConvergenceError, match="max_steps"):
        GP.evaluate(**case("complete")[0], engine=KroneckerEngine(max_steps=2))


def test_a_spent_budget_is_announced():
    data, engine = case("complete")[0], KroneckerEngine(max_flops=1)
    with pytest.warns(ttgp.AccuracyWarning, match="above the tolerance"):
        value = GP.evaluate(**data, engine=engine, tolerance=1e-3)
    assert not value.converged
    assert abs(value.nll - exact("complete").nll) < 4 * value.stderr
    with pytest.warns(ttgp.AccuracyWarning, match="std_stderr"):
        assert np.all(GP.condition(**data, engine=engine).predict(std_tolerance=1e-4).std > 0)


def test_noise_that_is_lost_in_rounding_is_refused():
    smooth = GP.with_parameters({name: 5.0 for name in GP.parameters if "length" in name} | {"noise_std": 1e-6})
    with ttgp.config(dtype="float32"), pytest.raises(ttgp.ConvergenceError, match="float64"):
        smooth.evaluate(**case("complete")[0], engine="kronecker")
    with pytest.raises(ttgp.ConvergenceError, match="Raise noise_std"):
        smooth.with_parameters({"noise_std": 1e-60}).evaluate(**case("complete")[0], engine="kronecker")


@pytest.mark.parametrize("options", [{"max_steps": 0}, {"max_steps": 1.5}, {"max_flops": -1}, {"solve_tol": "1"}])
def test_bad_options_are_named(options):
    with pytest.raises(ttgp.InputError, match=next(iter(options))):
        KroneckerEngine(**options)
