"""Linear interpolation of hidden cells, the baseline that a validation shows beside the model's score.

There are several ways: along each axis that has an order, and on a Delaunay triangulation of a map, of stations or of
points. Beyond the data each takes the nearest value.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import LinearNDInterpolator
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree, QhullError

from ttgp.inference.gap_copies import Mask
from ttgp.model.geography import Geography
from ttgp.protocols import HostArray

Method = Callable[[NDArray[Any], Mask, Mask], NDArray[Any]]
"""A method takes values on the sorted grid, the known cells and the wanted ones. It gives NaN where it has no data."""

_MOST_COORDINATES = 4  # Triangulation in more dimensions than this is too slow.
# Triangulating this many vertices takes some seconds, and setting up each triangulation costs as much as this many
# more.
_MOST_VERTICES, _SET_UP = 1_500_000, 100


def interpolations(geography: Geography, folds: int, left_out: str | None) -> dict[str, Method]:
    """Return the ways that suit the data, by name. ``left_out`` names the axis whose slices are hidden whole."""
    axes, roles = geography.axes, geography.roles
    ordered = [d for d, a in enumerate(axes) if a.name not in roles.unordered and a.width == 1 and len(a.points) > 1]
    lines = [d for d in ordered if left_out in (None, axes[d].name)]
    methods: dict[str, Method] = {f"along {axes[d].name}": partial(_along, d, axes[d].points[:, 0]) for d in lines}
    spans: dict[str, tuple[tuple[int, ...], HostArray]] = {}
    on_map = [d for d in ordered if axes[d].name in (roles.plane or ())]
    if len(on_map) == 2:
        sites = np.stack(np.meshgrid(*(axes[d].points[:, 0] for d in on_map), indexing="ij"), axis=-1)
        spans[" and ".join(axes[d].name for d in on_map)] = tuple(on_map), sites.reshape(-1, 2)
    for d, axis in enumerate(axes):
        network = roles.network(axis.name)
        for names in filter(None, (network.places, network.coordinates) if network else ()):
            sites = np.hstack([geography.coordinate(name).encoded for name in names])[axis.order]
            spans[", ".join(names)] = (d,), sites if network and names == network.places else _standardised(sites)
        if axis.width > 1:
            spans[axis.name] = (d,), axis.points
    cells = math.prod(len(axis.points) for axis in axes)
    for name, (spanned, sites) in spans.items():
        is_quick = folds * cells * (1 + _SET_UP / len(sites)) <= _MOST_VERTICES
        reaches = left_out is None or left_out in (axes[d].name for d in spanned)
        if reaches and (is_quick or not lines) and sites.shape[1] <= _MOST_COORDINATES:
            methods[f"over {name}"] = partial(_triangulated, spanned, sites)
    return methods


def _standardised(sites: HostArray) -> HostArray:
    varying = sites[:, np.ptp(sites, axis=0) > 0] if np.ptp(sites, axis=0).any() else sites
    return np.asarray((varying - varying.mean(axis=0)) / varying.std(axis=0).clip(np.finfo(float).tiny))


def _along(d: int, x: HostArray, values: NDArray[Any], shown: Mask, wanted: Mask) -> NDArray[Any]:
    index, cells = np.arange(len(x)).reshape(-1, *[1] * (shown.ndim - d - 1)), np.nonzero(wanted)
    before = np.maximum.accumulate(np.where(shown, index, -1), axis=d)[cells]
    after = np.flip(np.minimum.accumulate(np.flip(np.where(shown, index, len(x)), d), axis=d), d)[cells]
    is_reached = (before >= 0) | (after < len(x))
    before, after = np.where(before < 0, after, before) % len(x), np.where(after == len(x), before, after) % len(x)
    low, high = (values[(*cells[:d], end, *cells[d + 1 :])] for end in (before, after))
    span = x[after] - x[before]
    share = np.divide(x[cells[d]] - x[before], span, out=np.full(len(span), 0.5), where=span > 0)
    return np.where(is_reached, low + share * (high - low), np.nan)


def _triangulated(
    spanned: tuple[int, ...], sites: HostArray, values: NDArray[Any], shown: Mask, wanted: Mask
) -> NDArray[Any]:
    ends = range(-len(spanned), 0)
    if len(spanned) == 2:  # On a map, only the cells around the gaps are corners of the triangles that cover them.
        around = np.ones([3 if d in spanned else 1 for d in range(shown.ndim)], dtype=bool)
        shown = shown & binary_dilation(~shown, around)
    rows, known, asked = (np.moveaxis(each, spanned, ends).reshape(-1, len(sites)) for each in (values, shown, wanted))
    found, alike = np.full(rows.shape, np.nan, dtype=rows.dtype), dict[bytes, list[int]]()
    for i in np.flatnonzero(asked.any(axis=1) & known.any(axis=1)):
        alike.setdefault(known[i].tobytes(), []).append(int(i))
    for group in alike.values():
        corners, targets = known[group[0]], np.flatnonzero(asked[group].any(axis=0))
        x, y, z = sites[corners], rows[group][:, corners].T, sites[targets]
        nearest = y[KDTree(x).query(z)[1]]
        if sites.shape[1] == 1:
            order = np.argsort(x[:, 0])
            inside = np.column_stack([np.interp(z[:, 0], x[order, 0], column) for column in y[order].T])
        else:
            try:
                inside = LinearNDInterpolator(x, y)(z)
            except QhullError:  # There are too few corners, or they lie on a line.
                inside = nearest
        found[np.ix_(np.array(group), targets)] = np.where(np.isnan(inside), nearest, inside).T
    return np.asarray(np.moveaxis(found.reshape(np.moveaxis(wanted, spanned, ends).shape), ends, spanned)[wanted])
