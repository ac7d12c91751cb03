"""The optimiser, on functions whose minimum is known."""

import numpy as np
import pytest

from ttgp.training.optimise.curvature import CURVATURES, Point, fisher
from ttgp.training.optimise.trust_region import Settings, Stop, Walk
from ttgp.training.thresholds import LARGEST_RADIUS

WIDE = np.full(2, -50.0), np.full(2, 50.0)


def valley(x):
    """Rosenbrock's function, with the Gauss-Newton matrix as its information."""
    residuals, jacobian = 30 * np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), 30 * np.array([[-20 * x[0], 10], [-1, 0]])
    return Point(x, residuals @ residuals / 2, jacobian.T @ residuals, 0.0, np.zeros(2), jacobian.T @ jacobian)


def bowl(centre):
    return lambda x: Point(x, 50 * (x - centre) @ (x - centre), 100 * (x - centre), 0.0, np.zeros(2), 100 * np.eye(2))


def descend(function, start, bounds=WIDE, curvature=fisher, evaluations=300, **options):
    walk, tried = (
        Walk([np.asarray(start, dtype=float)], [], bounds, Settings(curvature, 1e-8, evaluations, **options), []),
        [],
    )
    while (position := walk.ask()) is not None:
        tried.append(position)
        walk.tell(function(position))
    return walk.best, walk.stop, np.array(tried)


@pytest.mark.parametrize("name", CURVATURES)
def test_follows_a_curved_valley_to_its_minimum(name):
    end, stop, _ = descend(valley, [-1.2, 1.0], curvature=CURVATURES[name])
    assert stop.converged
    np.testing.assert_allclose(end.position, 1, atol=1e-3)


def test_steps_are_limited_and_stay_within_the_bounds():
    end, stop, tried = descend(bowl(np.array([20.0, -9.0])), [0, 0], (np.array([-1.0, -10]), np.array([12.0, 1])))
    assert stop is Stop.OPTIMUM
    np.testing.assert_allclose(end.position, [12, -9], atol=1e-4)
    assert np.abs(np.diff(tried, axis=0)).max() <= LARGEST_RADIUS + 1e-12
    assert tried[:, 0].max() <= 12


def test_the_budget_counts_the_start():
    _, stop, tried = descend(valley, [-1.2, 1.0], evaluations=5)
    assert (stop, stop.converged, len(tried)) == (Stop.BUDGET, False, 5)


def test_a_wall_of_failures_is_approached_and_reported():
    end, stop, _ = descend(lambda x: bowl(np.array([3.0, 0]))(x) if x[0] < 2 else None, [0, 0])
    assert (stop, stop.converged) == (Stop.FAILING, False)
    assert 1.99 < end.position[0] < 2


def test_a_rival_out_of_reach_ends_the_descent_early():
    _, stop, tried = descend(valley, [-1.2, 1.0], rival=-1e6)
    assert (stop, len(tried)) == (Stop.BEHIND, 3)


def test_a_biased_gradient_does_not_walk_up_a_ridge():
    def biased(x):
        return Point(x, 2 * x[0] + 50 * x[1] ** 2, np.array([-3.0, 100 * x[1]]), 10.0, np.zeros(2), np.diag([1.0, 100]))

    assert descend(biased, [0, 0])[0].value <= 10 / 2


def test_a_crawl_along_a_flat_ridge_ends():
    def ridge(x):
        return Point(
            x, 1e-2 * x[0] + 50 * x[1] ** 2, np.array([1e-2, 100 * x[1]]), 0.0, np.zeros(2), np.diag([1.0, 100])
        )

    _, stop, tried = descend(ridge, [0, 1])
    assert stop is Stop.STALLED
    assert len(tried) < 10
