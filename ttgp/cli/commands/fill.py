"""``ttgp fill``."""

import re
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer
import xarray as xr

from ttgp.api.filling import Gaps, Layers, on_host
from ttgp.api.posterior import Posterior
from ttgp.api.tiled.fitting import is_large
from ttgp.api.tiled.reference import lazy
from ttgp.cli.arguments import assignments, interval_level, number
from ttgp.cli.flags import Fill
from ttgp.cli.outputs import check_plot, refuse_overwriting, resumable, writing
from ttgp.cli.references import inputs_of
from ttgp.cli.reports import fill_report
from ttgp.cli.terminal import INTERRUPTED, doing, say, show, tile_done
from ttgp.cli.training import Source, show_fit
from ttgp.errors import InputError
from ttgp.io.atomic import replacing
from ttgp.io.filling import Filling
from ttgp.io.formats import format_of
from ttgp.io.formats.base import Format
from ttgp.io.formats.tables.format import TextTable
from ttgp.io.marks import undeclared_marks
from ttgp.io.options import CONTENTS, ORIGIN, note
from ttgp.io.reading import as_field, read_variables
from ttgp.io.stacks import expanded
from ttgp.io.writing import check_filling, check_output, write, write_filled
from ttgp.model.conventions.companions import COMPANIONS
from ttgp.model.fields.blocks import compact
from ttgp.model.inputs import take_apart
from ttgp.model.matching import coordinates_in, on_axes
from ttgp.model.measurement.categories import is_categorical
from ttgp.model.names import listing
from ttgp.plot.filled import plot_filled
from ttgp.training.report import FitInterrupted

_SURE_MARK = 9999  # A lone value far from all the others surely marks a gap if it is at least this, or at most -999.


def run(flags: Fill, executor: Any) -> None:
    started = time.monotonic()
    level, inputs, output = interval_level(flags), inputs_of(flags), flags.output
    refuse_overwriting([output], inputs)
    form = check_output(output)
    check_plot(flags.plot, output, *inputs)
    source = Source.read(flags)
    paths = [path.expanduser().absolute() for path in expanded(flags.data)]
    own = format_of(paths[0])
    is_copy = len(paths) == 1 and form.copies(own) and (flags.crs is None or isinstance(form, TextTable))
    if flags.values_only:
        _check_values_only(flags, paths, is_copy=is_copy)
    arguments = source.arguments(flags, executor)
    keeps_cells = flags.values_only or (len(paths) == 1 and own.keeps_cells(source.dataset))
    if flags.max_gap and len(source.axes) == 1 and own.keeps_cells(source.dataset):
        raise InputError(
            "Points have no runs of gaps for --max-gap. Give --max-std; or for a series, --axes with its time."
        )
    tiles = arguments.pop("tiles")
    gaps_of: Callable[..., Gaps] = partial(
        Gaps,
        tiles=tiles,
        may_grow=not keeps_cells,
        circular=arguments["circular"],
        **source.located,
        **_limits_on_filling(flags),
    )
    is_tiled = is_large(source.field) if tiles is None else tiles  # In chunks, its results are not all held at once.
    gaps = everywhere = gaps_of(lazy(source.field) if is_tiled else source.field, None, source.where)
    if keeps_cells:
        gaps = _where_stored(source, gaps, gaps_of, own)
    if source.covariates:
        gaps, arguments["covariates"] = _where_known(source, gaps, gaps_of)
    _refuse_marks(source, gaps, flags)
    taken = {*source.dataset.variables, *source.dataset.encoding.get(CONTENTS, ())}
    names = gaps.names(level is not None, taken, has_outliers=flags.outliers)
    filling = _outline(source, gaps, names, paths[0], values_only=flags.values_only)
    files = (
        check_filling(filling, output)
        if is_copy
        else check_output(output, gaps.outline()).files(output, filling.layers)
    )
    refuse_overwriting(files, inputs)
    source.announce("Filling")
    with resumable(output) as checkpoint:
        posterior, is_finished = _best_model(gaps, arguments | {"checkpoint": checkpoint})
        doing("Filling the gaps")
        deadline = started + flags.max_seconds if flags.values_only and flags.max_seconds else None
        layers = gaps.layers(posterior, level, noise=flags.noise, progress=tile_done, std_by=deadline)
        filling = replace(filling, result=_with_limits(gaps.described(layers, names, level), source))
        filling.result.attrs = source.dataset.attrs
        with writing(output, gaps.seams):
            if is_copy:
                write_filled(filling, output)
            else:
                write(filling.result, output)
                _tell_of_the_rest(filling, is_stack=len(paths) > 1, has_crs=flags.crs is not None)
        show_fit(posterior, flags, in_full=flags.verbose)
        _tell_of_the_grid(everywhere, chosen=source.where is not None)
        if keeps_cells and not flags.values_only and not gaps.filled.any():
            note("The rows were read as points, so an absent row is no gap. If they lie on a grid, give --axes.")
        for sentence in gaps.notes(layers):
            note(sentence)
        stds = names["std"] if "std" in layers else []
        has_cell_std = source.cell_std is not None
        show(fill_report(filling, stds, posterior, files, has_cell_std=has_cell_std, is_limited="left_empty" in layers))
        if flags.plot is not None:
            _draw(flags, filling, gaps, posterior, layers)
    if not is_finished:
        raise typer.Exit(INTERRUPTED)


