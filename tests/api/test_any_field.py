"""With no options, any field gets an answer, and nothing that was not asked for is computed."""

import threading
import time

import numpy as np
import pytest

import ttgp
from support.random_fields import random_field
from ttgp import heartbeat
from ttgp.backend import threads
from ttgp.engines.iterative.engine import KroneckerSolver

TRUTH = np.add.outer(np.sin(np.arange(70) / 9), np.cos(np.arange(64) / 7))
CLOUDY = TRUTH + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)
HOLE = np.hypot(*(np.indices(CLOUDY.shape) - 30)) < 8


@pytest.mark.parametrize("seed", range(4))
def test_a_random_field_is_filled_no_worse_than_by_its_mean(seed):
    y, truth, _ = random_field(seed, 500)
    filled, std = ttgp.fill(y, where=True, return_std=True)
    hidden = np.isnan(y.values) & np.isfinite(truth)
    assert np.all(np.isfinite(filled) & (std > 0))
    assert np.mean((filled.values - truth)[hidden] ** 2) < 1.5 * np.mean((truth - np.nanmean(y))[hidden] ** 2)


def test_the_likelihood_of_data_with_gaps_waits_for_its_first_use(monkeypatch):
    efforts, evaluate = [], KroneckerSolver.evaluate
    monkeypatch.setattr(KroneckerSolver, "evaluate", lambda *given: efforts.append(given[3]) or evaluate(*given))
    posterior = ttgp.fit(np.where(HOLE, np.nan, CLOUDY), terms=1, kernel="matern32", engine="kronecker")
    assert np.isfinite(posterior.predict(where=HOLE).std[HOLE]).all()
    assert efforts == []
    assert np.isfinite(posterior.likelihood.nll)
    assert efforts == ["report"]


def test_a_fill_that_has_no_time_still_answers_and_says_so(caplog):
    filled, std = ttgp.fill(np.where(HOLE, np.nan, CLOUDY), return_std=True, max_seconds=1e-6, engine="kronecker")
    assert "max_seconds ended the solve early" in caplog.text
    assert np.all(abs(filled - TRUTH)[HOLE] < 4 * std[HOLE])
    assert np.std((filled - CLOUDY)[HOLE]) < np.std(CLOUDY[HOLE])
    assert not heartbeat.is_late()


def test_an_interruption_ends_the_threads_at_their_next_beat(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    started, ended = threading.Event(), []

    def work(item):
        if item == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        for _ in range(3000):
            heartbeat.beat()
            time.sleep(0.01)
        ended.append(item)

    with pytest.raises(KeyboardInterrupt):
        threads.map_on_host(work, [0, 1])
    assert ended == []
