"""GeoTIFF, through rasterio. Bands are described as GDAL describes those that it makes from NetCDF."""

import itertools
import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.cf.values import unpacked
from ttgp.io.formats.base import CFFormat
from ttgp.io.formats.raster import MAPPING, georeferenced, map_coordinates, open_raster
from ttgp.io.options import ORIGINAL, Request
from ttgp.io.text.dates import dates_in_names
from ttgp.io.variables import is_ancillary
from ttgp.model.conventions.companions import LINKS
from ttgp.model.conventions.dates import are_dates, shown
from ttgp.model.fields.blocks import import_dask, lazy_blocks
from ttgp.schedulers import on_threads

_NUMBERED = re.compile(r"(?:band[ _]?)?(\d{1,5})", re.IGNORECASE)
_MOST_NAMED_BANDS = 16  # More are a spectrum, which is an axis, and not so many quantities.
_MOST_BANDS = 65_535  # TIFF counts them in 16 bits.
_CHUNK_CELLS = 1 << 20  # A tile reads a chunk or more of every file in a stack, and uses little of each.
_OPENING = threading.Lock()  # Opening a file sets the filters of warnings, which all threads share.
_PACKING = ("scale_factor", "add_offset")
_MISSING = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_VARIABLE, _DIMENSION = "NETCDF_VARNAME", "NETCDF_DIM_"


