"""The data of the two experiments of König, Pfeffer and Stoll (arXiv 2312.15305), and their starting point."""

from dataclasses import dataclass

import numpy as np

import ttgp
from support.fields import draw_on_grid
from support.trains import covariance_terms
from ttgp.kernels import Separable, SquaredExponential
from ttgp.krylov import funm_multiply
from ttgp.tt import TensorTrain, TTOperator

NOISE_STD = 0.01
TRUE_AMPLITUDES = (1, 0.1, 0.01)
TRUE_LENGTHSCALES = ((0.06, 0.05, 0.04), (0.2, 0.19, 0.21), (0.3, 0.4, 0.5))


def process(amplitudes, lengthscales, family=SquaredExponential, noise_std=NOISE_STD):
    pairs = zip(amplitudes, lengthscales, strict=True)
    return ttgp.GaussianProcess(sum(Separable([family(x) for x in row], a) for a, row in pairs), noise_std)


def start(seed):
    jitter = 0.005 * np.random.default_rng([seed, 1]).standard_normal((3, 4))
    return process(1 + jitter[:, 0], 0.1 + jitter[:, 1:])


@dataclass(frozen=True)
class Experiment:
    """Values on 2N - 1 points an axis: the even points are for training, the odd ones for testing."""

    field: np.ndarray
    noisy: np.ndarray
    truth: ttgp.GaussianProcess | None = None

    @property
    def axes(self):
        return [np.linspace(-1, 1, len(self.noisy))[::2]] * 3

    @property
    def test_axes(self):
        return [np.linspace(-1, 1, len(self.noisy))[1::2]] * 3

    @property
    def y(self):
        return self.noisy[::2, ::2, ::2]

    @property
    def test_y(self):
        return self.noisy[1::2, 1::2, 1::2]

    @property
    def noise_floor(self):
        """The test error of the noise-free field itself."""
        return float(np.linalg.norm(self.field[1::2, 1::2, 1::2] - self.test_y))

    def mean(self, posterior):
        mean = posterior.predict(self.test_axes).mean
        return mean.to_dense() if isinstance(mean, TensorTrain) else mean

    def error(self, posterior):
        """Return the Frobenius norm of the posterior mean's error on the test points."""
        return float(np.linalg.norm(self.mean(posterior) - self.test_y))


def waves(seed, points=21):
    """Return the first experiment: a sum of three products of sines with random frequencies and phases."""
    rng, x = np.random.default_rng(seed), np.linspace(-1, 1, 2 * points - 1)
    field = sum(np.einsum("i,j,k", *np.sin(np.pi * (r[:, :1] * x + r[:, 1:] / 2))) for r in rng.random((3, 3, 2)))
    return Experiment(field, field + NOISE_STD * rng.standard_normal(field.shape))


def sample(seed, points=21):
    """Return the second experiment, drawn through the roots of each term's factors, which takes milliseconds."""
    truth = process(TRUE_AMPLITUDES, TRUE_LENGTHSCALES)
    return Experiment(*draw_on_grid(truth, [np.linspace(-1, 1, 2 * points - 1)] * 3, seed), truth)


def krylov_sample(seed, points=21):
    """Return the second experiment as the paper draws it, by the TT-Krylov square root of the covariance."""
    size = 2 * points - 1
    covariance = TTOperator.from_kronecker(covariance_terms(TRUE_LENGTHSCALES, size, TRUE_AMPLITUDES)[:-1])
    white, noise = np.random.default_rng(seed).standard_normal((2, size, size, size))
    root = funm_multiply("sqrt", covariance, TensorTrain.from_dense(white), tol=1e-6, krylov="rational")
    field = root.value.to_dense()
    return Experiment(field, field + NOISE_STD * noise, process(TRUE_AMPLITUDES, TRUE_LENGTHSCALES))
