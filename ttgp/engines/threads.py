"""Leaves the cores to a backend that computes on host threads of its own."""

from dataclasses import dataclass

from ttgp.backend.threads import one_host_thread
from ttgp.engines.base import Effort, Evaluation, Solution, Solver
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations

_LONGEST_AXIS = 400  # beyond this, the host's work on the axes' matrices is worth its own threads


def sharing_cores(solver: Solver, data: Observations) -> Solver:
    """Return a solver whose small work on the host starts no threads that would compete with the backend's."""
    if data.backend.has_host_threads() and max(data.values.shape) <= _LONGEST_AXIS:
        return _OneHostThread(solver)
    return solver


@dataclass(frozen=True)
class _OneHostThread:
    inner: Solver

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with one_host_thread():
            return self.inner.evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        with one_host_thread():
            return self.inner.condition(covariance)
