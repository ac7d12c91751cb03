"""The sources from which a backend, a device and a precision are read, in order of precedence."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from ttgp.backend.backend import PRECISIONS
from ttgp.errors import InputError

KEYS = ("backend", "device", "dtype")


@dataclass(frozen=True)
class Setting:
    """A value, and where it was set."""

    value: str
    source: str


Layer = Mapping[str, Setting]

blocks: ContextVar[tuple[Layer, ...]] = ContextVar("ttgp_config_blocks", default=())
"""The open config blocks of this thread or task, innermost first."""


def checked_layer(values: Mapping[str, Any], source: str) -> dict[str, Setting]:
    """Return the settings of one source, leaving out those that are None."""
    layer = {}
    for key, value in values.items():
        if key not in KEYS:
            raise InputError(f"Unknown setting {key!r} in {source}; expected backend, device or dtype.")
        if value is None:
            continue
        if not isinstance(value, str):
            raise InputError(f"{key} in {source} must be a string, not {value!r}.")
        if key == "dtype" and value not in PRECISIONS:
            raise InputError(f"dtype in {source} must be 'float64' or 'float32', not {value!r}.")
        layer[key] = Setting(value, source)
    return layer


def current_settings() -> dict[str, Setting]:
    """Return the strongest value of each setting that is set anywhere."""
    chosen: dict[str, Setting] = {}
    for layer in _layers():
        # A device named beside a backend that has been overruled is that backend's, not the winner's.
        overruled = "backend" in layer and chosen.get("backend", layer["backend"]).value != layer["backend"].value
        chosen = {key: setting for key, setting in layer.items() if not (overruled and key == "device")} | chosen
        if len(chosen) == len(KEYS):
            break
    return chosen


def _layers() -> Iterator[Layer]:
    yield from blocks.get()
    environment: dict[str, Setting] = {}
    for key in KEYS:
        variable = f"TTGP_{key.upper()}"
        environment |= checked_layer({key: os.environ.get(variable, "").strip() or None}, variable)
    yield environment
    yield _nearest_file()


def _nearest_file() -> Layer:
    try:
        here = os.getcwd()
    except OSError:
        return {}
    for path in _candidates(here):
        try:
            status = path.stat()
        except OSError:
            continue
        if (layer := _read_file(path, (status.st_mtime_ns, status.st_size))) is not None:
            return layer
    return {}


@lru_cache(maxsize=8)
def _candidates(here: str) -> list[Path]:
    return [folder / name for folder in (Path(here), *Path(here).parents) for name in ("ttgp.toml", "pyproject.toml")]


@lru_cache(maxsize=32)
def _read_file(path: Path, _version: tuple[int, int]) -> Layer | None:
    """Return a file's settings, or None if it is not about ttgp. An edit changes the version, so it is read again."""
    shared, text = path.name == "pyproject.toml", ""
    try:
        text = path.read_text(encoding="utf-8")
        table = tomllib.loads(text)
    except (OSError, ValueError) as error:
        if shared and "tool.ttgp" not in text:
            return None
        raise InputError(f"Cannot read the settings in {path}: {error}") from error
    if not shared:
        return checked_layer(table, str(path))
    section = table.get("tool", {}).get("ttgp")
    if section is not None and not isinstance(section, dict):
        raise InputError(f"tool.ttgp in {path} must be a table of backend, device and dtype.")
    return None if section is None else checked_layer(section, f"[tool.ttgp] in {path}")
