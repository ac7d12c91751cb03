"""The errors and warnings that ttgp raises."""

from typing import Any


class InputError(ValueError):
    """An argument or a file is not what was expected."""


class TooLargeError(InputError, MemoryError):
    """A job was refused because it would not fit in memory."""


class BackendError(RuntimeError):
    """A backend cannot run."""


class ConvergenceError(RuntimeError):
    """A method stopped short of its tolerance.

    Attributes
    ----------
    result
        The partial result, or None where there is none.
    remedy : str
        What to try next. It is also the end of the message.
    """

    def __init__(self, problem: str, remedy: str, result: Any = None) -> None:
        super().__init__(problem, remedy, result)
        self.remedy = remedy
        self.result = result

    def __str__(self) -> str:
        return f"{self.args[0]} {self.remedy}"


class AccuracyWarning(UserWarning):
    """An estimate is valid, but its standard error is larger than was asked for."""
