"""What GDAL's formats share: the way between a transform with its CRS, and coordinates with a CF grid mapping."""

import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.formats.base import shared_dims
from ttgp.io.georeferencing import MAPPING
from ttgp.io.options import note
from ttgp.model.conventions import frames
from ttgp.model.conventions.units import converted
from ttgp.model.names import Attrs, is_latitude, is_longitude, listing

_CACHE_BYTES = 2**28  # GDAL would otherwise keep a twentieth of the machine's memory full of written blocks.


@contextmanager
def open_raster(path: Path, driver: str, mode: str = "r", **options: Any) -> Iterator[Any]:
    """Open a file with the one driver, since others follow references to further files."""
    import rasterio

    with warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        warnings.filterwarnings("ignore", category=PendingDeprecationWarning, module="rasterio|affine")
        with rasterio.open(path, mode, driver=driver, **options) as file:
            yield file


def map_coordinates(file: Any) -> dict[str, Any]:
    """Return the cell centres along y and x, and the grid mapping. A plain picture has none."""
    if file.transform.is_identity and not file.crs:
        if file.gcps[0] or file.rpcs:
            note("It is placed by control points, not by a transform, so its axes count pixels.")
        return {}
    affine = np.array(tuple(file.transform)[:6]).reshape(2, 3)
    directions, steps, corner = frames.split_affine(affine)
    mapping, attrs = {"GeoTransform": frames.geotransform_text(affine)}, [{"axis": "X"}, {"axis": "Y"}]
    if file.crs:
        mapping |= dict.fromkeys(("crs_wkt", "spatial_ref"), file.crs.to_wkt())
        units = file.crs.units_factor[0] if file.crs.is_geographic or file.crs.is_projected else ""
        units = {"metre": "m"}.get(units, units)
        is_upright = np.allclose(directions, np.eye(2), rtol=0, atol=1e-12)
        if is_upright and file.crs.is_geographic and units.lower() == "degree" and "ob_tran" not in file.crs.to_proj4():
            mapping["grid_mapping_name"] = "latitude_longitude"
            attrs[0] |= {"standard_name": "longitude", "units": "degrees_east"}
            attrs[1] |= {"standard_name": "latitude", "units": "degrees_north"}
        else:
            for own, letter in zip(attrs, "xy", strict=True):
                own |= {"standard_name": f"projection_{letter}_coordinate"} | ({"units": units} if units else {})
    x, y = (corner[k] + steps[k] * (np.arange(size) + 0.5) for k, size in enumerate((file.width, file.height)))
    return {"y": ("y", y, attrs[1]), "x": ("x", x, attrs[0]), MAPPING: ((), 0, mapping)}


def georeferenced(dataset: xr.Dataset, title: str) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return a Dataset with rows and columns as its last dimensions, and its size, transform and CRS for rasterio."""
    from rasterio.transform import Affine

    shared = shared_dims(dataset)
    names = frames.map_axes({dim: dataset[dim].attrs for dim in shared if dataset[dim].dtype.kind in "fiu"})
    if names is None:
        raise InputError(f"a {title} holds maps, and this lies along {listing(shared)}. Write .nc or .csv instead.")
    y, x = names
    dataset, mapping = dataset.transpose(..., y, x), frames.mapping_of(dataset.coords)
    profile: dict[str, Any] = {"height": dataset.sizes[y], "width": dataset.sizes[x]}
    old = frames.geotransform(mapping)
    units = {dim: str(dataset[dim].attrs.get("units", "")) for dim in names}
    count = all(not units[dim] and np.array_equal(dataset[dim], np.arange(dataset.sizes[dim])) for dim in names)
    if count and old is None:
        if any(is_latitude(name, other.attrs) for name, other in dataset.coords.items() if other.ndim):
            raise InputError(f"a {title} cannot hold a curvilinear grid. Write .nc, or give a regular one with --like.")
        return dataset, profile
    # Programs expect north at the top. A file that had it otherwise gets it back so.
    if not count and dataset[y][0] < dataset[y][-1] and (old is None or frames.split_affine(old)[1][1] < 0):
        dataset = dataset.isel({y: slice(None, None, -1)})
    crs = _crs(mapping, is_latitude(y, dataset[y].attrs) and is_longitude(x, dataset[x].attrs))
    centres = [dataset[dim].values for dim in (x, y)]
    if is_longitude(x, dataset[x].attrs) and np.abs(np.diff(centres[0].astype(float))).max(initial=0) > 180:
        centres[0] = np.unwrap(centres[0], period=360)
    if crs is not None and crs.is_projected and not count:
        centres = [converted(dataset[dim].values, units[dim], crs.linear_units, dim) for dim in (x, y)]
    affine = frames.fitted_transform(mapping, *centres, indices=count)
    if affine is None:
        raise InputError(f"a {title} needs even steps along {y} and {x}. Write .nc, or choose them with --grid.")
    return dataset, profile | {"transform": Affine(*affine.ravel()), "crs": crs}


def _crs(mapping: Attrs, is_geographic: bool) -> Any:
    from rasterio.crs import CRS

    if text := frames.wkt_of(mapping):
        return CRS.from_user_input(text)
    if is_geographic:
        return CRS.from_epsg(4326)
    if "grid_mapping_name" not in mapping:
        return None
    if importlib.util.find_spec("pyproj") is None:
        raise InputError("its projection needs pyproj: pip install 'ttgp[geotiff]'.")
    import pyproj

    try:
        return CRS.from_wkt(pyproj.CRS.from_cf(dict(mapping)).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping is not understood ({error}). Write .nc instead.") from error
