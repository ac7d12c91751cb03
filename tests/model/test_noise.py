"""Kinds of noise of one's own, beside those that there are."""

import numpy as np
import pytest

from support.dense import DenseProcess, cells
from support.gaps import GP, observed
from ttgp import GaussianProcess
from ttgp.model.measurement import noise


class Relative(noise.Noise):
    """An error of a twentieth of each value."""

    def known(self, measured):
        return measured.backend.asarray(np.nan_to_num(measured.y / 20) ** 2)


class Growing(noise.Noise):
    """A level that doubles along the first axis."""

    def levels(self, gp, geography, points):
        return [1 + x[:, 0] * (d == 0) for d, x in enumerate(points)]


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_a_new_kind_of_noise_is_one_class_and_one_line(monkeypatch, engine):
    monkeypatch.setattr(noise, "NOISES", [*noise.NOISES, Relative(), Growing()])
    y, axes, cell_std = observed("cell noise and gaps", (5, 5, 4))
    levels = 1 + axes[0][:, None, None]

    def dense(noise_std):
        rest = cell_std**2 + np.nan_to_num(y / 20) ** 2 + noise_std**2 * (levels**2 - 1)
        return DenseProcess(GaussianProcess(GP.kernel, noise_std, GP.mean), y, axes, np.sqrt(rest))

    value = GP.evaluate(y, axes, cell_std=cell_std, engine=engine)
    assert value.nll == pytest.approx(dense(0.1).nll, abs=1e-6)
    slope = (dense(0.1 * np.exp(1e-5)).nll - dense(0.1 * np.exp(-1e-5)).nll) / 2e-5
    assert value.gradient["noise_std"] == pytest.approx(slope, abs=1e-5)
    prediction = GP.condition(y, axes, cell_std=cell_std, engine=engine).predict()
    np.testing.assert_allclose(prediction.mean.ravel(), dense(0.1).mean(cells(axes)), atol=1e-7)
    one_deviation = prediction.quantile(0.841344746, noise=True) - prediction.mean
    np.testing.assert_allclose(one_deviation, np.hypot(prediction.std, 0.1 * levels), rtol=1e-6)
