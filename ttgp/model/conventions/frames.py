"""Where a grid lies in the world: the attributes of a CF grid mapping, with GDAL's GeoTransform."""

import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.model.names import Attrs, direction_of
from ttgp.protocols import HostArray

# Any of these attributes marks a variable as a grid mapping.
_MARKS = ("grid_mapping_name", "crs_wkt", "spatial_ref", "GeoTransform", "axis_directions")
_AUTHORITY = re.compile(r'(?:AUTHORITY|ID)\["(\w+)",\s*"?(\w+)"?\]\s*\]\s*$')
_PARAMETER = re.compile(r'PARAMETER\["[^"]*",\s*([-+\d.eE]+)')
_METHOD = re.compile(r'(?:PROJECTION|METHOD)\["([^"]*)"')
# Two projections are compared at these x and y, which lie on the globe in the usual ones.
_TRIAL_POINTS = [1e5, 5e5, 9e5], [2e5, 4e6, 9e5]
_SAME_LOCATION = 1e-5  # Locations this many degrees apart, which is about a metre, count as the same.
# Rounding in a text file moves a coordinate by less than this fraction of a step, and another grid by more.
_EVEN = 0.01


def is_mapping(attrs: Attrs) -> bool:
    """Tell whether these are the attributes of a grid mapping."""
    return any(mark in attrs for mark in _MARKS)


def mapping_of(coordinates: Mapping[Any, Any]) -> Attrs:
    """Return the attributes of the grid mapping among some coordinates; of several, that of a projection."""
    found = [other.attrs for other in coordinates.values() if not other.dims and is_mapping(other.attrs)]
    return min(found, key=_is_geographic, default={})


def wkt_of(mapping: Attrs) -> str:
    """Return a mapping's coordinate reference system as well-known text, or an empty string."""
    return str(mapping.get("crs_wkt") or mapping.get("spatial_ref") or "")


def _is_geographic(mapping: Attrs) -> bool:
    return mapping.get("grid_mapping_name") == "latitude_longitude" or wkt_of(mapping).startswith("GEOGC")


def slack(step: float, *coordinates: NDArray[Any]) -> float:
    """Return how far a coordinate may lie from its node. On a fine grid, rounding to float32 alone matters."""
    rounding = [2 * float(np.spacing(np.abs(values).max())) for values in coordinates if values.dtype == np.float32]
    return min(max([_EVEN * step, *rounding]), step / 4)


def even_step(values: NDArray[Any]) -> float | None:
    """Return the step of evenly spaced numbers, or None."""
    if values.dtype.kind not in "fiu" or values.ndim != 1 or len(values) < 2:
        return None
    numbers = values.astype(np.float64)
    step = float(numbers[-1] - numbers[0]) / (len(numbers) - 1)
    stray = np.abs(numbers - numbers[0] - step * np.arange(len(numbers))).max()
    return step if step and stray <= slack(abs(step), values) else None


def marked_map_axes(axes: Mapping[str, Attrs]) -> tuple[str, str] | None:
    """Return the names of the y and x axes, if their names or attributes mark two as such."""
    marked = {direction_of(name, attrs): name for name, attrs in axes.items()}
    return (marked["Y"], marked["X"]) if "Y" in marked and "X" in marked else None


def map_axes(axes: Mapping[str, Attrs]) -> tuple[str, str] | None:
    """Return the names of the y and x axes: those marked so, or else the last two that are not marked as time."""
    if marked := marked_map_axes(axes):
        return marked
    names = [name for name, attrs in axes.items() if direction_of(name, attrs) != "T"]
    return (names[-2], names[-1]) if len(names) > 1 else None


def split_affine(affine: HostArray) -> tuple[HostArray, HostArray, HostArray]:
    """Split a (k, k + 1) map from indices to the world into directions (k, k), steps (k,) and starts (k,).

    Axis ``d`` has the coordinates ``starts[d] + steps[d] * index``, and the world's are ``directions @ coordinates``.
    So the directions hold for every grid, and on an upright one the coordinates are the world's own.
    """
    linear = affine[:, :-1]
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(linear) < len(linear):
        raise InputError("Its transform from cells to coordinates is singular.")
    largest = linear[np.abs(linear).argmax(axis=0), np.arange(len(linear))]
    steps = np.linalg.norm(linear, axis=0) * np.sign(largest)
    return linear / steps, steps, np.linalg.solve(linear / steps, affine[:, -1])


def geotransform(mapping: Attrs) -> HostArray | None:
    """Return GDAL's six numbers as a (2, 3) map from a column and a row to x and y of that cell's corner."""
    try:
        numbers = mapping["GeoTransform"]
        rows = np.array(numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers, float).reshape(2, 3)
        split_affine(rows[:, [1, 2, 0]])
    except (KeyError, TypeError, ValueError):
        return None
    return rows[:, [1, 2, 0]]


def geotransform_text(affine: HostArray) -> str:
    """Return a (2, 3) map as GDAL writes it."""
    return " ".join(repr(float(number) + 0.0) for number in affine[:, [2, 0, 1]].ravel())


