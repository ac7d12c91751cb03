"""``ttgp fill``."""

from pathlib import Path
from typing import Any

import numpy as np
import typer
import xarray as xr

from ttgp.api.filling import Gaps, on_host
from ttgp.api.posterior import Posterior
from ttgp.api.tiled.fitting import is_large
from ttgp.api.tiled.reference import lazy
from ttgp.cli.arguments import interval_level
from ttgp.cli.flags import Fill
from ttgp.cli.outputs import check_plot, refuse_overwriting, resumable, save_plot, write_result
from ttgp.cli.references import inputs_of
from ttgp.cli.terminal import INTERRUPTED, doing, say, tile_done
from ttgp.cli.training import Source, show_fit
from ttgp.io.formats import format_of
from ttgp.io.options import ORIGINAL, note
from ttgp.io.stacks import expanded
from ttgp.io.writing import check_output
from ttgp.model.fields.blocks import compact
from ttgp.model.matching import coordinates_in, on_axes
from ttgp.model.names import listing
from ttgp.training.report import FitInterrupted


def run(flags: Fill, executor: Any) -> None:
    level, inputs, output = interval_level(flags), inputs_of(flags), flags.output
    refuse_overwriting([output], inputs)
    form = check_output(output)
    check_plot(flags.plot, output, *inputs)
    source = Source.read(flags)
    arguments = source.arguments(flags, executor)
    tiles = arguments.pop("tiles")
    is_tiled = is_large(source.field) if tiles is None else tiles  # In chunks, its results are not all held at once.
    gaps = everywhere = Gaps(lazy(source.field) if is_tiled else source.field, None, source.where, tiles)
    if source.covariates:
        gaps, arguments["covariates"] = _where_known(source, gaps)
    original = source.dataset.encoding.get(ORIGINAL)
    taken = {*source.dataset.variables, *getattr(original, "variables", ())}
    names = gaps.names(level is not None, taken, has_outliers=flags.outliers)
    check_output(output, gaps.outline())
    files = form.files(output, [name for by_variable in names.values() for name in by_variable])
    refuse_overwriting(files, inputs)
    source.announce("Filling")
    with resumable(output) as checkpoint:
        posterior, is_finished = _best_model(gaps, arguments | {"checkpoint": checkpoint})
        doing("Filling the gaps, with their spread")
        result = gaps.described(gaps.layers(posterior, level, noise=flags.noise, progress=tile_done), names, level)
        result.attrs = source.dataset.attrs
        if original is not None and form.takes_back(format_of(expanded(flags.data)[0].expanduser())):
            result = form.put_back(result, source.dataset)
        write_result(result, output, gaps.seams)
    show_fit(posterior, flags)
    _tell_of_the_grid(everywhere, chosen=source.where is not None)
    _report(gaps, result, names, files)
    save_plot(posterior, flags.plot)
    if not is_finished:
        raise typer.Exit(INTERRUPTED)


def _where_known(source: Source, gaps: Gaps) -> tuple[Gaps, dict[str, xr.DataArray]]:
    """Return the gaps at which every covariate is known, and the covariates. Both take in the absent steps."""
    grown = {axis.name: values for axis, values in zip(gaps.axes, gaps.grid, strict=True) if values is not axis.values}
    covariates, is_known, is_grown = {}, np.ones((), dtype=bool), False
    for name, field in source.covariates.items():
        own = coordinates_in([axis for axis in gaps.axes if axis.name in grown], field)
        steps = {each.dims[0]: grown[axis] for axis, each in own.items() if each.ndim == 1}
        covariates[name], is_grown = field.reindex(steps), is_grown or bool(steps)
        values = on_axes(covariates[name], gaps.axes, gaps.grid, f"--covariate {name}")
        is_known = is_known & ~np.isnan(compact(np.asarray(values)))
    if unknown := int((gaps.filled & ~is_known).sum()):
        note(f"{unknown:,} gaps stay empty, since a covariate is missing there.")
    elif not is_grown:
        return gaps, source.covariates
    inside = ~np.isnan(on_host(gaps.training.reindex(grown))) | (gaps.filled & is_known)
    return Gaps(source.field.reindex(grown), None, np.asarray(inside), gaps.tiles), covariates


def _best_model(gaps: Gaps, arguments: dict[str, Any]) -> tuple[Posterior, bool]:
    """Return the fit, or after Ctrl-C the best model so far; and whether training was finished."""
    try:
        return gaps.fit(**arguments), True
    except FitInterrupted as interruption:
        say("Interrupted. Filling with the best model so far; press Ctrl-C again to give it up.")
        if interruption.posterior is None:
            say("There was no model yet. Nothing was written.")
            raise typer.Exit(INTERRUPTED) from None
        return interruption.posterior, False


def _tell_of_the_grid(gaps: Gaps, *, chosen: bool) -> None:
    for axis, values in zip(gaps.axes, gaps.grid, strict=True):
        if added := len(values) - len(axis.values):
            say(f"Added {added:,} absent step{'s' * (added > 1)} along {axis.name}.")
    if gaps.left_empty and not chosen:
        note(f"{gaps.left_empty:,} cells that are never observed along time stay empty. --where all fills them too.")


def _report(gaps: Gaps, result: xr.Dataset, names: dict[str, list[str]], files: list[Path]) -> None:
    added = [(role, name) for role, by_variable in names.items() if role != "mean" for name in by_variable]
    beside = listing(name if name in result else f"<station>_{role}" for role, name in added)
    say(
        f"Filled {int(gaps.filled.sum()):,} cells of {listing(names['mean'])}. "
        f"Wrote it, with {beside}, to {', '.join(map(str, files))}"
    )
