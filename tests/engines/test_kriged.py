"""The bounded route for gaps, against dense algebra: early stopping, the kriged residual and the drawn variance."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, cells, some
from support.gaps import GP, clouds, observed
from support.maps import CASES, cloudy
from support.posteriors import as_numpy
from support.problems import problem_of
from ttgp.engines import KroneckerEngine, sampling
from ttgp.engines.iterative import kriged, neighbourhoods, solution
from ttgp.heartbeat import ending_by
from ttgp.kernels import Anisotropic, Linear, Matern32, Periodic, Separable, SquaredExponential
from ttgp.kernels.matrices import own_targets
from ttgp.operators.factors import lags
from ttgp.preconditioning.vecchia import factor, preconditioner, root

SHAPE = (8, 15, 14)


@pytest.fixture(autouse=True)
def _as_on_a_large_grid(monkeypatch):
    """Few neighbours make the preconditioner and local kriging poorer than on a large field; more draws make up."""
    monkeypatch.setattr(solution, "_SMALL_CELLS", 0)
    monkeypatch.setattr(kriged, "_FREE_FLOPS", 0)
    monkeypatch.setattr(kriged, "_DRAWS", (64, 64, 64))
    monkeypatch.setattr(factor, "_FLOAT32_CELLS", 0)
    monkeypatch.setattr(preconditioner, "_NEIGHBOURS", 24)
    monkeypatch.setattr(neighbourhoods, "_OBSERVATIONS", 48)
    monkeypatch.setattr(neighbourhoods, "_FEWEST_GROUPS", 100)


@cache
def case():
    y, axes, _ = observed("complete", SHAPE)
    y[clouds(SHAPE, width=2)] = np.nan
    dense = DenseProcess(GP, y, axes)
    return y, axes, dense, dense.mean(cells(axes)), dense.std(cells(axes))


def conditioned(**options):
    return GP.condition(*case()[:2], engine=KroneckerEngine(**options))


def assert_close(prediction, mean, std):
    missed = abs(as_numpy(prediction.mean).ravel() - mean) / std
    assert np.median(missed) < 0.05
    assert np.quantile(missed, 0.99) < 0.3
    missed = abs(as_numpy(prediction.std).ravel() - std)
    assert np.median(missed / std) < 0.06
    assert np.quantile(missed / std, 0.9) < 0.15
    assert np.mean(missed <= 3 * as_numpy(prediction.std_stderr).ravel() + 0.01 * std) > 0.9


def test_an_early_iterate_gives_the_mean_and_a_few_draws_the_std(backend):
    posterior = conditioned()
    assert abs(as_numpy(posterior._source.weights.residual)).max() > 1e-4
    assert_close(prediction := posterior.predict(), *case()[3:])
    parts = sum(map(as_numpy, prediction.components)) + as_numpy(prediction.trend)
    np.testing.assert_allclose(parts, as_numpy(prediction.mean), atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_kernels_over_a_map_on_their_own_grid_and_off_it(monkeypatch, name):
    monkeypatch.setattr(sampling, "_QUICK_MATRIX", 20)
    gp, y, axes, dense = cloudy(name)
    posterior = gp.condition(y, engine="kronecker")
    assert_close(posterior.predict(), dense.mean(cells(axes)), dense.std(cells(axes)))
    points = {key: x + 0.3 * (x < x.max()) for key, x in some(cells(axes), np.arange(0, y.size, 3)).items()}
    given = {key: x[:, 0] for key, x in points.items() if name != "curvilinear" or key in ("lat", "lon")}
    assert_close(posterior.predict_at(given), dense.mean(points), dense.std(points))


def test_another_grid():
    _, axes, dense, _, _ = case()
    new = [np.linspace(0.03, 1.1, len(x) - 1) for x in axes]
    assert_close(conditioned().predict(new), dense.mean(cells(new)), dense.std(cells(new)))


def test_a_few_targets_are_solved_for(backend):
    points = np.random.default_rng(0).uniform(0, 1, (5, 3))
    np.testing.assert_allclose(
        as_numpy(conditioned().predict_at(points).std), case()[2].std(list(points.T[..., None])), rtol=0.01
    )


def test_a_tolerance_is_met():
    mean, std = case()[3:]
    np.testing.assert_allclose(conditioned(solve_tol=1e-8).predict().mean.ravel(), mean, atol=1e-7)
    prediction = conditioned().predict(where=(where := np.indices(SHAPE)[0] == 3), std_tolerance=0.04)
    assert np.quantile(abs(prediction.std[where] / std[where.ravel()] - 1), 0.9) < 0.08


def excess_and_stated(condition):
    """Return the mean square error and the stated variance, over the exact variance, for several data sets."""
    found = []
    for seed in range(6):
        y, axes, _ = observed("complete", SHAPE, seed=seed)
        y[clouds(SHAPE, width=2)] = np.nan
        exact, prediction = GP.condition(y, axes, engine="cholesky").predict(), condition(y, axes).predict()
        found.append([1 + ((prediction.mean - exact.mean) / exact.std) ** 2, (prediction.std / exact.std) ** 2])
    return np.mean(found, axis=(0, 2, 3, 4))


@pytest.mark.filterwarnings("ignore:The solve stopped")
def test_the_std_includes_what_a_short_solve_leaves(monkeypatch):
    monkeypatch.setattr(kriged, "_DRAWS", (16, 16, 16))
    actual, stated = excess_and_stated(lambda y, axes: GP.condition(y, axes, engine=KroneckerEngine(max_steps=6)))
    assert actual > 1.15
    assert stated == pytest.approx(actual, rel=0.25)


def test_a_solve_that_is_far_from_done_says_so():
    with pytest.warns(ttgp.AccuracyWarning, match="limit of work"):
        conditioned(max_flops=1)


def test_after_a_deadline_the_answer_is_local_kriging_with_its_own_std():
    with ending_by(time.time()):
        actual, stated = excess_and_stated(lambda y, axes: GP.condition(y, axes, engine="kronecker"))
    assert actual > 1.5
    assert stated == pytest.approx(actual, rel=0.3)


def test_samples_have_the_posteriors_variance_on_any_executor():
    mean, std = case()[3:]
    draws = conditioned().predict().sample(24)
    assert np.mean(((draws.reshape(24, -1) - mean) / std) ** 2) == pytest.approx(1, abs=0.1)
    with ThreadPoolExecutor(2) as pool:
        shared = GP.condition(*case()[:2], engine="kronecker", executor=pool).predict().sample(24)
    np.testing.assert_allclose(shared, draws, atol=1e-5)


def test_a_saved_or_pickled_model_keeps_its_residual(tmp_path):
    (posterior := conditioned()).save(tmp_path / "model")
    for copy in (ttgp.load(tmp_path / "model"), pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_allclose(copy.predict().mean, posterior.predict().mean, atol=1e-9)
        assert copy._source._solution is None


def test_a_prediction_pickles_after_its_results():
    prediction = conditioned().predict(where=np.isnan(case()[0]))
    np.testing.assert_array_equal(prediction.std, pickle.loads(pickle.dumps(prediction)).std)


def test_targets_with_no_prior_variance_spoil_no_others():
    y = np.where(clouds((30, 32), width=2), np.nan, np.random.default_rng(0).normal(size=(30, 32)))
    gp = ttgp.GaussianProcess(Separable([Linear(), Matern32(5.0)]), 0.5)
    found, exact = (gp.condition(y, engine=engine).predict().std for engine in ("kronecker", "cholesky"))
    assert found[0].max() < 1e-6
    assert np.quantile(abs(found[1:] / exact[1:] - 1), 0.9) < 0.15


@pytest.mark.filterwarnings("ignore:The solve stopped")
def test_leave_one_out_does_not_rest_on_a_short_solve():
    short, exact = conditioned(max_flops=1), GP.condition(*case()[:2], engine="cholesky")
    found, expected = (each._source.residual_solve() for each in (short, exact))
    assert np.linalg.norm(found - expected) < 0.03 * np.linalg.norm(expected)


def test_chunked_data_gives_a_chunked_mean():
    arrays = pytest.importorskip("dask.array")
    mean = GP.condition(arrays.from_array(case()[0], 8), case()[1], engine="kronecker").predict().mean
    assert isinstance(mean, arrays.Array)
    np.testing.assert_allclose(mean.compute(), conditioned().predict().mean, atol=1e-9)


@pytest.mark.parametrize("count", [46, 48, 49])
def test_only_a_whole_turn_goes_without_padding(monkeypatch, count):
    monkeypatch.setattr(lags, "_TRANSFORM_ENTRIES", 1)
    problem = problem_of(np.zeros(count))
    ((cycle,),) = problem.covariance(ttgp.GaussianProcess(Separable([Periodic(1.0, 24.0)]), 0.1)).terms
    product = lags.LagProduct(cycle, problem.backend, 1e-9)
    assert (product._layout.lengths == (count,)) == (count == 48)
    np.testing.assert_allclose(product.along(np.eye(count), 1), cycle.matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "route"), [("island", kriged.KrigedSolution), ("scattered", solution.KroneckerSolution)]
)
def test_only_scattered_gaps_are_solved_for(kind, route):
    assert type(GP.condition(*observed(kind, SHAPE)[:2], engine="kronecker")._source.solution) is route


def test_a_failure_to_solve_for_scattered_gaps_falls_back_on_kriging(monkeypatch):
    monkeypatch.setattr("ttgp.preconditioning.choice._FEW_STEPS", 1)
    y, axes, _ = observed("scattered", SHAPE)
    dense = DenseProcess(GP, y, axes)
    assert_close(GP.condition(y, axes, engine="kronecker").predict(), dense.mean(cells(axes)), dense.std(cells(axes)))


@pytest.mark.parametrize(
    ("kernel", "kind", "error"),
    [(Matern32(5.0), root.SequentialRoot, 0.02), (SquaredExponential(1.5), root.CirculantRoot, 1e-5)],
)
def test_a_large_factors_root_has_its_covariance(backend, monkeypatch, kernel, kind, error):
    monkeypatch.setattr(sampling, "_QUICK_MATRIX", 20)
    monkeypatch.setattr(sampling, "_LARGEST_MATRIX", (20, 20))
    monkeypatch.setattr(lags, "_TRANSFORM_ENTRIES", 1)
    gp = ttgp.GaussianProcess(Separable({("y", "x"): Anisotropic(kernel, 0.6, 30)}), 0.1)
    covariance = problem_of(np.zeros((14, 15)), {"y": np.arange(14), "x": np.arange(15)}).covariance(gp)
    (found,) = sampling.Paths(covariance, own_targets(covariance), backend.ones((1, 1)) / 100, joint=False)._roots[0]
    assert type(found) is kind
    rows = backend.to_numpy(found.apply(backend.eye(found.size), 1))
    assert np.sqrt(np.mean((rows.T @ rows - covariance.terms[0][0].matrix) ** 2)) < error
