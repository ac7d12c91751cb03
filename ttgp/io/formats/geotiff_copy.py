"""A copy of a GeoTIFF with its gaps filled.

All the bands of a TIFF have one type. So the copy either has the file's own bytes, with the new values written over
the gaps; or it is in floating point, to take the standard deviation and the flag as further bands.
"""

import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.cf.extending import extended_axis
from ttgp.io.cf.values import PACKING, declared_mark
from ttgp.io.filling import Box, Filling, boxes, each_block
from ttgp.io.formats.geotiff_bands import (
    DIMENSION,
    Bands,
    Pixels,
    describe,
    legal_tags,
    levels_of,
    numbers_of,
    window_of,
)
from ttgp.io.formats.raster import open_raster
from ttgp.io.options import ORIGINAL, note
from ttgp.io.text.dates import respelled
from ttgp.model.conventions.dates import shown
from ttgp.model.names import listing

_LOSSLESS = ("none", "deflate", "lzw", "zstd", "lzma", "packbits")
_COLOURS = ("red", "green", "blue")
_DERIVED = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")  # GDAL makes these tags itself.


def keeps_its_type(filling: Filling) -> bool:
    """Tell whether the copy has the input's own type and bands. In any other, a picture would no longer show."""
    with open_raster(filling.path, "GTiff") as file:
        colours, titles = [colour.name for colour in file.colorinterp], file.descriptions
        is_rgb = tuple(colours[:3]) == _COLOURS and np.dtype(file.dtypes[0]).kind == "u"
        is_rgb &= all((title or own).lower() in (own, own[0]) for title, own in zip(titles, _COLOURS, strict=False))
    return filling.values_only or ((is_rgb or "palette" in colours) and not filling.steps)


def check_copy(filling: Filling) -> None:
    """Refuse a copy in which the bands that are not filled could not keep their gaps."""
    if keeps_its_type(filling):
        with open_raster(filling.path, "GTiff") as file:
            pixels, filled = Pixels(file), _filled_bands(filling)
            others = [band for band in file.indexes if band not in (*filled, *pixels.alphas)]
            if others and _uncovered(filling, pixels).any():
                _gap_mark(pixels, others[0])


def _layout(filling: Filling) -> dict[str, Bands]:
    return dict(filling.source.encoding[ORIGINAL].encoding["layout"])


def _filled_bands(filling: Filling) -> set[int]:
    return {band for name in filling.flags for band in _layout(filling)[name]}


def _as_bands(filling: Filling, name: str, values: xr.Variable) -> Any:
    return values.transpose(*filling.source.encoding[ORIGINAL].variables[name].dims).data


def _uncovered(filling: Filling, pixels: Pixels) -> NDArray[np.bool_]:
    """Return the pixels that are hidden in all bands at once, and are filled in some."""
    hidden = pixels.hidden()
    if not hidden.ndim:
        return np.broadcast_to(False, pixels.file.shape)
    flags = [_as_bands(filling, name, filling.result.variables[flag]) for name, flag in filling.flags.items()]
    return np.asarray(hidden & np.any([np.asarray(x.any(axis=tuple(range(x.ndim - 2)))) for x in flags], axis=0))


def _gap_mark(pixels: Pixels, band: int) -> Any:
    mark = declared_mark(pixels.storage(band), pixels.dtype)
    if mark is None and pixels.dtype.kind != "f":
        raise InputError(
            f"the bands share one mask and have no no-data value, so band {band} would lose its gaps where another "
            "is filled. Fill all the bands, or write .nc."
        )
    return np.nan if mark is None else mark


def _uncover(target: Any, pixels: Pixels, uncovered: NDArray[np.bool_], alphas: Mapping[int, int]) -> None:
    """Write the mask and the alpha bands, whose numbers in the input and the output are given, less those pixels."""
    for own, number in alphas.items():
        alpha = pixels.file.read(own)
        alpha[uncovered] = np.nanmax(alpha)
        target.write(alpha.astype(target.dtypes[0]), number)
    if pixels.has_mask_band:
        target.write_mask((pixels.file.read_masks(1) > 0) | uncovered)