def fitted_transform(mapping: Attrs, x: NDArray[Any], y: NDArray[Any], *, indices: bool = False) -> HostArray | None:
    """Return the map of the grid with these cell centres, or None if it is uneven.

    With ``indices``, they count the columns and rows of the mapping's own transform.
    """
    old = geotransform(mapping)
    directions, old_steps, corner = (np.eye(2), np.full(2, np.nan), np.zeros(2)) if old is None else split_affine(old)
    centres: Sequence[NDArray[Any]] = (x, y)
    if any(values.dtype.kind not in "fiu" for values in centres):
        return None
    if indices and old is not None:
        centres = [corner[k] + old_steps[k] * (centres[k] + 0.5) for k in range(2)]
    steps = np.array([old_steps[k] if len(c) == 1 else even_step(c) or np.nan for k, c in enumerate(centres)])
    if np.isnan(steps).any():
        return None
    new = directions @ np.column_stack([np.diag(steps), np.array([float(c[0]) for c in centres]) - steps / 2])
    # The same grid keeps its very numbers, without the round-off of the way there and back.
    return old if old is not None and np.allclose(new, old, rtol=0, atol=1e-7 * np.abs(steps).min()) else new


def check_same_frame(ours: Attrs, theirs: Attrs, subject: str) -> None:
    """Refuse coordinates of another projection or orientation, whose numbers stand for other locations."""
    if not ours or not theirs:
        return
    directions = [_directions(ours), _directions(theirs)]
    if directions[0].shape == directions[1].shape and not np.allclose(directions[0], directions[1], atol=1e-4):
        raise InputError(f"{subject} is turned against the data's grid. Resample it onto that grid's directions.")
    if not (_is_geographic(ours) or _is_geographic(theirs)) and not same_projection(ours, theirs):
        raise InputError(
            f"{subject} is in another projection ({_title(theirs)}) than the data ({_title(ours)}). Reproject it."
        )


def _directions(mapping: Attrs) -> HostArray:
    """Return each axis's direction, in an order that does not depend on that of the axes."""
    affine = geotransform(mapping)
    given = np.asarray(mapping.get("axis_directions", np.eye(2) if affine is None else split_affine(affine)[0]), float)
    square = given.reshape(round(given.size**0.5), -1)
    return square[:, np.argsort(np.abs(square).argmax(axis=0))]


def same_projection(ours: Attrs, theirs: Attrs) -> bool:
    """Tell whether two grid mappings are of one projection."""
    texts = [wkt_of(ours), wkt_of(theirs)]
    if all(texts):
        first, second = (_AUTHORITY.search(text) for text in texts)
        if first and second:
            return first.groups() == second.groups()
        return texts[0] == texts[1] or _same_definition(*texts)
    if not all("grid_mapping_name" in mapping for mapping in (ours, theirs)):
        names = {mapping.get("grid_mapping_name") or _cf_name(wkt_of(mapping)) for mapping in (ours, theirs)}
        return len(names - {None}) < 2  # There is nothing more to compare.
    numeric = [
        key for key in set(ours) & set(theirs) if np.asarray(ours[key]).dtype.kind in "fiu" and key not in _MARKS
    ]
    is_alike = ours["grid_mapping_name"] == theirs["grid_mapping_name"]
    return is_alike and all(_close(ours[key], theirs[key]) for key in numeric)


def _projected(text: str) -> Any:
    """Return pyproj's projected CRS of some well-known text, or None if it is not installed or finds none."""
    try:
        import pyproj
    except ImportError:
        return None
    with suppress(pyproj.exceptions.CRSError):
        return crs if (crs := pyproj.CRS.from_user_input(text)).is_projected else None
    return None


def _cf_name(text: str) -> str | None:
    crs = _projected(text)
    with warnings.catch_warnings(action="ignore"):  # pyproj warns of parameters that CF lacks.
        return None if crs is None else crs.to_cf().get("grid_mapping_name")


def _same_definition(ours: str, theirs: str) -> bool:
    """Tell whether two projections put the same numbers at the same locations, however their texts are worded."""
    systems = [_projected(ours), _projected(theirs)]
    if any(crs is None for crs in systems):
        methods = [re.sub(r"[^a-z]", "", "".join(_METHOD.findall(text)).lower()) for text in (ours, theirs)]
        own, other = ({round(float(x), 6) for x in _PARAMETER.findall(text)} - {0, 1} for text in (ours, theirs))
        return own == other and (methods[0].startswith(methods[1]) or methods[1].startswith(methods[0]))
    import pyproj

    locations = [pyproj.Proj(crs)(*_TRIAL_POINTS, inverse=True) for crs in systems]
    return bool(np.allclose(locations[0], locations[1], rtol=0, atol=_SAME_LOCATION))


def _close(ours: Any, theirs: Any) -> bool:
    alike = np.size(ours) == np.size(theirs) and np.asarray(theirs).dtype.kind in "fiu"
    return alike and bool(np.allclose(ours, theirs, rtol=1e-5, equal_nan=True))


def _title(mapping: Attrs) -> str:
    named = re.search(r'"([^"]+)"', wkt_of(mapping))
    return named[1] if named else str(mapping.get("grid_mapping_name", "unnamed"))
