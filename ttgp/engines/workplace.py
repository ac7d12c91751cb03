"""Context managers that set up an engine's backend, and limit the threads of the host's BLAS.

Those threads wait for each other by spinning. On small matrices they gain next to nothing, and beside any other work,
such as a second job or a backend's own threads, each wait can last a whole time slice.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from ttgp.backend.threads import one_host_thread
from ttgp.engines.base import product_along_an_axis
from ttgp.model.observations import Observations

_LONGEST_AXIS = 400  # Above this length, the host's work on an axis's matrices is worth BLAS threads.
_LARGE_PRODUCT = 3e8  # So is a product of this many operations, which takes about a time slice.


@contextmanager
def workplace(
    data: Observations, largest_product: Callable[[Observations], float] = product_along_an_axis
) -> Iterator[None]:
    """Enter the data's backend, with one BLAS thread unless the matrices are large."""
    is_small = data.backend.has_host_threads() or largest_product(data) < _LARGE_PRODUCT
    is_single = not largest_product(data) or (is_small and max(data.shape) <= _LONGEST_AXIS)
    with data.backend.working(), one_host_thread() if is_single else nullcontext():
        yield


@contextmanager
def threaded_workplace(data: Observations) -> Iterator[None]:
    """Enter the data's backend with one BLAS thread, for work that keeps the cores busy with its own threads."""
    with data.backend.working(), one_host_thread():
        yield
