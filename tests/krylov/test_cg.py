"""Batched conjugate gradients, on matrices with a prescribed spectrum."""

import numpy as np
import pytest

from ttgp.krylov.cg import conjugate_gradients

RNG = np.random.default_rng(0)
VECTORS = np.linalg.qr(RNG.standard_normal((40, 40)))[0]
VALUES = np.geomspace(0.1, 5, 40)
RHS = np.array([RNG.standard_normal(40), np.zeros(40), VECTORS[:, 3], RNG.standard_normal(40)])


def matrix(values):
    return (VECTORS * values) @ VECTORS.T


def product(values, backend):
    return lambda x: x @ backend.asarray(matrix(values))


def solve(backend, values, **options):
    options = {"targets": 1e-20, "max_steps": 200} | options
    return conjugate_gradients(product(values, backend), backend.asarray(RHS), **options)


def test_members_that_finish_at_different_steps_keep_their_places(backend):
    run = solve(backend, VALUES)
    assert run.converged
    np.testing.assert_allclose(backend.to_numpy(run.solutions), RHS @ matrix(1 / VALUES), atol=1e-8)
    rules = run.quadrature()
    assert [len(rule.nodes) for rule in rules[1:3]] == [0, 1]
    forms = [rule.weights @ np.log(rule.nodes) for rule in rules]
    np.testing.assert_allclose(forms, np.vecdot(RHS @ matrix(np.log(VALUES)), RHS), atol=1e-9)


def test_an_exact_preconditioner_needs_one_step(backend):
    run = solve(backend, VALUES, precondition=product(1 / VALUES, backend))
    assert (run.converged, run.steps) == (True, 1)


def test_a_large_batch_is_updated_a_block_at_a_time(backend, monkeypatch):
    monkeypatch.setattr("ttgp.krylov.cg._BLOCK", 2 * RHS.size)
    rhs = np.stack([RHS, 2 * RHS, RHS[::-1]], axis=1)
    run = conjugate_gradients(product(VALUES, backend), backend.asarray(rhs), 1e-20, 200)
    np.testing.assert_allclose(backend.to_numpy(run.solutions), rhs @ matrix(1 / VALUES), atol=1e-8)


def test_failures_are_reported_with_the_true_residual(backend):
    run = solve(backend, VALUES, max_steps=3)
    residuals = RHS - backend.to_numpy(run.solutions) @ matrix(VALUES)
    assert not run.converged
    assert run.squared_residuals == pytest.approx(np.vecdot(residuals, residuals))
    assert solve(backend, VALUES - 1).indefinite