def _with_overviews(draft: Path, source: Any) -> None:
    """Overviews would go on showing the gaps. GDAL can make them only once a new mask is on disk."""
    from rasterio.enums import Resampling

    if factors := source.overviews(1):
        method = source.tags(ns="rio_overview").get("resampling", "nearest")
        with open_raster(draft, "GTiff", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as target:
            target.build_overviews(factors, Resampling.__members__.get(method, Resampling.nearest))
        note("Its overviews were made anew.")
    if source.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG":
        note("The output is a plain GeoTIFF, and no longer a cloud-optimised one.")


def _is_lossy(file: Any) -> bool:
    structure = file.tags(ns="IMAGE_STRUCTURE")
    is_exact = structure.get("COMPRESSION_REVERSIBILITY") == "LOSSLESS"
    kind = structure.get("COMPRESSION", "none").lower()
    return float(structure.get("MAX_Z_ERROR", 0)) > 0 or not (kind in _LOSSLESS or "lerc" in kind or is_exact)


@contextmanager
def _copied(source: Any, draft: Path) -> Iterator[Any]:
    """Yield a copy of a file and of those beside it that describe it, open for writing."""
    import rasterio
    import rasterio.shutil

    own, *beside = map(Path, source.files)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        if _is_lossy(source):
            note(
                "Its compression is lossy and would change the measured cells, so the output is compressed losslessly."
            )
            rasterio.shutil.copy(source, draft, driver="GTiff", compress="deflate", BIGTIFF="IF_SAFER")
        else:
            shutil.copyfile(own, draft)
            for file in (file for file in beside if file.name.startswith(own.stem) and file.suffix.lower() != ".ovr"):
                old, new = (own.name, draft.name) if file.name.startswith(own.name) else (own.stem, draft.stem)
                shutil.copyfile(file, draft.with_name(new + file.name.removeprefix(old)))
        with open_raster(draft, "GTiff", "r+", IGNORE_COG_LAYOUT_BREAK="YES") as target:
            yield target
        _with_overviews(draft, source)


def write_in_place(filling: Filling, draft: Path) -> None:
    """Copy the file, and write the new values over its gaps in its own type and packing."""
    with open_raster(filling.path, "GTiff") as source, _copied(source, draft) as target:
        pixels = Pixels(source)
        uncovered = _uncovered(filling, pixels)

        def put(name: str, numbers: NDArray[np.intp], box: Box, new: NDArray[Any]) -> None:
            for index in np.ndindex(new.shape[:-2]):
                band, is_bare = int(numbers[box[:-2]][index]), uncovered[box[-2:]] & np.isnan(new[index])
                if is_bare.any() or not np.isnan(new[index]).all():
                    attrs = pixels.storage(band)
                    if bits := source.tags(band, ns="IMAGE_STRUCTURE").get("NBITS"):
                        attrs |= {"valid_max": 2 ** int(bits) - 1} if pixels.dtype.kind == "u" else {}
                    stored = xr.Variable(("y", "x"), source.read(band, window=window_of(box)), attrs)
                    values = filling.patched(name, stored, new[index])
                    if is_bare.any():
                        values[is_bare] = _gap_mark(pixels, band)
                    target.write(values, band, window=window_of(box))

        for name, bands in _layout(filling).items():
            numbers = numbers_of(bands)
            if name in filling.flags:
                each_block(_as_bands(filling, name, filling.new_values(name)), partial(put, name, numbers))
            elif uncovered.any():
                each_block(np.broadcast_to(np.nan, (*numbers.shape, *source.shape)), partial(put, name, numbers))
        if uncovered.any():
            _uncover(target, pixels, uncovered, {band: band for band in pixels.alphas})


@dataclass(frozen=True)
class _Band:
    """A band of the output: a copy of the input's band ``like``, or at an added step, one that follows that."""

    like: int
    variable: str | None = None
    index: tuple[int, ...] = ()
    is_added: bool = False


def _grown_levels(filling: Filling, bands: Bands) -> dict[str, list[Any]]:
    """Return a variable's coordinates off the map as its bands spell them, with the added steps."""
    levels, own = levels_of(bands), levels_of(_layout(filling)[next(iter(filling.flags))])
    for dim, index in filling.steps.items():
        if levels.get(dim) == own[dim]:
            stored, whole = np.array(levels[dim]), filling.result[dim].values
            is_number = stored.dtype.kind == "U" and not any(":" in text or "-" in text[1:] for text in stored)
            is_spelled = stored.dtype.kind == "U" and (not is_number or "spelled" in filling.source[dim].encoding)
            new = extended_axis(stored.astype(float) if is_number else stored, index, whole, is_spelled=is_spelled)
            texts = [f"{number:.15g}" for number in new] if is_number else list(new)
            levels[dim] = [levels[dim][i] if i >= 0 else text for i, text in zip(index, texts, strict=True)]
    return levels


def _planned(filling: Filling, pixels: Pixels) -> list[_Band]:
    """Return the input's bands in their order, each followed by those of the steps that were added after it."""
    planned = [_Band(band) for band in pixels.alphas]
    for name, bands in _layout(filling).items():
        numbers, levels = numbers_of(bands), _grown_levels(filling, bands)
        is_added = np.zeros(numbers.shape, dtype=bool)
        for d, (dim, level) in enumerate(levels.items()):
            if len(level) > numbers.shape[d]:
                index = filling.steps[dim]
                before = index[np.maximum.accumulate(np.where(index < 0, 0, np.arange(len(index))))]
                numbers = np.take(numbers, before, axis=d)
                is_added = np.take(is_added, before, axis=d) | (index < 0).reshape(-1, *[1] * (numbers.ndim - d - 1))
        planned += [_Band(int(numbers[i]), name, i, bool(is_added[i])) for i in np.ndindex(numbers.shape)]
    return sorted(planned, key=lambda band: (band.like, band.is_added))


def _nodata(filling: Filling, pixels: Pixels, uncovered: NDArray[np.bool_]) -> float | None:
    """Return the input's no-data value, unless the output needs that as a value, or needs one where it has none."""
    if pixels.nodata is None:
        return None if pixels.dtype.kind == "f" and not (uncovered.any() or pixels.has_gap_colour) else np.nan
    if any((filling.result[name] == pixels.nodata).any() for name in filling.layers):
        note(f"The output needs {pixels.nodata:g} as a value, so its no-data value is NaN. --values-only keeps it.")
        return np.nan
    return float(pixels.nodata)


def _profile(source: Any) -> dict[str, Any]:
    """Return the input's size, georeferencing and blocks, and its compression if that suits floating point."""
    own = source.profile
    profile = {key: own[key] for key in ("height", "width", "crs")}
    profile |= {} if source.transform.is_identity else {"transform": source.transform}
    profile |= {key: own[key] for key in ("tiled", "blockxsize", "blockysize")} if own.get("tiled") else {}
    compression = str(own.get("compress", "deflate")).lower()
    profile["compress"] = compression if compression in _LOSSLESS else "deflate"
    profile |= {"predictor": 3} if profile["compress"] in ("deflate", "lzw", "zstd") else {}
    return profile | {"interleave": "band", "photometric": "minisblack", "BIGTIFF": "IF_SAFER"}


def _copy_tags(source: Any, own: int, target: Any, number: int, left_out: Sequence[str] = ()) -> set[str]:
    """Copy the tags of a band, or with 0 those of the file, and return the names of those that cannot be."""
    lost = set()
    for space in [None, *(name for name in source.tag_namespaces(own) if name not in _DERIVED)]:
        tags = {key: text for key, text in source.tags(own, ns=space).items() if not key.startswith(tuple(left_out))}
        kept = {} if str(space).startswith(("xml:", "json:")) else legal_tags(tags)
        target.update_tags(number, ns=space, **kept)
        lost |= {key for key, text in tags.items() if text and key not in kept}
    return lost


def _describe_copies(filling: Filling, pixels: Pixels, target: Any, planned: Sequence[_Band]) -> None:
    """Give the file and its bands the metadata of the input. That of packing goes where a band is unpacked."""
    from rasterio.enums import ColorInterp

    source, layout = pixels.file, _layout(filling)
    titles, units, colours = source.descriptions, source.units, source.colorinterp
    levels = {name: _grown_levels(filling, bands) for name, bands in layout.items()}
    lost, packing = _copy_tags(source, 0, target, 0, ["NODATA_VALUES"]), np.tile([1.0, 0.0], (target.count, 1))
    for number, band in enumerate(planned, start=1):
        storage, is_filled = pixels.storage(band.like), band.variable in filling.flags
        is_packed = not set(PACKING).isdisjoint(storage)
        stale = ["STATISTICS_"] * (is_filled or band.is_added) + [*PACKING, "valid_"] * (is_filled and is_packed)
        lost |= _copy_tags(source, band.like, target, number, stale)
        if not is_filled:
            packing[number - 1] = [storage.get(key, usual) for key, usual in zip(PACKING, (1, 0), strict=True)]
        title = titles[band.like - 1] or ""
        if band.is_added and band.variable is not None:
            place = {dim: level[i] for (dim, level), i in zip(levels[band.variable].items(), band.index, strict=True)}
            target.update_tags(number, **{DIMENSION + dim: x for dim, x in place.items() if isinstance(x, str)})
            for dim in set(place) & set(filling.steps):
                title = _retitled(title, filling.result[dim].values[band.index[list(place).index(dim)]], dim)
        target.set_band_description(number, title)
        target.set_band_unit(number, units[band.like - 1] or "")
    for dim in filling.steps:
        level, key = levels[next(iter(filling.flags))][dim], DIMENSION + dim
        if f"{key}_VALUES" in source.tags():
            kind = source.tags().get(f"{key}_DEF", ",6}").partition(",")[2]
            target.update_tags(**{f"{key}_VALUES": f"{{{','.join(level)}}}", f"{key}_DEF": f"{{{len(level)},{kind}"})
    target.scales, target.offsets = packing.T.tolist()
    roles = [colours[band.like - 1] for band in planned] + [ColorInterp.undefined] * (target.count - len(planned))
    if ColorInterp.palette in roles:
        lost.add("its colour table")
    if set(roles) - {ColorInterp.gray, ColorInterp.undefined, ColorInterp.palette}:
        target.colorinterp = [ColorInterp.gray if role == ColorInterp.palette else role for role in roles]
    if source.gcps[0]:
        target.gcps = source.gcps[0], source.gcps[1] or target.crs or {}
    if source.rpcs:
        target.update_tags(ns="RPC", **source.tags(ns="RPC"))
    lost |= {"its further pages"} if source.subdatasets else set()
    if lost:
        note(f"The output lacks {listing(sorted(lost))}. --values-only keeps all.")


def _retitled(title: str, step: Any, dim: str) -> str:
    """Return the description of a band for another step along an axis."""
    words = title.split(" ")
    if any(word.startswith(f"{dim}=") for word in words):
        return " ".join(f"{dim}={shown(step)}" if word.startswith(f"{dim}=") else word for word in words)
    if isinstance(step, np.datetime64) and any(letter.isdigit() for letter in title):
        return respelled(title, step.astype("datetime64[us]").item())
    return title


def write_with_layers(filling: Filling, draft: Path) -> None:
    """Write the input's bands in floating point, the filled ones unpacked, and then the added layers."""
    import rasterio

    with open_raster(filling.path, "GTiff") as source, rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
        pixels, result = Pixels(source), filling.result
        planned, uncovered = _planned(filling, pixels), _uncovered(filling, pixels)
        levels = {name: _grown_levels(filling, _layout(filling)[name]) for name in filling.flags}
        numbers = {name: np.zeros([len(each) for each in own.values()], np.intp) for name, own in levels.items()}
        for number, band in enumerate(planned, start=1):
            if band.variable in numbers:
                numbers[band.variable][band.index] = number
        owners, count = {layer: name for name in filling.flags for layer in (name, *filling.added[name])}, len(planned)
        for layer in filling.added_layers:
            like = numbers[owners[layer]]
            numbers[layer], count = count + 1 + np.arange(like.size).reshape(like.shape), count + like.size
        dtype = np.result_type("float32", pixels.dtype, *(result[layer].dtype for layer in filling.layers))
        nodata = _nodata(filling, pixels, uncovered)
        profile = _profile(source) | {"count": count, "dtype": dtype, "nodata": nodata}
        profile |= {"tiled": True} if any(field.chunks for field in result.values()) else {}  # Chunks would cut strips.
        with open_raster(draft, "GTiff", "w", **profile) as target:
            _describe_copies(filling, pixels, target, planned)
            for layer in filling.added_layers:
                own = levels[owners[layer]]
                for index in np.ndindex(numbers[layer].shape):
                    steps = dict(zip(own, index, strict=True))
                    place = {dim: shown(own[dim][i]) for dim, i in steps.items()}
                    describe(target, int(numbers[layer][index]), result[layer].isel(steps), place)
            _copy_others(filling, pixels, target, planned, uncovered)
            for layer in filling.layers:
                values = _as_bands(filling, owners[layer], result.variables[layer])
                each_block(values, partial(write_bands, target, numbers[layer]))
            alphas = {band.like: number for number, band in enumerate(planned, start=1) if band.variable is None}
            _uncover(target, pixels, uncovered, alphas)
        _with_overviews(draft, source)


def _copy_others(
    filling: Filling, pixels: Pixels, target: Any, planned: Sequence[_Band], uncovered: NDArray[np.bool_]
) -> None:
    """Write the stored numbers of the bands that were not filled. Their gaps stay gaps."""
    source, is_rounded = pixels.file, False
    others = [(n, band) for n, band in enumerate(planned, start=1) if band.variable not in (None, *filling.flags)]
    has_same_mark = pixels.nodata == target.nodata and pixels.dtype == target.dtypes[0]
    for box in boxes(source.shape):
        window = window_of(box)
        is_bare = pixels.hidden(window) if pixels.has_gap_colour else uncovered[box]
        for number, band in others:
            stored = source.read(band.like, window=window)
            values = stored.astype(target.dtypes[0])
            is_gap = is_bare | band.is_added
            if pixels.nodata is not None and not has_same_mark:
                is_gap = is_gap | pixels.has_nodata(band.like, stored, window) & ~np.isnan(values)
            is_rounded |= stored.dtype.kind in "iu" and bool((np.abs(values[~is_gap]) > 2**53).any())
            values[is_gap] = np.nan if target.nodata is None else target.nodata
            target.write(values, number, window=window)
    if is_rounded:
        note("The other bands hold integers too long for floating point, and were rounded. --values-only keeps them.")


def write_bands(file: Any, numbers: NDArray[np.intp], box: Box, values: NDArray[Any]) -> None:
    """Write a box of a variable, whose bands have these numbers, with the file's no-data value in its gaps."""
    for index in np.ndindex(values.shape[:-2]):
        layer = values[index].astype(file.dtypes[0])
        if file.nodata is not None:
            layer[np.isnan(layer)] = file.nodata
        file.write(layer, int(numbers[box[:-2]][index]), window=window_of(box))
