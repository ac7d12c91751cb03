"""The spread under noise that differs from cell to cell."""

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, cells
from support.problems import problem_of
from ttgp.engines.iterative import coloured
from ttgp.kernels import Matern12, Separable, SquaredExponential
from ttgp.preconditioning.kronecker.preconditioner import KroneckerPreconditioner

AXES = [np.arange(20.0), np.arange(16.0)]
CELL_STD = 0.03 * 100 ** np.random.default_rng(0).random((20, 16))


def estimate(kernel):
    gp = ttgp.GaussianProcess(kernel, 0.2)
    problem = problem_of(0 * CELL_STD, AXES, cell_std=CELL_STD)
    data = problem.observations(gp)
    setup = KroneckerPreconditioner(data, 500).set_up(problem.covariance(gp), warm=False, tolerance=None)
    noise = data.noise_field(gp.noise_std**2, data.backend) / setup.noise_unit
    found = coloured.coloured_estimate(setup.system, noise, np.arange(1, 320), 0.02, np.random.default_rng(0))
    return gp, found, setup.noise_unit


def test_two_rounds_give_a_rough_fields_variance(backend, monkeypatch):
    monkeypatch.setattr(coloured, "_STEADY_ROUNDS", 2)
    monkeypatch.setattr(coloured, "_PILOTS", 1)
    gp, found, unit = estimate(Separable([Matern12(3.0)] * 2))
    found.refine(0.02, 0)
    expected = DenseProcess(gp, 0 * CELL_STD, AXES, CELL_STD).std(cells(AXES))[1:]
    assert np.sqrt(unit * backend.to_numpy(found.value())) == pytest.approx(expected, rel=0.02)


def test_a_smooth_field_is_left_to_draws():
    assert estimate(Separable([SquaredExponential(20.0)] * 2))[1] is None
