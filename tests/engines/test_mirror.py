"""The likelihood as a sum over the even and odd pieces of a grid."""

from dataclasses import replace

import numpy as np
import pytest

import ttgp
from support.gaps import GP, observed
from support.problems import problem_of
from ttgp.engines import KroneckerEngine
from ttgp.engines.iterative import mirror

LINEAR = replace(GP, mean="linear")


@pytest.fixture(autouse=True)
def _as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(mirror, "_LEAST_CELLS", 0)
    monkeypatch.setattr(mirror, "_LEAST_LENGTH", 2)


def count_pieces(y, axes, gp=LINEAR, **changes):
    problem = problem_of(y, axes)
    return len(mirror.pieces(replace(problem.observations(gp), **changes), problem.covariance(gp)))


@pytest.mark.parametrize("is_even", [True, False])
def test_pieces_small_enough_to_be_exact_add_up_to_the_dense_likelihood(backend, is_even):
    y, axes, _ = observed("complete", (5, 4, 3 + 2 * is_even))
    axes[1] = axes[1] if is_even else axes[1] ** 2
    assert count_pieces(y, axes) == (8 if is_even else 2)
    found, expected = (LINEAR.evaluate(y, axes, engine=engine) for engine in ("kronecker", "cholesky"))
    assert found.nll == pytest.approx(expected.nll, abs=1e-7)
    assert found.gradient == pytest.approx(expected.gradient, abs=1e-5)


def test_what_mixes_the_pieces_keeps_an_axis_whole():
    y, axes, _ = observed("complete", (4, 4, 4))
    assert count_pieces(y, axes, trend=[[np.arange(4.0), np.ones(4), np.ones(4)]]) == 4
    assert count_pieces(y, axes, noise_levels=[np.arange(1.0, 5)] * 3) == 1
    assert count_pieces(*observed("scattered", (4, 4, 4))[:2]) == 1


def test_pieces_with_one_probe_still_have_honest_standard_errors(monkeypatch):
    monkeypatch.setattr("ttgp.engines.iterative.probing._FREE_PROBE_CELLS", 0)
    monkeypatch.setattr(mirror, "_LEAST_LENGTH", 5)
    y, axes, _ = observed("complete", (11, 10, 6))
    exact = GP.evaluate(y, axes, engine="cholesky")
    values = [GP.evaluate(y, axes, engine="kronecker", seed=seed) for seed in range(12)]
    assert {value.probes for value in values} == {2}
    assert 0.4 < np.sqrt(np.mean([((value.nll - exact.nll) / value.stderr) ** 2 for value in values])) < 1.8
    errors = [[value.gradient[name] - slope for name, slope in exact.gradient.items()] for value in values]
    stated = [list(value.gradient_stderr.values()) for value in values]
    assert 0.5 < np.linalg.norm(errors) / np.linalg.norm(stated) < 2
    with pytest.warns(ttgp.AccuracyWarning, match="tolerance of 0.001") as caught:
        assert not GP.evaluate(y, axes, engine=KroneckerEngine(max_flops=1), tolerance=1e-3).converged
    assert len(caught) == 1
