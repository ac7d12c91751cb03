"""Each way to multiply by a map's factor, against its matrix from scikit-learn."""

import numpy as np
import pytest

from support.dense import cells, term_matrix
from support.maps import cloudy
from support.problems import problem_of
from ttgp.operators.factors import hierarchical, lags
from ttgp.operators.factors.base import DenseProduct
from ttgp.operators.factors.hierarchical import HierarchicalProduct
from ttgp.operators.factors.lags import LagProduct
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
