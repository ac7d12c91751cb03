"""When a solver keeps the host's BLAS to one thread.

Its threads wait for each other by spinning. On small matrices they gain next to nothing, and beside any other work,
such as a second job or a backend's own threads, each wait can last a whole time slice.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from ttgp.backend.threads import one_host_thread
from ttgp.engines.base import Effort, Evaluation, Solution, Solver
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.tt import TensorTrain

_LONGEST_AXIS = 400  # beyond this, the host's work on the axes' matrices is worth its own threads
_LARGE_PRODUCT = 3e8  # operations, which take about a time slice
_RANK_GROWTH = 4  # from the data's train to a solution's


def host_threads(data: Observations, *, dense: bool = False) -> AbstractContextManager[Any]:
    """Return the context for work on some data: on its grid or train, or with ``dense`` on all pairs of its cells."""
    shape = data.values.shape
    if isinstance(data.values, TensorTrain):
        product = max(math.prod(core.shape) * core.shape[0] for core in data.values.cores) * _RANK_GROWTH**3
    else:
        product = data.count**3 / 8 if dense else 2 * math.prod(shape) * max(shape)
    is_small = data.backend.has_host_threads() or product < _LARGE_PRODUCT
    return one_host_thread() if is_small and max(shape) <= _LONGEST_AXIS else nullcontext()


@dataclass(frozen=True)
class SharingCores:
    """A solver that works within `host_threads`."""

    inner: Solver
    data: Observations
    dense: bool

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with host_threads(self.data, dense=self.dense):
            return self.inner.evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        with host_threads(self.data, dense=self.dense):
            return self.inner.condition(covariance)
