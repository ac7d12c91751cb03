"""The errors and warnings that ttgp raises, and the messages that they carry.

A message keeps the options that it names as data, so that Python can word them as arguments, and the command line
as flags: ``InputError("Use ", Option("engine", "auto"), ".")`` reads ``Use engine="auto".`` or ``Use --engine auto.``
"""

from dataclasses import asdict, dataclass
from typing import Any, Self


@dataclass(frozen=True)
class Option:
    """An argument that a message names, as in ``cell_std``, ``tiles=``, ``engine="auto"`` or ``covariates['dem']``.

    The value is None to name the argument alone, and "" to ask for a value without saying which.
    """

    name: str
    value: Any = None
    key: str | None = None

    def __str__(self) -> str:
        name = self.name if self.key is None else f"{self.name}[{self.key!r}]"
        return name if self.value is None else f"{name}={_literal(self.value) if self.value != '' else ''}"


def _literal(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_literal(key)}: {_literal(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_literal, value))}]"
    return f'"{value}"' if isinstance(value, str) else repr(value)


@dataclass(frozen=True)
class Wording:
    """Words that suit Python alone, and those that the command line prints in their place."""

    python: str
    command_line: str = ""

    def __str__(self) -> str:
        return self.python


Part = str | Option | Wording


class Message(str):
    """Text as Python words it, which keeps the ``parts`` that it was made of. So does ``+``, but no f-string."""

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(each for part in parts for each in (part.parts if isinstance(part, Message) else [part]))
        return message

    def __str__(self) -> str:
        return self  # so that str(error) keeps the parts

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def to_list(self) -> list[Any]:
        """Return the parts as data that ``json`` can write."""
        return [part if isinstance(part, str) else asdict(part) for part in self.parts]

    @classmethod
    def from_list(cls, parts: list[Any]) -> Self:
        """Rebuild a message from the result of `to_list`. From anything else, as in a damaged file, it is empty."""
        try:
            found = [p if isinstance(p, str) else Option(**p) if "name" in p else Wording(**p) for p in parts]
        except TypeError:
            return cls()
        texts = [
            [p.name, p.key or ""] if isinstance(p, Option) else [p.python, p.command_line]
            for p in found
            if not isinstance(p, str)
        ]
        return cls(*found) if all(isinstance(text, str) for pair in texts for text in pair) else cls()


class InputError(ValueError):
    """An argument or a file is not what was expected."""

    def __init__(self, *parts: Part) -> None:
        super().__init__(Message(*parts))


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
        return Message(self.args[0], " ", self.remedy)


class AccuracyWarning(UserWarning):
    """An estimate is valid, but its standard error is larger than was asked for."""
