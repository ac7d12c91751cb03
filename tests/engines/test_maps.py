"""Kernels over a map, and the neighbours that whiten them, against dense algebra."""

from functools import cache

import numpy as np
import pytest

from support.dense import cells, some
from support.maps import CASES, cloudy
from ttgp.engines import sampling
from ttgp.engines.iterative import neighbourhoods, solution
from ttgp.operators import terms
from ttgp.operators.factors import hierarchical, lags
from ttgp.preconditioning.vecchia import factor, preconditioner


@pytest.fixture(autouse=True)
def _as_on_large_grids(monkeypatch):
    monkeypatch.setattr(lags, "_TRANSFORM_ENTRIES", 1)
    monkeypatch.setattr(hierarchical, "_ENTRIES_PER_SITE", 200)
    monkeypatch.setattr(hierarchical, "_LEAF", 40)
    monkeypatch.setattr(factor, "_FLOAT32_CELLS", 0)
    monkeypatch.setattr(preconditioner, "_MEMBERS", 8)
    monkeypatch.setattr(preconditioner, "_NEIGHBOURS", 16)
    monkeypatch.setattr(neighbourhoods, "_GROUP", 16)
    monkeypatch.setattr(neighbourhoods, "_OBSERVATIONS", 40)
    monkeypatch.setattr(solution, "_DIRECT_ENTRIES", 0)


@cache
def dense_gradient(name):
    return cloudy(name)[3].gradient()


# tests/operators has each kind of product on every backend; here one case of each layout is enough for the others.
ON_BACKENDS = [*(("numpy", name) for name in CASES), ("torch", "curvilinear"), ("torch", "mixed"), ("strict", "even")]


@pytest.mark.parametrize("name", CASES)
def test_the_dense_engine_is_exact(name):
    gp, y, axes, dense = cloudy(name)
    posterior = gp.condition(y, engine="cholesky")
    assert posterior.likelihood.nll == pytest.approx(dense.nll, abs=1e-6)
    assert posterior.likelihood.gradient == pytest.approx(dense_gradient(name), rel=1e-4, abs=1e-3)
    prediction = posterior.predict()
    np.testing.assert_allclose(prediction.mean.values.ravel(), dense.mean(cells(axes)), atol=1e-4)
    np.testing.assert_allclose(prediction.std.values.ravel(), dense.std(cells(axes)), rtol=1e-3)


@pytest.mark.parametrize(("backend", "name"), ON_BACKENDS, indirect=["backend"])
def test_likelihood_and_gradient(backend, name):
    gp, y, _, dense = cloudy(name)
    value = gp.evaluate(y, engine="kronecker")
    assert 0 < value.stderr <= 1
    assert abs(value.nll - dense.nll) <= 4 * value.stderr
    assert value.quadratic == pytest.approx(dense.quadratic, rel=1e-5)
    for key, slope in dense_gradient(name).items():
        assert abs(value.gradient[key] - slope) <= 4 * value.gradient_stderr[key] + 1e-3 * abs(slope), key


@pytest.mark.parametrize(("backend", "name"), ON_BACKENDS, indirect=["backend"])
def test_mean_and_spread(backend, name):
    gp, y, axes, dense = cloudy(name)
    prediction, std = gp.condition(y, engine="kronecker").predict(), dense.std(cells(axes))
    assert np.max(abs(prediction.mean.values.ravel() - dense.mean(cells(axes))) / std) < 1e-3
    errors, stderr = prediction.std.values.ravel() - std, prediction.std_stderr.values.ravel()
    assert np.max(stderr / std) < 0.03
    assert np.max(abs(errors) / std) < 0.06
    assert np.mean(abs(errors) <= 3 * stderr + 1e-3 * std) > 0.97


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
@pytest.mark.parametrize("name", CASES)
def test_scattered_points_and_their_components(name, engine):
    gp, y, axes, dense = cloudy(name)
    rng, points = np.random.default_rng(0), some(cells(axes), np.arange(0, y.size, 9))
    points = {key: x + 0.3 * rng.random(x.shape) * (x < x.max()) for key, x in points.items()}
    given = {key: x[:, 0] for key, x in points.items() if name != "curvilinear" or key in ("lat", "lon")}
    prediction = gp.condition(y, engine=engine).predict_at(given)
    np.testing.assert_allclose(prediction.mean, dense.mean(points), atol=1e-4)
    np.testing.assert_allclose(prediction.components, dense.components(points), atol=1e-4)
    np.testing.assert_allclose(prediction.covariance, dense.covariance(points), atol=1e-5)
    np.testing.assert_allclose(prediction.std, dense.std(points), rtol=0.06)


@pytest.mark.parametrize("name", ["even", "mixed"])
def test_more_scattered_points_than_a_matrix_holds(monkeypatch, name):
    monkeypatch.setattr(terms, "_ROW_ENTRIES", 200)
    gp, y, axes, dense = cloudy(name)
    points = {key: x + 0.3 * (x < x.max()) for key, x in some(cells(axes), np.arange(0, y.size, 9)).items()}
    prediction = gp.condition(y, engine="kronecker").predict_at({key: x[:, 0] for key, x in points.items()})
    np.testing.assert_allclose(prediction.mean, dense.mean(points), atol=1e-4)


@pytest.mark.parametrize("name", ["even", "mixed", "globe"])
def test_another_grid(name):
    gp, y, axes, dense = cloudy(name)
    new = {key: np.linspace(x[1], x[-2], len(x) + 3) for key, x in axes.items()}
    prediction = gp.condition(y, engine="kronecker").predict(new)
    np.testing.assert_allclose(prediction.mean.values.ravel(), dense.mean(cells(new)), atol=1e-4)
    np.testing.assert_allclose(prediction.std.values.ravel(), dense.std(cells(new)), rtol=0.06)


@pytest.mark.parametrize(("name", "largest"), [("even", 2000), ("mixed", 10)], ids=["by matrices", "by neighbours"])
def test_samples_have_the_posteriors_mean_and_covariance(monkeypatch, name, largest):
    monkeypatch.setattr(sampling, "_LARGEST_MATRIX", (5000, largest))
    gp, y, axes, dense = cloudy(name)
    new, count = {key: x[len(x) // 3 :: 4][:3] + 0.5 * (key == "y") for key, x in axes.items()}, 400
    draws = gp.condition(y, engine="kronecker").predict(new).sample(count).values.reshape(count, -1)
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance(cells(new))), (draws - dense.mean(cells(new))).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5 / count**0.5


def test_leave_one_out_and_standard_errors_match_the_dense_engines():
    gp, y, _, _ = cloudy("even")
    exact, estimated = (gp.condition(y, engine=engine) for engine in ("cholesky", "kronecker"))
    np.testing.assert_allclose(estimated.leave_one_out().std, exact.leave_one_out().std, rtol=0.15)
    assert estimated.standard_errors == pytest.approx(exact.standard_errors, rel=0.01)
