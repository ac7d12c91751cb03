"""When sampling a spread stops, on a field of which a few cells are hopelessly noisy."""

from types import SimpleNamespace

import numpy as np
import pytest

from ttgp.backend import resolve_backend
from ttgp.engines.whitened.variance import FieldEstimate, Sampler
from ttgp.whitening.operator import Meter

PROBE_FLOPS, BUDGET = 1e10, 4e12


@pytest.mark.parametrize(("solve_flops", "are_solved"), [(1e10, True), (1e12, False)])
def test_hard_cells_are_given_up_only_if_solving_for_them_is_beyond_the_budget_too(solve_flops, are_solved):
    meter, rng, is_hard = Meter(), np.random.default_rng(0), np.arange(1000) < 50

    def draw(count):
        meter.flops += count * PROBE_FLOPS
        return np.where(is_hard, 30.0, 0.01) * rng.standard_normal((count, 1000))

    system = SimpleNamespace(meter=meter, precise=SimpleNamespace(backend=resolve_backend()))
    short = FieldEstimate(system, np.ones(1000), [Sampler(draw, 16)]).refine(0.02, BUDGET, solve_flops)
    np.testing.assert_array_equal(short, np.flatnonzero(is_hard))
    assert (len(short) * solve_flops <= meter.flops) == are_solved
    assert meter.flops < BUDGET / 4
