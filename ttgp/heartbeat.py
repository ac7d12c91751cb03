"""Signs of life from long computations, for whoever has started them, and the time by which they should end."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("ttgp_heartbeat", default=None)
_deadline: ContextVar[float] = ContextVar("ttgp_deadline", default=math.inf)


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


def seconds_left() -> float:
    """Return the time until iterations that have a sound answer should stop; infinity if there is no deadline."""
    return _deadline.get() - time.time()


def is_late() -> bool:
    """Say whether the deadline has passed."""
    return seconds_left() <= 0


@contextmanager
def ending_by(end: float) -> Iterator[None]:
    """Set a deadline by `time.time` within a ``with`` block, unless an earlier one holds."""
    token = _deadline.set(min(end, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)
