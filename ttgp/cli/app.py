"""From a command line to a command's work, which is imported only when it runs."""

import importlib
import inspect
import sys
from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from ttgp.cli.flags import COMMANDS, BackendFlags, Backends, RunFlags, option
from ttgp.cli.terminal import showing_progress
from ttgp.errors import InputError


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"ttgp {version('ttgp')}")
        raise typer.Exit


@dataclass(frozen=True, kw_only=True)
class _Program(BackendFlags):
    """Fill, denoise and regrid fields with Gaussian processes on grids.

    The method is Gaussian-process regression, also known as kriging and as optimal interpolation.

    \b
      ttgp fill cloudy.nc -o filled.nc

    \b
      ttgp fit field.nc -o model.ttgp
      ttgp predict model.ttgp -o smooth.nc --std
    """

    version: bool = option(None, "Show the version and exit.", default=False, callback=_print_version)


def _parameter(flag: Field[Any]) -> inspect.Parameter:
    settings = dict(flag.metadata)
    if "aliases" in settings:
        declared = typer.Option(*settings.pop("aliases"), f"--{flag.name.strip('_').replace('_', '-')}", **settings)
    else:
        declared = typer.Argument(**settings)
    default = inspect.Parameter.empty if flag.default is MISSING else flag.default
    annotation: Any = Annotated[flag.type, declared]
    return inspect.Parameter(flag.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _taking(group: Any, work: Callable[[typer.Context, Any], None]) -> Callable[..., None]:
    """Return a function that shows typer the fields of a dataclass as flags, and hands the work that dataclass."""

    def command(context: typer.Context, **given: Any) -> None:
        work(context, group(**given))

    declared = {flag.name: _parameter(flag) for flag in fields(group)}
    flags = [inspect.signature(command).parameters["context"]]
    flags += [declared[name] for each in group.__mro__ for name in inspect.get_annotations(each)]  # Its own come first.
    command.__doc__, command.__annotations__ = group.__doc__, {flag.name: flag.annotation for flag in flags}
    command.__dict__["__signature__"] = inspect.Signature(flags)
    return command


def _run(context: typer.Context, flags: BackendFlags) -> None:
    """Run a command with its progress, backend and scheduler in force, wherever on the line their flags stand."""
    run = flags if isinstance(flags, RunFlags) else RunFlags(quiet=isinstance(flags, Backends))
    with showing_progress(quiet=run.quiet):  # First, since the imports alone take seconds on a slow disk.
        from ttgp.backend.selection import settings_block
        from ttgp.backend.settings import KEYS
        from ttgp.schedulers import open_scheduler

        for name in run.import_ or ():
            _import(name)
        settings = {key: getattr(flags, key) or context.find_root().params.get(key) for key in KEYS}
        with settings_block(settings, "the command line"), open_scheduler(run.scheduler) as executor:
            importlib.import_module(f"ttgp.cli.commands.{context.command.name}").run(flags, executor)


def _import(name: str) -> None:
    """Import by name even for a file, so that worker processes can do the same."""
    folder = Path(name).resolve().parent if name.endswith(".py") else Path.cwd()
    sys.path.append(str(folder))
    try:
        importlib.import_module(Path(name).stem if name.endswith(".py") else name)
    except Exception as error:  # It is the user's code, which may raise anything.
        raise InputError(f"--import {name} failed with {type(error).__name__}: {error}") from error


app = typer.Typer(
    callback=_taking(_Program, lambda *_: None),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _flags in COMMANDS:
    app.command(_flags.__name__.lower())(_taking(_flags, _run))
