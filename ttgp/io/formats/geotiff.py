"""GeoTIFF, through rasterio."""

import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.cf.values import RANGES, STORAGE
from ttgp.io.filling import Filling, each_block
from ttgp.io.formats import geotiff_copy
from ttgp.io.formats.base import CFFormat, beside
from ttgp.io.formats.geotiff_bands import (
    MOST_BANDS,
    NUMBERED,
    Bands,
    Pixels,
    alpha_bands,
    as_tag,
    describe,
    layout_of,
    legal_tags,
    levels_of,
    numbers_of,
    window_of,
)
from ttgp.io.formats.raster import georeferenced, map_coordinates, open_raster
from ttgp.io.georeferencing import MAPPING
from ttgp.io.options import BAND_TITLES, Request, note
from ttgp.io.text.dates import dates_in_names
from ttgp.io.variables import is_ancillary
from ttgp.model.conventions.companions import LINKS
from ttgp.model.conventions.dates import are_dates
from ttgp.model.fields.blocks import lazy_blocks
from ttgp.model.forms import unused_name
from ttgp.model.names import find_name

_CHUNK_CELLS = 1 << 20  # A tile reads a chunk or more of every file in a stack, and uses little of each.
_OPENING = threading.Lock()  # Opening a file sets the filters of warnings, which all threads share.
_OF_STORAGE = (*STORAGE, *RANGES)


