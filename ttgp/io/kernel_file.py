"""A hand-built model in a TOML file. docs/command-line.md describes it."""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike
from ttgp.io.tables.rows import decode
from ttgp.kernels import Separable, Sum
from ttgp.kernels.base import AxisKernel
from ttgp.kernels.description import restore_axis
from ttgp.model.names import folded, listing, match_name

_SETTINGS = ("noise_std", "mean", "fixed", "bounds")


def read_kernel_file(path: PathLike, axes: Sequence[str]) -> dict[str, Any]:
    """Return the arguments for `ttgp.fit`: the kernel on the named axes, and the settings that the file gives."""
    try:
        text = decode(Path(path).expanduser().read_bytes()).replace("\N{NO-BREAK SPACE}", " ")
        return _arguments(tomllib.loads("\n".join(text.splitlines())), axes)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: It is not valid TOML: {error}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _arguments(document: Mapping[str, Any], axes: Sequence[str]) -> dict[str, Any]:
    settings = {match_name(key, ("term", *_SETTINGS), "setting"): value for key, value in document.items()}
    tables = settings.pop("term", None)
    tables = [tables] if isinstance(tables, dict) else tables
    if not isinstance(tables, list) or not tables or not all(isinstance(table, dict) for table in tables):
        raise InputError("It needs a [[term]] table for each term, with an amplitude and a kernel for each axis.")
    terms = []
    for index, table in enumerate(tables):
        try:
            terms.append(_term(table, axes))
        except InputError as error:
            raise InputError(f"In term{index}: {error}") from error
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


def _dotted(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Undo the nesting that TOML gives to a key with dots and no quotes."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _dotted(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


def _term(table: Mapping[str, Any], axes: Sequence[str]) -> Separable:
    if misplaced := [key for key in table if key in _SETTINGS and key not in axes]:
        raise InputError(f"{misplaced[0]} belongs at the top of the file, above the first [[term]].")
    entries = {match_name(key, ["amplitude", *axes], "axis or setting"): value for key, value in table.items()}
    if absent := [name for name in axes if name not in entries]:
        raise InputError(
            f'{listing(absent)} needs a kernel, as in {absent[0]} = {{type = "matern32", lengthscale = 1}}.'
        )
    return Separable({name: _axis_kernel(entries[name], name) for name in axes}, entries.get("amplitude", 1.0))


def _axis_kernel(entry: Any, axis: str) -> AxisKernel:
    """A list is a product of kernels, and a bare name is a kernel without parameters."""
    factors = [{"type": f} if isinstance(f, str) else f for f in (entry if isinstance(entry, list) else [entry])]
    if not factors or not all(isinstance(factor, dict) and "type" in factor for factor in factors):
        raise InputError(
            f'{axis} must be like {{type = "matern32", lengthscale = 1}}, or a list of such, not {entry!r}.'
        )
    return restore_axis(factors[0] if len(factors) == 1 else {"type": "Product", "kernels": factors})
