"""Errors and notes for someone at a prompt, where the options that a `Message` names are flags."""

from dataclasses import fields, replace
from typing import Any

from ttgp.cli.flags import COMMANDS
from ttgp.errors import BackendError, ConvergenceError, InputError, Message, Option, Wording

_FLAGS = {flag.name: f"--{flag.name.replace('_', '-')}" for command in COMMANDS for flag in fields(command)}
_FLAGS |= {"covariates": "--covariate", "predict_at": "--points", "noise_std": "noise_std (--fixed noise_std=VALUE)"}
# In place of these arguments, a message has the first noun for the whole, and the second before a name.
_NOUNS = {"y": ("the data", "the variable"), "axes": ("the axes", "the axis")}
_LESS = "Use a smaller grid or fewer samples."


def with_flags(message: str) -> str:
    """Return a message with flags in place of Python's arguments."""
    text = ""
    for part in Message(message).parts:
        if isinstance(part, Option) and part.name in _NOUNS and part.value is None:
            noun = _NOUNS[part.name][0] if part.key is None else f"{_NOUNS[part.name][1]} {part.key}"
            text += noun[0].upper() + noun[1:] if not text or text.endswith(". ") else noun
        elif isinstance(part, Option):
            text += " ".join(filter(None, [_FLAGS.get(part.name, part.name), part.key, _typed(part)]))
        else:
            text += part.command_line if isinstance(part, Wording) else part
    return text


def _typed(option: Option) -> str:
    """Return an option's value as it is typed after its flag."""
    value = option.value
    if isinstance(value, bool):
        return ("yes" if value else "no") if option.name == "tiles" else ""
    if isinstance(value, dict):
        return " ".join(f"{key}={each}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return (":" if option.name == "transform" else ",").join("" if each is None else str(each) for each in value)
    return "" if value is None else str(value)


def reworded_summary(summary: Any) -> Any:
    """Return a model's summary with flags in its advice."""
    return replace(summary, notes=list(map(with_flags, summary.notes)))


def explain(error: Exception) -> str | None:
    """Return the message for an error that the user can mend, and None for a bug, which keeps its traceback."""
    kinds = {kind.__name__ for kind in type(error).__mro__}  # By name, since their libraries may not be there.
    if isinstance(error, InputError | BackendError | ConvergenceError):
        return with_flags(str(error))
    if kinds & {"KilledWorker", "BrokenExecutor"}:
        return "A worker was killed, most likely for lack of memory. Give --scheduler fewer workers, or leave it out."
    if "OutOfMemoryError" in kinds:
        return f"The device is out of memory. {_LESS} Or give --dtype float32 or --device cpu."
    if isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "can't allocate memory" in str(error)):
        return " ".join(filter(None, ["Out of memory.", str(error) * isinstance(error, MemoryError), _LESS]))
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    # Typer's usage errors come from click or from its own copy of click, depending on its version.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "ttgp")
        text = error.format_message()
        return f"{text}{'' if text.endswith(('.', '?')) else '.'} See `{command} --help`."
    return None
