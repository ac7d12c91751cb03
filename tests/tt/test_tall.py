import numpy as np
import pytest
from numpy.testing import assert_allclose

from ttgp.tt.tall import orthonormal, square_factor

COLUMNS = 48
SPECTRA = {
    "flat": np.linspace(1, 0.5, COLUMNS),
    "decaying": np.logspace(0, -20, COLUMNS),
    "deficient": np.repeat([1.0, 0.0], COLUMNS // 2),
    "at the root of eps": np.repeat([1.0, 3e-4, 1e-8, 0.0], COLUMNS // 4),
}


def with_singular_values(values):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, COLUMNS)))[0] for rows in (20 * COLUMNS, COLUMNS))
    return left * values @ right, right


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_factor_keeps_the_length_of_every_direction(backend, dtype, spectrum):
    backend, (matrix, directions) = backend.with_dtype(dtype), with_singular_values(SPECTRA[spectrum])
    factor = backend.to_numpy(square_factor(backend.asarray(matrix), backend))
    assert_allclose(np.linalg.norm(factor @ directions.T, axis=0), SPECTRA[spectrum], rtol=0, atol=30 * backend.eps)


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1e-30])
def test_a_tiny_column_keeps_its_digits(backend, scale):
    matrix = with_singular_values(SPECTRA["flat"])[0]
    factor = backend.to_numpy(square_factor(backend.asarray(matrix * np.r_[np.ones(COLUMNS - 1), scale]), backend))
    assert np.linalg.norm(factor[:, -1] / (scale or 1)) == pytest.approx(np.linalg.norm(matrix[:, -1]) * bool(scale))


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_basis_is_orthonormal_and_spans_the_columns(backend, spectrum):
    matrix = with_singular_values(SPECTRA[spectrum])[0]
    basis = backend.to_numpy(orthonormal(backend.asarray(matrix), backend))
    assert_allclose(basis.T @ basis, np.eye(COLUMNS), atol=1e-14)
    assert_allclose(basis @ (basis.T @ matrix), matrix, atol=1e-14)
