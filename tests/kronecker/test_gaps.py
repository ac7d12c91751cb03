"""The gap system's layout, its factor and its projection, against dense matrices."""

import numpy as np
import pytest

from support.gaps import GP, mask, observed
from support.systems import matrix_of, whitened, whitening_matrix
from ttgp.kronecker import gap_layout

SHAPE = (9, 12, 8)
KINDS = ["scattered", "island", "coast"]


@pytest.fixture(autouse=True)
def as_on_a_large_grid(monkeypatch):
    monkeypatch.setattr(gap_layout, "_WHOLE_FLOPS", 0)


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
def test_the_factor_conditions_the_gap_system_and_knows_its_determinant(backend, kind):
    system = whitened(GP, *observed(kind, SHAPE)[:2])
    factor, order = system.gaps.factor, system.gaps.index.layout.order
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
    rows = whitening_matrix(system)[system.gaps.index.layout.order]
    batch = np.random.default_rng(0).standard_normal((2, *system.shape))
    found = backend.to_numpy(system.project(backend.asarray(batch.copy()), 1e-18)).reshape(2, -1)
    expected = batch.reshape(2, -1) - batch.reshape(2, -1) @ np.linalg.pinv(rows) @ rows
    np.testing.assert_allclose(found, expected, atol=1e-8)
