"""How the work on a spread is bounded, on probes whose variance is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from ttgp.backend.selection import host_backend
from ttgp.engines.iterative.variance import FieldEstimate, Sampler
from ttgp.preconditioning.operator import Meter

PROBE_FLOPS, BUDGET = 1e10, 4e12


def refined(hard_share, hard_std, solve_flops=np.inf, easy_std=0.25):
    """Return the share of the cells that miss 2%, and of the budget that is spent.

    By default an easy cell needs 40 probes.
    """
    rng, meter, cells = np.random.default_rng(0), Meter(), 2000
    stds = np.where(np.arange(cells) < hard_share * cells, hard_std, easy_std)

    def draw(count):
        meter.flops += count * PROBE_FLOPS
        return stds * rng.standard_normal((count, cells))

    system = SimpleNamespace(precise=SimpleNamespace(backend=host_backend()), meter=meter)
    short = FieldEstimate(system, np.ones(cells), [Sampler(draw, 64)]).refine(0.02, BUDGET, solve_flops)
    return len(short) / cells, meter.flops / BUDGET


def test_hard_cells_within_reach_get_their_probes():
    short, spent = refined(0.05, 0.6)
    assert short <= 0.01
    assert 0.25 < spent <= 1


@pytest.mark.parametrize("hard_share", [0.05, 0.5])
def test_hard_cells_beyond_reach_take_a_quarter_of_the_budget_at_most(hard_share):
    short, spent = refined(hard_share, 3.0)
    assert hard_share <= short <= hard_share + 0.05
    assert spent <= 0.26


@pytest.mark.parametrize(("solve_share", "are_solved"), [(0.004, True), (0.1, False)])
def test_hard_cells_are_given_up_only_if_solving_for_them_is_beyond_the_budget_too(solve_share, are_solved):
    short, spent = refined(0.05, 3.0, solve_share * BUDGET, easy_std=0.01)  # as at a globe's poles, all else is quick
    assert (2000 * short * solve_share <= spent) == are_solved
