import numpy as np
import pytest

from support.dense import DenseProcess, cells, draw
from support.problems import problem_of
from ttgp.api.process import GaussianProcess
from ttgp.engines import dense as cholesky
from ttgp.errors import ConvergenceError
from ttgp.kernels import Matern32, Separable, SquaredExponential

AXES = [np.linspace(0, 3, 15), np.linspace(0, 2, 14)]
GP = GaussianProcess(Separable([Matern32(1.0), Matern32(0.5)]) + Separable([Matern32(0.3), Matern32(2.0)], 0.4), 0.2)


@pytest.mark.parametrize("missing", [0.0, 0.3, 0.4, 0.9])
def test_gradient_and_information_at_any_share_of_gaps(backend, missing):
    y = np.where(np.random.default_rng(0).random((15, 14)) < missing, np.nan, draw(GP, AXES))
    problem, dense = problem_of(y, AXES, engine="cholesky"), DenseProcess(GP, y, AXES)
    value = problem.solver(GP).evaluate(problem.covariance(GP), None, "train")
    moves = [(dense.moved(name, 1e-5).matrix - dense.moved(name, -1e-5).matrix) / 2e-5 for name in GP.parameters]
    inverse, moved = np.linalg.inv(dense.matrix), np.array([move @ dense.alpha for move in moves])
    np.testing.assert_allclose(value.gradient, (np.tensordot(moves, inverse) - moved @ dense.alpha) / 2, atol=1e-6)
    np.testing.assert_allclose(value.information, moved @ inverse @ moved.T / 2, atol=1e-6)


def test_many_short_axes():
    axes = [np.array([0.0, 1.0])] * 3 + [np.zeros(1)] * 7
    gp = GaussianProcess(Separable([Matern32(1.0)] * 10), 0.2)
    y = draw(gp, axes)
    assert gp.evaluate(y, axes, engine="cholesky").gradient == pytest.approx(
        DenseProcess(gp, y, axes).gradient(), abs=1e-7
    )


def test_spreads_do_not_depend_on_the_block_size(monkeypatch):
    monkeypatch.setattr(cholesky, "_BLOCK_ENTRIES", 2000)
    y = draw(GP, AXES)
    posterior, expected = GP.condition(y, AXES, engine="cholesky"), DenseProcess(GP, y, AXES).std(cells(AXES))
    np.testing.assert_allclose(posterior.predict().std.ravel(), expected)
    np.testing.assert_allclose(posterior.predict_at(np.hstack(cells(AXES))).std, expected)


def test_a_covariance_that_is_singular_in_floating_point_is_reported():
    gp = GaussianProcess(Separable([SquaredExponential(50.0)] * 2), 1e-12)
    with pytest.raises(ConvergenceError, match="noise_std"):
        gp.evaluate(draw(GP, AXES), AXES, engine="cholesky")


@pytest.mark.parametrize("noise_std", [1e-4, 1e-6, 1e-7])
def test_with_next_to_no_noise_the_errors_admit_the_rounding(noise_std):
    gp = GaussianProcess(Separable([SquaredExponential(1.5), SquaredExponential(0.6)]), noise_std)
    prediction = gp.condition(np.outer(np.sin(AXES[0]), np.cos(AXES[1])), AXES, engine="cholesky").predict()
    # One term has an eigendecomposition, in which the variance does not cancel.
    (first, u), (second, v) = map(np.linalg.eigh, problem_of(np.zeros((15, 14)), AXES).covariance(gp).factors[0])
    signal = np.outer(first.clip(0), second.clip(0))
    std = noise_std * np.sqrt(u**2 @ (signal / (signal + noise_std**2)) @ v.T**2)
    assert np.all(abs(prediction.std - std) <= 3 * prediction.std_stderr + 1e-3 * std)
    assert np.any(prediction.std_stderr > 0) == (noise_std < 1e-4)
