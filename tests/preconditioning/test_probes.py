"""Coloured probes, and the sharing of probes among estimators."""

import numpy as np
import pytest

from ttgp.preconditioning.operator import Meter
from ttgp.preconditioning.probes import Allocation, ColouredTrace

SHAPE = (15, 14)
PLACES = np.indices(SHAPE).reshape(2, -1).T
MATRIX = np.exp(-np.linalg.norm(PLACES[:, None] - PLACES, axis=2))


def coloured(seed, count):
    def sample(signs):
        return np.vecdot(signs @ MATRIX, signs)[:, None]

    trace = ColouredTrace(sample, np.arange(len(MATRIX)), SHAPE, np.random.default_rng(seed), 64, 0.0)
    trace.add(count)
    return np.ravel(trace.estimates())


def test_coloured_probes_are_unbiased_know_their_variance_and_beat_plain_ones():
    means, variances = np.transpose([coloured(seed, 24) for seed in range(200)])
    assert abs(means.mean() - np.trace(MATRIX)) < 3 * means.std() / np.sqrt(200)
    assert variances.mean() == pytest.approx(means.var(), rel=0.3)
    assert variances.mean() < 2 * (np.sum(MATRIX**2) - len(MATRIX)) / 24 / 5


def test_a_colour_for_each_cell_is_exact():
    np.testing.assert_allclose(coloured(0, len(MATRIX)), [np.trace(MATRIX), 0])


class Known:
    """An estimator with a given variance and cost for each probe."""

    def __init__(self, spread, cost, meter):
        self.spread, self.cost, self.meter, self.count = spread, cost, meter, 0

    @property
    def variance(self):
        return self.spread**2 / self.count

    def add(self, count):
        self.count += count
        self.meter.flops += count * self.cost


def test_probes_go_where_they_help_most_until_the_budget_ends():
    meter = Meter()
    cheap, dear = Known(10, 1e3, meter), Known(10, 1e5, meter)
    allocation = Allocation([cheap, dear], [2, 2], meter)
    assert allocation.reach(1.0, np.inf)
    assert 0.8 < cheap.variance + dear.variance <= 1
    assert cheap.count / dear.count == pytest.approx(10, rel=0.1)
    assert not allocation.reach(1e-6, 1e9)
    assert meter.flops < 1.01e9
