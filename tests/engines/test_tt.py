"""The tensor-train engine against a textbook process, on grids small enough for one."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, cells, draw
from support.trains import dense
from ttgp.engines import TTEngine
from ttgp.kernels import Constant, Matern32, Separable, SquaredExponential, White
from ttgp.tt import TensorTrain

RNG = np.random.default_rng(0)
AXES = [np.sort(RNG.uniform(size=3)), RNG.uniform(size=(4, 2)), np.linspace(0, 1, 5)]
FIRST = Separable([Matern32(0.7), SquaredExponential(0.5), SquaredExponential(0.2)])
KERNEL = FIRST + Separable([SquaredExponential(0.2), Matern32(1.5), Matern32(0.9)], amplitude=0.6)
GP = ttgp.GaussianProcess(KERNEL, noise_std=0.1)
Y = draw(GP, AXES)
EXACT = DenseProcess(GP, Y, AXES)
NEW_AXES = [np.array([0.9, 0.1]), RNG.uniform(size=(2, 2)), np.array([0.3, 0.6, 1.1])]
POINTS = RNG.uniform(size=(3, 4))
COLUMNS = [POINTS[:, :1], POINTS[:, 1:3], POINTS[:, 3:]]


def assert_within_errors(value, exact, sigmas=4):
    assert value.converged
    assert value.quadratic == pytest.approx(exact.quadratic, rel=1e-7)
    assert abs(value.nll - exact.nll) <= sigmas * value.stderr + 1e-7
    for name, slope in exact.gradient().items():
        assert abs(value.gradient[name] - slope) <= sigmas * value.gradient_stderr[name] + 1e-5, name


@pytest.mark.parametrize(
    "engine", [TTEngine(probes=16), TTEngine(probe_kind="cells", probes=128)], ids=["signs", "cells"]
)
def test_likelihood_matches_dense_on_every_backend(backend, engine):
    value = GP.evaluate(backend.asarray(Y), AXES, engine=engine)
    assert_within_errors(value, EXACT)
    assert value.engine == "tt"
    assert 0 < value.stderr < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"probe_kind": "rank-one"},
        {"probe_kind": "train", "probe_rank": 3},
        {"probe_kind": "cells", "whitening": False, "probes": 256},
    ],
    ids=str,
)
def test_each_kind_of_probe_is_within_its_errors(options):
    assert_within_errors(GP.evaluate(Y, AXES, engine=TTEngine(**{"probes": 12, **options})), EXACT)


def test_one_term_is_exact_without_probes(backend):
    gp = ttgp.GaussianProcess(FIRST, noise_std=0.1)
    value = gp.evaluate(backend.asarray(Y), AXES, engine="tt")
    assert_within_errors(value, DenseProcess(gp, Y, AXES), sigmas=0)
    assert value.probes == 0


@pytest.mark.parametrize("kind", ["auto", "cells"])
@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (Separable([Matern32(0.5)]) + Separable([SquaredExponential(0.1)]), (7,)),
        (Separable([Matern32(0.5)] * 3) + Separable([SquaredExponential(0.2)] * 3), (4, 1, 3)),
        (Separable([Matern32(0.5), White()]) + Separable([Constant(), Matern32(0.3)]), (4, 5)),
        (Separable([Matern32(0.5)] * 2) + Separable([Matern32(0.5)] * 2), (4, 5)),
    ],
    ids=["one axis", "an axis of one", "identity and constant factors", "identical terms"],
)
def test_degenerate_models(kernel, shape, kind):
    gp, axes = ttgp.GaussianProcess(kernel, noise_std=0.2), [np.linspace(0, 1, n) for n in shape]
    y = draw(gp, axes)
    value = gp.evaluate(y, axes, engine=TTEngine(probe_kind=kind, probes=16 if kind == "auto" else 256))
    assert_within_errors(value, DenseProcess(gp, y, axes))


def test_zero_data():
    engine = TTEngine(probes=2)
    posterior = GP.condition(TensorTrain.zeros(Y.shape), AXES, engine=engine)
    assert posterior.likelihood.quadratic == posterior.predict().mean.norm() == 0


def test_probes_are_added_until_the_tolerance_is_met():
    loose = GP.evaluate(Y, AXES, engine="tt")
    tight = GP.evaluate(Y, AXES, engine="tt", tolerance=0.9 * loose.stderr)
    assert tight.probes > loose.probes
    assert tight.stderr <= 0.9 * loose.stderr
    with pytest.warns(ttgp.AccuracyWarning, match="more probes"):
        assert not GP.evaluate(Y, AXES, engine=TTEngine(probes=2), tolerance=1e-6).converged


@pytest.mark.parametrize("mean", [0.3, "linear"])
def test_posterior_matches_dense_on_every_backend(backend, mean):
    gp = ttgp.GaussianProcess(KERNEL, noise_std=0.1, mean=mean)
    exact, train = DenseProcess(gp, Y, AXES), TensorTrain.from_dense(backend.asarray(Y), tol=1e-14)
    posterior = gp.condition(train, AXES, engine=TTEngine(probes=2))
    assert posterior.likelihood.quadratic == pytest.approx(exact.quadratic, rel=1e-8)
    on_grid, at_points = posterior.predict(NEW_AXES).mean, posterior.predict_at(POINTS)
    assert on_grid.backend == backend
    np.testing.assert_allclose(dense(on_grid).ravel(), exact.mean(cells(NEW_AXES)), atol=1e-8)
    np.testing.assert_allclose(backend.to_numpy(at_points.mean), exact.mean(COLUMNS), atol=1e-8)
    np.testing.assert_allclose(backend.to_numpy(at_points.std), exact.std(COLUMNS), rtol=1e-7)
    np.testing.assert_allclose(backend.to_numpy(at_points.covariance), exact.covariance(COLUMNS), atol=1e-8)


def test_a_grid_that_fits_in_memory_offers_spreads_samples_and_residuals():
    posterior = GP.condition(Y, AXES, engine="tt")
    prediction, std = posterior.predict(NEW_AXES), EXACT.std(cells(NEW_AXES))
    assert np.all(np.abs(prediction.std.ravel() - std) <= 4 * prediction.std_stderr.ravel() + 1e-6)
    np.testing.assert_allclose(prediction.sample(400).std(axis=0).ravel(), std, rtol=0.2)
    expected = EXACT.alpha / np.diag(np.linalg.inv(EXACT.matrix))
    np.testing.assert_allclose(np.ravel(posterior.leave_one_out().residuals), expected, rtol=0.1)


def test_fit_reaches_the_exact_engines_likelihood():
    # So few cells have several optima, and two engines can be compared only from within reach of one.
    start = GP.with_parameters({name: 2 * value for name, value in GP.parameters.items()})
    options = {"max_evaluations": 15}
    ours, exact = (start.fit(Y, AXES, engine=engine, **options) for engine in (TTEngine(probes=2), "cholesky"))
    assert DenseProcess(ours.gp, Y, AXES).nll < exact.likelihood.nll + 1 < DenseProcess(start, Y, AXES).nll - 5


@pytest.mark.parametrize("kind", ["full", "cells"])
def test_an_executor_changes_nothing(kind):
    engine = TTEngine(probe_kind=kind, probes=3 if kind == "full" else 256)
    serial = GP.condition(Y, AXES, engine=engine)
    with ThreadPoolExecutor(2) as pool:
        pooled = GP.condition(Y, AXES, engine=pickle.loads(pickle.dumps(engine)), executor=pool)
        assert pooled.likelihood == serial.likelihood
        np.testing.assert_array_equal(pooled.predict_at(POINTS).std, serial.predict_at(POINTS).std)
    assert GP.evaluate(Y, AXES, engine=engine, seed=1).nll != serial.likelihood.nll


def test_float32_results_come_from_float64_work():
    """At this noise the condition number is beyond single precision."""
    gp = ttgp.GaussianProcess(Separable([SquaredExponential(0.5), SquaredExponential(0.7)]), noise_std=1e-4)
    axes = [np.linspace(0, 1, 12), np.linspace(0, 1, 10)]
    y = draw(gp, axes).astype(np.float32)
    with ttgp.config(dtype="float32"):
        posterior = gp.condition(y, axes, engine="tt")
        assert posterior.likelihood.nll == pytest.approx(DenseProcess(gp, y.astype(float), axes).nll, abs=1e-3)
        assert posterior.predict().mean.dtype == np.float32
        with pytest.raises(ttgp.ConvergenceError, match="already works in float64: use a noise_std above"):
            gp.with_parameters({"noise_std": 1e-9}).evaluate(y, axes, engine="tt")


@pytest.mark.parametrize("engine", ["tt", "tt-reference"])
def test_gaps_and_cell_noise_are_refused(engine):
    gappy = Y.copy()
    gappy[0, 1, 2] = np.nan
    with pytest.raises(ttgp.InputError, match=r"missing cells.*kronecker"):
        GP.evaluate(gappy, AXES, engine=engine)
    with pytest.raises(ttgp.InputError, match=r"cell_std.*kronecker"):
        GP.condition(Y, AXES, engine=engine, cell_std=RNG.uniform(0.1, 0.2, Y.shape))


@pytest.mark.parametrize(
    "options",
    [
        {"probes": 0},
        {"probe_kind": "gaussian"},
        {"probe_rank": 2},
        {"krylov": "extended"},
        {"gradient": "finite"},
        {"whitening": "yes"},
        {"amen_tol": 2.0},
        {"quadratic_tol": 0},
        {"max_rank": 1.5},
        {"krylov": "rational", "probe_kind": "cells"},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ttgp.InputError, match=next(iter(options))):
        TTEngine(**options)


@pytest.fixture
def nothing_expands(monkeypatch):
    monkeypatch.setattr("ttgp.inference.trains.EXPANDABLE_CELLS", 0)


@pytest.mark.usefixtures("nothing_expands")
def test_std_as_a_train_matches_dense_on_every_backend(backend):
    gp, axes = ttgp.GaussianProcess(KERNEL, noise_std=0.1, mean="constant"), [np.linspace(1.2, 0, 5), *AXES[1:]]
    posterior = gp.condition(TensorTrain.from_dense(backend.asarray(Y), tol=1e-14), AXES, engine="tt")
    std = posterior.predict(axes, std_tolerance=1e-3).std
    assert std.backend == backend
    np.testing.assert_allclose(dense(std).ravel(), DenseProcess(gp, Y, AXES).std(cells(axes)), rtol=2e-3)


@pytest.mark.usefixtures("nothing_expands")
def test_samples_as_trains_have_the_posteriors_mean_and_covariance():
    gp = ttgp.GaussianProcess(KERNEL, noise_std=0.1, mean="constant")
    exact, count = DenseProcess(gp, Y, AXES), 300
    samples = gp.condition(TensorTrain.from_dense(Y), AXES, engine="tt").predict(NEW_AXES).sample(count)
    errors = samples.to_dense().reshape(count, -1) - exact.mean(cells(NEW_AXES))
    white = np.linalg.solve(np.linalg.cholesky(exact.covariance(cells(NEW_AXES))), errors.T)
    assert np.abs(white.mean(axis=1)).max() < 4 / count**0.5
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 6 / count**0.5


@pytest.mark.usefixtures("nothing_expands")
def test_far_from_the_data_the_train_is_the_priors_std():
    far = [np.linspace(1e4, 2e4, 3), *AXES[1:]]
    std = GP.condition(TensorTrain.from_dense(Y), AXES, engine="tt").predict(far).std
    np.testing.assert_allclose(dense(std), np.hypot(1, 0.6), rtol=1e-3)
