"""The flags that several commands share."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ttgp.backend.selection import settings_block
from ttgp.backend.settings import KEYS
from ttgp.errors import InputError
from ttgp.schedulers import open_scheduler

if TYPE_CHECKING:
    from ttgp.io import ReadOptions


@contextmanager
def running(context: typer.Context, imports: Sequence[str] | None = None) -> Iterator[Any]:
    """Put the backend flags in force, wherever on the line they stand, and yield the scheduler's executor."""
    for name in imports or ():
        _import(name)
    settings = {key: context.params.get(key) or context.find_root().params.get(key) for key in KEYS}
    with settings_block(settings, "the command line"), open_scheduler(context.params.get("scheduler")) as executor:
        yield executor


def _import(name: str) -> None:
    """Import by name even for a file, so that worker processes can do the same."""
    folder = Path(name).resolve().parent if name.endswith(".py") else Path.cwd()
    sys.path.append(str(folder))
    try:
        importlib.import_module(Path(name).stem if name.endswith(".py") else name)
    except Exception as error:  # It is the user's code, which may raise anything.
        raise InputError(f"--import {name} failed with {type(error).__name__}: {error}") from error


def read_options(context: typer.Context) -> "ReadOptions":
    from ttgp.io import ReadOptions

    given = {field.name: value for field in fields(ReadOptions) if (value := context.params.get(field.name))}
    axes = [name.strip() for names in given.pop("axes", ()) for name in names.split(",")]
    return ReadOptions(axes=axes, **given)
