"""How an error comes to name its file, and how a library's failure on a damaged file becomes an InputError."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ttgp.errors import InputError


@contextmanager
def reworded(change: Callable[[str], str]) -> Iterator[None]:
    """Change the message of any InputError, which keeps its type and its cause."""
    try:
        yield
    except InputError as error:
        error.args = (change(str(error)),)
        raise


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name a file in any error of reading it."""
    try:
        with reworded(lambda message: f"{path}: " + message):
            yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


@contextmanager
def damage_as(verdict: str) -> Iterator[None]:
    """Give one verdict on whatever a library, or a codec under it, fails with."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(f"{verdict} ({cause[:160]}).") from error