def _check_values_only(flags: Fill, paths: list[Path], *, is_copy: bool) -> None:
    if flags.interval is not None:
        raise InputError("--values-only adds nothing to the file, so it cannot write --interval. Give one of them.")
    if flags.crs is not None and not isinstance(format_of(paths[0]), TextTable):
        raise InputError("--values-only adds nothing to the file, so it cannot write --crs. Give one of them.")
    if len(paths) > 1:
        raise InputError(f"--values-only writes a copy of one file, and this is a stack of {len(paths)}. Leave it out.")
    if not is_copy:
        own = format_of(paths[0])
        remedy = f"End its name in {own.written[0]}." if own.written else f"{own.name} cannot be written: leave it out."
        raise InputError(f"--values-only writes a file of the input's own format, and {flags.output} is not. {remedy}")


def _limits_on_filling(flags: Fill) -> dict[str, Any]:
    """Return ``max_gap`` and ``max_std``. Each is one value, or one for each axis or variable."""
    limits: dict[str, Any] = {}
    for name, flag, form in (("max_gap", "--max-gap", "AXIS=LENGTH"), ("max_std", "--max-std", "NAME=STD")):
        texts = [part for text in getattr(flags, name) or () for part in re.split(r",(?=[^,=]+=)", text)]
        parse: Any = partial(number, flag=flag) if name == "max_std" else str.strip
        if len(texts) == 1 and "=" not in texts[0]:
            limits[name] = parse(texts[0])
        elif texts:
            limits[name] = {key: parse(text) for key, text in assignments(texts, flag, form).items()}
    return limits


def _where_stored(source: Source, gaps: Gaps, gaps_of: Callable[..., Gaps], form: Format) -> Gaps:
    """Return the gaps that the file has a cell for. A row that is absent from a table has none."""
    name = gaps.names(False, ())["mean"][0]
    if (stored := form.stored_cells(source.dataset, name)) is None:
        return gaps
    is_stored = stored.set_dims({axis.name: len(axis.values) for axis in gaps.axes}).values
    if not (absent := int((gaps.filled & ~is_stored).sum())):
        return gaps
    if not form.keeps_cells(source.dataset):
        note(
            f"{absent:,} gaps have no row or cell in the file, and --values-only adds none. Leave it out to fill them."
        )
    inside = ~np.isnan(on_host(gaps.training)) | (gaps.filled & is_stored)
    return gaps_of(source.field, None, np.asarray(inside))


def _where_known(source: Source, gaps: Gaps, gaps_of: Callable[..., Gaps]) -> tuple[Gaps, dict[str, xr.DataArray]]:
    """Return the gaps at which every covariate is known, and the covariates. Both take in the absent steps."""
    grown = {axis.name: values for axis, values in zip(gaps.axes, gaps.grid, strict=True) if values is not axis.values}
    covariates, is_known, is_grown = {}, np.ones((), dtype=bool), False
    has_classes = any(map(is_categorical, source.covariates.values()))
    measured = ~np.isnan(on_host(gaps.training.reindex(grown))) if has_classes else is_known
    for name, field in source.covariates.items():
        own = coordinates_in([axis for axis in gaps.axes if axis.name in grown], field)
        steps = {each.dims[0]: grown[axis] for axis, each in own.items() if each.ndim == 1}
        covariates[name], is_grown = field.reindex(steps), is_grown or bool(steps)
        values = compact(np.asarray(on_axes(covariates[name], gaps.axes, gaps.grid, f"--covariate {name}")))
        is_known = is_known & pd.notna(values) & (values != "")
        if is_categorical(field):
            seen = np.unique(np.broadcast_to(values, measured.shape)[measured & is_known])
            if unseen := np.setdiff1d(np.broadcast_to(values, measured.shape)[gaps.filled & is_known], seen).tolist():
                note(f"No measured cell has the {name} {listing(unseen)}, so it counts as missing.")
                is_known = is_known & ~np.isin(values, unseen)
    if unknown := int((gaps.filled & ~is_known).sum()):
        note(f"{unknown:,} gaps stay empty, since a covariate is missing there.")
    elif not is_grown:
        return gaps, source.covariates
    inside = ~np.isnan(on_host(gaps.training.reindex(grown))) | (gaps.filled & is_known)
    limits = {side: _on_steps(source.located[side], source, grown) for side in {"below", "above"} & set(source.located)}
    return gaps_of(source.field.reindex(grown), None, np.asarray(inside), **limits), covariates


