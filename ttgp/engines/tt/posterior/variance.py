"""The posterior standard deviation and samples over a grid that exists only as a train.

The posterior covariance is Σ_j R_j' R_j, for the operators R_j of `roots`. So the variance is the sum of the squares of
their columns, and Σ_j R_j' z_j is a sample of the error, for random trains z_j of white noise.
"""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ttgp.backend import Backend
from ttgp.engines.tt.posterior.points import PointSolver
from ttgp.engines.tt.posterior.roots import ErrorRoots
from ttgp.engines.tt.system import working_on
from ttgp.errors import AccuracyWarning, ConvergenceError, Message, Option, Wording
from ttgp.kernels.matrices import Targets
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain, TTOperator, cross, round_product, round_sum
from ttgp.tt.cores import summed
from ttgp.tt.stack import Stack

_ROUND_OFF = np.finfo(np.float64).eps ** 0.75  # A small grid is compressed to this tolerance.
# Each root's part in a sample has about this rank. A higher one would only make it more nearly normal.
_SAMPLE_RANK = 100
# A random train's rank lies in this range: below it the tails are too heavy, and above it little changes.
_RANDOM_RANKS = 4, 16


class GridVariance:
    """The standard deviation and samples on a grid of targets, as trains.

    ``modes`` are further errors: fields that each come with a standard normal weight.
    """

    def __init__(self, solver: PointSolver, targets: Targets, modes: Sequence[TensorTrain], executor: Any) -> None:
        self._roots, self._modes, self._shape = ErrorRoots(solver, targets, executor), modes, targets.shape
        self._backend, self._tolerance, self._max_rank = solver.system.backend, solver.tolerance, solver.method.max_rank

    @cached_property
    def std(self) -> TensorTrain:
        """The standard deviation, shape (m_1, ..., m_D). It warns if that misses the tolerance."""
        if (error := self._error) > self._tolerance:
            warnings.warn(
                Message(
                    f"The relative error of std is about {error:.2g}, above the {self._tolerance:g} wanted. Predict on "
                    "fewer points an axis, ",
                    Wording("raise max_rank in TTEngine, "),
                    "or use ",
                    Option("predict_at"),
                    ".",
                ),
                AccuracyWarning,
                stacklevel=2,
            )
        return self._std

    @property
    def std_stderr(self) -> TensorTrain:
        """`std` times the root mean square of its relative error at the checked cells, and of their own."""
        return math.hypot(self._error, self._roots.misfit(self._exact + self._roots.errors, self._exact)) * self._std

    def quantile(self, mean: TensorTrain, deviations: float, noise_std: float) -> TensorTrain:
        """Return the mean plus so many standard deviations of the field with this much noise."""
        return mean.to_backend(self._backend) + deviations * (self._with_noise(noise_std) if noise_std else self.std)

    @cached_property
    def _std(self) -> TensorTrain:
        return self._with_noise(0.0)

    def _with_noise(self, noise_std: float) -> TensorTrain:
        if self._roots.is_complete:
            with working_on(self._backend):
                return TensorTrain.from_dense(np.sqrt(self._exact + noise_std**2).reshape(self._shape), tol=_ROUND_OFF)
        variance = self._variance

        def root(indices: Array) -> Array:
            return (abs(variance.entries(indices)) + noise_std**2) ** 0.5

        with working_on(self._backend):
            try:
                return cross(root, variance.shape, self._roots.rounding / 2, max_rank=self._max_rank).value
            except ConvergenceError as error:
                if error.result is None:
                    raise
                train: TensorTrain = error.result.value  # Its misfit shows in `std_stderr`.
                return train

    @cached_property
    def _exact(self) -> HostArray:
        """The variances at the checked cells, from a solve for each."""
        return np.asarray(self._roots.variances + sum(self._at_cells(mode) ** 2 for mode in self._modes))

    @cached_property
    def _error(self) -> float:
        return self._roots.misfit(self._at_cells(self._std) ** 2, self._exact)

    def sample(self, mean: TensorTrain, seeds: Sequence[np.random.SeedSequence]) -> TensorTrain:
        """Return one joint draw for each seed, shape (len(seeds), m_1, ..., m_D).

        The draws have the posterior's mean and covariance. Normal ones would have full ranks; these have heavier tails.
        """
        with working_on(self._backend):
            roots = [root.T for root in self._roots.operators()]
        if self._roots.excess > self._tolerance:
            warnings.warn(
                f"The samples scatter about {self._roots.excess:.0%} too widely. Predict on fewer points an axis, "
                "or raise max_rank in TTEngine.",
                AccuracyWarning,
                stacklevel=2,
            )
        return Stack(
            partial(_draw, mean.to_backend(self._backend), roots, self._modes, seeds),
            (len(seeds), *mean.shape),
            self._backend,
        )

    def _at_cells(self, train: TensorTrain) -> HostArray:
        return np.asarray(self._backend.to_numpy(train.entries(self._roots.cells)))

    @cached_property
    def _variance(self) -> TensorTrain:
        with working_on(self._backend):
            tol = self._roots.rounding**2 / min(self._tolerance, 0.1) / 4
            squares = [round_product(mode, mode, tol=tol) for mode in self._modes]
            return round_sum([*self._roots.variance_parts(tol), *squares], tol=tol)


def _draw(
    mean: TensorTrain,
    roots: Sequence[TTOperator],
    modes: Sequence[TensorTrain],
    seeds: Sequence[np.random.SeedSequence],
    index: int,
) -> TensorTrain:
    rng, parts = np.random.default_rng(seeds[index]), [mean]
    for root in roots:
        rank = int(np.clip(_SAMPLE_RANK // max(root.ranks), *_RANDOM_RANKS))
        parts.append(root @ _white_noise(root.column_shape, rank, rng, mean.backend))
    parts += [float(rng.standard_normal()) * mode for mode in modes]
    return TensorTrain.unchecked(summed([part.cores for part in parts], mean.backend))


def _white_noise(shape: Sequence[int], rank: int, rng: np.random.Generator, backend: Backend) -> TensorTrain:
    """Return a random train whose covariance is the identity. Products of rotations have the lightest tails."""
    cores = []
    for size in shape:
        rotations, triangles = np.linalg.qr(rng.standard_normal((size, rank, rank)))
        cores.append((rotations * np.sign(np.linalg.diagonal(triangles))[:, None, :]).transpose(1, 0, 2))
    cores[0] = cores[0][:1] * math.sqrt(rank)
    cores[-1] = cores[-1][..., :1]
    return TensorTrain.unchecked([backend.asarray(core) for core in cores])
