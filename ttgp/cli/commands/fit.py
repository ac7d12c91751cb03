"""``ttgp fit``."""

from pathlib import Path
from typing import Any

import numpy as np
import typer
import xarray as xr

from ttgp.api.fitting import fit
from ttgp.api.steps import completed
from ttgp.api.tiled.reference import masked
from ttgp.cli.flags import Fit
from ttgp.cli.outputs import check_plot, refuse_overwriting, save_plot
from ttgp.cli.references import inputs_of
from ttgp.cli.terminal import INTERRUPTED, doing, say
from ttgp.cli.training import Source, show_fit
from ttgp.io.atomic import check_writable
from ttgp.io.options import note
from ttgp.model.fields.blocks import compact
from ttgp.training.report import FitInterrupted


def run(flags: Fit, executor: Any) -> None:
    inputs, output = inputs_of(flags), flags.output
    refuse_overwriting([output], inputs)
    check_writable(output)
    check_plot(flags.plot, output, *inputs)
    source = Source.read(flags)
    arguments = source.arguments(flags, executor)
    for axis in source.axes:
        if absent := len(completed(axis)[0]) - len(axis.values):
            note(f"{axis.name} lacks {absent:,} of its even steps. The model keeps this grid; `ttgp fill` adds them.")
    source.announce("Fitting")
    posterior = None
    try:
        field, located = _inside(source)
        posterior = fit(field, **arguments | located)
        doing("Saving")
        posterior.save(output)  # This needs one last solve, in which a Ctrl-C should not lose a finished fit.
    except KeyboardInterrupt as interruption:
        _rescue(interruption if posterior is None else FitInterrupted(lambda: posterior), output)
        raise typer.Exit(INTERRUPTED) from None
    show_fit(posterior, flags)
    say(f"Saved the model to {output}")
    save_plot(posterior, flags.plot)


def _inside(source: Source) -> tuple[xr.DataArray | xr.Dataset, dict[str, Any]]:
    """Return the field and its coordinates and limits, with gaps and no limits outside ``--where``."""
    field, where, located = source.field, source.where, dict(source.located)
    if not isinstance(where, np.ndarray):
        return field, located
    dims = [axis.name for axis in source.axes if axis.name in field.dims]
    where = compact(where)
    mask = xr.DataArray(where if where.ndim == len(dims) else where.any(axis=-1), dims=dims).squeeze()
    for side in {"below", "above"} & set(located):
        limits = xr.Dataset(located[side]) if isinstance(located[side], dict) else located[side]
        located[side] = xr.where(mask, limits, np.nan)
    return masked(field, mask), located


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
