"""The tensor-train engine on grids too large for a dense covariance, against exact answers."""

from dataclasses import replace

import numpy as np
import pytest

import ttgp
from support.dense import axis_matrix
from support.large_grids import Grid
from support.problems import problem_of
from support.trains import dense, random_train
from ttgp.backend import Backend
from ttgp.engines import TTEngine
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.tt import TensorTrain

HUGE = Grid(((0.3, 0.9), (1.2, 0.25)), shared=8, points=6, shared_lengthscale=0.8)  # 6e7 cells
FEW = TTEngine(probes=128)


@pytest.fixture(scope="module")
def posterior():
    return HUGE.gp.condition(HUGE.y, HUGE.axes, engine=FEW)


def test_ten_billion_cells():
    grid = Grid()
    value = grid.gp.evaluate(grid.y, grid.axes)
    informative, quadratic = grid.exact()
    assert (informative, quadratic) == pytest.approx((22_830_082.87, 12.762617), rel=1e-7)
    assert (value.engine, value.count, value.converged) == ("tt", 10**10, True)
    assert abs(grid.informative(value) - informative) <= 3 * 2 * value.stderr <= 3 * 0.0005 * informative
    assert value.quadratic == pytest.approx(quadratic, rel=1e-3)


def test_value_and_gradient_on_every_backend(backend):
    grid = replace(HUGE, shared=4)
    value = grid.gp.evaluate(grid.y, grid.axes, engine=FEW)
    informative, quadratic = grid.exact()
    assert abs(grid.informative(value) - informative) <= 4 * 2 * value.stderr <= 4 * 0.02 * informative
    assert value.quadratic == pytest.approx(quadratic, rel=1e-3)
    for term, axis in np.ndindex(2, 2):
        name = f"term{term}.axis{axis}.lengthscale"
        assert abs(value.gradient[name] - grid.exact_slope(term, axis)) <= 4 * value.gradient_stderr[name]


@pytest.mark.parametrize(
    "grid",
    [Grid(shared=0, points=8, noise_std=1e-3), Grid(((0.1, 2), (1.5, 0.2)), 4, 8, family=Matern32, noise_std=0.5)],
    ids=["no shared kernel", "rough and noisy"],
)
def test_standard_error_matches_the_scatter_over_seeds(grid):
    engine, zero = TTEngine(probe_kind="cells", probes=128), 0 * grid.y
    values, exact = [grid.gp.evaluate(zero, grid.axes, engine=engine, seed=s) for s in range(12)], grid.exact()[0]
    errors = np.array([grid.informative(value) - exact for value in values])
    reported = np.sqrt(np.mean([(2 * value.stderr) ** 2 for value in values]))
    assert 0.4 < np.sqrt(np.mean(errors**2)) / reported < 1.6
    assert abs(errors.mean()) < 3.5 * reported / np.sqrt(len(errors))


def test_one_term_needs_only_the_diagonal():
    grid = replace(HUGE, lengthscales=HUGE.lengthscales[:1])
    value = grid.gp.evaluate(grid.y, grid.axes)
    informative = grid.exact()[0]
    assert abs(grid.informative(value) - informative) <= 4 * 2 * value.stderr <= 4 * 0.003 * informative


def test_auto_takes_trains_only_where_it_cannot_expand_them():
    small = replace(HUGE, shared=0)
    assert small.gp.evaluate(small.y, small.axes).engine != "tt"
    assert problem_of(HUGE.y, HUGE.axes).engine_for(HUGE.gp).name == "tt"


