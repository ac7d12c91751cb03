"""A preconditioner of one's own serves the likelihood, training and the posterior."""

from functools import reduce

import numpy as np
import pytest

from support.dense import DenseProcess, cells
from support.gaps import GP, observed
from ttgp.preconditioning import choice
from ttgp.preconditioning.base import Preconditioner, Setup
from ttgp.preconditioning.operator import Meter, Whitened
from ttgp.preconditioning.system import System


def full(factors):
    return reduce(np.kron, [factor.matrix for factor in factors])


class Scaled(Whitened):
    """Jacobi's whitening, which divides each observed cell by its standard deviation."""

    def __init__(self, data, covariance):
        self.backend, self.meter, self.shape, self._grid = data.backend, Meter(), (data.count,), data.shape
        seen, unit = np.eye(np.prod(data.shape))[data.cells], covariance.noise_variance
        matrix = seen @ sum(map(full, covariance.terms)) @ seen.T + np.diag(data.noise(unit))
        self.bound = np.log(np.diag(matrix) / unit).sum()
        scales = np.diag(matrix) ** -0.5
        self._rows, self._matrix = np.sqrt(unit) * scales[:, None] * seen, scales[:, None] * matrix * scales
        within = {d.name: covariance.along(d) for d in covariance.directions if d.term is not None}
        slopes = {name: weight * seen @ full(factors) @ seen.T for name, (weight, factors) in within.items()}
        by_noise = np.diag(data.noise_slope(unit))
        self._slopes = [scales[:, None] * slopes.get(d.name, by_noise) * scales for d in covariance.directions]

    def whiten(self, batch):
        return batch.reshape(len(batch), -1) @ self._rows.T

    def whiten_products(self, rows, axes):
        return self.whiten(np.array([reduce(np.kron, vectors) for vectors in zip(*rows, strict=True)]))

    def unwhiten(self, batch):
        return (batch @ self._rows).reshape(-1, *self._grid)

    def apply(self, batch, excess_weight=1.0):
        return batch @ self._matrix

    def precision_diagonal(self):
        return np.sum(self._rows**2, axis=0).reshape(self._grid)

    def __len__(self):
        return len(self._slopes)

    def traces(self):
        return np.array([np.trace(slope) for slope in self._slopes])

    def forms(self, left, right):
        return np.einsum("bi,dij,bj->bd", left, self._slopes, right, optimize=True)

    def products(self, vector):
        return np.array(self._slopes) @ vector[0]


class Jacobi(Preconditioner):
    is_local, uses = False, 0

    def __init__(self, data, max_steps):
        self._data, self._max_steps = data, max_steps

    def cost(self, covariance, rival):
        return 0.0

    def set_up(self, covariance, *, warm, tolerance):
        Jacobi.uses += 1
        operator = Scaled(self._data, covariance)
        system = System(operator, operator, operator.bound, diagonal=False, max_steps=self._max_steps)
        return Setup(system, covariance.noise_variance, 0.0, lambda: operator)


def test_a_new_whitener_is_one_class_and_one_line(monkeypatch):
    monkeypatch.setattr(choice, "PRECONDITIONERS", [*choice.PRECONDITIONERS, Jacobi])
    y, axes, _ = observed("scattered", (5, 5, 4))
    dense, value = DenseProcess(GP, y, axes), GP.evaluate(y, axes, engine="kronecker")
    assert Jacobi.uses == 1
    assert value.nll == pytest.approx(dense.nll, abs=1e-6)
    assert value.gradient == pytest.approx(dense.gradient(), abs=1e-4)
    prediction = GP.condition(y, axes, engine="kronecker").predict()
    np.testing.assert_allclose(prediction.mean.ravel(), dense.mean(cells(axes)), atol=1e-7)
    np.testing.assert_allclose(prediction.std.ravel() ** 2, np.diag(dense.covariance(cells(axes))), rtol=1e-5)
    noisy = GP.with_parameters({"noise_std": 1.0})
    trained = noisy.fit(y, axes, engine="kronecker", max_evaluations=3).gp
    assert DenseProcess(trained, y, axes).nll < DenseProcess(noisy, y, axes).nll - 1
