"""A hand-built model in a TOML file. docs/command-line.md describes it."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ttgp.errors import InputError, Message, TooLargeError
from ttgp.io.atomic import PathLike
from ttgp.io.errors import damage_as, reading, reworded
from ttgp.io.limits import check_kernel_size
from ttgp.io.text.decoding import decode
from ttgp.kernels import Anisotropic, Separable, Stations, Sum
from ttgp.kernels.base import AxisKernel
from ttgp.kernels.description import family, restore_axis
from ttgp.model.axes import Axis
from ttgp.model.forms import Coordinate
from ttgp.model.matching import match_axes
from ttgp.model.names import find_name, folded, listing, match_name, role_of
from ttgp.model.roles import coordinates_along, horizontal_pair

_SETTINGS = ("noise_std", "mean", "fixed", "bounds")
_MOST_BYTES = 2**18  # A hundred terms with their comments take a tenth of it.
# TOML's parser is quadratic in the parts of a key.
_LONG_KEY = re.compile(r"""(?:(?:(?<![\w-])[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){16}""")
_MAP_KEY = re.compile(r"\s*[,;*×+&]\s*|\s+(?:and\s+)?")
_EXAMPLE = '{type = "matern32", lengthscale = 1}'
_DIRECTED = ("ratio", "angle")


def read_kernel_file(path: PathLike, axes: Sequence[Axis], others: Mapping[str, Coordinate]) -> dict[str, Any]:
    """Return the arguments for `ttgp.fit`: the kernel on the data's axes, and the settings that the file gives.

    ``others`` are the data's other coordinates, such as the latitudes and longitudes of a curvilinear grid.
    """
    with reading(path), Path(path).expanduser().open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
        if len(data) > _MOST_BYTES:
            raise TooLargeError(f"It has more than the {_MOST_BYTES:,} bytes that a kernel file may have.")
        with damage_as("It does not describe a kernel"):  # A kernel that is given nonsense fails in its own way.
            return _arguments(_document(decode(data)), axes, others)


def _document(text: str) -> dict[str, Any]:
    if _LONG_KEY.search(re.sub(r"(?m)^\s*#.*", "", text)):
        raise InputError("It has a key of more than 16 parts.")
    try:
        return tomllib.loads("\n".join(text.replace("\N{NO-BREAK SPACE}", " ").splitlines()))
    except tomllib.TOMLDecodeError as error:
        hint = ' A key that names two axes needs quotes, as in "y,x".' * bool(re.search(r"(?m)^[ \t(]*\w+ ?,", text))
        raise InputError(f"It is not valid TOML: {error}.{hint}") from error


def _arguments(document: Mapping[str, Any], axes: Sequence[Axis], others: Mapping[str, Coordinate]) -> dict[str, Any]:
    settings = {match_name(key, ("term", *_SETTINGS), "setting"): value for key, value in document.items()}
    tables = settings.pop("term", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("It needs a [[term]] table for each term, with an amplitude and a kernel for each axis.")
    check_kernel_size([_spelled_out(list(table.values())) for table in tables])
    terms = []
    for index, table in enumerate(tables):
        with reworded(Message(f"In term{index}: ").__add__):
            terms.append(_term(table, axes, others))
    if isinstance(settings.get("mean"), str):
        settings["mean"] = folded(settings["mean"])
    fixed = settings.get("fixed", [])
    fixed = [fixed] if isinstance(fixed, str) else fixed
    if not isinstance(fixed, list) or not all(isinstance(name, str) for name in fixed):
        raise InputError(f'fixed must be a list of names, such as ["noise_std"], not {fixed!r}.')
    if not isinstance(settings.get("bounds", {}), dict):
        raise InputError("bounds must be a table, with lines such as noise_std = [0.01, 1].")
    bounds = _dotted(settings.get("bounds", {}))
    return settings | {"kernel": terms[0] if len(terms) == 1 else Sum(terms), "fixed": fixed, "bounds": bounds}


def _spelled_out(entry: Any) -> Any:
    """Return a term's entries with a table for each bare name in a list, so that those count as kernels too."""
    if isinstance(entry, list):
        return [{} if isinstance(item, str) else _spelled_out(item) for item in entry]
    return {key: _spelled_out(value) for key, value in entry.items()} if isinstance(entry, dict) else entry


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Undo the nesting that TOML gives to a key with dots and no quotes."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _term(table: Mapping[str, Any], axes: Sequence[Axis], others: Mapping[str, Coordinate]) -> Separable:
    names = [axis.name for axis in axes]
    if misplaced := [key for key in table if key in _SETTINGS and key not in names]:
        raise InputError(f"{misplaced[0]} belongs at the top of the file, above the first [[term]].")
    amplitude = next((key for key in table if folded(key) == "amplitude" and key not in names), "")
    members: dict[Any, AxisKernel] = {}
    spanned: dict[Any, list[str]] = {}  # the axes under each kernel
    covered: list[str] = []
    for key, entry in table.items():
        if key != amplitude:
            parts = _named(key, axes, others)
            own = parts[0] if len(parts) == 1 else tuple(parts)
            members[own] = _between_points(restore_axis(_description(entry, key)), own, axes, others)
            spanned[own] = [dim for part in parts for dim in (others[part].dims if part in others else [part])]
            covered += set(spanned[own])
    if twice := [name for name in names if covered.count(name) > 1]:
        raise InputError(f"{twice[0]} has two kernels. For their product, put them in one list.")
    if absent := [name for name in names if name not in covered]:
        raise InputError(f"{listing(absent)} needs a kernel, as in {absent[0]} = {_EXAMPLE}.")
    in_order = sorted(members, key=lambda key: names.index(spanned[key][0]))
    return Separable({key: members[key] for key in in_order}, table.get(amplitude, 1.0))


def _between_points(kernel: AxisKernel, key: Any, axes: Sequence[Axis], others: Mapping[str, Coordinate]) -> AxisKernel:
    """Return a turned kernel on an axis of points as one between their two horizontal coordinates."""
    axis = next((axis for axis in axes if axis.name == key and axis.width == 1), None)
    if axis is None or not isinstance(kernel, Anisotropic):
        return kernel
    pair = horizontal_pair(coordinates_along(axis, others))
    return Stations(kernel, places=pair) if pair else kernel


def _named(key: str, axes: Sequence[Axis], others: Mapping[str, Coordinate]) -> list[str]:
    """Return the axis that a key names, or the axes or coordinates of a map, as in ``"y,x"`` or ``"(lat, lon)"``."""
    if found := match_axes(axes, {key: {}}):
        return list(found)
    roles = {name: role_of(name, other.attrs) for name, other in others.items() if other.dims}
    parts = [part.strip("'\"") for part in _MAP_KEY.split(key.strip("()[] "))]
    names = []
    for part in parts:
        alike = next((name for name, role in roles.items() if role and role == role_of(part, {})), None)
        name = next(iter(match_axes(axes, {part: {}})), None)
        name = name or (find_name(part, roles) or alike if len(parts) > 1 else None)
        names.append(name or match_name(part, ["amplitude", *(axis.name for axis in axes)], "axis or setting"))
    if "amplitude" in names or len(set(names)) < len(names):
        raise InputError(f'{key!r} must name an axis, or the different axes of a map, as in "y,x".')
    return names


def _description(entry: Any, key: str) -> dict[str, Any]:
    """A list is a product of kernels, a bare name a kernel without parameters, and a ratio or an angle a direction."""
    if isinstance(entry, list) and entry:
        factors = [_description(factor, key) for factor in entry]
        return factors[0] if len(factors) == 1 else {"type": "Product", "kernels": factors}
    entry = {"type": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, dict) or "type" not in entry:
        raise InputError(f"{key} must be like {_EXAMPLE}, or a list of such, not {str(entry)[:80]}.")
    if "kernel" in entry:
        return entry | {"kernel": _description(entry["kernel"], key)}
    direction = {name: entry[name] for name in _DIRECTED if name in entry}
    plain = {name: value for name, value in entry.items() if name not in direction}
    with suppress(InputError):
        if direction and family(entry["type"]):
            return {"type": "Anisotropic", "kernel": plain, **direction}
    return entry
