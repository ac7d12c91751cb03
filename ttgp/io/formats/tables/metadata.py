"""Units, calendars and the projection of a CSV file, kept beside it as the W3C's "CSV on the Web" places them.

Inside the file they would get in the way of every program that expects a plain header.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ttgp.io.georeferencing import CRS
from ttgp.io.options import note

_PROPERTIES = {
    "units": "schema:unitText",
    "calendar": "schema:temporal",
    "long_name": "dc:description",
    CRS: "dc:conformsTo",
}
_CREATOR = "ttgp"
# This much of the file is read, which allows some hundred bytes for each column of the widest table.
_MOST_BYTES = 2**23


def _beside(table: Path) -> Path:
    return table.with_name(table.name + "-metadata.json")


def _load(table: Path) -> dict[str, Any]:
    """Return the description, if ttgp wrote one."""
    try:
        with _beside(table).open("rb") as file:
            document = json.loads(file.read(_MOST_BYTES))
    except OSError:
        return {}
    except (ValueError, RecursionError):
        note(f"{_beside(table).name} is not JSON in UTF-8, so any units and calendar in it are not used.")
        return {}
    return document if isinstance(document, dict) and document.get("dc:creator") == _CREATOR else {}


def own_metadata(path: Path) -> list[Path]:
    """Return the file that describes a table, if ttgp wrote one."""
    return [_beside(path)] if _load(path) else []


def read_metadata(table: Path) -> dict[str, dict[str, str]]:
    """Return the attributes of each described column."""
    try:
        return {
            column["titles"]: {name: str(column[key]) for name, key in _PROPERTIES.items() if key in column}
            for column in _load(table)["tableSchema"]["columns"]
        }
    except (KeyError, TypeError):
        return {}


def write_metadata(table: Path, columns: Mapping[str, Mapping[str, Any]], separator: str | None) -> None:
    """Describe the columns, if there is a unit, a calendar or a projection to tell of."""
    if not any({"units", "calendar", CRS} & set(attrs) for attrs in columns.values()):
        return
    described = [
        {"titles": title} | {key: str(attrs[name]) for name, key in _PROPERTIES.items() if name in attrs}
        for title, attrs in columns.items()
    ]
    document = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": table.name,
        "dc:creator": _CREATOR,
        "dialect": {"delimiter": separator} if separator else {},
        "tableSchema": {"columns": described},
    }
    _beside(table).write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
