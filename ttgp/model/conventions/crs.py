"""Horizontal coordinates with their coordinate reference system (CRS), and the way from one to another, by pyproj."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.errors import InputError, Option
from ttgp.model.conventions import frames
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, direction_of, role_of
from ttgp.protocols import HostArray

WGS84 = "EPSG:4326"


def _pyproj() -> Any:
    try:
        import pyproj
    except ImportError:
        raise InputError("Projections need pyproj: pip install 'ttgp[geo]'.") from None
    return pyproj


def parse_crs(text: str, subject: str | Option) -> Any:
    """Return pyproj's CRS for an EPSG code, a PROJ string or well-known text."""
    pyproj = _pyproj()
    try:
        crs = pyproj.CRS.from_user_input(int(text) if text.strip().isdecimal() else text)
    except pyproj.exceptions.CRSError:
        crs = None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        raise InputError(
            subject, f" must be a projection or a geographic system, such as EPSG:32633, not {text[:60]!r}."
        )
    return crs


def described(crs: Any) -> tuple[dict[str, Any], dict[str, str], dict[str, str]]:
    """Return the CF attributes of a CRS's grid mapping, and those of its x and its y."""
    with warnings.catch_warnings(action="ignore"):  # pyproj warns of parameters that only the well-known text holds.
        mapping = crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    if crs.is_projected:
        units = {"metre": "m", "kilometre": "km"}.get(crs.axis_info[0].unit_name, crs.axis_info[0].unit_name)
        x, y = ({"standard_name": f"projection_{letter}_coordinate", "units": units} for letter in "xy")
    elif crs.is_derived:
        x, y = ({"standard_name": f"grid_{name}", "units": "degrees"} for name in ("longitude", "latitude"))
    else:
        x = {"standard_name": "longitude", "units": "degrees_east"}
        y = {"standard_name": "latitude", "units": "degrees_north"}
    return mapping, x, y


@dataclass(frozen=True, eq=False)
class Horizontal:
    """An x and a y, or a longitude and a latitude: their names, each with ``dims``, ``values`` and ``attrs``."""

    names: tuple[str, str]
    x: Any
    y: Any
    mapping: Attrs

    @property
    def is_on_globe(self) -> bool:
        return role_of(self.names[0], self.x.attrs) == "longitude"

    @property
    def is_raster(self) -> bool:
        """Whether the two are the axes of a grid."""
        return len(self.x.dims) == len(self.y.dims) == 1 and self.x.dims != self.y.dims

    @property
    def has_crs(self) -> bool:
        return self.is_on_globe or bool(frames.wkt_of(self.mapping)) or "grid_mapping_name" in self.mapping

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that the two span."""
        return {str(dim): n for each in (self.y, self.x) for dim, n in zip(each.dims, each.values.shape, strict=True)}

    @cached_property
    def crs(self) -> Any:
        """The system as pyproj has it. Longitudes and latitudes that name no datum are taken to be on WGS 84."""
        pyproj, text = _pyproj(), frames.wkt_of(self.mapping)
        if self.is_on_globe:
            return pyproj.CRS(text if text.startswith("GEOGC") and "CONVERSION" not in text else WGS84)
        try:
            return pyproj.CRS(text) if text else pyproj.CRS.from_cf(dict(self.mapping))
        except (pyproj.exceptions.CRSError, KeyError) as error:
            raise InputError(f"The grid mapping of {' and '.join(self.names)} is not understood ({error}).") from error

    def shares_frame(self, other: "Horizontal") -> bool:
        """Tell whether the same numbers stand for the same location in both. With no CRS, they are taken to."""
        if not (self.has_crs and other.has_crs):
            return True
        if self.is_on_globe or other.is_on_globe:
            return self.is_on_globe and other.is_on_globe
        return frames.same_projection(self.mapping, other.mapping)

    def in_world(self, crs: Any = None) -> tuple[HostArray, HostArray]:
        """Return each cell's x and y, of the shape of `sizes`: in their own CRS, or in another."""
        import xarray as xr

        x, y = (
            xr.Variable(c.dims, c.values).set_dims(self.sizes).transpose(*self.sizes).values for c in (self.x, self.y)
        )
        x, y = np.tensordot(self._to_world, np.stack([x, y]).astype(np.float64), 1)
        return (x, y) if crs is None else _transformed(x, y, self.crs, crs)

    def from_world(self, x: HostArray, y: HostArray, crs: Any = None) -> tuple[HostArray, HostArray]:
        """Return locations as these coordinates count them: the inverse of `in_world`."""
        world = (x, y) if crs is None else _transformed(x, y, crs, self.crs)
        own = np.tensordot(np.linalg.inv(self._to_world), np.stack(world), 1)
        return own[0], own[1]

    @cached_property
    def _to_world(self) -> HostArray:
        """The (2, 2) map to the CRS's x and y. A grid may be rotated against it, and be in other units, such as km."""
        if self.is_on_globe:
            return np.eye(2)
        affine, units = frames.geotransform(self.mapping), str(self.x.attrs.get("units", ""))
        is_scaled = bool(units) and self.has_crs and self.crs.is_projected
        scale = converted(np.ones(1), units, described(self.crs)[1]["units"], self.names[0])[0] if is_scaled else 1.0
        return np.asarray(scale * (np.eye(2) if affine is None else frames.split_affine(affine)[0]))


def _transformed(x: HostArray, y: HostArray, source: Any, target: Any) -> tuple[HostArray, HostArray]:
    """Return x and y in the target system, with NaN where that cannot represent a location."""
    moved = np.array(_pyproj().Transformer.from_crs(source, target, always_xy=True).transform(x, y))
    moved = np.where(np.isfinite(moved), moved, np.nan)
    return moved[0], moved[1]


def horizontals(coordinates: Mapping[Any, Any], first: Collection[str] = ()) -> list[Horizontal]:
    """Return any x and y, and any longitude and latitude, among some coordinates. A pair named in ``first`` leads."""
    found: dict[tuple[bool, str | None], str] = {}
    for name, each in coordinates.items():
        if each.dims and each.values.dtype.kind in "fiu":
            is_on_globe = role_of(name, each.attrs) in ("longitude", "latitude")
            found.setdefault((is_on_globe, direction_of(name, each.attrs)), str(name))
    kinds = [kind for kind in (False, True) if (kind, "X") in found and (kind, "Y") in found]
    pairs = sorted(((found[kind, "X"], found[kind, "Y"]) for kind in kinds), key=lambda pair: pair[0] not in first)
    return [
        Horizontal(pair, coordinates[pair[0]], coordinates[pair[1]], frames.mapping_of(coordinates)) for pair in pairs
    ]


def in_other_frames(ours: list[Horizontal], theirs: list[Horizontal]) -> tuple[Horizontal, Horizontal] | None:
    """Return a pair of each, if they all have a CRS and none is shared, so that one has to be reprojected."""
    ours, theirs = ([each for each in pairs if each.has_crs] for pairs in (ours, theirs))
    if not ours or not theirs or any(own.shares_frame(other) for own in ours for other in theirs):
        return None
    return ours[0], theirs[0]
