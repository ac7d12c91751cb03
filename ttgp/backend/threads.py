"""Shares the host's cores between NumPy's and SciPy's BLAS threads and other pools.

OpenBLAS's idle threads spin for a while after each call, which halves the speed of whatever runs next.
"""

import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from ttgp.backend.memory import cpu_quota
from ttgp.heartbeat import beat, listening

Item = TypeVar("Item")
Value = TypeVar("Value")

# More threads than this gain little, as the work between calls of NumPy holds the interpreter's lock.
_MOST_THREADS = 8
_PULSE = 0.5  # While the threads work, the heartbeat is sent at intervals of this many seconds.
_quota = cache(cpu_quota)


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    # Only the copies inside the two wheels: any other BLAS may be the backend's own.
    return ThreadpoolController().select(prefix="libscipy_openblas")


def one_host_thread() -> AbstractContextManager[Any]:
    """Run the host's BLAS on one thread within a ``with`` block.

    The limit is the whole process's, so only the main thread sets it: blocks that overlap could not undo it.
    """
    return _pools().limit(limits=1) if threading.current_thread() is threading.main_thread() else nullcontext()


def usable_cores() -> int:
    """Return the cores that this process may run on, or has the time to keep busy if those are fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, _quota()))


def thread_count() -> int:
    """Return the threads that one step may use: one in a worker's thread, and no more than OMP_NUM_THREADS."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(usable_cores(), _MOST_THREADS, int(limit) if limit.isdecimal() else _MOST_THREADS))


def map_on_host(function: Callable[[Item], Value], items: Sequence[Item], library: str = "numpy") -> list[Value]:
    """Map a function over independent items, on threads if it runs on NumPy, which gives small matrices only one.

    After an error or Ctrl-C, the items that are under way end at their next `beat`.
    """
    values = []
    if library != "numpy" or min(thread_count(), len(items)) < 2:
        for item in items:
            values.append(function(item))
            beat()
        return values
    abandoned = threading.Event()

    def check() -> None:
        if abandoned.is_set():
            raise CancelledError

    def work(item: Item) -> Value:
        with listening(check):
            return function(item)

    with one_host_thread():
        pool = _workers(os.getpid(), thread_count())
        futures: list[Future[Value]] = []
        try:
            futures.extend(pool.submit(copy_context().run, work, item) for item in items)
            for future in futures:
                while not wait([future], _PULSE).done:
                    beat()
                values.append(future.result())
                beat()
            return values
        finally:
            abandoned.set()
            wait([future for future in futures if not future.cancel()])


@cache
def _workers(process: int, count: int) -> ThreadPoolExecutor:
    """Return threads that are kept, as a step of an iteration can be shorter than their start. A fork gets its own."""
    return ThreadPoolExecutor(count, "ttgp")
