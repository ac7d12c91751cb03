"""Finding a variable among a file's groups, with the coordinates that it inherits and the variables that it names."""

import posixpath
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import PurePosixPath
from typing import TypeAlias

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.sites import is_on_globe
from ttgp.model.conventions.companions import LINKS, linked_by
from ttgp.model.names import find_name

Groups: TypeAlias = Mapping[str, xr.Dataset]
"""Undecoded datasets by path. The root is ``/``."""

PATH = "path"
"""The key of a variable's encoding that holds its full path in its file."""

BOUNDS = ("bounds", "climatology")
"""The links that name the bounds of a coordinate's cells."""


def linked_in(dataset: xr.Dataset, keys: Collection[str] = LINKS) -> set[str]:
    """Return the names that any of a Dataset's variables points at with these links."""
    return {name for variable in dataset.variables.values() for name in linked_by(variable, keys)}


def catalogue(groups: Groups) -> dict[str, tuple[str, str]]:
    """Return each variable's group and name, by what a user calls it: ``group/name`` if the name alone is taken."""
    locations = [(path, str(name)) for path, group in groups.items() for name in group.data_vars]
    names = [name for _, name in locations]
    repeated = {name for name in names if names.count(name) > 1} if len(groups) > 1 else set()
    return {f"{path}/{name}".strip("/") if name in repeated else name: (path, name) for path, name in locations}


def located(wanted: str, known: Mapping[str, tuple[str, str]]) -> str | None:
    """Return the entry of a catalogue that a name or a full path stands for."""
    full = {f"{path}/{name}".strip("/"): title for title, (path, name) in known.items()}
    return find_name(wanted, known) or full.get(find_name(wanted.strip("/"), full) or "")


def view(groups: Groups, path: str) -> xr.Dataset:
    """Return a group with all that CF lets it see: what it names by path, its ancestors, and others' coordinates."""
    own = groups[path]
    if len(groups) == 1:
        return own
    variables, sizes = {name: variable.copy(deep=False) for name, variable in own.variables.items()}, dict(own.sizes)

    def offer(name: str, variable: xr.Variable) -> None:
        if name not in variables and all(sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
            variables[name] = variable
            sizes.update(variable.sizes)

    def follow(reference: re.Match[str]) -> str:
        folder, name = posixpath.split(posixpath.normpath(posixpath.join(path, reference[0])))
        if folder in groups and name in groups[folder].variables:
            offer(name, groups[folder].variables[name])
        return name

    for variable in list(variables.values()):
        for key in {"coordinates", *LINKS}.intersection(variable.attrs):
            variable.attrs[key] = re.sub(r"[^\s:]*/[^\s:]+", follow, str(variable.attrs[key]))
    ancestors = [groups[str(parent)] for parent in PurePosixPath(path).parents if str(parent) in groups]
    for group in ancestors:
        for name, variable in group.variables.items():
            offer(str(name), variable)
    for group in groups.values():
        for name, variable in group.variables.items():
            is_coordinate = is_on_globe(name, variable.attrs) or variable.dims == (name,)
            if is_coordinate and variable.ndim and set(variable.dims) <= set(own.dims):
                offer(str(name), variable)
    attrs = {key: value for group in (*reversed(ancestors), own) for key, value in group.attrs.items()}
    seen = xr.Dataset(variables, attrs=attrs)
    seen.encoding = dict(own.encoding)
    return seen


def gathered(groups: Groups, known: Mapping[str, tuple[str, str]], titles: Sequence[str]) -> xr.Dataset:
    """Return the view of the first variable's group, with all the named variables in it under their titles."""
    home = known[titles[0]][0]
    dataset = view(groups, home)
    for title in titles:
        path, name = known[title]
        if path != home:
            other = view(groups, path)[name]
            shared = [dim for dim in other.dims if dim in dataset.dims]
            if not all(np.array_equal(other[dim], dataset[dim]) for dim in shared):
                raise InputError(f"Variables {titles[0]!r} and {title!r} lie on different grids. Fit each alone.")
            dataset = dataset.assign({title: other.variable})
        elif title != name:
            dataset = dataset.rename_vars({name: title})
    return dataset
