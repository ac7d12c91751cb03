"""Categories as covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.posteriors import as_numpy
from support.stations import apart, matern32
from ttgp import GaussianProcess, InputError
from ttgp.kernels import Matern32, Separable

GP = GaussianProcess(Separable([Matern32(2.0), Matern32(3.0)], 0.5), 0.1, "constant")
RANDOM = np.random.default_rng(0)
CODES, NAMES = RANDOM.integers(3, size=(6, 7)), np.array(["crop", "forest", "town"])
Y = np.array([1.0, -1.0, 3.0])[CODES] + np.sin(np.arange(7) / 2) + RANDOM.normal(0, 0.1, (6, 7))
Y[RANDOM.random(Y.shape) < 0.25] = np.nan


@pytest.mark.parametrize("mean", ["constant", 0.0])
def test_each_category_has_the_level_of_generalised_least_squares(backend, mean):
    seen, design = ~np.isnan(Y.ravel()), np.eye(3)[CODES.ravel()]
    prior = 0.25 * np.kron(*(matern32(apart(*[np.arange(n)] * 2), scale) for n, scale in ((6, 2.0), (7, 3.0))))
    inverse, y = np.linalg.inv(prior[seen][:, seen] + 0.01 * np.eye(seen.sum())), Y.ravel()[seen]
    errors = np.linalg.inv(design[seen].T @ inverse @ design[seen])
    levels, weights = errors @ design[seen].T @ inverse @ y, prior[:, seen] @ inverse
    left = design - weights @ design[seen]
    gp = GaussianProcess(GP.kernel, 0.1, mean)
    posterior = gp.condition(backend.asarray(Y), covariates={"use": NAMES[CODES]})
    prediction = posterior.predict()
    np.testing.assert_allclose(as_numpy(prediction.mean).ravel(), weights @ y + left @ levels, rtol=1e-7)
    variance = np.diag(prior - weights @ prior[seen] + left @ errors @ left.T)
    np.testing.assert_allclose(as_numpy(prediction.std).ravel() ** 2, variance, rtol=1e-6)
    assert posterior.covariates == ("use",)
    assert posterior.trend["use=town"] == pytest.approx(levels[2] - levels[0] * (mean == "constant"))


def test_text_flags_and_categoricals_give_the_same_fit():
    y, classes = xr.DataArray(Y, dims=("a", "b")), np.array([9, 21, 100])[CODES]
    flagged = xr.DataArray(classes.T * 1.0, dims=("b", "a"), attrs={"flag_values": [9, 21, 100, 255]})
    posterior = GP.condition(y, covariates={"use": flagged})
    assert list(posterior.trend) == ["intercept", "use=21", "use=100"]
    expected = GP.condition(y, covariates={"use": NAMES[CODES].tolist()}).predict().mean
    xr.testing.assert_allclose(posterior.predict().mean, expected)
    frame = pd.DataFrame(classes).astype("category")
    xr.testing.assert_allclose(GP.condition(y, covariates={"use": frame}).predict().mean, expected)
    new = posterior.predict_at(pd.DataFrame({"a": [2.5, 2.5], "b": [3.0, 3.0], "use": [9, 100]})).mean.values
    assert new[1] - new[0] == pytest.approx(posterior.trend["use=100"])


def test_a_categorical_keeps_its_own_first_level_in_a_fit():
    days = pd.date_range("2020-01-06", periods=70)
    kind = pd.Series(pd.Categorical(np.where(np.arange(70) % 7 < 5, "work", "rest"), ["work", "rest"]), days)
    y = pd.Series(
        np.sin(np.arange(70) / 9) - 2.0 * (kind == "rest").values + np.random.default_rng(0).normal(0, 0.05, 70), days
    )
    posterior = ttgp.fit(y, covariates={"day": kind}, terms=1, kernel="matern52")
    assert posterior.trend["day=rest"] == pytest.approx(-2, abs=0.1)
    assert posterior.validate().rmse < 0.2


def test_a_category_that_only_targets_have_is_named():
    use, gap = NAMES[CODES].astype(object), np.unravel_index(np.isnan(Y).argmax(), Y.shape)
    use[gap] = "lake"
    posterior = GP.condition(Y, covariates={"use": use})
    with pytest.raises(InputError, match="use is lake at 1 of the targets, but at no observed cell"):
        posterior.predict()
    assert np.isnan(posterior.predict(where=use != "lake").mean).sum() == 1
    with pytest.raises(InputError, match=r"use is moor at 1 of the targets.*crop, forest, town"):
        posterior.predict_at([[1, 1], [2, 2]], covariates={"use": ["town", "moor"]})


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"use": np.where(CODES == 1, "", NAMES[CODES])}, "use is missing at"),
        ({"use": NAMES[CODES], "same": NAMES[2 - CODES]}, "category of same coincides"),
    ],
)
def test_bad_categories_are_refused(covariates, message):
    with pytest.raises(InputError, match=message):
        GP.condition(Y, covariates=covariates)


def test_a_category_for_every_cell_is_refused():
    with pytest.raises(InputError, match="300 categories"):
        ttgp.fit(np.arange(300.0), covariates={"height": np.arange(300).astype(str)})
