"""Fields, grids and points from a file of any supported kind, or from a stack of files."""

import importlib.util
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike
from ttgp.io.errors import reading, reworded
from ttgp.io.formats import format_of
from ttgp.io.formats.base import Format
from ttgp.io.formats.tables.format import TextTable
from ttgp.io.formats.tables.stations.listed import StationList
from ttgp.io.georeferencing import with_crs
from ttgp.io.marks import masked, tell_of_marks
from ttgp.io.options import ORIGIN, Origin, ReadOptions, Request
from ttgp.io.stacks import expanded, stack
from ttgp.io.text.headings import split_heading
from ttgp.model.axes import Axis
from ttgp.model.conventions.companions import COMPANIONS
from ttgp.model.names import find_name

LAZY_CELLS = 2**25
"""Variables with more cells than this stay on disk, as Dask arrays."""


def read(
    path: PathLike | Sequence[PathLike], variable: str | Sequence[str] = (), *, options: ReadOptions | None = None
) -> xr.DataArray | xr.Dataset:
    """Read a field from NetCDF, Zarr, GeoTIFF, an ESRI ASCII grid, NIfTI, GRIB, .npy, .npz or a table.

    Parameters
    ----------
    path : path, or list of paths
        The file, or the folder of a Zarr store. Several, or a pattern such as ``"sst_*.tif"``, make a time axis.
    variable : str or list of str, optional
        The variable, band or column to read; by default the only candidate. Several names give a Dataset.
    options : ReadOptions, optional
        Settings for files that are ambiguous.

    Returns
    -------
    (n_1, ..., n_D) DataArray or Dataset
        With NaN at the missing cells. A large variable stays on disk, if Dask is installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> table = pathlib.Path(folder.name, "profile.csv")
    >>> _ = table.write_text("date;depth;temp\\n15.01.2020;0;11,3\\n15.01.2020;10;9,9\\n15.02.2020;0;10,8\\n")
    >>> read(table).values
    array([[11.3,  9.9],
           [10.8,  nan]])
    >>> folder.cleanup()
    """
    variables = [variable] if isinstance(variable, str) else variable
    with reworded(_for_python):
        dataset = read_variables(path, variables, (), options or ReadOptions())
    return as_field(dataset, list(map(str, dataset.data_vars)))


