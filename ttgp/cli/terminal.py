"""Messages and progress. Results go to standard output, and everything else to standard error."""

import math
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

from ttgp.cli.remedies import with_flags

if TYPE_CHECKING:
    from ttgp.training.report import Progress

INTERRUPTED = 130
"""Shells give this exit code to a process that Ctrl-C ended."""

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LOG_SECONDS = 2.0  # A log waits this long before each line of progress, so a quick command prints none.
# A log repeats its last line after this long, so that one comes every ten seconds even on a busy machine.
_SILENT_SECONDS = 7.0


def _emit(text: str, stream: TextIO) -> None:
    """Write a line safely. Names from files may hold terminal escapes, or letters that the stream cannot encode."""
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def show(text: str) -> None:
    """Print a result."""
    with _display.paused():
        _emit(text, sys.stdout)


def say(message: str) -> None:
    """Print a message on one line."""
    _emit(re.sub(r"\s*\n\s*", " ", message.strip()), sys.stderr)


def showing_warnings() -> None:
    """Print each warning once, as a plain line. Call it inside ``warnings.catch_warnings``."""
    seen: set[str] = set()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"Note: {with_flags(str(message))}")

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show_warning


def doing(text: str) -> None:
    """Say what the command is busy with, if that takes long."""
    _display.update(text)


def announce(text: str) -> None:
    """Say what the command is about to do, unless it is to be quiet."""
    _display.announce(text)


def training_step(step: "Progress") -> None:
    """Show a step of a fit."""
    if math.isfinite(step.nll):  # It is NaN until there is a model.
        _display.update(f"{step.stage}: evaluation {step.evaluation}, NLL {step.nll:,.1f}", step.stage)
    elif step.parameters:  # Factors are being learned, with no value of the likelihood.
        _display.update(f"{step.stage}: evaluation {step.evaluation}", step.stage)


def tile_done(done: int, total: int) -> None:
    doing(f"Solved {done:,} of {total:,} tiles")


@contextmanager
def showing_progress(*, quiet: bool) -> Iterator[None]:
    """Show a spinner and a clock on a terminal, and a plain line now and then in a log."""
    global _display
    _display = _Silence() if quiet else _Spinner() if _is_live() else _Log()
    try:
        yield
    finally:
        _display.close()
        _display = _Silence()


def _is_live() -> bool:
    if not sys.stderr.isatty():
        return False
    from rich.console import Console

    return Console(stderr=True).is_interactive


class _Silence:
    def update(self, text: str, stage: str = "") -> None: ...

    def announce(self, text: str) -> None: ...

    def close(self) -> None: ...

    @contextmanager
    def paused(self) -> Iterator[None]:
        yield


class _Spinner(_Silence):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        console = Console(stderr=True)
        self._line = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
        self._task = self._line.add_task("Starting", total=None)
        self._line.start()

    def update(self, text: str, stage: str = "") -> None:
        self._line.update(self._task, description=_CONTROL.sub("?", text))

    def announce(self, text: str) -> None:
        say(text)

    def close(self) -> None:
        self._line.stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        self._line.stop()
        yield
        self._line.start()


class _Log(_Silence):
    def __init__(self) -> None:
        self._text, self._stage, self._printed = "Starting", "", ""
        self._start = self._last = time.monotonic()
        self._done = threading.Event()
        self._watcher = threading.Thread(target=self._break_silences, daemon=True)
        self._watcher.start()

    def update(self, text: str, stage: str = "") -> None:
        self._text, is_new, self._stage = text, stage not in ("", self._stage), stage
        if is_new:
            self._print()

    def announce(self, text: str) -> None:
        self._last = time.monotonic()
        say(text)

    def close(self) -> None:
        self._done.set()
        self._watcher.join()

    def _break_silences(self) -> None:
        """Print a line now and then, since a solve of some minutes would look like a hang in a log."""
        while not self._done.wait(_LOG_SECONDS / 10):
            if time.monotonic() - self._last >= (_SILENT_SECONDS if self._text == self._printed else _LOG_SECONDS):
                self._print()

    def _print(self) -> None:
        suffix = " (still working)" * (self._text == self._printed)
        self._last, self._printed = time.monotonic(), self._text
        say(f"[{self._last - self._start:6.1f} s] {self._printed}{suffix}")


_display = _Silence()
