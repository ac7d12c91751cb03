"""Independent work, spread over a ``concurrent.futures`` executor or a Dask client."""

import pickle
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from ttgp.backend.selection import settings_block
from ttgp.backend.settings import current_settings
from ttgp.backend.threads import map_on_host
from ttgp.errors import BackendError, InputError

Item = TypeVar("Item")
Value = TypeVar("Value")
Errors = tuple[type[Exception], ...]


@dataclass(frozen=True)
class _Task(Generic[Item, Value]):
    """A function with the caller's configuration, which neither a thread nor a process inherits."""

    function: Callable[[Item], Value]
    settings: dict[str, str]
    tolerated: Errors = ()

    def __call__(self, item: Item) -> Any:
        with settings_block(self.settings, "the process that sent the task"):
            try:
                return self.function(item)
            except self.tolerated as error:
                return error


def check_executor(executor: Any) -> None:
    """Raise InputError unless ``executor`` is None, an executor or a Dask client."""
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise InputError(f"executor: expected a concurrent.futures executor or a Dask client, got {executor!r}.")


def with_settings(function: Callable[[Item], Value], tolerated: Errors = ()) -> Callable[[Item], Value]:
    """Return a function that runs under the present configuration, wherever it is called."""
    return _Task(function, {key: setting.value for key, setting in current_settings().items()}, tolerated)


def map_tasks(
    function: Callable[[Item], Value],
    items: Iterable[Item],
    executor: Any = None,
    progress: Callable[[int, int], None] | None = None,
    tolerated: Errors = (),
    threads: bool = False,
) -> list[Value]:
    """Return ``[function(item) for item in items]``, computed under the caller's configuration.

    Calls may run at the same time, and a Dask client repeats those of a lost worker, so ``function``
    must change no shared state. Process pools must be able to pickle it. An error in a task is
    raised here, and the tasks that have not started are cancelled; but one that is ``tolerated`` stands in place of
    its value. ``progress`` is told how many are done, of how many.
    With ``threads`` and no executor, the host's cores share the work.
    """
    check_executor(executor)
    items = list(items)
    tell = progress or (lambda done, total: None)
    if executor is None and threads:
        return map_on_host(with_settings(function, tolerated), items)
    if executor is None or len(items) < 2:
        values: list[Any] = []
        for item in items:
            try:
                values.append(function(item))
            except tolerated as error:
                values.append(error)
            tell(len(values), len(items))
        return values
    task, futures = with_settings(function, tolerated), []
    try:
        if _is_client(executor):
            futures = _submit_to_cluster(task, items, executor)
        else:
            futures.extend(executor.submit(task, item) for item in items)
        # A cluster takes tasks in an order of its own.
        is_unordered = progress is not None and _is_client(executor)
        in_turn = sys.modules["distributed"].as_completed(futures, executor.loop) if is_unordered else futures
        for done, future in enumerate(in_turn, 1):
            future.result()
            tell(done, len(items))
        return [future.result() for future in futures]
    except BrokenExecutor as error:
        raise BackendError(
            f"The executor lost a worker ({error}). Use fewer workers if memory ran out, "
            "or a Dask client, which repeats lost work."
        ) from error
    except getattr(sys.modules.get("distributed"), "KilledWorker", ()) as error:
        raise BackendError(
            "The cluster lost a worker each time that it tried one task, most likely for lack of memory. "
            "Use fewer workers, or give each more memory."
        ) from error
    finally:
        if _is_client(executor):
            executor.cancel(futures)
        else:
            for future in futures:
                future.cancel()


def _is_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _run_pickled(task: bytes, item: bytes) -> Any:
    return pickle.loads(task)(pickle.loads(item))


def _submit_to_cluster(task: Callable[[Item], Value], items: list[Item], client: Any) -> list[Any]:
    import dask
    from distributed.protocol.pickle import dumps

    # As a node of the graph the task travels once, and the scheduler can restore it when a worker dies,
    # which it cannot do for scattered data. As bytes, Dask does not search it for collections to compute.
    shared = dask.delayed(dumps(task), pure=False)
    run = dask.delayed(_run_pickled, pure=False)
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        return list(client.compute([run(shared, dumps(item)) for item in items], optimize_graph=False))