class GeoTiff(CFFormat):
    name = "GeoTIFF"
    suffixes = written = (".tif", ".tiff", ".gtiff")
    sidecar_endings = (".aux.xml", ".ovr", ".msk")
    signatures = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    packages, extra = ("rasterio",), "geotiff"

    def read(self, path: Path, request: Request) -> xr.Dataset:
        """Bands may be named by number. With none named, all are read that are not another's spread or flag."""
        with self._naming_damage(), open_raster(path, "GTiff") as file:
            names = list(_layout(file, apart=False))
        variables, extras = (
            [f"band{int(found[1])}" if (found := _NUMBERED.fullmatch(n)) and n not in names else n for n in given]
            for given in (request.variables, request.extras)
        )
        if not variables and set(extras) <= set(names):
            variables = [name for name in names if name not in extras and not is_ancillary(name, names)]
        return super().read(path, replace(request, variables=variables, extras=extras))

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        with open_raster(path, "GTiff") as file:
            layout = _layout(file, apart=False)
            asked = [*request.variables, *request.extras] if request else []
            if any(name not in layout and _NUMBERED.fullmatch(name) for name in asked):
                layout = _layout(file, apart=True)
            cells = file.count * file.height * file.width
            read = _no_values if request is None else _lazy_values if cells > request.lazy_above else _band_values
            if read is _band_values:
                remedy = "Install Dask to leave it on disk: pip install 'ttgp[dask]'."
                host_backend().require_memory(24 * cells, "Reading it", remedy)
            tags = {key: text for key, text in file.tags().items() if "#" not in key and "NETCDF_" not in key}
            attrs = {key: text for key, text in tags.items() if key not in (*_PACKING, *_MISSING)}
            dataset = xr.Dataset(coords=map_coordinates(file), attrs=attrs)
            for name, bands in layout.items():
                dataset[name] = _variable(file, name, bands, read)
            dataset.encoding = {"nodata": file.nodata, "gcps": file.gcps}
            yield {"/": dataset}

    def check(self, dataset: xr.Dataset) -> None:
        dataset, profile = georeferenced(dataset, self.name)
        count = sum(field.size // (profile["height"] * profile["width"]) for field in dataset.data_vars.values())
        if count > _MOST_BANDS:
            raise InputError(f"it would have {count:,} bands, and a GeoTIFF holds {_MOST_BANDS:,}. Write .nc instead.")

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        encoding, (dataset, profile) = dataset.encoding, georeferenced(dataset, self.name)
        fields = list(dataset.data_vars.values())
        dtype = np.result_type("float32", *(field.dtype for field in fields))
        nodata = encoding.get("nodata")
        if nodata is None or any((field == nodata).any() for field in fields):
            nodata = np.nan
        tags = {key: _tag(value) for key, value in dataset.attrs.items()}
        numbers = {dim: _as_tags(dataset[dim], tags) for field in fields for dim in field.dims[:-2]}
        bands = [(field, index) for field in fields for index in np.ndindex(field.shape[:-2])]
        profile |= {"count": len(bands), "dtype": dtype, "nodata": nodata, "interleave": "band"}
        profile |= {"tiled": True} if any(field.chunks for field in fields) else {}  # Chunks would cut every strip.
        with open_raster(draft, "GTiff", "w", compress="deflate", predictor=3, BIGTIFF="IF_SAFER", **profile) as file:
            file.update_tags(**_legal(tags))
            if encoding.get("gcps", [()])[0]:
                file.gcps = encoding["gcps"]
            for band, (field, index) in enumerate(bands, start=1):
                place = list(zip(field.dims, index, strict=False))
                own = {key: _tag(value) for key, value in field.attrs.items() if key not in LINKS}
                own |= {_VARIABLE: str(field.name)} | {f"{_DIMENSION}{dim}": numbers[dim][i] for dim, i in place}
                file.update_tags(band, **_legal(own | {"dimensions": "|".join(str(dim) for dim, _ in place)}))
                file.set_band_unit(band, str(field.attrs.get("units", "")))
                title = [str(field.name), *(f"{dim}={shown(dataset[dim].values[i])}" for dim, i in place)]
                file.set_band_description(band, " ".join(title))
            _write_values(file, fields)

    def put_back(self, result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
        """Bands that were not filled keep their places among those that were."""
        raw: xr.Dataset = source.encoding[ORIGINAL]
        whole = raw.reindex_like(result).assign(result.data_vars).assign_attrs(result.attrs)
        whole.encoding = raw.encoding
        return whole


@dataclass(frozen=True, eq=False)
class _Writer:
    """One variable of an open file, which boxes of values can be assigned to. ``bands`` has its shape off the map."""

    file: Any
    bands: NDArray[Any]

    def __setitem__(self, box: Sequence[slice], values: Any) -> None:
        bands, window = np.asarray(self.bands[tuple(box[:-2])]), tuple((part.start, part.stop) for part in box[-2:])
        for index in np.ndindex(bands.shape):
            layer = np.asarray(values[index]).astype(self.file.dtypes[0])
            layer[np.isnan(layer)] = self.file.nodata
            self.file.write(layer, int(bands[index]), window=window)


def _write_values(file: Any, fields: Sequence[xr.DataArray]) -> None:
    """Lazy variables are computed together, by threads of this process, since only it has the file open."""
    lazy, first = {}, 1
    for field in fields:
        count = math.prod(field.shape[:-2])
        writer = _Writer(file, np.arange(first, first + count).reshape(field.shape[:-2]))
        first += count
        if field.chunks:
            lazy[writer] = field.data
        else:
            writer[tuple(slice(0, length) for length in field.shape)] = field.values
    if lazy:
        with on_threads():
            import_dask().array.store(list(lazy.values()), list(lazy), lock=threading.Lock())


Bands = dict[int, dict[str, Any]]
"""The bands of one variable, by number, each with its coordinates off the map."""


def _layout(file: Any, *, apart: bool) -> dict[str, Bands]:
    """Sort the bands into variables: by their tags, else by their descriptions, else all along one axis."""
    bands = [band for band in file.indexes if file.colorinterp[band - 1].name != "alpha" or file.count == 1]
    if apart:
        return {f"band{band}": {band: {}} for band in bands}
    tagged: dict[str, Bands] = {}
    for band in bands:
        tags = file.tags(band)
        dims = [key.removeprefix(_DIMENSION) for key in tags if key.startswith(_DIMENSION)]
        dims = [dim for dim in tags.get("dimensions", "").split("|") if dim in dims] or dims
        tagged.setdefault(tags.get(_VARIABLE, ""), {})[band] = {dim: tags[_DIMENSION + dim] for dim in dims}
    if "" not in tagged and all(map(_fills_a_grid, tagged.values())):
        return tagged
    titles = [(file.descriptions[band - 1] or "").strip() for band in bands]
    if len(bands) > 1 and (dates := dates_in_names(titles)) is not None and len(set(dates)) == len(bands):
        return {"values": {band: {"time": date} for band, date in zip(bands, dates, strict=True)}}
    are_named = all(title and not _NUMBERED.fullmatch(title) and title not in ("x", "y", MAPPING) for title in titles)
    if are_named and len(set(titles)) == len(bands) <= _MOST_NAMED_BANDS:
        return {title: {band: {}} for title, band in zip(titles, bands, strict=True)}
    return {"values": {band: {"band": band} if len(bands) > 1 else {} for band in bands}}


def _levels(bands: Bands) -> dict[str, list[Any]]:
    places = list(bands.values())
    return {dim: list(dict.fromkeys(place.get(dim) for place in places)) for dim in places[0]}


def _fills_a_grid(bands: Bands) -> bool:
    levels = _levels(bands)
    places = [tuple(place.get(dim) for dim in levels) for place in bands.values()]
    return len(set(places)) == len(places) == np.prod([len(level) for level in levels.values()])


def _variable(file: Any, name: str, bands: Bands, read: Callable[[Any, Sequence[int]], Any]) -> xr.DataArray:
    levels = _levels(bands)
    shape = (*map(len, levels.values()), file.height, file.width)
    by_place = {tuple(place[dim] for dim in levels): band for band, place in bands.items()}
    ordered = [by_place[place] for place in itertools.product(*levels.values())]
    values = read(file, ordered).reshape(shape)
    first = ordered[0]
    attrs = {key: text for key, text in file.tags(first).items() if not key.startswith(("NETCDF_", "STATISTICS_"))}
    attrs = {key: text for key, text in attrs.items() if key not in (*_PACKING, *_MISSING, *LINKS, "dimensions")}
    attrs |= ({"units": file.units[first - 1]} if file.units[first - 1] else {}) | {"grid_mapping": MAPPING}
    coordinates = {dim: _from_tags(dim, level, file.tags()) for dim, level in levels.items()}
    return xr.DataArray(values, coordinates, [*levels, "y", "x"], name, attrs)


def _no_values(file: Any, bands: Sequence[int]) -> NDArray[Any]:
    return np.broadcast_to(np.float32(0), (len(bands), file.height, file.width))


def _lazy_values(file: Any, bands: Sequence[int]) -> Any:
    """Return a Dask array whose chunks are whole blocks of the file, so that none is decompressed twice."""
    shape, block = (len(bands), file.height, file.width), file.block_shapes[0]
    depth = len(bands) if file.profile.get("interleave") == "pixel" else 1
    blocks = max(1, _CHUNK_CELLS // (depth * math.prod(block)))
    across = min(math.isqrt(blocks), math.ceil(file.width / block[1]))
    dtype = np.promote_types(_band_values(file, bands, ((0, 1), (0, 1))).dtype, "float32")
    chunks = depth, blocks // across * block[0], across * block[1]
    return lazy_blocks(partial(_window_values, Path(file.name), bands, dtype), shape, chunks, dtype)


def _window_values(path: Path, bands: Sequence[int], dtype: Any, box: Sequence[slice]) -> NDArray[Any]:
    with _OPENING, open_raster(path, "GTiff") as file:
        return _band_values(file, bands[box[0]], tuple((part.start, part.stop) for part in box[1:])).astype(dtype)


def _band_values(file: Any, bands: Sequence[int], window: Any = None) -> NDArray[Any]:
    stored, tags = file.read(bands, window=window), file.tags()
    scales, offsets, nodata, mask_flags = file.scales, file.offsets, file.nodatavals, file.mask_flag_enums
    layers = []
    for band, layer in zip(bands, stored, strict=True):
        attrs: dict[str, Any] = tags | file.tags(band)
        if (scales[band - 1], offsets[band - 1]) != (1, 0):
            attrs |= {"scale_factor": scales[band - 1], "add_offset": offsets[band - 1]}
        elif layer.dtype.kind == "f":  # Tags that came along from packed integers are stale.
            attrs = {key: value for key, value in attrs.items() if key not in (*_PACKING, *_MISSING[2:])}
        attrs |= {} if nodata[band - 1] is None else {"_FillValue": nodata[band - 1]}
        values = unpacked(f"band {band}", xr.Variable(("y", "x"), layer, attrs)).values
        flags = {flag.name for flag in mask_flags[band - 1]}
        # GDAL also knows of mask bands and alpha, and forgives a no-data value that was rounded.
        if "all_valid" not in flags and (flags != {"nodata"} or layer.dtype.kind == "f"):
            values = values.astype(np.promote_types(values.dtype, "f4"))
            values[file.read_masks(band, window=window) == 0] = np.nan
        layers.append(values)
    return np.stack(layers)


def _from_tags(dim: str, level: list[Any], tags: Mapping[str, str]) -> xr.Variable:
    attrs = {key.removeprefix(f"{dim}#"): text for key, text in tags.items() if key.startswith(f"{dim}#")}
    values = np.array(level)
    if values.dtype.kind == "U" and attrs.pop("labels", None) is None:
        values = values.astype(np.int64 if all(re.fullmatch(r"-?\d+", text) for text in level) else np.float64)
    return xr.Variable(dim, values, {key: text for key, text in attrs.items() if key not in (*_MISSING, *LINKS)})


def _as_tags(coordinate: xr.DataArray, tags: dict[str, str]) -> list[str]:
    """Return an axis's coordinates as text, and add what they mean to the file's tags."""
    variable = coordinate.variable.to_base_variable()
    if are_dates(variable):
        variable = xr.coders.CFDatetimeCoder().encode(xr.Variable(variable.dims, variable.values, variable.attrs))
    elif variable.dtype.kind == "m":
        variable = xr.Variable(variable.dims, variable.values / np.timedelta64(1, "D"), {"units": "days"})
    attrs = variable.attrs | ({} if variable.dtype.kind in "fiu" else {"labels": "yes"})
    tags |= {f"{coordinate.name}#{key}": _tag(value) for key, value in attrs.items()}
    return [str(value) for value in variable.values.tolist()]


def _tag(value: Any) -> str:
    return value if isinstance(value, str) else " ".join(map(str, np.ravel(value).tolist()))


def _legal(tags: Mapping[Any, str]) -> dict[str, str]:
    """Leave out what rasterio would take for its own arguments, and what GDAL cannot tell from a value."""
    return {str(key): text for key, text in tags.items() if key not in ("bidx", "ns") and text and "=" not in str(key)}
