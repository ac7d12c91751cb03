"""A factor's matrix and its slopes, against kernels written apart from ttgp's."""

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.dense import cells, term_matrix
from support.problems import problem_of
from ttgp.backend import resolve_backend
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.kernels import Anisotropic, Matern32, Separable
from ttgp.kernels.factors import Factor, MatrixFactor
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations


@pytest.mark.parametrize("names", [("y", "x"), ("x", "y")])
@pytest.mark.parametrize("y", [np.r_[0:4, 6, 9] / 4 + 7, np.arange(6.0) ** 1.3], ids=["with skips", "uneven"])
def test_the_matrix_of_a_map_and_its_slope(names, y):
    axes = {"y": y, "x": np.arange(5) * 0.3}

    def matrix(angle):
        return term_matrix(Separable({names: Anisotropic(Matern32(2.0), 0.4, angle)}), cells(axes), cells(axes))

    gp = ttgp.GaussianProcess(Separable({names: Anisotropic(Matern32(2.0), 0.4, 35)}), 0.1)
    covariance = problem_of(xr.DataArray(np.zeros((6, 5)), axes)).covariance(gp)
    (turn,) = (direction for direction in covariance.directions if direction.name.endswith("angle"))
    np.testing.assert_allclose(covariance.terms[0][0].matrix, matrix(35), atol=1e-12)
    np.testing.assert_allclose(turn.matrix, 35 * (matrix(35.001) - matrix(34.999)) / 0.002, atol=1e-8)


def test_points_far_apart_need_no_table_of_the_lags_between_them():
    y = xr.DataArray(np.eye(6), {"y": np.arange(6.0), "x": np.arange(6.0)})
    posterior = ttgp.GaussianProcess(Separable({("y", "x"): Matern32(2.0)}), 0.1).condition(y)
    np.testing.assert_allclose(posterior.predict_at(np.array([[1e3, 0], [1e6, 1e6]])).covariance, np.eye(2), atol=1e-12)


class Compound(Factor):
    """A kind of one's own: five sites along the first axis, all equally alike."""

    axes, shape, matrix = (0,), (5, 5), (np.eye(5) + 1) / 2


@pytest.mark.parametrize("engine", [CholeskyEngine(), KroneckerEngine()])
def test_a_new_kind_of_factor_is_one_class(engine):
    y, other = np.random.default_rng(0).standard_normal((5, 4)), 0.6 ** abs(np.arange(4) - np.arange(4)[:, None])
    covariance = Covariance([[Compound(), MatrixFactor(other, 1)]], 0.1)
    value = engine.prepare(Observations(y, resolve_backend()), 0).evaluate(covariance, None, "full")
    dense = np.kron(Compound.matrix, other) + 0.1 * np.eye(20)
    assert value.logdet == pytest.approx(np.linalg.slogdet(dense)[1])
    assert value.quadratic == pytest.approx(y.ravel() @ np.linalg.solve(dense, y.ravel()))
