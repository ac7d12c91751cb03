"""The routing, as a table of inputs and their plans. Nothing here is solved."""

import numpy as np
import pytest

import ttgp
from support.problems import problem_of
from ttgp.inference.plan import Training, make_plan
from ttgp.inference.problem import Problem
from ttgp.kernels import Matern32, Separable, Sum
from ttgp.tt import TensorTrain


def complete(*shape):
    return np.zeros(shape)


def scattered(share, *shape):
    return np.where(np.random.default_rng(0).random(shape) < share, np.nan, 0.0)


def cloudy(*shape):
    y, rng = np.zeros(shape), np.random.default_rng(0)
    for image in y.reshape(-1, *shape[-2:]):
        row, column = (rng.integers(size // 2) for size in shape[-2:])
        image[row : row + shape[-2] // 2, column : column + shape[-1] // 2] = np.nan
    return y


def process(order, terms=2, *, on_map=False):
    def term(length):
        if on_map:
            return Separable({("axis0", "axis1"): Matern32(length)})
        return Separable([Matern32(length)] * order)

    return ttgp.GaussianProcess(sum((term(3.0 * k) for k in range(2, terms + 1)), term(2.0)), 0.1)


def plan_of(y, terms=2, on_map=False, engine="auto", tolerance=None, is_automatic=False):
    problem = Problem(problem_of(y).data, engine, tolerance=tolerance)
    return make_plan(problem, process(len(y.shape), terms, on_map=on_map), is_automatic=is_automatic)


LENGTHS = (20.0, 3.0, 4.0), (2.0, 10.0, 12.0)
BOUND, BOTH, EXACT, VECCHIA = Training.BOUND, Training.BOUND_FIRST, Training.LIKELIHOOD, Training.VECCHIA
TABLE = {
    "a tiny grid": (complete(5, 5), {}, BOTH, "Cholesky", True),
    "one term": (complete(40, 40), {"terms": 1}, BOTH, "eigendecomposition", True),
    "two terms": (complete(20, 20, 20), {}, BOTH, "Kronecker preconditioner", True),
    "a large grid": (complete(50, 50, 50), {}, BOTH, "projection", True),
    "a large grid, with no options": (complete(50, 50, 50), {"is_automatic": True}, BOUND, "Kronecker", False),
    "a tolerance": (complete(50, 50, 50), {"is_automatic": True, "tolerance": 1.0}, BOTH, "Kronecker", True),
    "few cells with gaps": (scattered(0.2, 20, 20), {}, EXACT, "Cholesky", False),
    "clouds": (cloudy(20, 60, 60), {}, VECCHIA, "Vecchia preconditioner, and local kriging", False),
    "clouds and a tolerance": (cloudy(20, 60, 60), {"tolerance": 1.0}, VECCHIA, "Vecchia preconditioner", True),
    "one cloud on one image": (
        np.r_[cloudy(1, 40, 40), complete(29, 40, 40)],
        {},
        VECCHIA,
        "with the Kronecker",
        False,
    ),
    "mostly gaps": (scattered(0.8, 40, 40, 40), {}, VECCHIA, "with the Vecchia preconditioner", False),
    "a few scattered gaps": (scattered(0.05, 40, 40, 40), {}, VECCHIA, "with the Kronecker preconditioner", False),
    "a long series": (complete(20_000), {}, VECCHIA, "with the Vecchia preconditioner", False),
    "a kernel over a map": (complete(100, 100), {"on_map": True}, VECCHIA, "with the Vecchia preconditioner", False),
    "a chosen engine": (scattered(0.2, 40, 40), {"engine": "cholesky"}, EXACT, "Cholesky", False),
    "a huge train": (TensorTrain.ones((1000,) * 3), {}, BOTH, "the tt engine", True),
    "the published method": (complete(8, 8, 8), {"engine": "tt-reference"}, EXACT, "tt-reference", True),
}


@pytest.mark.parametrize(("y", "options", "training", "solve", "reports"), TABLE.values(), ids=TABLE)
def test_each_kind_of_input_gets_its_plan(y, options, training, solve, reports):
    plan = plan_of(y, **options)
    assert plan.training is training
    assert solve in plan.route.solve
    assert plan.reports_likelihood is reports


@pytest.mark.parametrize(("y", "engine"), [(complete(5, 5), "cholesky"), (complete(14, 14, 14), "kronecker")])
def test_a_fit_follows_its_plan_and_reports_it(y, engine):
    posterior = process(y.ndim).fit(y + np.random.default_rng(0).standard_normal(y.shape), max_evaluations=2)
    assert posterior.likelihood.engine == engine
    assert posterior.report.plan == plan_of(y).lines()
    assert all(line in str(posterior.summary()) for line in posterior.report.plan)


def test_a_large_grid_that_is_trained_on_its_bound_is_denoised_as_by_the_true_model():
    rng, axes = np.random.default_rng(0), [np.arange(32.0)] * 3
    roots = [
        [np.linalg.cholesky(Matern32(n).matrix(axes[0][:, None], axes[0][:, None])) for n in each] for each in LENGTHS
    ]
    field = sum(np.einsum("ai,bj,ck,ijk->abc", *each, rng.standard_normal((32,) * 3), optimize=True) for each in roots)
    y = field + rng.normal(0, 0.3, field.shape)
    true = ttgp.GaussianProcess(Sum([Separable(list(map(Matern32, each))) for each in LENGTHS]), 0.3).condition(y)
    posterior = ttgp.fit(y)
    assert posterior.report.plan[0] == f"Trained on {BOUND.value}."
    assert np.std(posterior.predict().mean - field) < 1.03 * np.std(true.predict().mean - field)
    assert posterior.likelihood.nll < true.likelihood.nll + 1e-3 * y.size
