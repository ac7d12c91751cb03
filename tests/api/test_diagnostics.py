import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from support.dense import DenseProcess, cells, draw, term_matrix
from ttgp.api.process import GaussianProcess
from ttgp.kernels import Matern32, Matern52, Separable

AXES = [np.linspace(0, 10, 20), np.linspace(0, 10, 18)]
GP = GaussianProcess(Separable([Matern32(1.5), Matern52(1.0)], 2.0), 0.3)
Y = draw(GP, AXES)


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_standard_errors_match_the_curvature_of_the_dense_likelihood(engine):
    posterior = GP.fit(Y, AXES, engine=engine)
    dense, names = DenseProcess(posterior.gp, Y, AXES), list(GP.parameters)
    moves = [np.linalg.solve(dense.matrix, dense.moved(name, 1e-6).matrix - dense.matrix) / 1e-6 for name in names]
    fisher = np.array([[np.sum(a * b.T) / 2 for a in moves] for b in moves])
    expected = np.sqrt(np.diag(np.linalg.inv(fisher))) * list(posterior.gp.parameters.values())
    np.testing.assert_allclose([posterior.standard_errors[name] for name in names], expected, rtol=0.1)
    for name, true in GP.parameters.items():
        assert abs(posterior.gp.parameters[name] - true) < 3 * posterior.standard_errors[name]


def test_held_parameters_have_no_standard_error():
    posterior = GP.fit(Y, AXES, fixed=["noise_std"], bounds={"term0.axis0.lengthscale": (3.0, 9.0)})
    assert list(posterior.standard_errors) == ["term0.amplitude", "term0.axis1.lengthscale"]
    assert posterior.summary().held == {"noise_std": "fixed", "term0.axis0.lengthscale": "lower bound"}


def test_what_the_data_cannot_tell_has_an_infinite_standard_error():
    errors = GP.condition(Y[:, :1], [AXES[0], [0.0]]).standard_errors
    assert [name for name, error in errors.items() if np.isinf(error)] == ["term0.axis1.lengthscale"]
    errors = replace(GP, kernel=GP.kernel + GP.kernel).condition(Y, AXES).standard_errors
    assert [name for name, error in errors.items() if np.isfinite(error)] == ["noise_std"]


def test_calibration_tells_a_right_model_from_an_overconfident_one():
    right = GP.condition(Y, AXES).leave_one_out().calibration
    assert right.z_std == pytest.approx(1, abs=0.15)
    assert right.coverage == pytest.approx({level: level for level in right.coverage}, abs=0.07)
    wrong = GP.with_parameters({"term0.amplitude": 2 / 3, "noise_std": 0.1}).condition(Y, AXES).leave_one_out()
    assert wrong.calibration.z_std == pytest.approx(3 * right.z_std)
    assert wrong.calibration.rmse == pytest.approx(right.rmse)
    assert wrong.calibration.coverage[0.95] < 0.6


def test_variance_shares_ignore_what_is_constant_over_the_grid():
    gp = replace(GP, kernel=GP.kernel + Separable([Matern32(1e4), Matern32(1e4)], 50.0))
    matrices = [term_matrix(term, cells(AXES), cells(AXES)) for term in gp.kernel.terms]
    variances = np.array([*(np.diag(matrix).mean() - matrix.mean() for matrix in matrices), 0.3**2 + 0.4**2])
    shares = gp.condition(Y, AXES, cell_std=0.4).variance_shares
    assert shares == pytest.approx(dict(zip(["term0", "term1", "noise"], variances / variances.sum(), strict=True)))
    assert shares["term1"] < 0.01


def test_the_summary_gives_units_and_escapes_names():
    coords = {"<b>x</b>": ("<b>x</b>", AXES[0], {"units": "km"}), "z": AXES[1]}
    y = xr.DataArray(Y, coords, tuple(coords), "<script>\x1b[2J", {"units": "K"})
    posterior = replace(GP, mean="linear").fit(y)
    summary = posterior.summary()
    assert (summary.units["term0.axis0.lengthscale"], summary.units["noise_std"]) == ("km", "K")
    assert summary.units["<b>x</b>.slope"] == "K / km"
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False))["nll"] == posterior.likelihood.nll
    assert "95% intervals cover" in str(summary)
    for shown in (posterior, summary):
        assert "\x1b" not in repr(shown)
        assert "term0.amplitude" in repr(shown)
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
