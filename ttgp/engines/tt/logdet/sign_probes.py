"""The log-determinant from probes of random signs and TT-Krylov: the published method, and its whitened form."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.engines.tt.logdet.estimate import Estimate, generator
from ttgp.engines.tt.logdet.scaled import Scaled
from ttgp.engines.tt.system import System
from ttgp.errors import ConvergenceError, InputError, TooLargeError
from ttgp.krylov.dense import DenseMatrix, DenseVector
from ttgp.krylov.frechet import Method, block_form, one_run
from ttgp.krylov.functions import FUNCTIONS
from ttgp.krylov.funm import quadratic_form
from ttgp.krylov.options import Options
from ttgp.krylov.trace import mean_and_stderr
from ttgp.protocols import HostArray, Matrix
from ttgp.tt import TensorTrain, TTOperator

_LOG = FUNCTIONS["log"]
_TINY_GRID = 1000  # cells


@dataclass(frozen=True)
class SignProbes:
    """Each draw is z' log(B) z for one probe z, with its derivatives at that fixed probe.

    With ``scales``, B gives way to A = S B S, whose diagonal is one. The logarithm of the diagonal is then summed
    exactly, and the probe only estimates the trace of log A - A + I, which is the same as that of log A but quieter.
    """

    system: System
    seed: int
    rank: int | None
    scales: bool
    gradient: Method
    options: Options

    def __call__(self, index: int) -> Estimate:
        system = self.system
        probe = system.operator.probe(generator(self.seed, index), self.rank)
        squared = probe.dot(probe)
        try:
            values, steps = self._forms(probe) if squared else (np.zeros(1 + len(system.changes)), 0)
        except TooLargeError:
            raise
        except InputError as error:
            raise ConvergenceError(
                "The covariance is not positive definite to rounding error.", "Use a larger noise_std."
            ) from error
        if self.scales:
            scaled = self._scaled(probe)
            terms, slopes = system.forms([core[None, ...] for core in scaled.cores])
            values += self._exact_part - np.r_[terms.sum() - squared, slopes[0]]
        else:
            values[1:] -= 2 * squared * system.is_noise
        return Estimate(values, np.zeros_like(values), 1, steps)

    def combine(self, draws: Sequence[Estimate]) -> Estimate:
        mean, stderr = mean_and_stderr(np.array([draw.values for draw in draws]))
        return Estimate(mean, stderr**2, len(draws), max(draw.steps for draw in draws))

    def _forms(self, probe: TensorTrain) -> tuple[HostArray, int]:
        """Return the form of the logarithm followed by its Fréchet forms, and the steps of the longest run."""
        system, matrix = self.system, self._matrix(self.system.operator)
        if self.gradient == "one-run" and system.changes:
            derivative = one_run(_LOG, matrix, probe, self.options)
            form = derivative.run.result(derivative.form)
            slopes = [system.along_directions(self._scaled(vector)) for vector in derivative.vectors]
            return np.r_[form.value, derivative.weights @ np.array(slopes)], form.iterations
        operators = (system.change_operator(change) for change in system.changes)
        start: Any = probe
        directions: Iterable[Matrix[Any]] = map(self._matrix, operators)
        if self._needs_no_trains:
            backend = system.backend
            matrix = DenseMatrix(system.operator.to_dense(), backend)
            directions = (DenseMatrix(operator.to_dense(), backend) for operator in operators)
            start = DenseVector(backend.xp.reshape(probe.to_dense(), (1, -1)))
        results = [quadratic_form(_LOG, matrix, start, self.options, symmetric=True)]
        results += [block_form(_LOG, matrix, direction, start, self.options) for direction in directions]
        return np.array([result.value for result in results]), max(result.iterations for result in results)

    @property
    def _needs_no_trains(self) -> bool:
        """On a tiny grid the Krylov vectors reach full rank at once, and trains only slow the many block runs."""
        cells, cap = math.prod(self.system.whitening.shape), self.options.max_rank
        unconstrained = self.options.rounding is None and (cap is None or cap**2 >= 2 * cells)
        return cells <= _TINY_GRID and unconstrained and not self.scales

    def _matrix(self, operator: TTOperator) -> Matrix[Any]:
        return Scaled(operator, self._scale) if self.scales else operator

    def _scaled(self, x: TensorTrain) -> TensorTrain:
        return Scaled(self.system.operator, self._scale).scaled(x) if self.scales else x

    @cached_property
    def _scale(self) -> TensorTrain:
        entries = (1 + self.system.diagonal.signal).reshape(self.system.whitening.shape) ** -0.5
        return TensorTrain.from_dense(self.system.backend.asarray(entries), tol=1e-14)

    @cached_property
    def _exact_part(self) -> HostArray:
        """The bound and its derivatives."""
        bound = self.system.diagonal.bound(self.system.changes)[0]
        return np.array([bound[0] - self.system.whitening.volume(), *bound[1:]])
