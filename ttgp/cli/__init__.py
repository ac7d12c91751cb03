"""The ``ttgp`` command. Nothing heavy is imported until a command runs, so that help is quick."""

import os
import sys
import warnings
from collections.abc import Sequence

from ttgp.errors import BackendError, ConvergenceError, InputError

__all__ = ["main"]

INTERRUPTED = 130
"""The exit code that shells give to a process ended by Ctrl-C."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return the exit code."""
    from ttgp.cli.commands import app
    from ttgp.cli.terminal import say, showing_warnings

    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with warnings.catch_warnings():
            showing_warnings()
            code = app(arguments, prog_name="ttgp", standalone_mode=False)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # As in `ttgp show MODEL | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("TTGP_DEBUG"):
            raise
        say(f"Error: {message}")
        return int(getattr(error, "exit_code", 1))
    return code if isinstance(code, int) else 0


def _explain(error: Exception) -> str | None:
    """Return the message for an error that the user can mend, and None for a bug, which keeps its traceback."""
    if isinstance(error, InputError | BackendError | ConvergenceError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error)
    if isinstance(error, MemoryError):
        return f"Out of memory. {error} Use a smaller grid or fewer samples."
    # Typer's usage errors come from click or from its own copy of click, depending on its version.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "ttgp")
        return f"{error.format_message()} See `{command} --help`."
    return None
