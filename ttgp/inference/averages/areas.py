"""The areas of a grid's cells, up to a constant. On a sphere, a cell's is cos φ Δφ Δλ at latitude φ and longitude λ."""

import re
from collections.abc import Sequence

import numpy as np

from ttgp.model.axes import Axis
from ttgp.model.forms import Coordinate, Form
from ttgp.model.names import are_degrees, direction_of, role_of
from ttgp.protocols import HostArray

_EVEN = 0.01  # Steps that differ by less than this share count as equal, since coordinates are rounded in storage.


def cell_areas(axes: Sequence[Axis], form: Form, over: Sequence[int]) -> list[HostArray]:
    """Return factors whose product is in proportion to each cell's area along the axes ``over``. They broadcast.

    The data's own cell measure comes first, then a 2-D latitude and longitude, then the horizontal axes. Cells count
    alike along any other axis, and so do stations.
    """
    names, carried = [axis.name for axis in axes], {**form.coordinates, **form.companions}
    measure = re.search(r"area\s*:\s*(\S+)", form.links.get("", {}).get("cell_measures", ""))
    maps = {role_of(name, each.attrs): each for name, each in carried.items() if len(each.dims) == 2}
    if measure and measure[1] in carried and set(carried[measure[1]].dims) <= set(names):
        return [laid_out(carried[measure[1]], names)]
    if {"latitude", "longitude"} <= set(maps) and min(maps["latitude"].values.shape) > 1:
        latitude, longitude = (np.radians(laid_out(maps[role], names)) for role in ("latitude", "longitude"))
        if latitude.shape == longitude.shape and np.isfinite(latitude + longitude).all():
            return [_on_the_sphere(latitude, longitude)]
    factors = []
    for d in over:
        axis = axes[d]
        if axis.kind == "number" and axis.width == 1 and direction_of(axis.name, axis.attrs) in ("X", "Y"):
            widths = _widths(axis, carried.get(form.links.get(axis.name, {}).get("bounds", "")))
            factors.append(widths.reshape([-1 if k == d else 1 for k in range(len(axes))]))
    return factors


def laid_out(coordinate: Coordinate, names: Sequence[str]) -> HostArray:
    """Return a coordinate's values with one dimension for each of the named axes."""
    positions = [names.index(dim) for dim in coordinate.dims]
    values = coordinate.values.transpose(np.argsort(positions))
    return np.expand_dims(values, [d for d in range(len(names)) if d not in positions])


def _on_the_sphere(latitude: HostArray, longitude: HostArray) -> HostArray:
    """Return the area that one step along each axis of a curvilinear grid spans."""
    latitude, longitude = latitude.astype(np.float64), longitude.astype(np.float64)
    unit = np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], -1)
    along, across = np.gradient(unit, axis=tuple(np.flatnonzero(np.array(latitude.shape) > 1)))
    return np.asarray(np.linalg.norm(np.cross(along, across), axis=-1))


def _widths(axis: Axis, bounds: Coordinate | None) -> HostArray:
    """Return the cells' widths along a horizontal axis, times the cosine if it is a latitude."""
    x = axis.values.astype(np.float64)
    is_latitude = role_of(axis.name, axis.attrs) in ("latitude", "grid_latitude")
    is_latitude &= (not axis.units or are_degrees(axis.units)) and bool(np.abs(x).max() <= 90.001)
    if bounds is not None and bounds.values.shape == (len(x), 2):
        edges = bounds.values.astype(np.float64)
        edges = np.unwrap(edges, period=360) if axis.is_degrees_east and len(x) > 2 else edges
        return np.asarray(np.ptp(np.sin(np.radians(edges.clip(-90, 90))) if is_latitude else edges, axis=1))
    x = np.unwrap(x, period=360) if axis.is_degrees_east else x
    distinct, which, repeats = np.unique(x, return_inverse=True, return_counts=True)
    widths = np.gradient(distinct) if len(distinct) > 1 else np.ones(1)
    widths = (np.ones(len(widths)) if np.ptp(widths) < _EVEN * widths.min() else widths)[which] / repeats[which]
    return np.asarray(widths * np.cos(np.radians(x.clip(-90, 90))) if is_latitude else widths)
