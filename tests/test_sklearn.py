"""The regressor for scikit-learn."""

import numpy as np
import pytest

pytest.importorskip("sklearn", minversion="1.6")

from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.utils.estimator_checks import parametrize_with_checks

from support.emulators import circuit, design
from ttgp.sklearn import KrigingRegressor


# One family and one term keep the many fits quick.
@parametrize_with_checks([KrigingRegressor(kernel="matern52", terms=1)])
def test_it_keeps_the_conventions(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_on_unscaled_features_it_matches_a_length_scale_for_each_scaled_one():
    (x, y), (new, truth) = design(circuit, 100, 0), design(circuit, 300, 1)
    mean, std = KrigingRegressor().fit(x, y).predict(new, return_std=True)
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(6)) + kernels.WhiteKernel(1e-4, (1e-10, 1))
    peer = GaussianProcessRegressor(kernel, normalize_y=True).fit(x / np.ptp(x, axis=0), y)
    assert np.std(mean - truth) < 1.1 * np.std(peer.predict(new / np.ptp(x, axis=0)) - truth)
    assert 0.3 < np.std((mean - truth) / std) < 3
