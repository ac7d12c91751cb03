"""What ``auto`` picks, and that the answer does not jump where it changes its mind."""

import itertools

import numpy as np
import pytest

from support.gaps import GP, observed
from support.problems import problem_of
from ttgp import GaussianProcess, InputError
from ttgp.engines import CholeskyEngine, choice
from ttgp.kernels import Matern32, Separable
from ttgp.tt import TensorTrain


def chosen(y, axes=None, cell_std=None):
    return problem_of(y, axes, cell_std=cell_std).engine_for(GP).name


@pytest.mark.parametrize("kind", ["complete", "island"])
def test_both_sides_of_the_switch_agree_with_the_other_engine(kind):
    sizes = ((size, 9, 8) for size in itertools.count(2))
    large = next(shape for shape in sizes if chosen(*observed(kind, shape)) == "kronecker")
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
