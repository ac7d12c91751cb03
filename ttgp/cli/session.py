"""What is in force while a command runs: its progress, its backend, its scheduler and the user's own kernels."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from ttgp.cli.flags import RunFlags
from ttgp.cli.terminal import showing_progress
from ttgp.errors import InputError


@contextmanager
def running(context: typer.Context, flags: RunFlags) -> Iterator[Any]:
    """Put the flags in force, wherever on the line they stand, and yield the scheduler's executor."""
    with showing_progress(quiet=flags.quiet):  # First, since the imports alone take seconds on a slow disk.
        from ttgp.backend.selection import settings_block
        from ttgp.backend.settings import KEYS
        from ttgp.schedulers import open_scheduler

        for name in flags.imports or ():
            _import(name)
        settings = {key: getattr(flags, key) or context.find_root().params.get(key) for key in KEYS}
        with settings_block(settings, "the command line"), open_scheduler(flags.scheduler) as executor:
            yield executor


def _import(name: str) -> None:
    """Import by name even for a file, so that worker processes can do the same."""
    folder = Path(name).resolve().parent if name.endswith(".py") else Path.cwd()
    sys.path.append(str(folder))
    try:
        importlib.import_module(Path(name).stem if name.endswith(".py") else name)
    except Exception as error:  # It is the user's code, which may raise anything.
        raise InputError(f"--import {name} failed with {type(error).__name__}: {error}") from error
