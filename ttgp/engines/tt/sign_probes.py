"""The log-determinant from probes of random signs and TT-Krylov: the published method, and its whitened form."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttgp.engines.tt.estimate import Estimate, generator
from ttgp.engines.tt.system import System
from ttgp.engines.tt.whitened import Scaled
from ttgp.errors import ConvergenceError, InputError, TooLargeError
from ttgp.krylov.frechet import Method, block_form, one_run
from ttgp.krylov.functions import FUNCTIONS
from ttgp.krylov.funm import quadratic_form
from ttgp.krylov.options import Options
from ttgp.krylov.trace import mean_and_stderr
from ttgp.protocols import HostArray, Matrix
from ttgp.tt import TensorTrain, TTOperator

_LOG = FUNCTIONS["log"]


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
        results = [quadratic_form(_LOG, matrix, probe, self.options, symmetric=True)]
        for change in system.changes:
            results.append(block_form(_LOG, matrix, self._matrix(system.change_operator(change)), probe, self.options))
        return np.array([result.value for result in results]), max(result.iterations for result in results)

    def _matrix(self, operator: TTOperator) -> Matrix[TensorTrain]:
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
