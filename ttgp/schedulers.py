"""The pools and Dask clusters that ``--scheduler`` names."""

import multiprocessing
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import Any

from ttgp.backend.threads import usable_cores
from ttgp.errors import BackendError, InputError

_THREADS = "OMP_NUM_THREADS"
# Dask has glibc hand back every freed array, and faulting the next one in makes a tile take 1.6 times as long.
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 1 << 28, "MALLOC_MMAP_THRESHOLD_": 1 << 25}

SCHEDULERS = "serial, threads[:N], processes[:N], local[:N] or the address of a Dask scheduler"


@contextmanager
def open_scheduler(scheduler: str | None) -> Iterator[Any]:
    """Yield the executor that ``scheduler`` names, and run Dask's computations there too.

    Parameters
    ----------
    scheduler : str or None
        ``serial``; ``threads`` or ``processes``, for a pool; ``local``, for a Dask cluster on this
        machine; each of the last three with an optional ``:N`` workers. A bare number counts
        processes. Anything else with a colon is the address of a running Dask scheduler.
        None yields no executor and leaves Dask as it is.
    """
    with ExitStack() as stack:
        yield None if scheduler is None else _open(scheduler.strip(), stack)


@contextmanager
def on_threads() -> Iterator[None]:
    """Keep Dask's computations in this process within a ``with`` block, even if a cluster is its default."""
    with ExitStack() as stack:
        dask = sys.modules.get("dask")
        if dask is not None and dask.config.get("scheduler", None) != "synchronous":
            _direct_dask(stack, scheduler="threads")
        yield


def _open(scheduler: str, stack: ExitStack) -> Any:
    kind, _, count = f"processes:{scheduler}".partition(":") if scheduler.isdecimal() else scheduler.partition(":")
    if scheduler == "serial":
        _direct_dask(stack, scheduler="synchronous")
        return None
    if kind not in ("threads", "processes", "local"):
        if not count:
            raise InputError(f"scheduler: expected {SCHEDULERS}, got {scheduler!r}.")
        return _connect(scheduler, stack)
    if count and not (count.isdecimal() and int(count) > 0):
        raise InputError(f"scheduler: expected a positive number of workers, got {count!r}.")
    workers = int(count) if count else usable_cores()
    if kind == "local":
        return _connect(stack.enter_context(local_cluster(workers)), stack)
    # Chunks stay on threads either way: BLAS releases the interpreter lock, and pickling them costs more.
    _direct_dask(stack, scheduler="threads", num_workers=workers)
    pool: Executor = ThreadPoolExecutor(workers) if kind == "threads" else _process_pool(workers)
    stack.callback(pool.shutdown, cancel_futures=True)
    return pool


def local_cluster(workers: int, **options: Any) -> Any:
    """Return a Dask cluster of single-threaded processes, on loopback and with no dashboard."""
    # Even with no dashboard the scheduler serves HTTP, by default on a port that another cluster may hold.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    distributed = _distributed()
    with sys.modules["dask"].config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in _MALLOC.items()}):
        return distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=http,
            **options,
        )


def _process_pool(workers: int) -> Executor:
    """Return a pool whose processes share out the cores, where each one's BLAS would claim them all."""
    # A fork would inherit the locks of BLAS threads, and a CUDA context that it cannot use.
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    if _THREADS not in os.environ:
        os.environ[_THREADS] = str(max(1, usable_cores() // workers))
        try:
            for _ in range(workers):  # each starts a process, which copies the environment
                pool.submit(int)
        finally:
            del os.environ[_THREADS]
    return pool


def _direct_dask(stack: ExitStack, **settings: Any) -> None:
    if find_spec("dask") is not None:
        import dask

        stack.enter_context(dask.config.set(**settings))


def _distributed() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise BackendError('A Dask cluster needs dask.distributed: pip install "ttgp[dask]".') from error
    return distributed


def _connect(address: Any, stack: ExitStack) -> Any:
    try:
        if isinstance(address, str):
            # A client that fails to connect stays Dask's default, and later computations would wait on it for ever.
            _distributed().Client(address, timeout=10, set_as_default=False).close()
        return stack.enter_context(_distributed().Client(address, timeout=10))
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address!r} ({error}). Expected {SCHEDULERS}.") from error