def _for_python(message: str) -> str:
    """Add what a Python caller passes in place of the flags that a message names."""
    flags = {flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", message)}
    settings = ", ".join(f"{field.name}=..." for field in fields(ReadOptions) if field.name in flags)
    arguments = ["variable=..."] * ("variable" in flags) + [f"options=ReadOptions({settings})"] * bool(settings)
    return f"{message} In Python, that is {' or '.join(arguments)}." if arguments else message


def as_field(dataset: xr.Dataset, names: Sequence[str]) -> xr.DataArray | xr.Dataset:
    """Return one variable as a DataArray, or several as a Dataset, with the bounds and masks that go with them."""
    field = (dataset[names[0]] if len(names) == 1 else dataset[list(names)]).copy(deep=False)
    kept = ((dataset.encoding, COMPANIONS), (field.encoding, ORIGIN))
    field.encoding = {key: held[key] for held, key in kept if key in held}
    return field


def read_variables(
    paths: PathLike | Sequence[PathLike],
    variables: Sequence[str],
    extras: Sequence[str],
    options: ReadOptions,
    *,
    lazy: bool = False,
    classes: bool = False,
) -> xr.Dataset:
    """Return the named variables, or the only candidate, followed by the extras that are no coordinates of them.

    Large ones stay on disk, and with ``lazy`` all do, where the format allows. With ``classes``, the
    variables may hold the codes of classes, as a mask does.
    """
    files = expanded(paths)
    lazy_above = (not lazy) * LAZY_CELLS / len(files) if importlib.util.find_spec("dask") else math.inf
    stations = None if options.stations is None else read_stations(options.stations, options)
    listed = () if stations is None else stations.table.columns
    own = replace(options, coordinates=[name for name in options.coordinates if not find_name(name, listed)])
    unlisted = [name for name in extras if not find_name(split_heading(name)[0], listed)]
    parts = [_read_one(file, Request(variables, unlisted, own, lazy_above, classes)) for file in files]
    dataset = parts[0] if len(parts) == 1 else _stack_with_limits(parts, files)
    dataset = dataset if stations is None else stations.attached_to(dataset)
    dataset.coords.update(with_crs(dataset.coords.variables, options.crs))
    for name, variable in dataset.data_vars.items():
        # Variables that stay on disk are not read for this.
        if variable.chunks is None and variable.dtype.kind in "fiu" and variable.size:
            tell_of_marks(str(name), variable.variable, files[0] if len(files) == 1 else "The stack")
    if options.stations is not None:
        options = replace(options, stations=_absolute(options.stations))
    origin = Origin(list(map(_absolute, files)), list(variables), list(extras), options)
    for name in dataset.data_vars:
        dataset.variables[name].encoding[ORIGIN] = origin
    return dataset


def _stack_with_limits(parts: Sequence[xr.Dataset], files: Sequence[Path]) -> xr.Dataset:
    """Limits of detection, which some of the tables may lack, are stacked as variables are."""
    limits = {name: each.attrs for part in parts for name, each in part.coords.items() if "limit_of" in each.attrs}
    whole = []
    for part in parts:
        absent = {name: xr.full_like(part.variables[attrs["limit_of"]], np.nan) for name, attrs in limits.items()}
        own = {name: part.variables.get(name, blank) for name, blank in absent.items()}
        whole.append(part.drop_vars(limits, errors="ignore").assign(own) if limits else part)
    dataset = stack(whole, files)
    for name, attrs in limits.items():
        dataset.coords[name] = dataset[name].dims, dataset[name].values, attrs
    return dataset


def _absolute(path: PathLike) -> str:
    return os.path.abspath(os.path.expanduser(path))


def read_grid(path: PathLike, axes: Sequence[Axis], options: ReadOptions) -> xr.Dataset:
    """Return a file's coordinates, among which `ttgp.model.matching` finds those that stand for the axes."""
    with _opened(path) as (file, form):
        return form.coordinates(file, axes, options)


def read_points(path: PathLike, axes: Sequence[Axis], options: ReadOptions) -> dict[str, xr.Variable]:
    """Return a table's columns in the order of its rows. Those that stand for the axes come under the axes' names."""
    with _opened(path) as (file, form):
        if not isinstance(form, TextTable):
            raise InputError("Points must be a table (CSV, TSV or xlsx) with a column for each axis.")
        return form.points(file, axes, options)


def read_stations(path: PathLike, options: ReadOptions) -> StationList:
    """Return a table of stations. The flags that describe the data's own columns and sheets do not apply."""
    name, sheet = split_sheet(path)
    with reworded(lambda text: text.replace("--sheet NAME", f"--stations {name}:SHEET")), _opened(name) as (file, form):
        if not isinstance(form, TextTable):
            raise InputError("Stations must be a table (CSV, TSV or xlsx) with a row for each.")
        return StationList(form.table(file, replace(options, axes=(), sheet=sheet)), str(name))


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """Return the file and the sheet in ``FILE`` or ``FILE:SHEET``."""
    found = re.fullmatch(r"(.+\.xls[xm]):(.+)", str(path), re.IGNORECASE)
    return (Path(found[1]), found[2]) if found else (Path(path), None)


@contextmanager
def _opened(path: PathLike) -> Iterator[tuple[Path, Format]]:
    """Yield the file and its format, and name the file in any error."""
    file = Path(path).expanduser().absolute()  # Workers that read it later may have started in another folder.
    with reading(path):
        yield file, format_of(file)


def _read_one(path: Path, request: Request) -> xr.Dataset:
    with _opened(path) as (file, form):
        named = () if isinstance(form, TextTable) else request.options.coordinates  # A table finds its own.
        dataset = form.read(file, replace(request, extras=[*request.extras, *named]))
        for own in filter(None, [find_name(typed, dataset.data_vars) for typed in named]):
            dataset.coords[own] = dataset.variables[own]
        for dim, index in dataset.indexes.items():
            if dataset[dim].isnull().any():
                raise InputError(f"The coordinate {dim!r} is missing at {int(np.sum(index.isna()))} of its positions.")
        for name in [name for name, variable in dataset.data_vars.items() if variable.dtype.kind in "fiub"]:
            dataset[name] = masked(dataset.variables[name], request.options.missing)
        return dataset
