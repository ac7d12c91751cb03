"""The variables that describe a field, such as cell bounds and a grid mapping, and the CF links that name them."""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

LINKS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")

COMPANIONS = "companions"
"""The key of a field's encoding under which a reader leaves a Dataset of what a DataArray cannot hold."""


def links_of(variable: Any) -> dict[str, str]:
    """Return a variable's links, which xarray keeps in its attributes or in its encoding."""
    return {key: str(held[key]) for held in (variable.encoding, variable.attrs) for key in LINKS if key in held}


def _parts(key: str, text: str) -> list[tuple[str, list[str]]]:
    """Split a link into the parts that stand or fall together, each with the variables that it needs."""
    if ":" not in text:
        return [(name, [name]) for name in text.split()]
    pieces = re.split(r"(\S+?)\s*:", text)[1:]
    pairs = [(head, rest.split()) for head, rest in zip(pieces[::2], pieces[1::2], strict=True)]
    if key == "formula_terms":
        return [(text, [name for _, names in pairs for name in names])]
    # In the extended form of grid_mapping the heads are variables too: "crs: x y".
    return [(f"{head}: {' '.join(names)}", [head] * (key == "grid_mapping") + names) for head, names in pairs]


def linked_by(variable: Any, keys: Collection[str] = LINKS) -> list[str]:
    """Return the names of the variables that a variable's links point at."""
    links = {key: text for key, text in links_of(variable).items() if key in keys}
    return [name for key, text in links.items() for _, names in _parts(key, text) for name in names]


def true_links(links: Mapping[str, str], present: Collection[Hashable]) -> dict[str, str]:
    """Return the links, less the parts that point at nothing."""
    kept = {
        key: " ".join(part for part, names in _parts(key, text) if all(name in present for name in names))
        for key, text in links.items()
    }
    return {key: text for key, text in kept.items() if text}


def companions_of(y: Any) -> dict[str, Any]:
    """Return the xarray Variables that go with a DataArray or a Dataset, and are not among its own coordinates."""
    found: dict[str, Any] = {}
    if hasattr(y, "data_vars"):
        keys = [key for key in LINKS if key not in ("ancillary_variables", "formula_terms")]
        names = [name for variable in y.variables.values() for name in linked_by(variable, keys)]
        found = {name: y.variables[name] for name in names if name in y.variables}
    if (left := y.encoding.get(COMPANIONS)) is not None:
        found |= {str(name): left.variables[name] for name in left.data_vars if _lies_on(left[name], y)}
    return found


def _lies_on(companion: Any, y: Any) -> bool:
    """Tell whether a companion is still on y's grid, since xarray keeps an encoding through slicing and sorting."""
    placed = [name for name, coordinate in companion.coords.items() if coordinate.ndim]
    return all(y.sizes.get(dim, size) == size for dim, size in companion.sizes.items()) and all(
        name in y.coords and y[name].variable.equals(companion[name].variable) for name in placed
    )
