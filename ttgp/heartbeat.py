"""Signs of life from long computations, for whoever has started them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("ttgp_heartbeat", default=None)


def beat() -> None:
    """Say that work is going on. Call it between steps of a second or less."""
    if (listener := _listener.get()) is not None:
        listener()


@contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    """Have a function called at each beat in this thread, within a ``with`` block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