def test_mean_and_spread_match_the_eigenvectors_of_one_term():
    """At this noise a variance is 1e-12 of the prior's, so a small relative residual is not enough."""
    x, order, noise_std = np.linspace(0, 1, 7), 6, 1e-4
    kernel, points = SquaredExponential(1.5), np.random.default_rng(0).uniform(size=(3, order))
    values, vectors = np.linalg.eigh(axis_matrix(kernel, x[:, None], x[:, None]))

    def outer(rows):
        return dense(TensorTrain.rank_one(list(rows))).ravel()

    spectrum, data = outer([values.clip(0)] * order) + noise_std**2, outer([np.cos(x) @ vectors] * order)
    crosses = np.array([outer(axis_matrix(kernel, point[:, None], x[:, None]) @ vectors) for point in points])
    std = np.sqrt(1 - crosses**2 @ (1 / spectrum))
    gp = ttgp.GaussianProcess(Separable([kernel] * order), noise_std)
    prediction = gp.condition(TensorTrain.rank_one([np.cos(x)] * order), [x] * order, engine="tt").predict_at(points)
    assert np.all(np.abs(prediction.mean - crosses @ (data / spectrum)) < 0.05 * std)
    np.testing.assert_allclose(prediction.std, std, rtol=0.02)
    assert np.all(prediction.std_stderr < 0.02 * std)


def test_the_mean_is_a_train_on_any_grid(posterior):
    fine = np.linspace(0, 1, 50)
    prediction = posterior.predict([fine] * 10)
    indices = np.random.default_rng(0).integers(50, size=(20, 10))
    assert prediction.mean.shape == (50,) * 10
    assert (prediction.mean - sum(prediction.components[1:], prediction.components[0])).norm() < (
        1e-9 * prediction.mean.norm()
    )
    np.testing.assert_allclose(prediction.mean.entries(indices), posterior.predict_at(fine[indices]).mean, atol=1e-8)
    np.testing.assert_allclose(prediction.mean.entries(indices), np.sin(2 * fine[indices] + 0.3).prod(1), atol=5e-3)


def test_spreads_on_a_small_grid_are_those_at_its_cells(posterior):
    axes = [np.array([0.9, 0.3]), *[np.array([0.5])] * 9]
    at_points = posterior.predict_at(np.array([[0.9] + [0.5] * 9, [0.3] + [0.5] * 9]))
    np.testing.assert_allclose(dense(posterior.predict(axes).std).ravel(), at_points.std, rtol=1e-6)
    assert at_points.sample(3).shape == (3, 2)


def test_std_on_a_grid_is_a_train_of_the_solves_at_its_cells(posterior):
    fine = np.linspace(-0.1, 1, 12)
    prediction, indices = posterior.predict([fine] * 10), np.random.default_rng(1).integers(12, size=(2, 10))
    np.testing.assert_allclose(prediction.std.entries(indices), posterior.predict_at(fine[indices]).std, rtol=0.02)
    assert 0 < prediction.std_stderr.norm() < 0.02 * prediction.std.norm()
    width = (prediction.interval(0.9)[1] - prediction.mean).entries(indices)
    np.testing.assert_allclose(width, 1.644854 * prediction.std.entries(indices), rtol=1e-5)
    samples = prediction.sample(1000)
    assert samples.shape == (1000, *[12] * 10)
    cells = np.random.default_rng(2).integers(12, size=(200, 10))
    assert (
        0.2 < np.std((samples[7].entries(cells) - prediction.mean.entries(cells)) / prediction.std.entries(cells)) < 5
    )


def test_what_needs_every_cell_is_refused(posterior):
    with pytest.raises(ttgp.InputError, match="predict_at"):
        posterior.leave_one_out()
    assert "60,466,176" in str(posterior.summary())


def test_std_warns_of_data_that_is_rougher_than_the_kernel():
    x = np.linspace(0, 1, 18)
    gp = ttgp.GaussianProcess(Separable([SquaredExponential(1.0)] * 6), noise_std=0.1)
    y = TensorTrain.rank_one([np.log(x + 0.01) if axis == 2 else np.cos(x) for axis in range(6)])
    with pytest.warns(ttgp.AccuracyWarning, match="understate the error: along axis 2"):
        assert gp.condition(y, [x] * 6).predict_at(np.full((1, 6), 0.5)).std > 0


