"""Compression against a textbook process. The exact engine runs inside it, so any error is compression's own."""

from dataclasses import dataclass, field

import numpy as np
import pytest

import ttgp
from support.dense import DenseProcess, cells
from support.smooth import CountedReads, covariance_of, smooth_field, smooth_kernel, unit_axes
from ttgp.backend import resolve_backend
from ttgp.engines.compressed import engine as compressed
from ttgp.engines.compressed import solution as compressed_solution
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.kernels import Matern32, Periodic, Separable, SquaredExponential
from ttgp.model.fields import chunked as streaming
from ttgp.model.observations import Observations

TERMS = [(1.0, 0.3, 0.8), (0.4, 0.9, 0.25)]
AXES = [np.linspace(0, 1, 24), np.sort(np.random.default_rng(0).uniform(size=26))]
Y = smooth_field(TERMS, AXES, 0.1)[0]
KERNELS = {
    "smooth": smooth_kernel(*TERMS),
    "one rough axis": Separable([Matern32(0.3), SquaredExponential(0.8)]) + smooth_kernel((0.4, 0.9, 0.6)),
    "periodic": Separable([Periodic(6.0, 0.31), SquaredExponential(0.5)]) + smooth_kernel((0.4, 2.0, 0.8)),
}


@dataclass(frozen=True)
class Watched:
    """The exact engine, noting the shape of each data set that it is given."""

    shapes: list = field(default_factory=list)
    name = "cholesky"

    def prepare(self, data, seed, executor=None):
        self.shapes.append(tuple(data.values.shape))
        return CholeskyEngine().prepare(data, seed, executor)


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(compressed, "_LEAST_CELLS", 0)
    monkeypatch.setattr(streaming, "SMALL_CELLS", 0)
    monkeypatch.setattr(streaming, "_BLOCK_CELLS", 20)


@pytest.fixture
def engine():
    return CompressedEngine(Watched())


def was_compressed(engine, size=Y.size):
    return engine.inner.shapes and all(np.prod(shape) < 0.7 * size for shape in engine.inner.shapes)


@pytest.mark.parametrize(("name", "mean"), [("smooth", 0.0), ("one rough axis", "linear"), ("periodic", "constant")])
def test_likelihood_and_gradient_match_dense(engine, name, mean):
    gp, y = ttgp.GaussianProcess(KERNELS[name], 0.1, mean=mean), Y + (300 if mean else 0)
    value, dense = gp.evaluate(y, AXES, engine=engine), DenseProcess(gp, y, AXES)
    assert was_compressed(engine)
    assert abs(value.nll - dense.nll) <= value.stderr < 0.01
    assert (value.logdet, value.quadratic) == pytest.approx((dense.logdet, dense.quadratic), abs=1e-3)
    assert value.gradient == pytest.approx(dense.gradient(), rel=1e-4, abs=1e-2)


@pytest.mark.parametrize("effort", ["screen", "train", "full"])
@pytest.mark.parametrize("truth", [TERMS, [(1.0, 0.08, 0.08)], [(100.0, 0.3, 0.3)]])
def test_the_standard_error_covers_compression_even_for_a_wrong_model(engine, effort, truth):
    gp, y = ttgp.GaussianProcess(KERNELS["smooth"], 0.1), smooth_field(truth, AXES, 0.1)[0]
    solver = engine.prepare(Observations(y, resolve_backend()), 0)
    value = solver.evaluate(covariance_of(gp.kernel, 0.1, AXES), 100.0, effort)
    dense = DenseProcess(gp, y, AXES)
    assert was_compressed(engine)
    assert abs(value.logdet + value.quadratic - dense.logdet - dense.quadratic) / 2 <= 2 * value.stderr


def test_predictions_match_dense_on_every_backend(backend, engine):
    gp, new = ttgp.GaussianProcess(KERNELS["smooth"], 0.1, mean="linear"), [np.linspace(-0.1, 1, 5), [0.7, 0.2, 0.4]]
    posterior, dense = gp.condition(Y, AXES, engine=engine), DenseProcess(gp, Y, AXES)
    assert was_compressed(engine)
    for prediction in (posterior.predict(new), posterior.predict_at(np.hstack(cells(new)))):
        np.testing.assert_allclose(prediction.mean.ravel(), dense.mean(cells(new)), atol=1e-5)
        np.testing.assert_allclose(prediction.std.ravel(), dense.std(cells(new)), rtol=1e-5)
    np.testing.assert_allclose(prediction.covariance, dense.covariance(cells(new)), atol=1e-8)


