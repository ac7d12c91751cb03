"""Problems on grids too large to expand, with exact answers that share no code with the engines."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

import ttgp
from support.dense import axis_matrix
from support.tensor_powers import logdet_of_powers
from ttgp.kernels import Separable, SquaredExponential
from ttgp.tt import TensorTrain

CROSSED = ((0.3, 0.8, 0.5), (0.9, 0.2, 0.6), (0.5, 0.6, 0.15))


@dataclass(frozen=True)
class Grid:
    """The data ⊗ sin(2x + 0.3) on [0, 1]^D. Each term has its own length scales on the first axes.

    On the other ``shared`` axes all terms have one kernel, so the covariance's eigenvalues are those of a
    dense matrix on the first axes times products of that kernel's.
    """

    lengthscales: tuple = CROSSED
    shared: int = 7
    points: int = 10
    amplitudes: tuple = (1, 0.5, 0.25)
    noise_std: float = 0.1
    family: type = SquaredExponential
    shared_lengthscale: float = 0.4

    @classmethod
    def differing(cls, order, points, seed=0, **options):
        """Return a grid whose length scales all differ."""
        return cls(np.random.default_rng(seed).uniform(0.15, 0.9, (3, order)), 0, points, **options)

    @classmethod
    def alike(cls, lengthscales, order, points, **options):
        """Return a grid on which each term has one length scale of its own, on every axis."""
        return cls(tuple((scale,) * order for scale in lengthscales), 0, points, **options)

    @property
    def axes(self):
        return [np.linspace(0, 1, self.points)] * (len(self.lengthscales[0]) + self.shared)

    @property
    def y(self):
        return TensorTrain.rank_one([np.sin(2 * x + 0.3) for x in self.axes])

    @property
    def gp(self):
        rows = [[*row, *[self.shared_lengthscale] * self.shared] for row in self.lengthscales]
        terms = [Separable(list(map(self.family, row)), a) for row, a in zip(rows, self.amplitudes, strict=False)]
        return ttgp.GaussianProcess(sum(terms), self.noise_std)

    def informative(self, likelihood):
        """Return log det K - N log σ²."""
        return likelihood.logdet - likelihood.count * math.log(self.noise_std**2)

    def exact(self):
        """Return the informative part and y'α."""
        x = self.axes[0]
        wave = np.sin(2 * x + 0.3)

        def matrix(lengthscale):
            return axis_matrix(self.family(lengthscale), x[:, None], x[:, None])

        terms = zip(self.lengthscales, self.amplitudes, strict=False)
        own, vectors = np.linalg.eigh(sum(a**2 * reduce(np.kron, map(matrix, row)) for row, a in terms))
        own_squares = (reduce(np.kron, [wave] * len(self.lengthscales[0])) @ vectors) ** 2
        values, vectors = np.linalg.eigh(matrix(self.shared_lengthscale))
        own, values, squares = own.clip(0) / self.noise_std**2, values.clip(0), (wave @ vectors) ** 2
        informative = quadratic = 0.0
        for picks in map(list, itertools.combinations_with_replacement(range(self.points), self.shared)):
            orders = math.factorial(self.shared) / math.prod(map(math.factorial, Counter(picks).values()))
            signal = own * values[picks].prod()
            informative += orders * np.log1p(signal).sum()
            quadratic += orders * squares[picks].prod() * (own_squares / (1 + signal)).sum()
        return informative, quadratic / self.noise_std**2

    def exact_alike(self):
        """Return the informative part on a grid from `alike`, with an even number of points."""
        x = self.axes[0][:, None]
        matrices = np.array([axis_matrix(self.family(row[0]), x, x) for row in self.lengthscales])
        weights = np.square(self.amplitudes[: len(matrices)]) / self.noise_std**2
        return logdet_of_powers(matrices, weights, len(self.axes))

    def exact_slope(self, term, axis, step=1e-4):
        """Return the derivative of the negative log-likelihood in the logarithm of one unshared length scale."""
        change = np.zeros(np.shape(self.lengthscales))
        change[term, axis] = step
        up, down = (sum(replace(self, lengthscales=self.lengthscales * np.exp(s * change)).exact()) for s in (1, -1))
        return (up - down) / (4 * step)


SLOPES = np.array([0.8, 0.4, 0.2, 0.0])


def ishigami(x):
    """Return Ishigami's function of three inputs plus a plane in four more, at points (m, 7) of [-π, π]^7."""
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2 + x[:, 3:] @ SLOPES


def ishigami_indices():
    """Return its first-order and total Sobol indices for uniform inputs, in closed form."""
    first, shared = np.r_[(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0, (np.pi * SLOPES) ** 2 / 3], 8 * np.pi**8 / 22500
    variance = first.sum() + shared
    return first / variance, (first + shared * np.array([1, 0, 1, 0, 0, 0, 0])) / variance
