"""The ``ttgp`` command. Nothing heavy is imported until a command runs, so that help is quick."""

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ttgp.cli.app import app as _app
from ttgp.cli.remedies import explain
from ttgp.cli.terminal import INTERRUPTED, say, showing_warnings

__all__ = ["main"]

# Each of these flags may be followed by several NAME=VALUE arguments.
_TAKE_SEVERAL = ("--grid", "--at", "--fixed", "--fix", "--circular", "--max-gap", "--max-std", "--below", "--above")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return the exit code."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        with warnings.catch_warnings(), _tidy_when_terminated():
            showing_warnings()
            code = _app(_repeat_flags(arguments), prog_name="ttgp", standalone_mode=False)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # As in `ttgp show MODEL | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        message = explain(error)
        if message is None or os.environ.get("TTGP_DEBUG"):
            raise
        say(f"Error: {message}")
        return int(getattr(error, "exit_code", 1))
    return code if isinstance(code, int) else 0


def _repeat_flags(arguments: Sequence[str]) -> list[str]:
    """Read ``--grid a=1 b=2`` as ``--grid a=1 --grid b=2``, since typer gives a flag one value."""
    spelled: list[str] = []
    for argument in arguments:
        follows = len(spelled) > 1 and spelled[-2] in _TAKE_SEVERAL
        if follows and re.match(r"[^-=][^=]*=", argument) and not os.path.exists(argument):
            spelled.append(spelled[-2])
        spelled.append(argument)
    return spelled


@contextmanager
def _tidy_when_terminated() -> Iterator[None]:
    """Let ``kill``, or a queue's time limit, unwind the stack, so that no half-written draft is left behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
