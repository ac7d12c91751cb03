"""What ``--grid``, ``--like``, ``--points``, ``--stations``, ``--covariate``, ``--where`` and ``--by`` say."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.api.targets.overlays import Overlay, carried, own_field
from ttgp.api.targets.resolving import Coordinates, Request, Space, Target
from ttgp.cli.arguments import assignments
from ttgp.cli.flags import Predict
from ttgp.cli.ranges import GRID_FORM, axis_from_text
from ttgp.cli.references import Reference
from ttgp.errors import InputError
from ttgp.io.georeferencing import with_crs
from ttgp.io.options import ReadOptions
from ttgp.io.reading import read_grid, read_points, read_stations
from ttgp.io.sites import find_locations
from ttgp.model.axes import Axis
from ttgp.model.conventions.crs import horizontals, in_other_frames
from ttgp.model.matching import axis_named
from ttgp.model.names import find_name, listing


def request_of(posterior: Posterior, flags: Predict) -> Request:
    """Read the files and parse the ranges that the flags give."""
    space, options = Space(posterior), ReadOptions(**flags.table_options)
    typed = assignments(flags.grid or [], "--grid", GRID_FORM)
    like = read_grid(flags.like, space.named, options) if flags.like else _foreign_grid(typed, space, flags.crs)
    typed = {name: text for name, text in typed.items() if flags.like or like is None or name not in like.coords}
    dim = posterior.stations.axis if posterior.stations else "station"
    covariates = [Reference.parse_covariate(text) for text in flags.covariate or ()]
    return Request(
        grid=_ranges(typed, [*space.named, *filter(None, [space.height])]),
        like=like,
        stations=read_stations(flags.stations, options).new_stations(dim) if flags.stations else None,
        points=read_points(flags.points, [a for a in space.named if a in space.axes or a in space.locations], options)
        if flags.points
        else None,
        names={name: str(path) for name in ("like", "stations", "points") if (path := getattr(flags, name))},
        crs=flags.crs,
        where=_mask(posterior, flags, options),
        covariates=[_covariate(each, space, flags, options) for each in covariates],
        may_guess=not any(each.alias for each in covariates),
    )


def _ranges(typed: dict[str, str], axes: Sequence[Axis]) -> Coordinates:
    named = {axis_named(name, axes).name: text for name, text in typed.items()}
    if len(named) < len(typed):
        raise InputError(f"--grid names one axis twice, among {listing(typed)}.")
    return {axis.name: axis_from_text(axis, named[axis.name]) for axis in axes if axis.name in named}


def _foreign_grid(typed: dict[str, str], space: Space, crs: str | None) -> xr.Dataset | None:
    """Return the map of ``--grid`` if it is in another projection than the model: by ``--crs``, or as in degrees."""
    pair = find_locations({name: {} for name in typed}).horizontal
    if not pair or "keep" in (typed[name] for name in pair):
        return None
    outline = {name: xr.Variable(name, [0.0]) for name in pair}
    outline |= with_crs(outline, crs)
    if in_other_frames(space.horizontals, horizontals(outline)) is None:
        return None
    for name in pair:
        axis = Axis(name, np.zeros(1), "number", attrs=outline[name].attrs)
        outline[name] = xr.Variable(name, axis_from_text(axis, typed[name]), axis.attrs)
    return xr.Dataset(coords=outline)


def _covariate(covariate: Reference, space: Space, flags: Predict, options: ReadOptions) -> Overlay:
    """At new locations, a bare name is that of a class, or of a variable in the file which gives the grid."""
    if covariate.name is not None and covariate.file is None:
        name = find_name(covariate.alias or "", space.categories)
        if name and (label := find_name(covariate.name, space.categories[name])):
            return Overlay(xr.DataArray(label, name=name), str(covariate))
        if flags.like is None:
            raise InputError(f"{covariate} needs its values, as in {covariate}=FILE or =NUMBER.")
        covariate = replace(covariate, file=flags.like)
    return covariate.covariate(covariate.read(options, {}))


def _mask(posterior: Posterior, flags: Predict, options: ReadOptions) -> Overlay | None:
    if flags.where is None or (where := Reference.parse(flags.where, "--where")).is_word("all"):
        return None
    if where.file:
        return where.mask(where.read(options, {}))
    return replace(where.mask(_own(posterior, where, "mask", ["observed"])), is_own=True)


def regions_of(posterior: Posterior, target: Target, flags: Predict) -> Overlay | str | None:
    """Return the regions of ``--by``, or the name of the target's coordinate that gives them."""
    if flags.by is None:
        return None
    name, dot, part = flags.by.rpartition(".")
    if found := find_name(flags.by, target.cells):
        return found
    if dot and part in ("year", "season", "quarter", "month", "day", "dayofyear", "dayofweek", "hour", "date"):
        return f"{name}.{part}"
    by = Reference.parse(flags.by, "--by")
    if by.test is not None:
        raise InputError(f"--by must be NAME, FILE or FILE:NAME, not {flags.by!r}. --where chooses among the cells.")
    if by.file is None:
        return Overlay(_own(posterior, by, "regions", []), str(by), is_own=True)
    given = by.read(ReadOptions(**flags.table_options), {})
    return replace(by, alias="region" if by.is_unnamed(given) else None).covariate(given)


def _own(posterior: Posterior, reference: Reference, what: str, words: Sequence[str]) -> xr.DataArray:
    field = own_field(posterior, str(reference.name), or_observed=bool(words) and reference.test is None)
    if field is None:
        raise InputError(
            f"The model holds no {what} named {reference.name!r}, only {listing([*words, *carried(posterior)])}. "
            f"Name its file, as in {reference.flag} data.nc:{reference.name}."
        )
    return field
