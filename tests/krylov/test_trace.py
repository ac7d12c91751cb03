from functools import reduce

import numpy as np
import pytest
from numpy.random import default_rng

from support.spectra import covariance_terms, dense_sum, operator_on, symmetric_function, with_spectrum
from ttgp.errors import ConvergenceError, InputError
from ttgp.krylov import estimate_trace
from ttgp.tt import TensorTrain, TTOperator, spectrum


@pytest.mark.parametrize("probe_rank", [1, 3, "full"])
def test_train_estimate_matches_dense_with_the_same_probes(backend, probe_rank):
    terms = covariance_terms((3, 4), 2.0)
    operator, logarithm = operator_on(backend, terms), symmetric_function("log", dense_sum(terms))
    result = estimate_trace("log", operator, probes=3, seed=0, probe_rank=probe_rank)
    trains = [operator.probe(rng, None if probe_rank == "full" else probe_rank) for rng in default_rng(0).spawn(3)]
    forms = [z @ logarithm @ z for z in (backend.to_numpy(train.to_dense()).ravel() for train in trains)]
    np.testing.assert_allclose(result.samples, forms, rtol=1e-6)
    assert result.value == pytest.approx(np.mean(forms), rel=1e-6)
    assert result.stderr >= 0.9999 * np.std(forms, ddof=1) / 3**0.5


@pytest.mark.parametrize("probe_rank", [1, 3, "full"])
def test_train_probes_are_unbiased(probe_rank):
    terms = covariance_terms((3, 2), 2.0)
    result = estimate_trace("log", TTOperator.from_kronecker(terms), probes=150, probe_rank=probe_rank, tol=1e-2)
    exact = np.linalg.slogdet(dense_sum(terms))[1]
    assert abs(result.value - exact) < 3 * result.stderr < 0.3 * exact


def test_standard_error_matches_the_spread_over_seeds():
    values = np.linspace(1, 3, 20)
    runs = [estimate_trace("log", with_spectrum(values), probes=10, seed=seed, tol=1e-3) for seed in range(40)]
    scores = [(run.value - np.log(values).sum()) / run.stderr for run in runs]
    assert abs(np.mean(scores)) < 0.5
    assert 0.75 < np.std(scores) < 1.5


def test_the_standard_error_allows_for_the_tail_that_a_sample_misses():
    """Here most of the trace comes from probes too rare to be drawn, so the scatter alone is far too small."""
    order, factor = 6, 0.01 * np.eye(3) + 0.99
    operator = TTOperator.from_kronecker([[factor] * order, [np.eye(3)] * order])
    exact = np.log1p(reduce(np.kron, [np.linalg.eigvalsh(factor)] * order)).sum()
    runs = [estimate_trace("log", operator, probes=3, seed=seed, tol=1e-2, rounding=1e-6) for seed in range(3)]
    assert all(abs(run.value - exact) < 3 * run.stderr < 30 * exact for run in runs)
    assert any(abs(run.value - exact) > 4 * np.std(run.samples, ddof=1) / 3**0.5 for run in runs)


def test_the_model_of_a_large_operator_gives_each_probes_error(monkeypatch):
    monkeypatch.setattr(spectrum, "_CELLS", 3**11 - 1)  # the largest sample that is not the whole grid
    factor = 0.3 * np.eye(3) + 0.7
    operator = TTOperator.from_kronecker([[factor] * 11, [np.eye(3)] * 11])
    signs = [np.ones(3), np.array([1.0, 1.0, -1.0])]
    probes = [TensorTrain.rank_one([signs[d < count] for d in range(11)]) for count in (0, 3, 11)]
    expected = [z.dot(operator @ z) - operator.trace() for z in probes]
    np.testing.assert_allclose(operator.probe_errors(lambda x: x, probes), expected, rtol=0.1)


def test_signs_are_exact_on_a_diagonal():
    result = estimate_trace("inv", np.diag([1.0, 2, 4]), probes=3)
    assert result.value == pytest.approx(1.75, rel=1e-14)
    assert result.stderr < 1e-14


def test_more_probes_extend_the_same_sequence():
    matrix = with_spectrum(np.linspace(1, 3, 20))
    one, three = (estimate_trace("log", matrix, probes=count, seed=5) for count in (1, 3))
    assert three.samples[:1] == one.samples
    assert one.stderr == np.inf


def test_failure_carries_the_probes_so_far():
    with pytest.raises(ConvergenceError, match="Probe 1") as caught:
        estimate_trace("log", with_spectrum(np.geomspace(1e-6, 1, 40)), max_steps=4)
    assert len(caught.value.result.samples) == 1
    assert not caught.value.result.converged


@pytest.mark.parametrize("options", [{"probes": 0}, {"probes": 2.5}, {"probe_rank": "high"}, {"seed": -1}])
def test_bad_options(options):
    with pytest.raises(InputError, match=next(iter(options))):
        estimate_trace("log", np.eye(2), **options)