def test_diagnostics_match_the_exact_engine(engine):
    gp = ttgp.GaussianProcess(KERNELS["smooth"], 0.1)
    found, exact = (gp.condition(Y, AXES, engine=choice) for choice in (engine, "cholesky"))
    assert found.standard_errors == pytest.approx(exact.standard_errors, rel=1e-3)
    np.testing.assert_allclose(found.leave_one_out().std, exact.leave_one_out().std, rtol=1e-5)
    np.testing.assert_allclose(found.leave_one_out().residuals, exact.leave_one_out().residuals, atol=1e-5)


@pytest.mark.parametrize("reach", [1.0, 1.6])
def test_spreads_interpolated_from_a_subgrid_match_dense(backend, engine, monkeypatch, reach):
    monkeypatch.setattr(compressed_solution, "SMALL_CELLS", 0)
    gp, new = ttgp.GaussianProcess(KERNELS["smooth"], 0.1), [np.linspace(0, reach, 90), np.linspace(0, 1, 80)]
    prediction = gp.condition(Y, AXES, engine=engine).predict(new)
    dense, picked = DenseProcess(gp, Y, AXES), cells([new[0][::11], new[1][::13]])
    std, error = prediction.std[::11, ::13].ravel(), prediction.std_stderr[::11, ::13].ravel()
    assert np.all(abs(std - dense.std(picked)) <= 3 * error + 1e-6 * std)
    assert np.all((error > 0) & (error < 0.003 * std))
    draws = prediction.sample(400, seed=1)[:, ::11, ::13].reshape(400, -1)
    scores = (draws - dense.mean(picked)) / dense.std(picked)
    np.testing.assert_allclose(scores.T @ scores / 400, dense.covariance(picked) / np.outer(std, std), atol=0.3)


def test_the_basis_follows_the_length_scales_and_gives_way_to_rough_kernels(engine):
    axes = unit_axes(70, 6)
    y = smooth_field(TERMS, axes, 0.1)[0]
    solver, exact = (e.prepare(Observations(y, resolve_backend()), 0) for e in (engine, CholeskyEngine()))
    prepared = []
    for scale in (0.3, 0.295, 0.1, 0.01, 0.9):
        covariance = covariance_of(smooth_kernel((1.0, scale, 0.3), (0.5, 1.0, 0.1)), 0.1, axes)
        value, expected = solver.evaluate(covariance, None, "train"), exact.evaluate(covariance, None, "full")
        assert abs(value.logdet + value.quadratic - expected.logdet - expected.quadratic) / 2 <= 2 * value.stderr + 1e-9
        prepared.append(len(engine.inner.shapes))
    first, shorter, rough, longer = (shape[0] for shape in engine.inner.shapes)
    assert prepared == [1, 1, 2, 3, 4]
    assert longer < first < shorter < rough == 70


def test_a_tolerance_that_compression_cannot_meet_is_met_without_it(engine):
    gp = ttgp.GaussianProcess(KERNELS["smooth"], 0.1)
    assert gp.evaluate(Y, AXES, engine=engine, tolerance=1e-7).stderr <= 1e-7
    assert engine.inner.shapes[-1] == Y.shape


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_default_engine_agrees_on_each_side_of_the_switch(cpu_backend, monkeypatch, dtype):
    axes = unit_axes(60, 70)
    gp, y = ttgp.GaussianProcess(KERNELS["smooth"], 0.1, mean="constant"), smooth_field(TERMS, axes, 0.1)[0] + 20
    with ttgp.config(dtype=dtype):
        value, mean = gp.evaluate(y, axes), gp.condition(y, axes).predict().mean
    monkeypatch.setattr(compressed, "_LEAST_CELLS", 10**9)
    whole = gp.condition(y, axes)
    assert value.engine == "kronecker"
    assert abs(value.nll - whole.likelihood.nll) <= 4 * np.hypot(value.stderr, whole.likelihood.stderr)
    np.testing.assert_allclose(mean, whole.predict().mean, atol=1e-3)


