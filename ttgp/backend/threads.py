"""Shares the host's cores between NumPy's and SciPy's BLAS threads and other pools.

OpenBLAS's idle threads spin for a while after each call, which halves the speed of whatever runs next.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from ttgp.backend.memory import cpu_quota
from ttgp.heartbeat import beat

Item = TypeVar("Item")
Value = TypeVar("Value")

_MOST_THREADS = 8  # the work between two calls of NumPy holds the interpreter's lock, so more gain little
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
    """Map a function over independent items, on threads if it runs on NumPy, which gives small matrices only one."""
    if library != "numpy" or (count := min(thread_count(), len(items))) < 2:
        return _collected(map(function, items))
    with one_host_thread():
        pool = ThreadPoolExecutor(count)
        try:
            return _collected(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


def _collected(values: Iterable[Value]) -> list[Value]:
    collected = []
    for value in values:
        collected.append(value)
        beat()
    return collected
