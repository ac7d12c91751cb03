"""The posterior variance to a tolerance under the Vecchia preconditioner, by Hutchinson probes.

It is V − C K⁻¹ C', in the symbols of `local_kriging`. V is known exactly, and the rest is small, so needs few probes.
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

_EVERY_MODE = 1e-3  # squared residual in all, of a probe that has unit energy in each mode
_LOOSELY_BOUND = 0.002  # of the targets: fewer than the poles of a globe at a quarter of a degree
_WIDELY_LOOSE = 0.25  # of the targets: the excess then lies in many modes, of which none matters alone
_UNSOLVED = 1e-2  # the squared residual, as a share of what taking A for the identity leaves
_CANCELLATION = 100.0  # of a variance by the patterns; float32 errs by about 2e-5 of what there was before
_BATCH_ENTRIES = 1 << 23  # in the probes that are handled together


def local_estimate(
    system: System, kriging: Kriging, targets: Targets, unit: float, rng: np.random.Generator
) -> FieldEstimate:
    """Return the variance at the wanted targets, in units of ``unit``: the local bound, less probes of its excess.

    Nearly all of the excess is already there with A as the identity, where a probe needs no solve. That fails under
    deflation: what is left of the patterns gives A large eigenvalues, in just the directions that hold the excess.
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

    Under deflation the weights ignore the patterns. A few observations would estimate those poorly, and leave much to
    the probes; ignored, they add a large error that has a low rank, which `add_patterns` takes off.

    Attributes
    ----------
    flops : float
        The cost of `response` for one member.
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
            for rows in batches:  # a second pass, since the responses to all directions would not fit in memory
                responses = self._local.response(operator.leading(root[rows, :]))
                variance = variance - precise.asarray(xp.sum(responses**2, axis=0))
            if backend == precise or bool(precise.xp.all(self.variance < _CANCELLATION * variance)):
                break
        self.variance, self._patterns = variance, (precisions[0], precisions[0].backend.asarray(root.mT @ root))
        self.flops *= 2

    def response(self, weights: Array) -> Array:
        """Return C times each member of a batch on the training grid, shape (b, k)."""
        if self._patterns is not None:
            operator, inverse = self._patterns
            weights = weights - operator.leading(self._along(operator, weights) @ inverse)
        return self._local.response(weights)

    def _along(self, operator: Deflated, weights: Array) -> Array:
        """Return ``Z' K`` times each member."""
        beat()
        kriging = self._kriging
        measured = kriging.measured(kriging.signal(backend_of(weights)).apply(weights), weights)
        return operator.along_leading(kriging.observed.scatter(measured))
