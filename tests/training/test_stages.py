"""Training a given process, against a dense likelihood minimised by SciPy."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import ttgp
from support import paper
from support.fields import draw_on_grid
from support.problems import problem_of
from ttgp import FitInterrupted, FitReport, LogNormal
from ttgp.inference import plan
from ttgp.inference.problem import Problem
from ttgp.kernels import Matern32, Periodic, Separable, SquaredExponential
from ttgp.preconditioning import choice
from ttgp.preconditioning.vecchia.preconditioner import VecchiaPreconditioner
from ttgp.training import thresholds
from ttgp.training.subgrid import subgrid
from ttgp.tt import TensorTrain

AXES = [np.linspace(0, 1, 11), np.linspace(0, 3, 9) ** 1.2]
TRUTH = ttgp.GaussianProcess(Separable([Matern32(0.4), Matern32(1.5)], 2.0), 0.2)
START = ttgp.GaussianProcess(Separable([Matern32(0.1), Matern32(5.0)], 0.5), 1.0)
Y = draw_on_grid(TRUTH, AXES)[1]
AMPLITUDE, FIRST, SECOND, NOISE = NAMES = list(TRUTH.parameters)


def dense_nll(logarithms, y=Y, cell_std=0.0):
    amplitude, *lengths, noise = np.exp(logarithms)
    distances = [np.sqrt(3) * np.abs(x[:, None] - x) / length for x, length in zip(AXES, lengths, strict=True)]
    matrix = amplitude**2 * np.kron(*[(1 + d) * np.exp(-d) for d in distances])
    matrix += np.diag(np.ravel(noise**2 + cell_std**2 + np.zeros(y.shape)))
    seen = ~np.isnan(y.ravel())
    matrix, values = matrix[np.ix_(seen, seen)], y.ravel()[seen]
    return (
        seen.sum() * np.log(2 * np.pi) + np.linalg.slogdet(matrix)[1] + values @ np.linalg.solve(matrix, values)
    ) / 2


def logarithms(gp):
    return np.log(list(gp.parameters.values()))


def optimum(function, bounds=None):
    return minimize(function, logarithms(TRUTH), method="L-BFGS-B", bounds=bounds, tol=1e-12)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
@pytest.mark.parametrize("optimizer", ["auto", "fisher", "lbfgs"])
def test_every_optimiser_reaches_the_maximum_likelihood(optimizer, engine):
    posterior, best = START.fit(Y, AXES, optimizer=optimizer, engine=engine), optimum(dense_nll)
    assert posterior.report.converged
    assert posterior.likelihood.nll == pytest.approx(best.fun, abs=1e-3)
    np.testing.assert_allclose(logarithms(posterior.gp), best.x, atol=0.02)


@pytest.mark.parametrize(("engine", "allowed"), [("cholesky", 1e-3), ("kronecker", 0.5)])
def test_gaps_and_cell_noise_are_trained_as_the_exact_model(engine, allowed):
    rng = np.random.default_rng(0)
    y, cell_std = np.where(rng.random(Y.shape) < 0.25, np.nan, Y), rng.uniform(0, 0.2, Y.shape)
    found = logarithms(START.fit(y, AXES, cell_std=cell_std, engine=engine).gp)
    assert dense_nll(found, y, cell_std) <= optimum(lambda x: dense_nll(x, y, cell_std)).fun + allowed


def test_fixed_parameters_stay_and_the_others_adapt():
    posterior = START.fit(Y, AXES, fixed=[NOISE])
    assert (posterior.gp.noise_std, posterior.report.fixed) == (1.0, (NOISE,))
    assert posterior.likelihood.nll == pytest.approx(optimum(dense_nll, [(None, None)] * 3 + [(0, 0)]).fun, abs=1e-3)


def test_a_pattern_fixes_all_that_it_matches_and_a_name_overrides_it():
    values = START.fit(Y, AXES, fixed={SECOND: 2.0, "*.lengthscale": 0.7}).gp.parameters
    assert (values[FIRST], values[SECOND]) == (0.7, 2.0)


def test_with_everything_fixed_the_process_is_conditioned():
    posterior = START.fit(Y, AXES, fixed=NAMES)
    assert posterior.gp == START
    assert posterior.report.reason == "every parameter is fixed"


def test_bounds_hold_and_are_reported():
    posterior = START.fit(Y, AXES, bounds={FIRST: (None, 0.2), NOISE: (0.5, 2)})
    best = optimum(dense_nll, [(None, None), (None, np.log(0.2)), (None, None), np.log([0.5, 2])])
    assert posterior.likelihood.nll == pytest.approx(best.fun, abs=1e-3)
    assert posterior.report.at_bounds == {FIRST: "upper", NOISE: "lower"}
    assert f"{NOISE} is on its lower bound" in str(posterior.report)


def test_priors_give_the_mode_in_the_logarithms():
    gamma = stats.gamma(20, scale=0.02)
    posterior = START.fit(Y, AXES, priors={FIRST: LogNormal(1.0, 0.2), NOISE: gamma})
    best = optimum(lambda x: dense_nll(x) + (x[1] / 0.2) ** 2 / 2 - gamma.logpdf(np.exp(x[3])) - x[3])
    np.testing.assert_allclose(logarithms(posterior.gp), best.x, atol=0.02)
    assert posterior.likelihood.nll == pytest.approx(dense_nll(logarithms(posterior.gp)))
    assert posterior.report.prior_information[FIRST] == pytest.approx(25, rel=1e-3)


def test_a_priors_support_bounds_its_parameter():
    posterior = START.fit(Y, AXES, priors={NOISE: stats.uniform(0.6, 0.2)})
    assert posterior.gp.noise_std == pytest.approx(0.6, rel=1e-3)


def test_a_period_is_learnt():
    x = np.linspace(0, 10, 80)
    y = np.exp(np.sin(2 * np.pi * x / 2.5)) + 0.05 * np.random.default_rng(0).standard_normal(80)
    posterior = ttgp.GaussianProcess(Separable([Periodic(1.0, 2.4)]), 0.3).fit(y, [x])
    assert posterior.gp.parameters["term0.axis0.period"] == pytest.approx(2.5, rel=0.005)


@pytest.mark.parametrize("budget", [1, 2, 4, 7])
def test_a_small_budget_is_kept_and_reported(budget):
    posterior = START.fit(Y, AXES, max_evaluations=budget)
    assert posterior.report.evaluations <= budget
    assert (posterior.report.converged, posterior.report.reason) == (False, "max_evaluations was reached")
    assert posterior.likelihood.nll <= dense_nll(logarithms(START)) + 1e-9


def test_progress_and_the_report_tell_the_same_story():
    events = []
    posterior = ttgp.fit(Y, AXES, progress=events.append)
    report = posterior.report
    assert [(event.evaluation, event.nll) for event in events] == [(s.evaluation, s.nll) for s in report.history]
    assert [event.evaluation for event in events] == sorted(event.evaluation for event in events)
    assert events[-1].evaluation == report.search_evaluations + report.evaluations
    assert f"after {events[-1].evaluation} evaluations" in str(report)
    assert events[-1].parameters == posterior.gp.parameters
    assert FitReport.from_dict(json.loads(json.dumps(report.to_dict()))) == report


def test_an_interruption_carries_the_best_model_so_far():
    events = []

    def interrupt(event):
        events.append(event)
        if len(events) == 3:
            raise KeyboardInterrupt

    with pytest.raises(FitInterrupted) as caught:
        START.fit(Y, AXES, progress=interrupt)
    posterior = caught.value.posterior
    assert posterior.gp.parameters == events[-1].parameters != START.parameters
    assert posterior.report.interrupted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["noise"]}, "fixed.*noise_std"),
        ({"fixed": 3}, "fixed must list"),
        ({"fixed": {NOISE: -1}}, "fixed"),
        ({"bounds": {"term1.amplitude": (1, 2)}}, "bounds"),
        ({"bounds": {NOISE: (2, 1)}}, "lower ≤ upper"),
        ({"bounds": {NOISE: 1.0}}, "lower ≤ upper"),
        ({"bounds": [(1, 2)]}, "bounds must be a dict"),
        ({"priors": {NOISE: 0.1}}, "LogNormal"),
        ({"priors": {NOISE: stats.uniform(1, 1)}, "bounds": {NOISE: (3, 4)}}, "no density"),
        ({"optimizer": "adam"}, "optimizer must be one of"),
        ({"max_evaluations": 0}, "max_evaluations"),
        ({"progress": True}, "progress"),
        ({"engine": "dense"}, "engine"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ttgp.InputError, match=message):
        START.fit(Y, AXES, **options)


def test_equal_terms_part_when_constraints_name_one():
    axes = [np.linspace(0, 1, 40)] * 2
    terms = Separable([Matern32(0.6)] * 2) + Separable([Matern32(0.05)] * 2, 0.3)
    truth, twin = ttgp.GaussianProcess(terms, 0.05), Separable([Matern32(0.2)] * 2)
    y = draw_on_grid(truth, axes)[1]
    posterior = ttgp.GaussianProcess(twin + twin, 0.1).fit(y, axes, fixed=[AMPLITUDE])
    assert posterior.gp.parameters[AMPLITUDE] == 1
    assert posterior.likelihood.nll < truth.evaluate(y, axes).nll


def test_the_papers_first_experiment_reaches_the_noise_floor():
    experiment = paper.waves(0)
    assert experiment.error(paper.start(0).fit(experiment.y, experiment.axes)) <= 1.03 * experiment.noise_floor


def test_the_papers_second_experiment_does_not_collapse():
    experiment = paper.sample(18)  # a draw whose weak, broad term is easily missed
    posterior = paper.start(18).fit(experiment.y, experiment.axes)
    known = experiment.truth.condition(experiment.y, experiment.axes)
    assert posterior.likelihood.nll <= known.likelihood.nll
    assert experiment.error(posterior) <= 1.08 * experiment.error(known)


@pytest.mark.parametrize("terms", [1, 2])
@pytest.mark.parametrize("length", [1e2, 1e6])
def test_length_scales_far_beyond_the_axes_do_not_end_as_pure_noise(length, terms):
    flat = ttgp.GaussianProcess(sum([Separable([Matern32(length)] * 2)] * terms), 0.1)
    assert flat.fit(Y, AXES).likelihood.nll < TRUTH.fit(Y, AXES).likelihood.nll + 0.01


def test_a_subgrid_of_few_points_an_axis_spans_every_axis():
    train = TensorTrain([np.arange(14.0).reshape(1, 14, 1)] * 8)
    assert {(x[0, 0], x[-1, 0]) for x in subgrid(problem_of(train)).points} == {(0, 13)}


def test_dear_data_that_neighbours_suit_is_trained_on_their_regressions(monkeypatch):
    monkeypatch.setattr(plan, "EXACT_CELLS", 0)
    monkeypatch.setattr(choice, "PRECONDITIONERS", [VecchiaPreconditioner])
    axes = [np.linspace(0, 1, 24), np.linspace(0, 3, 22)]
    y = np.where(np.random.default_rng(0).random((24, 22)) < 0.2, np.nan, draw_on_grid(TRUTH, axes)[1])
    posterior = START.fit(y, axes, engine="kronecker", tolerance=0.2)
    assert "train" not in {step.stage for step in posterior.report.history}
    best = TRUTH.fit(y, axes, engine="cholesky").likelihood.nll
    assert posterior.gp.evaluate(y, axes, engine="cholesky").nll < best + 1


def test_a_limit_that_keeps_data_compressible_gives_way_to_the_likelihood(monkeypatch):
    monkeypatch.setattr(thresholds, "COMPRESSIBLE_CELLS", 0)
    monkeypatch.setattr(thresholds, "LENGTH_MARGIN", 1.6)  # a spectrum that overrates the smoothness
    axes, truth = [np.linspace(0, 1, 150)] * 2, ttgp.GaussianProcess(Separable([SquaredExponential(0.1)] * 2), 0.1)
    y, start = draw_on_grid(truth, axes)[1], replace(truth, kernel=Separable([SquaredExponential(0.3)] * 2))
    assert start.fit(y, axes).likelihood.nll < truth.evaluate(y, axes).nll + 1
    monkeypatch.setattr(thresholds, "RELAXATION", 1.0)
    assert "lower" in start.fit(y, axes).report.at_bounds.values()


@pytest.mark.parametrize("fixed", [(), ["noise_std"]])
def test_noise_is_raised_until_the_last_solve_succeeds_unless_it_is_fixed(monkeypatch, fixed):
    solved = Problem.solved

    def fussy(problem, gp, **options):
        if gp.noise_std < 0.5:
            raise ttgp.ConvergenceError("Too little noise.", "Raise it.")
        return solved(problem, gp, **options)

    trained = TRUTH.fit(Y, AXES).gp
    monkeypatch.setattr(Problem, "solved", fussy)
    if fixed:
        with pytest.raises(ttgp.ConvergenceError, match="Too little noise"):
            TRUTH.fit(Y, AXES, fixed=fixed)
        return
    posterior = TRUTH.fit(Y, AXES)
    assert posterior.gp.parameters == pytest.approx(trained.parameters | {NOISE: 4 * trained.noise_std})
    assert (posterior.report.converged, "raised" in posterior.report.reason) == (False, True)
