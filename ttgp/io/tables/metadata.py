"""Units and calendars of a CSV file, kept beside it as the W3C's "CSV on the Web" places them.

Inside the file they would get in the way of every program that expects a plain header.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ttgp.io.atomic import replacing

_PROPERTIES = {"units": "schema:unitText", "calendar": "schema:temporal", "long_name": "dc:description"}
_CREATOR = "ttgp"


def _beside(table: Path) -> Path:
    return table.with_name(table.name + "-metadata.json")


def _load(table: Path) -> dict[str, Any]:
    """Return the description, if ttgp wrote one."""
    try:
        document = json.loads(_beside(table).read_bytes())
    except (OSError, ValueError):
        return {}
    return document if isinstance(document, dict) and document.get("dc:creator") == _CREATOR else {}


def read_metadata(table: Path) -> dict[str, dict[str, str]]:
    """Return the attributes of each described column."""
    try:
        return {
            column["titles"]: {name: str(column[key]) for name, key in _PROPERTIES.items() if key in column}
            for column in _load(table)["tableSchema"]["columns"]
        }
    except (KeyError, TypeError):
        return {}


def write_metadata(table: Path, columns: Mapping[str, Mapping[str, Any]], separator: str) -> None:
    """Describe the columns, or remove an outdated description if there is no unit or calendar to tell of."""
    if not any("units" in attrs or "calendar" in attrs for attrs in columns.values()):
        if _load(table):
            _beside(table).unlink()
        return
    described = [
        {"titles": title} | {key: str(attrs[name]) for name, key in _PROPERTIES.items() if name in attrs}
        for title, attrs in columns.items()
    ]
    document = {
        "@context": "http://www.w3.org/ns/csvw",
        "url": table.name,
        "dc:creator": _CREATOR,
        "dialect": {"delimiter": separator},
        "tableSchema": {"columns": described},
    }
    with replacing(_beside(table)) as draft:
        draft.write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
