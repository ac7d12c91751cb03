"""The conditions in which an engine works: its backend's, and the threads of the host's BLAS.

Those threads wait for each other by spinning. On small matrices they gain next to nothing, and beside any other work,
such as a second job or a backend's own threads, each wait can last a whole time slice.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from ttgp.backend.threads import one_host_thread
from ttgp.model.observations import Observations
from ttgp.tt import TensorTrain

_LONGEST_AXIS = 400  # beyond this, the host's work on the axes' matrices is worth its own threads
_LARGE_PRODUCT = 3e8  # operations, which take about a time slice
_RANK_GROWTH = 4  # from the data's train to a solution's


@contextmanager
def workplace(data: Observations, *, dense: bool = False, cores: bool = False) -> Iterator[None]:
    """Work within a ``with`` block: on the data's grid, on all pairs of its cells, or on the ``cores`` of its train."""
    shape = data.shape
    if cores and isinstance(data.values, TensorTrain):
        product = max(math.prod(core.shape) * core.shape[0] for core in data.values.cores) * _RANK_GROWTH**3
    else:
        product = data.count**3 / 8 if dense else 2 * math.prod(shape) * max(shape)
    is_small = (data.backend.has_host_threads() or product < _LARGE_PRODUCT) and max(shape) <= _LONGEST_AXIS
    with data.backend.working(), one_host_thread() if is_small else nullcontext():
        yield
