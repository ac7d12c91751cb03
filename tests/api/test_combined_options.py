"""Options and kinds of input that are each tested elsewhere, taken together."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from ttgp.kernels import Matern52, Separable

QUICK = {"terms": 1, "kernel": "matern52"}
TRUTH = np.sin(np.arange(60) / 5) + 2
SERIES = np.where((np.arange(60) >= 20) & (np.arange(60) < 28), np.nan, TRUTH)


def test_the_last_solve_has_the_noise_levels_that_the_model_reports():
    y = np.sin(np.arange(40) / 5)[:, None] + np.random.default_rng(0).normal(size=(40, 30)) * np.linspace(0.02, 0.5, 30)
    y[5:12, 5:12] = np.nan
    posterior = ttgp.fit(y, kernel=Separable([Matern52(5.0)] * 2), noise_by=[1], engine="kronecker")
    exact = posterior.gp.condition(y, engine="cholesky")
    np.testing.assert_allclose(posterior.predict().mean, exact.predict().mean, atol=1e-6)


def test_a_filled_series_can_be_filled_again():
    partly = ttgp.fill(xr.DataArray(SERIES, dims="step", name="v"), max_gap=3)
    assert partly.isnull().sum() == 8
    np.testing.assert_allclose(ttgp.fill(partly), TRUTH, atol=0.02)


def test_a_mask_of_the_gaps_keeps_the_data_beside_a_detection_limit():
    y = np.where(TRUTH < 1.2, np.nan, TRUTH)
    filled = ttgp.fill(y, below=1.2, where=np.isnan(y), transform="none", **QUICK)
    assert np.all(filled[np.isnan(y)] <= 1.2)
    np.testing.assert_allclose(filled, TRUTH, atol=0.15)


def test_points_with_pythons_own_dates_predict_and_reload(tmp_path):
    rng = np.random.default_rng(0)
    at = {"x": rng.random(50), "y": rng.random(50), "time": pd.date_range("2020", periods=50).date}
    y = xr.DataArray(at["x"] + rng.normal(0, 0.02, 50), {name: ("point", each) for name, each in at.items()}, "point")
    ttgp.fit(y).save(tmp_path / "model.ttgp")
    np.testing.assert_allclose(ttgp.load(tmp_path / "model.ttgp").predict_at(at).mean, at["x"], atol=0.06)


@pytest.mark.parametrize(("circular", "left"), [({0: 24}, 4), (None, 0)])
def test_a_run_of_gaps_goes_round_a_circular_axis(circular, left):
    y = np.sin(np.arange(24) * np.pi / 12)
    y[:2] = y[-2:] = np.nan
    assert np.isnan(ttgp.fill(y, circular=circular, max_gap=3, **QUICK)).sum() == left


def test_a_series_with_a_named_index_takes_a_mask():
    series = pd.Series(SERIES, pd.Index(np.arange(1960, 2020), name="year")).drop(1965)
    filled = ttgp.fill(series, where=series.index > 1961, **QUICK)
    assert filled.index.name == "year"
    np.testing.assert_allclose(filled, TRUTH, atol=0.05)


def test_a_frame_of_nullable_numbers_is_filled():
    frame = pd.DataFrame({"a": SERIES, "b": 2 * TRUTH}).convert_dtypes()
    np.testing.assert_allclose(ttgp.fill(frame, **QUICK)["a"].astype(float), TRUTH, atol=0.05)