class GeoTiff(CFFormat):
    name = "GeoTIFF"
    suffixes = written = (".tif", ".tiff", ".gtiff")
    sidecar_endings = (".aux.xml", ".ovr", ".msk")
    signatures = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    packages, extra = ("rasterio",), "geotiff"

    def read(self, path: Path, request: Request) -> xr.Dataset:
        """Bands may be named by number. With none named, all are read that are not another's std or flag."""
        with self._naming_damage(), open_raster(path, "GTiff") as file:
            _check_pages(file)
            _check_colours(file, request)
            names, numbered = list(layout_of(file, apart=False)), [f"band{band}" for band in file.indexes]
            titles = file.descriptions
            codes = sorted(file.colormap(1)) if request.classes and file.colorinterp[0].name == "palette" else []
        variables, extras = (
            [f"band{int(found[1])}" if (found := NUMBERED.fullmatch(n)) and n not in names else n for n in given]
            for given in (request.variables, request.extras)
        )
        if not variables and set(extras) <= set(names):
            variables = [name for name in names if name not in extras and not is_ancillary(name, [*names, *numbered])]
        dataset = super().read(path, replace(request, variables=variables, extras=extras))
        for field in dataset.data_vars.values() if codes else ():  # As a covariate, it is then taken for classes.
            field.attrs["flag_values"] = np.array(codes)
        if "band" in dataset.dims and dataset["band"].dtype.kind == "i" and dataset["band"].max() <= len(titles):
            dataset.encoding[BAND_TITLES] = [titles[band - 1] or "" for band in dataset["band"].values]
        return dataset

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        with open_raster(path, "GTiff") as file:
            layout = layout_of(file, apart=False)
            asked = [*request.variables, *request.extras] if request else []
            if any(name not in layout and NUMBERED.fullmatch(name) for name in asked):
                layout = layout_of(file, apart=True)
            cells = file.count * file.height * file.width
            read = _no_values if request is None else _lazy_values if cells > request.lazy_above else Pixels.values
            if read is Pixels.values:
                remedy = "Install Dask to leave it on disk: pip install 'ttgp[dask]'."
                host_backend().require_memory(24 * cells, "Reading it", remedy)
            tags = {key: text for key, text in file.tags().items() if "#" not in key and "NETCDF_" not in key}
            attrs = {key: text for key, text in tags.items() if key not in _OF_STORAGE}
            dataset, pixels = xr.Dataset(coords=map_coordinates(file), attrs=attrs), Pixels(file)
            for name in sorted(layout, key=lambda name: not any(find_name(each, [name]) for each in asked)):
                field = _variable(pixels, name, layout[name], read)
                # Two variables may each have their own steps along an axis of one name.
                unlike = [d for d in field.dims[:-2] if d in dataset.dims and not np.array_equal(dataset[d], field[d])]
                dataset[name] = field.rename({dim: unused_name(str(dim), dataset.dims) for dim in unlike})
            dataset.encoding = {"layout": layout}
            yield {"/": dataset}

    def sidecars(self, path: Path) -> list[Path]:
        placing = [path.with_name(path.stem + end) for end in (".tfw", ".RPB", ".rpb", "_RPC.TXT", "_rpc.txt")]
        return [*super().sidecars(path), *(placing if path.exists() else ())]

    def check(self, dataset: xr.Dataset) -> None:
        dataset, profile = georeferenced(dataset, self.name)
        count = sum(field.size // (profile["height"] * profile["width"]) for field in dataset.data_vars.values())
        if count > MOST_BANDS:
            raise InputError(f"it would have {count:,} bands, and a GeoTIFF holds {MOST_BANDS:,}. Write .nc instead.")

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        dataset, profile = georeferenced(dataset, self.name)
        fields = list(dataset.data_vars.values())
        tags = {key: as_tag(value) for key, value in dataset.attrs.items()}
        steps = {str(dim): _as_tags(dataset[dim], tags) for field in fields for dim in field.dims[:-2]}
        starts = np.cumsum([1, *(math.prod(field.shape[:-2]) for field in fields)])
        profile |= {"count": starts[-1] - 1, "dtype": np.result_type("float32", *(field.dtype for field in fields))}
        profile |= {"nodata": np.nan, "interleave": "band"}
        profile |= {"tiled": True} if any(field.chunks for field in fields) else {}  # Chunks would cut every strip.
        with open_raster(draft, "GTiff", "w", compress="deflate", predictor=3, BIGTIFF="IF_SAFER", **profile) as file:
            file.update_tags(**legal_tags(tags))
            numbers = [np.arange(*starts[k : k + 2]).reshape(field.shape[:-2]) for k, field in enumerate(fields)]
            for field, own in zip(fields, numbers, strict=True):
                for index in np.ndindex(own.shape):
                    step = dict(zip(map(str, field.dims), index, strict=False))
                    describe(file, int(own[index]), field.isel(step), {dim: steps[dim][i] for dim, i in step.items()})
            for field, own in zip(fields, numbers, strict=True):
                each_block(field.data, partial(geotiff_copy.write_bands, file, own))

    def check_filling(self, filling: Filling, output: Path) -> None:
        geotiff_copy.check_copy(filling)
        if not filling.values_only:
            self.check(filling.result)

    def filled_files(self, filling: Filling, output: Path) -> list[Path]:
        """A picture's standard deviation and flag go beside it."""
        if not geotiff_copy.keeps_its_type(filling):
            return [output]
        first = next(iter(filling.flags)) * (len(filling.flags) == 1)
        return beside(output, len(output.suffix), [first, *filling.added_layers])

    def write_filled(self, filling: Filling, draft: Path) -> None:
        if not geotiff_copy.keeps_its_type(filling):
            geotiff_copy.write_with_layers(filling, draft)
            return
        geotiff_copy.write_in_place(filling, draft)
        for name, path in zip(filling.added_layers, self.filled_files(filling, draft)[1:], strict=True):
            self.write(filling.result[[name]], path)


def _check_pages(file: Any) -> None:
    """GDAL opens the first page of a TIFF, and only lists the others."""
    if not file.subdatasets:
        return
    sizes = [text.partition("(")[2] for key, text in file.tags(ns="SUBDATASETS").items() if key.endswith("_DESC")]
    if sizes.count(sizes[0]) > 1:
        raise InputError(
            f"It has {len(sizes)} pages, and only a TIFF of one page is read. "
            "Save the pages as the bands of one, as files of their own, or as .npy."
        )
    note(f"Only the first of its {len(sizes)} pages was read. The others are of other sizes.")


def _check_colours(file: Any, request: Request) -> None:
    colours = [colour.name for colour in file.colorinterp]
    if "palette" in colours and not (request.variables or request.classes):
        raise InputError(
            "It has a colour table (a palette), so its numbers are the codes of classes, which cannot be interpolated. "
            "If they are quantities, name the band with --variable 1."
        )
    alphas = alpha_bands(file)
    for band, (colour, title) in enumerate(zip(colours, file.descriptions, strict=True), start=1):
        if colour == "alpha" and band not in alphas and not title and file.count > 1:
            note(f"Band {band} is labelled alpha, but varies as a measurement does, and was read as one.")


def _variable(pixels: Pixels, name: str, bands: Bands, read: Callable[[Pixels, Sequence[int]], Any]) -> xr.DataArray:
    file, levels, numbers = pixels.file, levels_of(bands), numbers_of(bands)
    ordered = numbers.ravel().tolist()
    values = read(pixels, ordered).reshape(*numbers.shape, *file.shape)
    # Only what holds for all its bands is true of a variable.
    units = file.units
    own = [file.tags(band) | ({"units": units[band - 1]} if units[band - 1] else {}) for band in ordered]
    attrs = {key: text for key, text in own[0].items() if all(tags.get(key) == text for tags in own)}
    attrs = {key: text for key, text in attrs.items() if not key.startswith(("NETCDF_", "STATISTICS_"))}
    attrs = {key: text for key, text in attrs.items() if key not in (*_OF_STORAGE, *LINKS, "dimensions")}
    coordinates = {dim: _from_tags(dim, level, file.tags()) for dim, level in levels.items()}
    return xr.DataArray(values, coordinates, [*levels, "y", "x"], name, attrs | {"grid_mapping": MAPPING})


def _no_values(pixels: Pixels, bands: Sequence[int]) -> NDArray[Any]:
    return np.broadcast_to(np.float32(0), (len(bands), *pixels.file.shape))


def _lazy_values(pixels: Pixels, bands: Sequence[int]) -> Any:
    """Return a Dask array whose chunks are whole blocks of the file, so that none is decompressed twice."""
    file = pixels.file
    shape, block = (len(bands), file.height, file.width), file.block_shapes[0]
    depth = len(bands) if file.profile.get("interleave") == "pixel" else 1
    blocks = max(1, _CHUNK_CELLS // (depth * math.prod(block)))
    across = min(math.isqrt(blocks), math.ceil(file.width / block[1]))
    dtype = np.promote_types(pixels.values(bands, ((0, 1), (0, 1))).dtype, "float32")
    chunks = depth, blocks // across * block[0], across * block[1]
    return lazy_blocks(partial(_window_values, Path(file.name), pixels.alphas, bands, dtype), shape, chunks, dtype)


def _window_values(
    path: Path, alphas: Sequence[int], bands: Sequence[int], dtype: Any, box: Sequence[slice]
) -> NDArray[Any]:
    with _OPENING, open_raster(path, "GTiff") as file:
        return Pixels(file, alphas).values(bands[box[0]], window_of(box)).astype(dtype)


def _from_tags(dim: str, level: list[Any], tags: Mapping[str, str]) -> xr.Variable:
    attrs = {key.removeprefix(f"{dim}#"): text for key, text in tags.items() if key.startswith(f"{dim}#")}
    values = np.array(level)
    if values.dtype.kind == "U" and attrs.pop("labels", None) is None:
        if all(re.match(r"\d{4}-\d\d-\d\d", text) for text in level) and (dates := dates_in_names(level)) is not None:
            values = dates
        else:
            values = values.astype(np.int64 if all(re.fullmatch(r"-?\d+", text) for text in level) else np.float64)
    return xr.Variable(dim, values, {key: text for key, text in attrs.items() if key not in (*_OF_STORAGE, *LINKS)})


def _as_tags(coordinate: xr.DataArray, tags: dict[str, str]) -> list[str]:
    """Return an axis's coordinates as text, and add what they mean to the file's tags."""
    variable = coordinate.variable.to_base_variable()
    if are_dates(variable):
        variable = xr.coders.CFDatetimeCoder().encode(xr.Variable(variable.dims, variable.values, variable.attrs))
    elif variable.dtype.kind == "m":
        variable = xr.Variable(variable.dims, variable.values / np.timedelta64(1, "D"), {"units": "days"})
    attrs = variable.attrs | ({} if variable.dtype.kind in "fiu" else {"labels": "yes"})
    tags |= {f"{coordinate.name}#{key}": as_tag(value) for key, value in attrs.items()}
    return [str(value) for value in variable.values.tolist()]
