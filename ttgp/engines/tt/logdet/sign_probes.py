"""The log-determinant by stochastic Lanczos quadrature: log det B = E[z' log(B) z], for Hutchinson probes z.

The probes and the Krylov vectors are trains, as in König, Pfeffer and Stoll (arXiv 2312.15305). On small grids, B is
first brought near to the identity by the Kronecker preconditioner.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ttgp.engines.tt.logdet.estimate import Estimate, Estimator, generator
from ttgp.errors import ConvergenceError, InputError, Message, Option, TooLargeError
from ttgp.krylov.cg import batched, conjugate_gradients
from ttgp.krylov.frechet.forms import Method, block_forms, one_run
from ttgp.krylov.functions import FUNCTIONS
from ttgp.krylov.options import Options
from ttgp.krylov.trace import mean_and_stderr, widened_stderr
from ttgp.protocols import Array, HostArray, Matrix
from ttgp.tt import TensorTrain, TTOperator

_LOG = FUNCTIONS["log"]
# Products are rounded to this, as the scale spans many orders of magnitude and magnifies what is lost.
_SCALED_TOL = 1e-13
_CG_STEPS = 500  # A shifted solve takes at most this many steps, as a polynomial run does.


@dataclass(frozen=True)
class SignProbes(Estimator):
    """Each draw is z' log(B) z for one probe z, with its derivatives at that fixed probe.

    With ``scales``, B gives way to A = S B S, whose diagonal is one. The logarithm of the diagonal is then summed
    exactly, and the probe only estimates the trace of log A - A + I, which is the same as that of log A but quieter.
    ``rotated`` says that B is nearly diagonal already. ``widens`` asks for standard errors that can be relied on;
    without it they are the plain scatter, by which training judges its steps.
    """

    rank: int | None
    scales: bool
    gradient: Method
    options: Options
    rotated: bool
    widens: bool

    def __call__(self, index: int) -> Estimate:
        system = self.system
        probe = self._probe(index)
        squared = probe.dot(probe)
        try:
            values, steps = self._forms(probe) if squared else (np.zeros(1 + len(system.changes)), 0)
        except TooLargeError:
            raise
        except InputError as error:
            raise ConvergenceError(
                "The covariance is not positive definite to rounding error.",
                Message("Use a larger ", Option("noise_std"), "."),
            ) from error
        if self.scales:
            scaled = self._scaled(probe)
            terms, slopes = system.forms([core[None, ...] for core in scaled.cores])
            values += self._exact_part - np.r_[terms.sum() - squared, slopes[0]]
        else:
            values[1:] -= 2 * squared * system.is_noise
        return Estimate(values, np.zeros_like(values), 1, steps)

    def combine(self, draws: Sequence[Estimate]) -> Estimate:
        samples = np.array([draw.values for draw in draws])
        mean, stderr = mean_and_stderr(samples)
        if self.widens and len(draws) > 1:
            modelled = None
            # Signs of rank one are exact on a diagonal, so after a rotation the model has nothing to tell of them.
            if self.rank is not None and not self.scales and (self.rank > 1 or not self.rotated):
                modelled = self.system.operator.probe_errors(np.log, [self._probe(k) for k in range(len(draws))])
            widened = widened_stderr(samples[:, 0], modelled, self._exact_part[0] if self.scales else 0.0)
            # The derivatives come from the same probes, so their scatter falls short by about as much.
            stderr = np.r_[widened, stderr[1:] * (widened / stderr[0] if stderr[0] > 1e-6 * widened else 1.0)]
        return Estimate(mean, stderr**2, len(draws), max(draw.steps for draw in draws))

    def _probe(self, index: int) -> TensorTrain:
        return self.system.operator.probe(generator(self.seed, index), self.rank)

    def _forms(self, probe: TensorTrain) -> tuple[HostArray, int]:
        """Return the form of the logarithm followed by its Fréchet forms, and the steps of the longest run."""
        system, matrix = self.system, self._matrix(self.system.operator)
        if self.gradient == "one-run" and system.changes:
            forms = one_run(_LOG, matrix, lambda u: system.along_directions(self._scaled(u)), probe, self.options)
        else:
            forms = block_forms(_LOG, matrix, [self._matrix(e) for e in system.directions], probe, self.options)
        return forms.value, forms.iterations

    def _matrix(self, operator: TTOperator) -> Matrix[Any]:
        return _Scaled(operator, self._scale) if self.scales else operator

    def _scaled(self, x: TensorTrain) -> TensorTrain:
        return x * self._scale if self.scales else x

    @cached_property
    def _scale(self) -> TensorTrain:
        entries = (1 + self.system.diagonal.signal).reshape(self.system.whitening.shape) ** -0.5
        return TensorTrain.uncompressed(self.system.backend.asarray(entries))

    @cached_property
    def _exact_part(self) -> HostArray:
        """The bound and its derivatives."""
        bound = self.system.diagonal.bound(self.system.changes)[0]
        return np.array([bound[0] - self.system.whitening.volume(), *bound[1:]])


@dataclass(frozen=True)
class _Scaled:
    """S B S, for the diagonal matrix S that holds the entries of ``scale``, a train at full ranks."""

    operator: TTOperator
    scale: TensorTrain

    @property
    def eps(self) -> float:
        return self.operator.eps

    @property
    def T(self) -> Self:
        return replace(self, operator=self.operator.T)

    def __rmul__(self, factor: float) -> Self:
        return replace(self, operator=factor * self.operator)

    def is_symmetric(self) -> bool:
        return self.operator.is_symmetric()

    def apply(self, x: TensorTrain, tol: float) -> TensorTrain:
        return self.operator.apply(x * self.scale, _SCALED_TOL) * self.scale

    def forms(self, left: Sequence[TensorTrain], right: TensorTrain) -> HostArray:
        product = self.apply(right, _SCALED_TOL)
        return np.array([u.dot(product) for u in left])

    def shifted_inverse(self, shift: float) -> Callable[[TensorTrain, float], TensorTrain]:
        """Solve by CG: the operator is well conditioned, but too high in rank for AMEn."""

        def multiply(x: Array) -> Array:
            return self.apply(TensorTrain.uncompressed(x), _SCALED_TOL).to_dense() + shift * x

        def solve(b: TensorTrain, tol: float) -> TensorTrain:
            run = conjugate_gradients(batched(multiply), b.to_dense()[None, ...], (tol * b.norm()) ** 2, _CG_STEPS)
            return TensorTrain.uncompressed(run.solutions[0, ...])

        return solve
