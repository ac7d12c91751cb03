"""``ttgp fit``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer
import xarray as xr

from ttgp.api.fitting import fit
from ttgp.api.posterior import Posterior
from ttgp.cli import INTERRUPTED
from ttgp.cli.arguments import assignments, number, refuse_overwriting
from ttgp.cli.showing import check_plot, save_plot
from ttgp.cli.terminal import fit_progress, say, show
from ttgp.errors import InputError
from ttgp.io.atomic import check_writable
from ttgp.io.kernel_file import read_kernel_file
from ttgp.io.options import ReadOptions
from ttgp.io.reading import read_variables
from ttgp.model.inputs import OUTPUT_AXIS
from ttgp.model.names import match_name
from ttgp.training.report import FitInterrupted


@dataclass(frozen=True)
class Source:
    """The file to fit, and what to take from it."""

    path: Path
    variables: Sequence[str]
    cell_std: str | None
    options: ReadOptions

    def read(self) -> tuple[xr.DataArray | xr.Dataset, xr.DataArray | None]:
        """Return the field and each cell's known noise."""
        dataset = read_variables(self.path, self.variables, [self.cell_std] if self.cell_std else [], self.options)
        names = list(dataset.data_vars)
        if self.cell_std and len(names) == 1:
            raise InputError("--cell-std must name another variable than the one that is fitted.")
        cell_std = dataset[names.pop()] if self.cell_std else None
        return dataset[names[0]] if len(names) == 1 else dataset[names], cell_std


@dataclass(frozen=True)
class ModelFlags:
    """The flags that describe the model, as typed."""

    kernel: str | None
    terms: int | None
    mean: str | None
    fixed: Sequence[str]
    circular: Sequence[str]

    @property
    def kernel_file(self) -> Path | None:
        return Path(self.kernel) if self.kernel and self.kernel.lower().endswith(".toml") else None

    def arguments(self, field: xr.DataArray | xr.Dataset) -> dict[str, Any]:
        """Return the arguments for `ttgp.fit`. Flags override a kernel file."""
        axes = [str(dim) for dim in field.dims] + [OUTPUT_AXIS] * isinstance(field, xr.Dataset)
        arguments: dict[str, Any] = {"kernel": self.kernel}
        if self.kernel_file:
            arguments = read_kernel_file(self.kernel_file, axes)
        if self.kernel_file and self.terms is not None:
            raise InputError("--terms cannot be combined with a kernel file, which has its own terms.")
        if self.mean is not None:
            kind = self.mean.strip().lower()
            arguments["mean"] = kind if kind.isalpha() else number(kind, "--mean")
        values = assignments([text for text in self.fixed if "=" in text], "--fixed", "NAME or NAME=VALUE")
        names = [*arguments.get("fixed", ()), *(text.strip() for text in self.fixed if "=" not in text)]
        arguments["fixed"] = dict.fromkeys(names) | {name: number(text, "--fixed") for name, text in values.items()}
        periods = assignments(self.circular, "--circular", "AXIS=PERIOD").items()
        circular = {match_name(name, axes, "axis"): number(period, "--circular") for name, period in periods}
        return arguments | {"terms": self.terms, "circular": circular or None}


def run(
    source: Source, output: Path, flags: ModelFlags, options: dict[str, Any], *, plot: Path | None, quiet: bool
) -> None:
    refuse_overwriting(output, source.path, flags.kernel_file)
    check_writable(output)
    check_plot(plot, output, source.path)
    field, cell_std = source.read()
    arguments = flags.arguments(field) | options
    if not quiet:
        say(_announce(field))
    try:
        with fit_progress(quiet=quiet) as progress:
            posterior = fit(field, cell_std=cell_std, progress=progress, **arguments)
    except KeyboardInterrupt as interruption:
        _rescue(interruption, output)
        raise typer.Exit(INTERRUPTED) from None
    except InputError as error:
        raise type(error)(re.sub(r"^y\b", "The data", str(error))) from error  # Python's name for the argument.
    _save_despite_one_interrupt(posterior, output)
    show(repr(posterior))
    say(f"Saved the model to {output}")
    save_plot(posterior, plot)


def _announce(field: xr.DataArray | xr.Dataset) -> str:
    name = ", ".join(map(str, field.data_vars)) if isinstance(field, xr.Dataset) else field.name
    grid = " × ".join(f"{size} {dim}" for dim, size in field.sizes.items())
    arrays = list(field.data_vars.values()) if isinstance(field, xr.Dataset) else [field]
    gaps = sum(int(array.isnull().sum()) for array in arrays if array.chunks is None)
    missing = f", {gaps:,} missing" if gaps else ""
    return f"Fitting {name} on {grid} ({sum(array.size for array in arrays):,} cells{missing})"


def _rescue(interruption: KeyboardInterrupt, output: Path) -> None:
    say("Interrupted. Finishing the best model so far; press Ctrl-C again to give it up.")
    try:
        posterior = interruption.posterior if isinstance(interruption, FitInterrupted) else None
        if posterior is not None:
            posterior.save(output)
    except KeyboardInterrupt:
        say("Given up. Nothing was written.")
    else:
        say(f"Saved the best model so far to {output}" if posterior else "There was no model yet. Nothing was written.")


def _save_despite_one_interrupt(posterior: Posterior, output: Path) -> None:
    """Saving needs one last solve, and a Ctrl-C that was meant for the training should not lose a finished fit."""
    try:
        posterior.save(output)
    except KeyboardInterrupt:
        _rescue(FitInterrupted(lambda: posterior), output)
        raise typer.Exit(INTERRUPTED) from None
