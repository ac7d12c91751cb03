"""The posterior variance to a tolerance under the Vecchia preconditioner, by Hutchinson probes.

In the symbols of `local_kriging`, it is the diagonal of

    V − C K⁻¹ C'.

The local kriging variance V is known exactly. The second term, called the excess here, is small and so needs few
probes. The diagonal of a matrix M is the mean of ``z ⊙ M z`` over probes z (Bekas, Kokiopoulou and Saad, 2007). A is
the preconditioned covariance.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.iterative.local_kriging import Kriging
from ttgp.engines.iterative.variance import FIRST_PROBES, LOOSE_ERROR, FieldEstimate, Sampler, solved_probes
from ttgp.heartbeat import beat
from ttgp.kernels.matrices import Targets
from ttgp.operators.triangular import inverse_root
from ttgp.preconditioning.iteration import squared_norms
from ttgp.preconditioning.probes import batch_sizes, batch_slices, signs
from ttgp.preconditioning.system import System
from ttgp.preconditioning.vecchia.deflation import Deflated
from ttgp.protocols import Array

_EVERY_MODE = 1e-3  # A probe has unit energy in each mode of A, so a solve to this total squared residual misses none.
# Solves are that accurate if over this share of the targets have an excess above V / 2. The poles of a quarter-degree
# globe are a larger share.
_LOOSELY_BOUND = 0.002
# Above this share, the excess lies in many modes, of which none matters alone, so loose solves do.
_WIDELY_LOOSE = 0.25
_UNSOLVED = 1e-2  # Under deflation, a solve may leave this share of the squared residual of taking A for the identity.
# If the patterns cut a variance by this factor, float64 is used, as float32 errs by about 2e-5 of the original.
_CANCELLATION = 100.0
_BATCH_ENTRIES = 1 << 23  # A batch of probes holds about this many entries.


def local_estimate(
    system: System, kriging: Kriging, targets: Targets, unit: float, rng: np.random.Generator
) -> FieldEstimate:
    """Return the variance at the wanted targets, in units of ``unit``, as V less an estimate of the excess.

    Taking A for the identity gives nearly all of the excess, with probes that need no solve, and a few solved probes
    correct it. That fails under deflation, where what is left of the low-rank terms gives A large eigenvalues in just
    the directions that hold the excess.
    """
    fast, target = system.fast, LOOSE_ERROR * system.cells
    local = _Correction(kriging, targets, system)
    size = max(1, min(256, _BATCH_ENTRIES // local.cells))

    def probe(count: int, stream: np.random.Generator = rng) -> Array:
        return fast.backend.asarray(signs(stream, (count, *system.shape)))

    def response(batch: Array) -> Array:
        system.meter.flops += batch.shape[0] * local.flops
        return local.response(fast.unwhiten(batch)) / unit

    def unsolved(count: int, stream: np.random.Generator = rng) -> Array:
        return -(response(probe(count, stream)) ** 2)

    def solved(control: float, count: int) -> Array:
        probes = probe(count)
        return response(probes) * response(control * probes - system.iterate(probes, target).solutions)

    if isinstance(fast, Deflated) and isinstance(system.precise, Deflated):
        local.add_patterns((fast, system.precise), size)
        # Where A is the identity but for those few directions, one step would meet the target and miss them all.
        departure = float(squared_norms(fast.apply(trial := probe(1)) - trial)[0])
        target = min(target, max(_EVERY_MODE, _UNSOLVED * departure))
        return FieldEstimate(
            system, local.variance / unit, [Sampler(partial(solved, 0.0), size, solved_probes(system))]
        )
    # A loose solve misses single modes of A, which shows where the excess is most of the bound, as at a pole.
    host, pilot, bound = fast.backend.to_numpy, rng.spawn(1)[0], local.variance / unit
    excess = -sum(host(unsolved(count, pilot)).sum(axis=0) for count in batch_sizes(FIRST_PROBES, size))
    if _LOOSELY_BOUND < np.mean(excess / FIRST_PROBES > host(bound) / 2) < _WIDELY_LOOSE:
        target = min(target, _EVERY_MODE)
    samplers = [Sampler(unsolved, size), Sampler(partial(solved, 1.0), size, solved_probes(system))]
    return FieldEstimate(system, bound, samplers[: 1 if system.diagonal else 2])


class _Correction:
    """V and C for the wanted targets.

    Under deflation the kriging weights ignore the low-rank terms, or patterns, which a few observations would estimate
    poorly. Ignoring them adds a large error of low rank, which `add_patterns` removes.

    Attributes
    ----------
    flops : float
        The cost of `response` for one vector.
    """

    def __init__(self, kriging: Kriging, targets: Targets, system: System) -> None:
        self._kriging, self._local = kriging, (local := kriging.at(targets))
        self.variance, self.cells, self.flops = local.variance, local.cells, local.flops(system.fast.backend)
        self._patterns: tuple[Deflated, Array] | None = None

    def add_patterns(self, precisions: Sequence[Deflated], batch_size: int) -> None:
        """Add to L the best predictor of its error from ``Z' y``, where Z are a deflation's leading directions.

        That is Galerkin's method, so it is exact however roughly Z stands for the patterns. The operator comes in
        rising ``precisions``, of which the first that can resolve the remaining variance is used.
        """
        precise, variance = backend_of(self.variance), self.variance
        for operator in precisions:
            backend, xp, batches = operator.backend, operator.backend.xp, batch_slices(operator.rank, batch_size)
            identity = backend.eye(operator.rank)
            gram = xp.concat([self._along(operator, operator.leading(identity[rows, :])) for rows in batches])
            root, variance = backend.asarray(inverse_root(precise.asarray(gram + gram.mT) / 2)), self.variance
            # This is a second pass, since the responses to all directions would not fit in memory.
            for rows in batches:
                responses = self._local.response(operator.leading(root[rows, :]))
                variance = variance - precise.asarray(xp.sum(responses**2, axis=0))
            if backend == precise or bool(precise.xp.all(self.variance < _CANCELLATION * variance)):
                break
        self.variance, self._patterns = variance, (precisions[0], precisions[0].backend.asarray(root.mT @ root))
        self.flops *= 2

    def response(self, weights: Array) -> Array:
        """Return C times each vector of a batch on the training grid, shape (b, k)."""
        if self._patterns is not None:
            operator, inverse = self._patterns
            weights = weights - operator.leading(self._along(operator, weights) @ inverse)
        return self._local.response(weights)

    def _along(self, operator: Deflated, weights: Array) -> Array:
        """Return ``Z' K`` times each vector."""
        beat()
        kriging = self._kriging
        measured = kriging.measured(kriging.signal(backend_of(weights)).apply(weights), weights)
        return operator.along_leading(kriging.observed.scatter(measured))
