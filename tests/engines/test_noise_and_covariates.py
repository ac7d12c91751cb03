"""Noise levels along the axes, and regressors that are no outer product, in every engine against dense algebra."""

from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pytest

import ttgp
from support.dense import cells, kernel_matrix
from support.gaps import GP, observed
from support.problems import problem_of
from ttgp.engines.choice import choose_engine
from ttgp.engines.iterative import solution as kronecker_solution
from ttgp.engines.iterative.vecchia_likelihood import VecchiaLikelihood
from ttgp.preconditioning import choice
from ttgp.preconditioning.gaps import layout
from ttgp.preconditioning.kronecker.preconditioner import KroneckerPreconditioner
from ttgp.preconditioning.vecchia.preconditioner import VecchiaPreconditioner

SHAPE = (8, 7, 6)
ONE_TERM = replace(GP, kernel=GP.kernel.terms[0])


def drawn(shape):
    rng = np.random.default_rng(3)
    return [np.exp(rng.uniform(-1, 2, size)) for size in shape], rng.standard_normal(shape)


def prepared(kind, gp, engine, shape=SHAPE):
    problem, (levels, covariate) = (
        problem_of(*observed(kind, shape)[:2], cell_std=observed(kind, shape)[2]),
        drawn(shape),
    )
    data, covariance = problem.observations(gp), problem.covariance(gp)
    data = replace(data, trend=[covariate, *data.trend], noise_levels=levels)
    engine = engine(data, covariance) if callable(engine) else choose_engine(engine, data, covariance)
    return engine.prepare(data, 0), problem


@cache
def dense(kind, gp, shape=SHAPE):
    """Return the likelihood, the coefficients and the variance with those known, and the gradient."""
    (y, axes, cell_std), (levels, covariate) = observed(kind, shape), drawn(shape)
    seen, grid = ~np.isnan(y.ravel()), cells(axes)
    design = np.column_stack([covariate.ravel(), np.ones(y.size)])[seen]

    def solved(gp):
        noise = gp.noise_std**2 * reduce(np.multiply.outer, levels) + (0 if cell_std is None else cell_std**2)
        prior = kernel_matrix(gp.kernel, grid, grid)
        inverse = np.linalg.inv((prior + np.diag(noise.ravel()))[np.ix_(seen, seen)])
        coefficients = np.linalg.solve(design.T @ inverse @ design, design.T @ inverse @ y.ravel()[seen])
        residual = y.ravel()[seen] - design @ coefficients
        variance = np.diag(prior) - np.vecdot(prior[:, seen] @ inverse, prior[:, seen])
        return (residual @ inverse @ residual - np.linalg.slogdet(inverse)[1]) / 2, coefficients, variance

    def slope(name):
        up, down = (solved(gp.with_parameters({name: gp.parameters[name] * np.exp(h)}))[0] for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    return *solved(gp), np.array([slope("term0.amplitude"), slope("noise_std")])


def assert_likelihood(value, gp, reference):
    checked = [list(gp.parameters).index(name) for name in ("term0.amplitude", "noise_std")]
    assert abs((value.logdet + value.quadratic) / 2 - reference[0]) <= 3.5 * value.stderr + 1e-7
    assert np.all(abs(value.gradient[checked] - reference[3]) <= 5 * value.gradient_stderr[checked] + 1e-3)


CASES = [
    ("cholesky", "cell noise and gaps", GP),
    (KroneckerPreconditioner, "complete", ONE_TERM),
    (KroneckerPreconditioner, "scattered", ONE_TERM),
    (KroneckerPreconditioner, "complete", GP),
    (KroneckerPreconditioner, "cell noise", GP),
    (VecchiaPreconditioner, "cell noise and gaps", GP),
]


@pytest.mark.parametrize(("method", "kind", "gp"), CASES)
def test_likelihood_coefficients_and_spread(backend, monkeypatch, method, kind, gp):
    monkeypatch.setattr(choice, "PRECONDITIONERS", [method])
    monkeypatch.setattr(layout, "_WHOLE_ENTRIES", 0)
    monkeypatch.setattr(kronecker_solution, "_DIRECT_ENTRIES", 0)
    solver, problem = prepared(kind, gp, "cholesky" if method == "cholesky" else "kronecker")
    covariance, reference, kernel = problem.covariance(gp), dense(kind, gp), problem.bind(gp)
    value, solution = solver.evaluate(covariance, None, "full"), solver.condition(covariance)
    assert_likelihood(value, gp, reference)
    np.testing.assert_allclose(solution.coefficients, reference[1], rtol=1e-7)
    if backend.name != "numpy" and gp is GP and method != "cholesky":
        return  # these spreads take seconds, and have tests of their own on every backend
    variance, stderr = (backend.to_numpy(x).ravel() for x in solution.variance(kernel.targets(kernel.grid), 0.2))
    assert np.all(abs(variance - reference[2]) <= 6 * stderr + 1e-8)
    if method == "cholesky" or (kind, gp) == ("complete", ONE_TERM):
        assert (value.stderr, value.probes, stderr.max()) == (0, 0, 0)


def test_levels_break_the_symmetry_of_a_long_axis():
    solver, problem = prepared("complete", ONE_TERM, "kronecker", (64, 2, 2))
    value = solver.evaluate(problem.covariance(ONE_TERM), None, "full")
    assert_likelihood(value, ONE_TERM, dense("complete", ONE_TERM, (64, 2, 2)))


def test_regressions_on_all_earlier_cells_are_the_likelihood(backend):
    kind, shape = "cell noise and gaps", (4, 3, 3)
    solver, problem = prepared(kind, GP, lambda data, covariance: VecchiaLikelihood.draw(data, covariance, 100), shape)
    assert_likelihood(solver.evaluate(problem.covariance(GP), None, "train"), GP, dense(kind, GP, shape))


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_draws_have_the_variance_that_the_levels_give(engine):
    solver, problem = prepared("complete", ONE_TERM, engine)
    kernel = problem.bind(ONE_TERM)
    draws = solver.condition(kernel.covariance()).deviations(kernel.targets(kernel.grid), range(400))
    np.testing.assert_allclose(np.mean(draws**2, axis=0).ravel(), dense("complete", ONE_TERM)[2], rtol=0.35)


def test_trains_refuse_both_and_a_repeated_covariate_is_named():
    problem, (levels, covariate) = problem_of(*observed("complete", SHAPE)[:2]), drawn(SHAPE)
    data, covariance = problem.observations(GP), problem.covariance(GP)
    for engine, change, words in [
        ("tt", {"noise_levels": levels}, "noise_by"),
        ("tt", {"trend": [covariate]}, "covariates"),
        ("kronecker", {"trend": [covariate, 2 * covariate]}, "Drop that covariate"),
    ]:
        with pytest.raises(ttgp.InputError, match=words):
            choose_engine(engine, data, covariance).prepare(replace(data, **change), 0).condition(covariance)
