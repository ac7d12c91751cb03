"""The published method: its cost and gradient at fixed probes, against dense matrices with the same probes."""

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, draw
from support.rounded import always_rounded  # noqa: F401
from support.trains import dense
from ttgp.engines import TTEngine
from ttgp.engines.tt.logdet.estimate import generator
from ttgp.kernels import Separable, SquaredExponential
from ttgp.tt import TensorTrain

AXES = [np.linspace(-1, 1, n) for n in (3, 3)]
TERMS = [Separable(list(map(SquaredExponential, row)), a) for row, a in [((0.4, 0.9), 1), ((1.5, 0.3), 0.5)]]
GP = ttgp.GaussianProcess(sum(TERMS), noise_std=0.2)
Y = draw(GP, AXES)
SEED, PROBES = 3, 2
TIGHT = {"probes": PROBES, "krylov_tol": 1e-10, "amen_tol": 1e-11, "rounding_tol": 1e-13}


def dense_cost(process, count):
    """Return the paper's cost: the trace of the logarithm is the mean of z' log(K) z."""
    values, vectors = np.linalg.eigh(process.matrix)
    trains = [TensorTrain.random(Y.shape, 1, seed=generator(SEED, k), distribution="rademacher") for k in range(count)]
    probes = np.array([dense(train).ravel() for train in trains])
    np.testing.assert_allclose(np.abs(probes), 1)
    return (Y.size * np.log(2 * np.pi) + np.mean((probes @ vectors) ** 2 @ np.log(values)) + process.quadratic) / 2


def assert_matches_dense(value, tolerance):
    exact = DenseProcess(GP, Y, AXES)
    assert value.nll == pytest.approx(dense_cost(exact, value.probes), abs=tolerance)
    assert abs(value.nll - exact.nll) > 0.01  # so this is a test of the probes, not of the true likelihood
    for name, slope in value.gradient.items():
        up, down = (dense_cost(exact.moved(name, step), value.probes) for step in (1e-5, -1e-5))
        assert slope == pytest.approx((up - down) / 2e-5, abs=tolerance), name


def test_cost_and_gradient_equal_dense_with_the_same_probes():
    value = GP.evaluate(Y, AXES, engine=TTEngine.reference(**TIGHT), seed=SEED)
    assert (value.engine, value.probes) == ("tt-reference", PROBES)
    assert_matches_dense(value, 1e-7)


@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
def test_the_presets_own_tolerances_on_every_backend(backend, krylov):
    engine = TTEngine.reference(probes=1, krylov=krylov)
    assert_matches_dense(GP.evaluate(backend.asarray(Y), AXES, engine=engine, seed=SEED), 1e-3)


@pytest.mark.usefixtures("always_rounded")
@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
def test_rounded_trains_give_the_same_numbers(krylov):
    assert_matches_dense(GP.evaluate(Y, AXES, engine=TTEngine.reference(probes=1, krylov=krylov), seed=SEED), 1e-3)


@pytest.mark.parametrize("krylov", ["polynomial", "rational"])
def test_faster_options_give_the_same_numbers(krylov):
    engine = TTEngine.reference(**TIGHT, gradient="one-run", krylov=krylov)
    value = GP.evaluate(Y, AXES, engine=engine, seed=SEED)
    assert value.engine == "tt"
    assert_matches_dense(value, 1e-7)


def test_gradient_is_the_derivative_of_its_own_cost():
    def moved(step):
        gp = GP.with_parameters({name: GP.parameters[name] * np.exp(step * d) for name, d in direction.items()})
        return gp.evaluate(Y, AXES, engine=TTEngine.reference(**{**TIGHT, "probes": 1}))

    direction = dict(zip(GP.parameters, np.random.default_rng(0).standard_normal(len(GP.parameters)), strict=True))
    gradient = moved(0).gradient
    slope = sum(gradient[name] * d for name, d in direction.items())
    assert (moved(1e-4).nll - moved(-1e-4).nll) / 2e-4 == pytest.approx(slope, rel=1e-5)


def test_whitened_gradients_agree_between_the_methods():
    options = [{}, {"gradient": "block"}, {"krylov": "rational"}]
    first, *others = (GP.evaluate(Y, AXES, engine=TTEngine(probes=1, krylov_tol=1e-8, **each)) for each in options)
    for other in others:
        assert other.nll == pytest.approx(first.nll, abs=1e-6)
        assert other.gradient == pytest.approx(first.gradient, abs=1e-5)


@pytest.mark.parametrize(("limit", "remedy"), [({"max_steps": 3}, "max_steps"), ({"max_rank": 1}, "max_rank")])
def test_a_limit_ends_in_an_error_that_names_it(limit, remedy):
    with pytest.raises(ttgp.ConvergenceError) as caught:
        GP.evaluate(Y, AXES, engine=TTEngine.reference(**limit))
    assert remedy in caught.value.remedy
