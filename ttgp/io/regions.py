"""Polygons from GeoJSON, by shapely, and the way from polygons or a raster to the cells of some data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError, Option
from ttgp.io.errors import damage_as, reading
from ttgp.io.options import note
from ttgp.model.conventions.crs import WGS84, Horizontal, horizontals, in_other_frames, parse_crs
from ttgp.model.matching import nearest
from ttgp.model.names import folded, listing, match_name

POLYGON_SUFFIXES = (".geojson", ".json")

_MOST_BYTES = 400_000_000  # A file of polygons may be this large, as a table may.


@dataclass(frozen=True)
class Polygons:
    """Shapes with a label each, what the labels are called, and the CRS if the file states one."""

    shapes: Sequence[Any]
    labels: Sequence[Any]
    name: str
    crs: str | None

    @classmethod
    def read(cls, path: Path, name: str | None = None) -> Self:
        """Label each feature by a property: the one that is named, or else its name, its id or its number from 1."""
        with reading(path):
            features, crs = _features(path.expanduser())
            present = dict.fromkeys(key for _, properties in features for key in properties)
            name = match_name(name, present, "property") if name else _naming([each for _, each in features])
            labels = [properties.get(name) if name else n for n, (_, properties) in enumerate(features, 1)]
            if absent := [n for n, label in enumerate(labels, 1) if label in (None, "")]:
                raise InputError(f"Its polygon {absent[0]} has no {name}. Choose another property, as in {path}:NAME.")
        are_numbers = all(isinstance(label, int | float) for label in labels)
        return cls(
            [shape for shape, _ in features], labels if are_numbers else list(map(str, labels)), name or "region", crs
        )

    def only(self, chosen: NDArray[np.bool_]) -> Self:
        kept: list[int] = np.flatnonzero(chosen).tolist()
        return replace(self, shapes=[self.shapes[k] for k in kept], labels=[self.labels[k] for k in kept])

    def at(self, cells: Sequence[Horizontal], subject: str, *, are_apart: bool) -> xr.DataArray:
        """Return the label of the first polygon that holds each cell's centre; elsewhere NaN, or empty text.

        Regions that ``are_apart`` are told of where they overlap or hold no cell.
        """
        import shapely

        own, x, y, is_in_degrees = self._in_their_frame(cells, subject)
        found, shared = np.full(x.shape, -1), np.zeros(x.shape, dtype=bool)
        labels = np.array([*self.labels, "" if isinstance(self.labels[0], str) else np.nan])
        for index, shape in enumerate(self.shapes):
            west, south, east, north = shape.bounds
            turned = west + (x - west) % 360 if is_in_degrees else x
            near = np.nonzero((west <= turned) & (turned <= east) & (south <= y) & (y <= north))
            shapely.prepare(shape)
            is_taken = (found[near] >= 0) & (labels[found[near]] != labels[index])
            shared[near] |= is_taken & shapely.contains_xy(shape, turned[near], y[near])
            is_new = (found[near] < 0) & shapely.intersects_xy(shape, turned[near], y[near])
            found[near] = np.where(is_new, index, found[near])
        if (found < 0).all():
            remedy = (
                ["Check their projection."]
                if own.has_crs
                else ["Give the data its projection, with ", Option("crs"), "."]
            )
            raise InputError(f"{subject} holds the centre of no cell. ", *remedy)
        held = set(labels[np.unique(found)].tolist())
        if are_apart and (empty := [label for label in dict.fromkeys(self.labels) if label not in held]):
            note(f"In {subject}, no cell falls to {listing(empty)}, which the result therefore lacks.")
        if are_apart and shared.any():
            note(f"In {subject}, {int(shared.sum()):,} cells lie in several regions. Each counts for the first alone.")
        return xr.DataArray(labels[found], dims=list(own.sizes), name=self.name)

    def _in_their_frame(self, cells: Sequence[Horizontal], subject: str) -> tuple[Horizontal, Any, Any, bool]:
        """Return the pair that is used, its x and y in the polygons' CRS, and whether those are degrees.

        GeoJSON is in degrees unless it says otherwise, but many a file holds the data's own projected coordinates.
        """
        if not cells:
            raise InputError(f"{subject} needs data with a latitude and a longitude, or an x and a y.")
        bounds = np.abs([shape.bounds for shape in self.shapes])
        stated = self.crs or (WGS84 if (bounds <= [360, 90, 360, 90]).all() else None)
        own = next((each for each in cells if each.has_crs and stated), cells[0])
        if stated is None and own.is_on_globe:
            raise InputError(
                f'{subject} is not in degrees, and names no "crs". Save it again with that, or in degrees.'
            )
        if stated is None or not own.has_crs or (own.is_on_globe and self.crs is None):
            return own, *own.in_world(), own.is_on_globe
        crs = parse_crs(stated, f"The crs of {subject}")
        return own, *own.in_world(crs), crs.is_geographic


def _features(path: Path) -> tuple[list[tuple[Any, dict[str, Any]]], str | None]:
    """Return each polygon with its properties, and any CRS, which GeoJSON before RFC 7946 could state."""
    try:
        import shapely
    except ImportError:
        raise InputError("Polygons need shapely: pip install 'ttgp[geo]'.") from None
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"It is larger than {_MOST_BYTES // 10**6} MB. Simplify its polygons.")
    with damage_as("It is not GeoJSON"):
        document = json.loads(path.read_bytes())
        features = []
        for each in document.get("features", [document]):
            geometry = each.get("geometry") if each.get("type") == "Feature" else each
            shape = None if geometry is None else shapely.geometry.shape(geometry)
            if shape is not None and not shape.is_empty and shapely.get_dimensions(shape) == 2:
                properties = ({"id": each["id"]} if "id" in each else {}) | dict(each.get("properties") or {})
                features.append((shape if shape.is_valid else shapely.make_valid(shape), properties))
        stated = (document.get("crs") or {}).get("properties", {})
        crs = stated.get("name") or stated.get("code")
    if not features:
        raise InputError("It holds no polygon.")
    return features, None if crs is None else str(crs)


def _naming(properties: Sequence[Mapping[str, Any]]) -> str | None:
    """Return the property that is called a name; or else the first text, or else the id, that tells all apart."""
    keys = [key for key in properties[0] if all(each.get(key) not in (None, "") for each in properties)]
    apart = [key for key in keys if len({str(each[key]) for each in properties}) == len(properties)]
    choices = [key for key in keys if folded(key) == "name"] + [key for key in apart if "name" in folded(key)]
    choices += [key for key in apart if isinstance(properties[0][key], str) and key != "id"]
    return next(iter(choices + [key for key in apart if folded(key).endswith(("id", "code"))]), None)


def laid_over(
    overlay: xr.DataArray | Polygons, cells: Mapping[Any, Any], subject: str, *, are_regions: bool = False
) -> xr.DataArray:
    """Return polygons, or a raster that cannot be matched to the cells by its axes, along the cells' own dimensions.

    A raster is read at its nearest cell if the ``cells`` are points, or in another projection; and if its values
    ``are_regions``, on any other grid. Other fields come back as they are.
    """
    ours = horizontals(cells)
    if isinstance(overlay, Polygons):
        return overlay.at(ours, subject, are_apart=are_regions)
    raster = next((each for each in horizontals(overlay.coords) if each.is_raster), None)
    if raster is None or not ours:
        return overlay
    if raster.has_crs:  # The x and y of a curvilinear grid may only count its cells.
        ours = [each for each in ours if each.has_crs] or ours
    alike = [each for each in ours if each.shares_frame(raster)]
    if not are_regions and any(each.is_raster for each in alike):
        return overlay
    own = max(alike, key=lambda each: each.is_on_globe == raster.is_on_globe) if alike else ours[0]
    x, y = raster.from_world(*own.in_world(), own.crs if in_other_frames([own], [raster]) else None)
    (columns, in_x), (rows, in_y) = (
        _cell_of(x, raster.x.values, raster.is_on_globe),
        _cell_of(y, raster.y.values, False),
    )
    if not (in_x & in_y).any():
        raise InputError(f"{subject} covers none of the cells. Check the projection of each.")
    flat = (raster.y.dims[0], raster.x.dims[0])
    rest = overlay.isel(dict.fromkeys(flat, 0), drop=True).reset_coords(drop=True)
    gap: Any = False if overlay.dtype.kind == "b" else np.nan if overlay.dtype.kind in "fiu" else ""
    values = np.where(in_x & in_y, overlay.transpose(..., *flat).values[..., rows, columns], gap)
    return xr.DataArray(values, rest.coords, [*rest.dims, *own.sizes], overlay.name, overlay.attrs)


def _cell_of(asked: NDArray[Any], centres: NDArray[Any], is_longitude: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the nearest of a raster's centres, and whether the location lies within the raster."""
    known = centres.astype(np.float64)
    if is_longitude:
        known = np.unwrap(known, period=360)
        asked = known.min() + (asked - known.min()) % 360
    index, distance = nearest(known, asked, 360 if is_longitude else None)
    return index, distance <= 0.501 * np.abs(np.diff(known)).max(initial=0)
