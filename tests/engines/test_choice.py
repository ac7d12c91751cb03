"""What ``auto`` picks, and that the answer does not jump where it changes its mind."""

import itertools

import numpy as np
import pytest

from support.gaps import GP, observed
from support.problems import problem_of
from ttgp import ConvergenceError, GaussianProcess, InputError
from ttgp.engines import CholeskyEngine, TTEngine, choice
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.model.fields import base
from ttgp.tt import TensorTrain


def chosen(y, axes=None, cell_std=None, effort="train"):
    return problem_of(y, axes, cell_std=cell_std).engine_for(GP, effort).name


@pytest.mark.parametrize("kind", ["complete", "island"])
def test_both_sides_of_the_switch_agree_with_the_other_engine(kind):
    sizes = ((size, 9, 8) for size in itertools.count(2))
    large = next(shape for shape in sizes if chosen(*observed(kind, shape), "full") == "kronecker")
    for shape, engine, other in [((large[0] - 1, 9, 8), "cholesky", "kronecker"), (large, "kronecker", "cholesky")]:
        y, axes, _ = observed(kind, shape)
        value, reference = GP.evaluate(y, axes), GP.evaluate(y, axes, engine=other)
        assert value.engine == engine
        assert abs(value.nll - reference.nll) <= 3 * np.hypot(value.stderr, reference.stderr)


def test_one_term_on_a_complete_grid_is_soon_left_to_its_exact_solve():
    gp = GaussianProcess(Separable([Matern32(3.0)] * 2), 0.1)
    assert [gp.evaluate(np.zeros((size, size))).engine for size in (5, 25)] == ["cholesky", "kronecker"]


def test_trains_are_expanded_unless_they_are_too_large():
    assert chosen(TensorTrain.ones((30, 30, 30))) == "kronecker"
    assert chosen(TensorTrain.ones((1000, 1000, 1000))) == "tt"


def test_a_train_goes_to_the_engine_that_its_ranks_and_kernels_suit(monkeypatch):
    def engine(size, rank, family, terms, effort):
        kernel = sum(
            (Separable([family(size / 2 / k)] * 3) for k in range(2, terms + 1)), Separable([family(size)] * 3)
        )
        problem = problem_of(TensorTrain.random((size,) * 3, rank, seed=0), None)
        return problem.engine_for(GaussianProcess(kernel, 0.1), effort).name

    monkeypatch.setattr(base, "has_room", lambda *_: True)
    assert [engine(200, 5, Matern32, 1, effort) for effort in ("full", "train")] == ["tt", "kronecker"]
    assert engine(300, 5, Matern32, 1, "train") == "tt"
    for rank, family, terms in [(60, Matern32, 1), (5, SquaredExponential, 1), (5, Matern32, 3)]:
        assert engine(300, rank, family, terms, "full") == "kronecker"
    monkeypatch.setattr(base, "has_room", lambda *_: False)
    assert engine(300, 5, Matern32, 3, "full") == "tt"


def test_a_likelihood_that_the_quicker_engine_fails_at_comes_from_the_usual_one(monkeypatch):
    monkeypatch.setattr(TTEngine, "cost", lambda self, data, covariance, effort: 0.0 if effort == "full" else np.inf)
    y, gp = TensorTrain.random((6, 6, 6), 2, seed=0), GaussianProcess(Separable([Matern32(2.0)] * 3), 0.1)
    assert [gp.evaluate(y, tolerance=tolerance).engine == "tt" for tolerance in (None, 0.1)] == [True, False]
    gp = gp.with_parameters({"noise_std": 1e-8})
    with pytest.raises(ConvergenceError):
        gp.evaluate(y, engine="tt")
    assert gp.evaluate(y).nll == pytest.approx(gp.evaluate(y, engine="cholesky").nll)


def test_a_large_train_that_was_expanded_still_predicts_on_a_grid_beyond_memory(monkeypatch):
    monkeypatch.setattr("ttgp.inference.trains.EXPANDABLE_CELLS", 100)
    x, fine = np.linspace(0, 1, 6), np.linspace(0, 1, 50)
    y = TensorTrain.rank_one([np.cos(x), 1 + x, np.sin(3 * x)])
    posterior = GaussianProcess(Separable([Matern32(1.0)] * 3), 0.1).condition(y, [x] * 3)
    mean = posterior.predict([np.linspace(0, 1, 49 * 400 + 1)] * 3).mean
    np.testing.assert_allclose(
        mean[::400, ::400, ::400].to_dense(), posterior.predict([fine] * 3).mean.to_dense(), atol=1e-6
    )


@pytest.mark.parametrize("engine", ["fast", None, 3])
def test_an_unknown_engine_is_refused_with_the_choices(engine):
    with pytest.raises(InputError, match="cholesky, kronecker, tt"):
        GP.evaluate(*observed("complete", (3, 3, 3))[:2], engine=engine)


class OnTinyGrids:
    """An engine of one's own: free on up to 30 cells, and unable beyond."""

    name = "tiny"

    def cost(self, data, covariance, effort):
        return 0.0 if data.count <= 30 else np.inf

    def prepare(self, data, seed, executor=None):
        return CholeskyEngine().prepare(data, seed, executor)


def test_a_new_engine_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setattr(choice, "ENGINES", [*choice.ENGINES, OnTinyGrids()])
    small, large = (observed("complete", shape)[:2] for shape in [(3, 3, 3), (4, 3, 3)])
    assert [GP.evaluate(*data).engine for data in (small, large)] == ["tiny", "cholesky"]
    assert GP.evaluate(*large, engine="tiny").nll == GP.evaluate(*large).nll