def test_a_saved_posterior_predicts_the_same(posterior, tmp_path):
    posterior.save(tmp_path / "model.ttgp")
    point = np.full((1, 10), 0.37)
    loaded, original = ttgp.load(tmp_path / "model.ttgp").predict_at(point), posterior.predict_at(point)
    np.testing.assert_allclose([loaded.mean, loaded.std], [original.mean, original.std], rtol=1e-6)


def test_a_rank_cap_ends_in_an_error_with_a_remedy():
    y = random_train(HUGE.y.shape, 3)
    y = 1e4 * y / y.norm()
    for method in (HUGE.gp.evaluate, HUGE.gp.condition):
        with pytest.raises(ttgp.ConvergenceError, match="rank 4") as caught:
            method(y, HUGE.axes, engine=replace(FEW, max_rank=4))
        assert "raise max_rank" in caught.value.remedy


def test_ranks_that_outgrow_the_memory_end_in_an_error_with_a_remedy(monkeypatch):
    def require_memory(self, nbytes, what, remedy):
        if nbytes > 500_000:
            raise ttgp.TooLargeError(f"No room for {what}. {remedy}")

    y = HUGE.y
    monkeypatch.setattr(Backend, "require_memory", require_memory)
    with pytest.raises(ttgp.ConvergenceError, match="memory") as caught:
        HUGE.gp.condition(y, HUGE.axes)
    assert "ranks" in caught.value.remedy


def test_training_meets_a_barrier_before_the_limit_of_precision():
    def both(noise_std):
        gp = replace(grid, noise_std=noise_std).gp
        solver, covariance = problem.solver(gp), problem.covariance(gp)
        return [solver.evaluate(covariance, None, effort) for effort in ("train", "full")]

    grid = Grid(((1.0, 2.0),), shared=1, points=8)
    problem = problem_of(grid.y, grid.axes, engine="tt")
    train, full = both(1e-3)
    assert train.quadratic == pytest.approx(full.quadratic)
    train, full = both(7e-7)
    assert train.quadratic > 1.5 * full.quadratic
    assert train.gradient[0] > full.gradient[0]  # against a larger amplitude
    assert train.gradient[-1] < full.gradient[-1]  # for more noise


@pytest.mark.parametrize("noise_std", [0.1, 1e-6])
def test_a_fit_says_whether_it_stopped_at_the_barrier(noise_std):
    x = np.linspace(0, 1, 8)
    y = TensorTrain.rank_one([np.exp(x), np.exp(x)])
    gp = ttgp.GaussianProcess(Separable([SquaredExponential(3.0)] * 2), noise_std)
    report = gp.fit(y, [x] * 2, engine="tt", fixed=["noise_std", "*.lengthscale"]).report
    assert ("conditioning barrier" in report.reason, report.converged) == (noise_std < 0.1, noise_std == 0.1)


@pytest.mark.parametrize("automatic", [False, True], ids=["gp.fit", "ttgp.fit"])
def test_fits_lower_the_error_off_the_grid(automatic):
    x, points = np.linspace(0, 1, 18), np.random.default_rng(0).uniform(size=(50, 6))
    y, truth = TensorTrain.rank_one([1 + np.sin(2 * x) / 4] * 6), (1 + np.sin(2 * points) / 4).prod(axis=1)
    start = ttgp.GaussianProcess(Separable([SquaredExponential(0.15)] * 6), noise_std=0.5, mean="constant")
    if automatic:
        fitted = ttgp.fit(y, [x] * 6, terms=1, kernel="squared-exponential", max_evaluations=6)
    else:
        fitted = start.fit(y, [x] * 6, max_evaluations=6)
    before, after = (np.std(p.predict_at(points).mean - truth) for p in (start.condition(y, [x] * 6), fitted))
    assert fitted.likelihood.engine == "tt"
    assert after < before / 3
