from functools import reduce

import numpy as np
import pytest

from support.smooth import covariance_of, expand, smooth_field, smooth_kernel, unit_axes
from ttgp.backend import backend_of
from ttgp.kernels import Linear, Matern32, Periodic, Separable, SquaredExponential
from ttgp.model.fields.kinds import field_of
from ttgp.operators.compression import projection as compression_projection
from ttgp.operators.compression.projection import project
from ttgp.operators.compression.ranges import axis_ranges, basis_sizes
from ttgp.operators.compression.waves import wave_bases
from ttgp.training.search.spectrum import estimate_spectrum

TERMS = [(1.0, 0.2, 0.6), (0.3, 0.7, 0.15)]


@pytest.mark.parametrize("allowed", [1.0, 1e-3, 1e-6])
def test_the_leak_bounds_the_signal_outside_the_bases(allowed):
    covariance = covariance_of(smooth_kernel(*TERMS), 0.1, unit_axes(30, 36))
    ranges = axis_ranges(covariance, (), allowed)
    bases = [axis.basis() for axis in ranges]
    signal, basis = sum(reduce(np.kron, term) for term in covariance.factors), np.kron(*bases)
    dropped = (np.trace(signal) - np.trace(basis.T @ signal @ basis)) / 0.01
    leak = sum(axis.leak(basis) for axis, basis in zip(ranges, bases, strict=True))
    assert leak / 3 - 1e-9 <= dropped <= leak + 1e-9
    assert leak <= allowed
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-13)


def test_only_smooth_axes_shrink():
    kernel = Separable([Matern32(0.2), SquaredExponential(0.3), Linear()])
    ranges = axis_ranges(covariance_of(kernel, 0.1, unit_axes(50, 60, 70)), (), 1e-8)
    rough, smooth, linear = basis_sizes([axis.basis() for axis in ranges], (50, 60, 70))
    assert (rough, linear) == (50, 2)
    assert smooth < 20


def test_trend_vectors_are_spanned_to_rounding():
    (x,) = axes = unit_axes(80)
    step = np.sign(x - 0.4)
    basis = axis_ranges(covariance_of(smooth_kernel((1.0, 0.3)), 0.1, axes), [[step]], 1e-2)[0].basis()
    for vector in (step, np.ones(80)):
        np.testing.assert_allclose(basis @ (basis.T @ vector), vector, atol=1e-12)


def test_the_range_holds_a_slope_that_leaves_the_kernels_own():
    axes, kernel = unit_axes(120), Separable([Periodic(2.0, 0.11)])
    plain, sloped = (axis_ranges(covariance_of(kernel, 0.1, axes, slopes), (), 1e-6)[0] for slopes in (False, True))
    assert plain.is_within(sloped.basis())
    assert not sloped.is_within(plain.basis())


def test_a_grown_basis_outlasts_a_shorter_length_scale():
    def only_range(scale, **options):
        return axis_ranges(covariance_of(smooth_kernel((1.0, scale)), 0.1, unit_axes(200)), (), 1e-8, **options)[0]

    first, shorter = only_range(0.1), only_range(0.08)
    assert not shorter.is_within(first.basis())
    assert shorter.is_within(first.basis(None, only_range(0.1, roughen=True), 1.5))


@pytest.mark.parametrize("whole", [(), (0,), (1, 2)])
def test_projection_matches_dense_algebra_under_a_large_offset(backend, whole, monkeypatch):
    monkeypatch.setattr(compression_projection, "_SLAB_CELLS", 100)
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((13, 8, 9))
    bases = [np.linalg.qr(np.column_stack([np.ones(n), rng.standard_normal((n, 3))]))[0] for n in noise.shape]
    dense = [np.eye(len(basis)) if d in whole else basis for d, basis in enumerate(bases)]
    found = project(backend.asarray(noise + 1e6), [None if d in whole else b for d, b in enumerate(bases)], backend)
    transposed = [basis.T for basis in dense]
    np.testing.assert_allclose(backend.to_numpy(found.coordinates()), expand(noise + 1e6, transposed), atol=1e-6)
    assert found.discarded == pytest.approx(np.sum((noise - expand(expand(noise, transposed), dense)) ** 2), rel=1e-9)
    assert (found.mean - 1e6, found.variance) == pytest.approx((noise.mean(), noise.var()), abs=1e-8)


def test_waves_span_smooth_kernels_on_uneven_axes():
    rng = np.random.default_rng(0)
    axes = [np.sort(rng.uniform(1e6, 1e6 + 1, length)) for length in (300, 5, 400)]
    bases = wave_bases(axes)
    assert bases[1] is None
    ranges = axis_ranges(covariance_of(smooth_kernel((1.0, 0.05, 1.0, 0.5)), 0.1, axes), [axes], 1e-8)
    assert all(axis.is_within(basis) for axis, basis in zip(ranges, bases, strict=True))


def spectrum_of(values, axes):
    return estimate_spectrum(field_of(values), axes, backend_of(values))


def test_the_spectrum_finds_the_noise_and_brackets_the_length_scales():
    axes = unit_axes(300, 260)
    found = spectrum_of(smooth_field([(1.0, 0.05, 0.3)], axes, 0.1)[0] + 7, axes)
    assert found.noise_variance == pytest.approx(0.01, rel=0.03)
    for shortest, typical, scale in zip(found.shortest, found.lengthscales, (0.05, 0.3), strict=True):
        assert scale / 2.5 < shortest < scale
        assert scale / 2.5 < typical < scale * 2.5


def test_the_spectrum_declines_a_field_with_fast_waves():
    axes = unit_axes(300, 260)
    y = smooth_field([(1.0, 0.2, 0.3)], axes, 0.1)[0]
    assert spectrum_of(y + smooth_field([(0.3, 0.004, 0.3)], axes, 0.0)[0], axes) is None
    assert spectrum_of(y + 0.3 * (-1.0) ** np.add.outer(np.arange(300), np.arange(260)), axes) is None
