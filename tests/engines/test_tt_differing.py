"""The log-determinant beyond memory, where the terms commute on no axis."""

import pytest

from support.large_grids import Grid
from ttgp.engines import TTEngine
from ttgp.engines.tt import engine


@pytest.mark.parametrize(("order", "points"), [(4, 4), (3, 6)])
def test_the_reference_for_tensor_powers_is_the_dense_one(order, points):
    grid = Grid.alike((0.2, 0.5, 0.9), order, points)
    assert grid.exact_alike() == pytest.approx(grid.exact()[0], rel=1e-10)


def test_seventeen_billion_cells():
    grid = Grid.alike((1.5, 0.6, 0.35), 17, 4)
    value, exact = grid.gp.evaluate(0 * grid.y, grid.axes), grid.exact_alike()
    assert abs(grid.informative(value) - exact) <= 4 * 2 * value.stderr <= 1e-3 * exact


def test_an_expensive_quadratic_form_is_refined_only_on_request(monkeypatch):
    monkeypatch.setattr(engine, "_AFFORDABLE_CORE", 1)
    grid = Grid(shared=4)
    exact = grid.exact()[1]
    rough, fine = (
        grid.gp.evaluate(grid.y, grid.axes, engine=TTEngine(probes=128, quadratic_tol=tol)) for tol in (None, 1e-4)
    )
    assert fine.quadratic == pytest.approx(exact, rel=1e-4)
    assert 1e-4 * exact < exact - rough.quadratic < rough.stderr
