"""Messages and progress. Results go to standard output, and everything else to standard error."""

import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from ttgp.training.report import Progress

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LOG_SECONDS = 2.0
_SILENT_SECONDS = 30.0


def _emit(text: str, stream: TextIO) -> None:
    """Names come from files, so they may hold terminal escapes, or letters that the stream cannot encode."""
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show(text: str) -> None:
    """Print a result."""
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
            say(f"Note: {message}")

    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = show_warning


@contextmanager
def fit_progress(*, quiet: bool = False) -> Iterator[Callable[["Progress"], None] | None]:
    """Yield a progress callback: a live line on a terminal, and a plain line now and then in a log."""
    if quiet:
        yield None
    elif _is_live():
        with working("Starting") as update:
            yield lambda step: update(_describe(step))
    else:
        with _logging("Starting") as log:
            yield log.step


@contextmanager
def working(text: str) -> Iterator[Callable[[str], None]]:
    """Show a spinner and a clock on a terminal, or signs of life in a log. Yield what changes their text."""
    if not _is_live():
        with _logging(text) as log:
            yield log.write
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4) as display:
        task = display.add_task(text, total=None)
        yield lambda text: display.update(task, description=text)


def _is_live() -> bool:
    from rich.console import Console

    return sys.stderr.isatty() and Console(stderr=True).is_interactive


def _describe(step: "Progress") -> str:
    return f"{step.stage}: evaluation {step.evaluation}, NLL {step.nll:,.1f}"


class _Log:
    def __init__(self, text: str) -> None:
        self._text, self._stage = text, ""
        self._start = self._last = time.monotonic()

    def step(self, step: "Progress") -> None:
        is_new, self._stage = step.stage != self._stage, step.stage
        self.write(_describe(step), force=is_new)

    def write(self, text: str, *, force: bool = False) -> None:
        self._text = text
        if force or time.monotonic() - self._last >= _LOG_SECONDS:
            self._print(text)

    def break_silences(self, done: threading.Event) -> None:
        """One solve on a large grid with gaps may take minutes, which in a log would look like a hang."""
        while not done.wait(_SILENT_SECONDS / 4):
            if time.monotonic() - self._last >= _SILENT_SECONDS:
                self._print(f"{self._text} (still working)")

    def _print(self, text: str) -> None:
        self._last = time.monotonic()
        say(f"[{self._last - self._start:6.1f} s] {text}")


@contextmanager
def _logging(text: str) -> Iterator[_Log]:
    log, done = _Log(text), threading.Event()
    watcher = threading.Thread(target=log.break_silences, args=(done,), daemon=True)
    watcher.start()
    try:
        yield log
    finally:
        done.set()
        watcher.join()
