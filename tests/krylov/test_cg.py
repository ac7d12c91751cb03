"""Batched conjugate gradients, on matrices with a prescribed spectrum."""

import numpy as np
import pytest

from ttgp.krylov.cg import conjugate_gradients
from ttgp.krylov.full import FullBatch

RNG = np.random.default_rng(0)
VECTORS = np.linalg.qr(RNG.standard_normal((40, 40)))[0]
VALUES = np.geomspace(0.1, 5, 40)
RHS = np.array([RNG.standard_normal(40), np.zeros(40), VECTORS[:, 3], RNG.standard_normal(40)])


def matrix(values):
    return (VECTORS * values) @ VECTORS.T


class Dense:
    def __init__(self, values, backend):
        self.matrix = backend.asarray(matrix(values))

    def apply(self, x, tol):
        return FullBatch(x.array @ self.matrix)


def solve(backend, values, **options):
    options = {"targets": 1e-20, "max_steps": 200} | options
    return conjugate_gradients(Dense(values, backend), FullBatch(backend.asarray(RHS)), **options)


def test_members_that_finish_at_different_steps_keep_their_places(backend):
    run = solve(backend, VALUES)
    assert run.converged
    np.testing.assert_allclose(backend.to_numpy(run.solution.array), RHS @ matrix(1 / VALUES), atol=1e-8)
    rules = run.quadrature()
    assert [len(rule.nodes) for rule in rules[1:3]] == [0, 1]
    forms = [rule.weights @ np.log(rule.nodes) for rule in rules]
    np.testing.assert_allclose(forms, np.vecdot(RHS @ matrix(np.log(VALUES)), RHS), atol=1e-9)


def test_an_exact_preconditioner_needs_one_step(backend):
    run = solve(backend, VALUES, preconditioner=Dense(1 / VALUES, backend))
    assert (run.converged, run.steps) == (True, 1)


def test_failures_are_reported_with_the_true_residual(backend):
    run = solve(backend, VALUES, max_steps=3)
    residuals = RHS - backend.to_numpy(run.solution.array) @ matrix(VALUES)
    assert not run.converged
    assert run.squared_residuals == pytest.approx(np.vecdot(residuals, residuals))
    assert solve(backend, VALUES - 1).indefinite
