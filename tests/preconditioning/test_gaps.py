"""The gap system's layout, its factor and its projection, against dense matrices."""

import numpy as np
import pytest

from support.gaps import GP, clouds, mask, observed
from support.systems import matrix_of, whitened, whitening_matrix
from ttgp import GaussianProcess
from ttgp.kernels import Matern12, Matern52, Separable
from ttgp.preconditioning.gaps import layout as gap_layout
from ttgp.preconditioning.gaps import plan, slices
from ttgp.preconditioning.gaps.layout import lay_out

SHAPE = (9, 12, 8)
KINDS = ["scattered", "island", "coast"]


@pytest.fixture(autouse=True)
def as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(gap_layout, "_WHOLE_ENTRIES", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_a_layout_holds_each_missing_cell_once(kind, monkeypatch):
    monkeypatch.setattr(gap_layout, "_LARGEST_BLOCK", 100)
    missing = mask(kind, (20, 24, 22))
    layout = gap_layout.lay_out(missing)
    np.testing.assert_array_equal(np.sort(layout.order), np.flatnonzero(missing))
    assert bool(layout.blocks) == (kind != "scattered")
    assert any(block.along == 0 for block in layout.blocks) or kind != "coast"
    assert all(len(block.cells) <= 100 for block in layout.blocks)


@pytest.mark.parametrize("kind", KINDS)
def test_the_factor_conditions_the_gap_system_and_knows_its_determinant(backend, monkeypatch, kind):
    monkeypatch.setattr(gap_layout, "_SMALLEST_ISLAND", 50)
    system = whitened(GP, *observed(kind, SHAPE)[:2])
    factor, order = system.gaps.factor, system.gaps.index.flat
    rows = whitening_matrix(system)[order]
    gram = rows @ rows.T
    inverse, transposed = (
        matrix_of(lambda batch, t=t: factor.apply(batch, transpose=t), (len(order),), backend) for t in (False, True)
    )
    np.testing.assert_allclose(transposed, inverse.T, atol=1e-12)
    assert factor.logdet == pytest.approx(-2 * np.linalg.slogdet(inverse)[1])
    # The estimate of the log-determinant relies on this trace.
    conditioned = inverse @ gram @ inverse.T
    np.testing.assert_allclose(np.diag(conditioned), 1, atol=1e-8)
    scales = np.diag(gram) ** -0.5
    assert np.linalg.cond(conditioned) < np.linalg.cond(scales[:, None] * gram * scales) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_the_projection_is_orthogonal_and_empties_the_gaps(backend, kind):
    system = whitened(GP, *observed(kind, SHAPE)[:2])
    rows = whitening_matrix(system)[system.gaps.index.flat]
    batch = np.random.default_rng(0).standard_normal((2, *system.shape))
    found = backend.to_numpy(system.project(backend.asarray(batch.copy()), 1e-18)).reshape(2, -1)
    expected = batch.reshape(2, -1) - batch.reshape(2, -1) @ np.linalg.pinv(rows) @ rows
    np.testing.assert_allclose(found, expected, atol=1e-8)


def with_a_large_hole():
    y = np.zeros((36, 36))
    y[3:33, 3:33] = np.nan
    return whitened(GaussianProcess(Separable([Matern52(10.0), Matern52(10.0)]), 0.01), y, None)


@pytest.mark.parametrize("land", [False, True])
def test_clouds_get_a_factor_by_slices_that_conditions_them_and_knows_its_determinant(backend, monkeypatch, land):
    monkeypatch.setattr(slices, "_SLOTS", (24, 24))
    monkeypatch.setattr(gap_layout, "_SMALLEST_ISLAND", 10**6)
    shape = (5, 16, 14)
    y, axes, _ = observed("complete", shape)
    y[clouds(shape, width=2)] = np.nan
    y[:, :5, :6] = np.nan if land else y[:, :5, :6]
    system = whitened(GP, y, axes)
    factor, order = system.gaps.factor, system.gaps.index.flat
    assert isinstance(factor.singles, slices.SliceFactor)
    assert bool(factor.factors) == land
    rows = whitening_matrix(system)[order]
    inverse, transposed = (
        matrix_of(lambda batch, t=t: factor.apply(batch, transpose=t), (len(order),), backend) for t in (False, True)
    )
    np.testing.assert_allclose(transposed, inverse.T, atol=1e-10)
    assert factor.logdet == pytest.approx(-2 * np.linalg.slogdet(inverse)[1])
    assert np.linalg.cond(inverse @ rows @ rows.T @ inverse.T) < np.linalg.cond(rows @ rows.T) / 3


def test_the_broad_modes_of_a_hole_with_no_block_are_not_missed(monkeypatch):
    monkeypatch.setattr(gap_layout, "_SMALLEST_ISLAND", 10**6)
    system = with_a_large_hole()
    basis = np.linalg.qr(whitening_matrix(system)[system.gaps.index.flat].T)[0]
    found = system.project_fast(np.random.default_rng(0).standard_normal((4, 36, 36)), 1.0)
    assert np.sum((found.reshape(4, -1) @ basis) ** 2, axis=1).max() < 1.0


def test_a_few_lines_among_scattered_gaps_do_not_hide_a_lasting_pattern():
    y = np.where(np.random.default_rng(0).random((20, 6, 6)) < 0.3, np.nan, 0.0)
    y[:, 3, 3] = np.nan
    lasting = Separable([Matern52(1e3), Matern12(0.5), Matern12(0.5)], 3.0)
    system = whitened(GaussianProcess(lasting + Separable([Matern12(1.0)] * 3, 0.1), 0.1), y, None)
    columns = system.gaps.expand(np.eye(system.gaps.index.count)).reshape(-1, y.size)
    assert np.linalg.cond(columns @ columns.T) < 10


def test_a_few_lines_through_clouds_stay_with_them_and_land_does_not():
    missing = clouds((6, 60, 60), share=0.45, width=2)
    assert missing.all(axis=0).any()
    assert all(block.along is None for block in lay_out(missing).blocks)
    missing[:, :15] = True
    assert any(block.along == 0 for block in lay_out(missing).blocks)


def test_a_stencil_that_is_slow_gives_way_to_slices(monkeypatch):
    monkeypatch.setattr(plan, "_SLOW_STEPS", 1)
    system = whitened(GP, *observed("scattered", (5, 8, 8))[:2])
    assert isinstance(system.gaps.factor.singles, slices.SliceFactor)