def _on_steps(field: Any, source: Source, steps: Mapping[Any, Any]) -> Any:
    """Return a number as it is, and fields on the data's grid with gaps at the steps that were added."""
    if isinstance(field, dict):
        return {name: _on_steps(each, source, steps) for name, each in field.items()}
    if not isinstance(field, xr.DataArray):
        return field
    dims = [dim for dim in steps if dim in field.dims]
    return field.assign_coords({dim: source.field[dim] for dim in dims}).reindex({dim: steps[dim] for dim in dims})


def _with_limits(result: xr.Dataset, source: Source) -> xr.Dataset:
    """Add the limits that stood in a table's cells, since a filled value replaces each."""
    grown = {dim: result[dim].values for dim in source.field.dims if result.sizes[dim] != source.field.sizes[dim]}
    limits = {
        name: xr.DataArray(each.variable) for name, each in source.dataset.coords.items() if "limit_of" in each.attrs
    }
    for name, each in _on_steps(limits, source, grown).items():
        side, owner = each.attrs["limit"], each.attrs["limit_of"]
        attrs = {key: text for key, text in each.attrs.items() if key == "units"}
        result[name] = each.dims, each.values, attrs | {"long_name": f"{owner}, the limit that it was reported {side}"}
    return result


def _refuse_marks(source: Source, gaps: Gaps, flags: Fill) -> None:
    """Stop at a mark of gaps that the file does not declare, if it is beyond doubt or there is nothing else to fill."""
    if "nan" in (text.strip().lower() for text in flags.missing or ()):
        return
    training = gaps.training
    for field in training.data_vars.values() if isinstance(training, xr.Dataset) else [training]:
        for mark in undeclared_marks(field.variable) if field.dtype.kind != "b" else ():
            if not -999 < mark < _SURE_MARK or not gaps.filled.any():
                raise InputError(
                    f"{field.name!r} holds {mark:g}, which looks like the mark of a gap, but the file does not say so. "
                    f"Give --missing={mark!s} to fill those cells, or --missing=nan if it is a measured value."
                )


def _outline(source: Source, gaps: Gaps, names: dict[str, list[str]], path: Path, *, values_only: bool) -> Filling:
    """Return the filling with the data in place of its results, to try the output on before any work."""
    variables = names["mean"]
    flags = dict(zip(variables, names["filled"], strict=True))
    roles = [role for role in names if role != "mean" and not values_only]
    added = {name: [names[role][j] for role in roles] for j, name in enumerate(variables)}
    result = gaps.outline()
    for j, name in enumerate(variables):
        is_filled = gaps.filled[..., j] if isinstance(source.field, xr.Dataset) else gaps.filled
        result = result.assign(dict.fromkeys([*added[name], flags[name]], (result[name].dims, is_filled)))
    order = [name for by_variable in names.values() for name in by_variable if name in result]
    result = _with_limits(result, source)
    for limit in source.dataset.coords.values() if not values_only else ():
        if "limit_of" in limit.attrs:
            added[limit.attrs["limit_of"]].append(str(limit.name))
            order.append(str(limit.name))
    return Filling(path, source.options, source.dataset, result[order], flags, added, values_only)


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


def _tell_of_the_rest(filling: Filling, *, is_stack: bool, has_crs: bool) -> None:
    """Name what the input holds and a file of another kind, or one made of a stack, does not."""
    companions = filling.source.encoding.get(COMPANIONS, xr.Dataset())
    kept = {*map(str, filling.result.variables), *map(str, companions.coords), *filling.source.coords}
    if left := [name for name in filling.source.encoding.get(CONTENTS, ()) if name not in kept]:
        remedy = "Fill each file alone" if is_stack else "Write the input's own format" + " without --crs" * has_crs
        note(f"The output lacks {listing(left)}. {remedy} to keep all that it holds.")


def _tell_of_the_grid(gaps: Gaps, *, chosen: bool) -> None:
    for axis, values in zip(gaps.axes, gaps.grid, strict=True):
        if added := len(values) - len(axis.values):
            say(f"Added {added:,} absent step{'s' * (added > 1)} along {axis.name}.")
    if gaps.left_empty and not chosen:
        note(f"{gaps.left_empty:,} cells that are never observed along time stay empty. --where all fills them too.")


def _draw(flags: Fill, filling: Filling, gaps: Gaps, posterior: Posterior, layers: Layers) -> None:
    assert flags.plot is not None
    doing("Drawing")
    if flags.values_only:  # Its values were rounded, and perhaps clipped, as they were written.
        origin = filling.source[next(iter(filling.flags))].encoding[ORIGIN]
        with warnings.catch_warnings(action="ignore"):
            written = read_variables(flags.output, origin.variables, origin.extras, origin.options)
        layers = layers | {"mean": take_apart(as_field(written, list(filling.flags)), None, None)[0]}
    axes = [replace(axis, values=values) for axis, values in zip(gaps.axes, gaps.grid, strict=True)]
    with replacing(flags.plot) as draft:
        plot_filled(posterior, axes, layers, draft)
    show(f"Wrote {flags.plot}")
