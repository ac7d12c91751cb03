"""Each way to multiply by a map's factor, against its matrix from scikit-learn."""

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.dense import cells, term_matrix
from support.maps import cloudy
from support.problems import problem_of
from ttgp.kernels import Anisotropic, Matern32, Separable
from ttgp.kernels.lattice import ROUNDING_ERROR
from ttgp.operators.entries import Entries
from ttgp.operators.factors import hierarchical, lags
from ttgp.operators.factors.base import DenseProduct
from ttgp.operators.factors.hierarchical import HierarchicalProduct
from ttgp.operators.factors.lags import LagProduct
from ttgp.operators.runs import find_runs
from ttgp.operators.triangular import inverse_root, invert_lower

METHODS = [(DenseProduct, "even"), (LagProduct, "even"), (LagProduct, "globe")]
METHODS += [(HierarchicalProduct, "uneven"), (HierarchicalProduct, "curvilinear")]


@pytest.mark.parametrize(("method", "name"), METHODS)
def test_a_product_is_that_with_the_matrix(backend, monkeypatch, method, name):
    monkeypatch.setattr(hierarchical, "_LEAF", 40)
    monkeypatch.setattr(hierarchical, "_ENTRIES_PER_SITE", 200)
    monkeypatch.setattr(lags, "_TRANSFORM_ENTRIES", 1)
    gp, y, axes, _ = cloudy(name)
    (factor,) = problem_of(y).covariance(gp).terms[0]
    x = np.random.default_rng(0).standard_normal((3, y.size))
    product = method(factor, backend, 1e-9).along(backend.asarray(x), 1)
    expected = x @ term_matrix(gp.kernel.terms[0], cells(axes), cells(axes))
    np.testing.assert_allclose(backend.to_numpy(product), expected, atol=1e-6)


@pytest.mark.parametrize(("shift", "start"), [(0, 60.375), (1, 60.0)])
def test_runs_far_apart_share_a_table_of_lags(backend, monkeypatch, shift, start):
    monkeypatch.setattr(lags, "_TRANSFORM_ENTRIES", 1)
    axes = {"y": np.r_[0:6, start:66, 90:94] / 4 + 7, "x": np.r_[0:5, 200:204, 205] * 0.3}
    new = {"y": axes["y"][2:-1] + shift / 4, "x": axes["x"][3:]}
    kernel = Separable({("y", "x"): Anisotropic(Matern32(30.0), ratio=0.4, angle=35)})
    bound = problem_of(xr.DataArray(np.zeros((16, 10)), axes)).bind(ttgp.GaussianProcess(kernel, 0.1))
    targets = bound.targets(bound.locate([x[:, None] for x in new.values()], scattered=False))
    expected = term_matrix(kernel, cells(new), cells(axes))
    product = LagProduct(targets.terms[0][0], backend, 0.0)
    assert product._layout.columns.shape == (6, 6, 6)
    np.testing.assert_allclose(backend.to_numpy(product.along(backend.eye(160), 0)), expected, atol=1e-12)
    table = Entries(targets.terms, targets.grid, bound.grid, backend, 1e-8, 1e5)
    blocks = table.blocks(np.arange(91)[None], np.arange(160)[None])
    np.testing.assert_allclose(backend.to_numpy(blocks)[0], expected, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (7, 7), (130, 130), (4, 24, 24)])
def test_triangular_inverses(backend, shape):
    lower = np.tril(np.random.default_rng(0).uniform(-1, 1, shape)) / shape[-1] + 2 * np.eye(shape[-1])
    inverse = backend.to_numpy(invert_lower(backend.asarray(lower)))
    np.testing.assert_allclose(inverse, np.linalg.inv(lower), atol=1e-13)


@pytest.mark.parametrize(("size", "rows"), [(5, 5), (10, 3), (41, 5)])
def test_the_last_rows_of_an_inverse_root(backend, size, rows):
    x = np.random.default_rng(0).standard_normal((3, size, 2 * size))
    found = backend.to_numpy(inverse_root(backend.asarray(x @ x.mT), rows))
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.cholesky(x @ x.mT))[:, -rows:], atol=1e-13)


def test_runs_that_rounding_moves_off_their_lattice_are_still_located():
    x = 13831188.056192342 + 0.11045485285017598 * np.r_[0:20, 150:170, 300:320]
    assert find_runs(x, ROUNDING_ERROR).locate(x)[1] is not None
