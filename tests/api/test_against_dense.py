"""Inputs that break other libraries, on both full-tensor engines, against a textbook computation."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pytest

from support.dense import DenseProcess, cells, draw
from ttgp.api.process import GaussianProcess
from ttgp.kernels import (
    Constant,
    Coregion,
    Cosine,
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
    Separable,
    SquaredExponential,
    White,
)

ENGINES = ["cholesky", "kronecker"]
RNG = np.random.default_rng(0)
AXES = [np.sort(RNG.uniform(0, 3, 7)), np.linspace(0, 2, 6), np.array([0.0, 0.2, 0.7, 0.9, 1.6])]
GP = GaussianProcess(
    Separable([Matern32(1.5), SquaredExponential(0.4), Matern52(1.0)])
    + Separable([Matern12(0.5), Matern32(1.2), RationalQuadratic(0.4, 2.0)], 0.5),
    noise_std=0.2,
)
Y = draw(GP, AXES)
I, J, K = np.indices(Y.shape)  # noqa: E741
OUTLINE = (I - 3) ** 2 + (J - 2.5) ** 2 + (K - 2) ** 2 > 9


@dataclass(frozen=True)
class Case:
    gp: GaussianProcess
    y: Any
    axes: Any
    cell_std: Any = None

    @classmethod
    def drawn(cls, kernel, axes):
        gp = GaussianProcess(kernel, 0.2)
        return cls(gp, draw(gp, axes), axes)

    def new_axes(self):
        """Coordinates in no order, between and beyond the training ones and on one of them."""
        labels = [
            any(isinstance(term.kernels[d], Coregion) for term in self.gp.kernel.terms) for d in range(len(self.axes))
        ]
        return [
            axis[::-1] if fixed else np.array([axis[-1] + 0.3, axis[0], axis[0] + 0.13])
            for axis, fixed in zip(self.axes, labels, strict=True)
        ]


def gaps(where):
    return np.where(where, np.nan, Y)


def two_terms(first, second):
    return Separable(first) + Separable(second, 0.6)


CASES = {
    "complete": Case(GP, Y, AXES),
    "one term": Case.drawn(GP.kernel.terms[0], AXES),
    "unequal axes with vectors": Case.drawn(
        two_terms(
            [Matern12(1.0), Matern52(0.7), Periodic(0.9, 1.1)], [Cosine(2.0), SquaredExponential(1.0), Linear(0.5)]
        ),
        [np.arange(3.0), RNG.uniform(0, 2, (4, 2)), AXES[2]],
    ),
    "one axis": Case.drawn(two_terms([Matern32(0.5) * Periodic(1.0, 0.8)], [Matern12(2.0)]), [RNG.uniform(0, 4, 25)]),
    "an axis of length one": Case.drawn(GP.kernel, [AXES[0], np.array([0.4]), AXES[2]]),
    "one cell": Case.drawn(GP.kernel, [np.array([1.0])] * 3),
    "descending and shuffled": Case.drawn(GP.kernel, [AXES[0][::-1], RNG.permutation(AXES[1]), AXES[2]]),
    "repeated coordinates": Case.drawn(GP.kernel, [np.array([0.0, 1.0, 1.0, 2.0, 0.0]), *AXES[1:]]),
    "every fifth missing": Case(GP, gaps(np.arange(Y.size).reshape(Y.shape) % 5 == 1), AXES),
    "scattered gaps": Case(GP, gaps(RNG.random(Y.shape) < 0.3), AXES),
    "a slice missing": Case(GP, gaps(J == 2), AXES),
    "an irregular outline": Case(GP, gaps(OUTLINE), AXES),
    "noise per cell": Case(GP, Y, AXES, RNG.uniform(0.05, 0.75, Y.shape)),
    "identity and constant factors": Case.drawn(
        two_terms([White(), Constant(), Matern32(1.0)], [Constant(), Matern32(1.0), White()]), AXES
    ),
    "identical terms": Case.drawn(GP.kernel.terms[0] + GP.kernel.terms[0], AXES),
    "outputs": Case.drawn(
        two_terms([Matern32(1.0), Coregion(3, scales=[1, 2, 0.5], correlation=-0.4)], [Matern12(0.3), Coregion(3)]),
        [AXES[0], np.arange(3)],
    ),
    "known mean": Case(replace(GP, mean=300.0), Y + 300, AXES),
    "constant mean": Case(replace(GP, mean="constant"), Y + 300, AXES),
    "linear mean": Case(replace(GP, mean="linear"), Y + 5 * I - K, AXES),
    "everything": Case(
        replace(GP, mean="linear"),
        gaps(OUTLINE | (J == 2)) + 5 * I,
        [AXES[0][::-1], *AXES[1:]],
        np.where(OUTLINE, np.nan, RNG.uniform(0.05, 0.75, Y.shape)),
    ),
}


@cache
def dense(name):
    case = CASES[name]
    return DenseProcess(case.gp, case.y, case.axes, case.cell_std)


@cache
def dense_gradient(name):
    return dense(name).gradient()


def check_likelihood(name, engine):
    case, expected = CASES[name], dense(name)
    value = case.gp.evaluate(case.y, case.axes, cell_std=case.cell_std, engine=engine, tolerance=0.2)
    slack = 1e-7 if engine == "cholesky" else 0.02  # the iterative solve's own error
    assert (value.engine, value.converged, value.count) == (engine, True, len(expected.y))
    assert value.stderr <= 0.2
    assert value.nll == pytest.approx(expected.nll, abs=4 * value.stderr + slack)
    assert value.quadratic == pytest.approx(expected.quadratic, abs=2 * slack)
    assert value.logdet == pytest.approx(expected.logdet, abs=8 * value.stderr + 2 * slack)
    assert list(value.gradient) == list(case.gp.parameters)
    for key, slope in dense_gradient(name).items():
        assert value.gradient[key] == pytest.approx(slope, abs=5 * value.gradient_stderr[key] + 10 * slack), key


def check_predictions(name, engine):
    case, expected = CASES[name], dense(name)
    posterior = case.gp.condition(case.y, case.axes, cell_std=case.cell_std, engine=engine)
    new = case.new_axes()
    scattered = [column[::2] for column in cells(new)]
    typical, worst, close = (1e-7, 1e-7, 1e-7) if engine == "cholesky" else (0.02, 0.1, 0.02)
    for prediction, points, shape in (
        (posterior.predict(), cells(case.axes), case.y.shape),
        (posterior.predict(new), cells(new), tuple(map(len, new))),
        (posterior.predict_at(np.hstack(scattered)), scattered, (len(scattered[0]),)),
    ):
        std = expected.std(points)
        assert prediction.mean.shape == prediction.std.shape == shape
        assert np.max(np.abs(prediction.mean.ravel() - expected.mean(points)) / std) < close
        errors = np.abs(prediction.std.ravel() / std - 1)
        assert np.median(errors) < typical
        assert errors.max() < worst
        for component, wanted in zip(prediction.components, expected.components(points), strict=True):
            assert np.max(np.abs(component.ravel() - wanted) / std) < close
        np.testing.assert_allclose(sum(prediction.components) + prediction.trend, prediction.mean, atol=1e-10)
    assert np.max(np.abs(prediction.covariance - expected.covariance(points)) / np.outer(std, std)) < close


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_likelihood_and_gradient(name, engine):
    check_likelihood(name, engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", CASES)
def test_predictions(name, engine):
    check_predictions(name, engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["constant mean", "everything"])
def test_every_backend(backend, name, engine):
    check_likelihood(name, engine)
    check_predictions(name, engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["complete", "everything"])
@pytest.mark.parametrize("scattered", [False, True])
def test_samples_have_the_posterior_distribution(name, engine, scattered):
    case, new, count = CASES[name], [np.array([6.0, 1.0]), np.array([0.4, 0.5, 0.1]), np.array([0.7])], 1500
    posterior = case.gp.condition(case.y, case.axes, cell_std=case.cell_std, engine=engine)
    prediction = posterior.predict_at(np.hstack(cells(new))) if scattered else posterior.predict(new)
    samples = prediction.sample(count, seed=1)
    assert samples.shape == (count, *prediction.shape)
    root = np.linalg.cholesky(dense(name).covariance(cells(new)))
    white = np.linalg.solve(root, (samples.reshape(count, -1) - dense(name).mean(cells(new))).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(np.cov(white) - np.eye(6)).max() < 5 / count**0.5
    np.testing.assert_allclose(prediction.sample(2, seed=1), samples[:2], atol=1e-3)
    assert np.abs(prediction.sample(2, seed=2) - samples[:2]).min() > 0


@pytest.mark.parametrize("engine", ENGINES)
def test_the_order_of_coordinates_changes_nothing(engine):
    orders = [np.arange(7)[::-1], np.array([3, 0, 5, 1, 4, 2]), np.arange(5)]
    y, axes = Y[np.ix_(*orders)], [axis[order] for axis, order in zip(AXES, orders, strict=True)]
    assert GP.evaluate(y, axes, engine=engine) == GP.evaluate(Y, AXES, engine=engine)
    shuffled, plain = GP.condition(y, axes, engine=engine).predict(), GP.condition(Y, AXES, engine=engine).predict()
    np.testing.assert_allclose(shuffled.mean, plain.mean[np.ix_(*orders)], atol=1e-12)
    np.testing.assert_allclose(shuffled.std, plain.std[np.ix_(*orders)], atol=1e-12)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("start", [np.int16(1990), np.uint8(3), 10**9, 1e9, 10**18])
def test_integer_and_large_coordinates_equal_the_shifted_floats(engine, start):
    gp, steps = replace(GP, mean="linear"), np.arange(7)
    shifted = start + steps.astype(np.asarray(start).dtype)
    posterior, expected = (gp.condition(Y, [axis, *AXES[1:]], engine=engine) for axis in (shifted, 1.0 * steps))
    assert posterior.likelihood.nll == pytest.approx(expected.likelihood.nll, abs=1e-8)
    np.testing.assert_allclose(posterior.predict({"axis0": shifted[2:]}).mean, expected.predict().mean[2:], atol=1e-8)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_linear_trend_is_recovered(engine):
    x, y, z = np.meshgrid(*AXES, indexing="ij")
    gp, data = replace(GP, mean="linear"), Y + 100 + 20 * x - 30 * y + 10 * z
    posterior, expected = gp.condition(data, AXES, engine=engine), DenseProcess(gp, data, AXES)
    assert list(posterior.trend) == ["intercept", "axis0.slope", "axis1.slope", "axis2.slope"]
    found, errors = np.array(list(posterior.trend.values())), np.array(list(posterior.trend_stderr.values()))
    np.testing.assert_allclose(found, expected.coefficients, atol=1e-3)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(expected.coefficient_covariance)), rtol=1e-3)
    assert np.all(np.abs(found - [100, 20, -30, 10]) < 3 * errors)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["complete", "everything"])
def test_leave_one_out_equals_leaving_each_out(name, engine):
    case = CASES[name]
    result = case.gp.condition(case.y, case.axes, cell_std=case.cell_std, engine=engine).leave_one_out()
    np.testing.assert_array_equal(np.isnan(result.residuals), np.isnan(case.y))
    tolerance = 1e-7 if engine == "cholesky" else 0.1
    for cell in np.flatnonzero(~np.isnan(case.y))[::23]:
        hidden = case.y.copy()
        hidden.flat[cell] = np.nan
        others, point = DenseProcess(case.gp, hidden, case.axes, case.cell_std), [x[[cell]] for x in cells(case.axes)]
        noise = case.gp.noise_std**2 + (0 if case.cell_std is None else case.cell_std.flat[cell] ** 2)
        assert result.residuals.flat[cell] == pytest.approx(
            case.y.flat[cell] - others.mean(point)[0], rel=tolerance, abs=1e-3 * tolerance
        )
        assert result.std.flat[cell] == pytest.approx(np.sqrt(others.std(point)[0] ** 2 + noise), rel=tolerance)