def test_rounding_does_not_change_what_a_seed_means():
    # Another library or another number of threads rounds differently, and could flip the signs of the bases.
    terms, axes = [(1.0, 0.5, 0.3), (0.5, 0.1, 0.6), (0.2, 0.3, 0.15)], unit_axes(130, 140)
    y = smooth_field(terms, axes, 0.1)[0]
    first, *others = (
        ttgp.GaussianProcess(smooth_kernel(*terms), 0.1 + nudge * 1e-16).evaluate(y, axes) for nudge in (0, 1, 3, 7)
    )
    assert [other.nll for other in others] == pytest.approx([first.nll] * 3, abs=first.stderr / 100)


class TestStreaming:
    da = pytest.importorskip("dask.array")
    axes = (np.linspace(1, 0, 150), np.linspace(0, 1, 160))
    y = smooth_field(TERMS, axes, 0.1)[0] + 5
    gp = ttgp.GaussianProcess(KERNELS["smooth"], 0.1, mean="constant")

    def test_results_are_lazy_and_equal_those_in_memory(self, backend, monkeypatch):
        monkeypatch.setattr(compressed_solution, "SMALL_CELLS", 0)
        source = CountedReads(self.y)
        streamed, loaded = (self.gp.condition(y, self.axes) for y in (source.chunked(32), self.y))
        values = streamed.likelihood, loaded.likelihood
        assert abs(values[0].nll - values[1].nll) <= 4 * np.hypot(values[0].stderr, values[1].stderr)
        found, expected = streamed.predict(), loaded.predict()
        assert all(isinstance(part, self.da.Array) for part in (found.mean, found.std, found.sample(2)))
        np.testing.assert_allclose(found.mean.compute(), expected.mean, atol=1e-5)
        assert np.all(abs(found.std - expected.std) <= 5 * (found.std_stderr + expected.std_stderr) + 1e-6).compute()
        assert source.passes < 1.2

    def test_a_kernel_beyond_the_first_projection_reads_the_data_again(self):
        source = CountedReads(self.y)
        gp = ttgp.GaussianProcess(smooth_kernel((1.0, 0.03, 0.5)), 0.1, mean=5.0)
        value = gp.evaluate(source.chunked(32), self.axes)
        assert value.nll == pytest.approx(gp.evaluate(self.y, self.axes).nll, abs=value.stderr)
        assert 2 <= source.passes < 2.2

    def test_rough_kernels_load_data_that_fits(self):
        gp = ttgp.GaussianProcess(Separable([Matern32(0.1), Matern32(0.2)]), 0.1, mean=5.0)
        value = gp.evaluate(self.da.from_array(self.y, 50), self.axes)
        assert value.nll == pytest.approx(gp.evaluate(self.y, self.axes).nll, rel=1e-12)

    @pytest.mark.parametrize("kernel", [Matern32(0.1), SquaredExponential(0.02)])
    def test_rough_kernels_are_refused_before_a_chunk_is_read(self, kernel):
        source = CountedReads(np.broadcast_to(0.0, (250,) * 5))
        with pytest.raises(ttgp.TooLargeError, match=r"too rough.* 250 × 250 directions.* about [\d.]+ TB"):
            ttgp.GaussianProcess(Separable([kernel] * 5), 0.1, mean=1.0).evaluate(
                source.chunked(125), unit_axes(*[250] * 5)
            )
        assert source.passes == 0

    def test_a_saved_model_needs_no_chunks(self, tmp_path):
        zarr, xr = pytest.importorskip("zarr"), pytest.importorskip("xarray")
        stored = zarr.create_array({}, data=self.y, chunks=(64, 64))
        y = xr.DataArray(self.da.from_zarr(stored), dict(zip("ab", self.axes, strict=True)))
        posterior = ttgp.GaussianProcess(self.gp.kernel, 0.1, mean=5.0).condition(y)
        posterior.save(tmp_path / "model")
        stored[...] = np.nan
        before, after = (model.predict({"a": [0.1, 0.55]}) for model in (posterior, ttgp.load(tmp_path / "model")))
        assert (tmp_path / "model").stat().st_size < self.y.nbytes / 2
        assert after.mean.chunks is not None
        np.testing.assert_allclose(after.mean, before.mean, atol=1e-12)
        np.testing.assert_allclose(after.std, before.std, rtol=1e-6)
