"""What the bands of a GeoTIFF mean. They are described as GDAL describes those that it makes from NetCDF."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.io.cf.values import PACKING, RANGES, unpacked
from ttgp.io.georeferencing import MAPPING
from ttgp.io.text.dates import dates_in_names
from ttgp.model.conventions.companions import LINKS
from ttgp.model.conventions.dates import shown

Bands: TypeAlias = dict[int, dict[str, Any]]
"""The bands of one variable, by number, each with its coordinates off the map."""

NUMBERED = re.compile(r"(?:band[ _]?)?(\d{1,5})", re.IGNORECASE)
VARIABLE, DIMENSION = "NETCDF_VARNAME", "NETCDF_DIM_"
MOST_BANDS = 65_535  # TIFF counts them in 16 bits.

_MOST_NAMED_BANDS = 16  # More are a spectrum, which is an axis, and not so many quantities.
_TRANSPARENCY = re.compile(r"alpha|mask|transparen|opacity|valid|coverage", re.IGNORECASE)
_GLIMPSE = 256  # An alpha band is told from a measured one by a thumbnail with this many pixels along each side.


def alpha_bands(file: Any) -> list[int]:
    """Return the bands that only say which pixels are transparent.

    GDAL labels the last of any four bytes as alpha, so a band's description and its values count for more.
    """
    labelled = [band for band, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha" and file.count > 1]
    return [band for band in labelled if _is_alpha(file, band)]


def _is_alpha(file: Any, band: int) -> bool:
    title = file.tags(band).get(VARIABLE) or (file.descriptions[band - 1] or "").strip()
    if title and not NUMBERED.fullmatch(title):
        return bool(_TRANSPARENCY.search(title)) or title.lower() == "a"
    glimpse = file.read(band, out_shape=(min(file.height, _GLIMPSE), min(file.width, _GLIMPSE)))
    visible = glimpse[glimpse > 0]
    return not visible.size or bool(np.unique(visible, return_counts=True)[1].max() >= visible.size / 2)


def layout_of(file: Any, *, apart: bool) -> dict[str, Bands]:
    """Sort the bands into variables: by their tags, else by their descriptions, else all along one axis."""
    alphas = alpha_bands(file)
    bands = [band for band in file.indexes if band not in alphas]
    if apart:
        return {f"band{band}": {band: {}} for band in bands}
    tagged: dict[str, Bands] = {}
    for band in bands:
        tags = file.tags(band)
        dims = [key.removeprefix(DIMENSION) for key in tags if key.startswith(DIMENSION)]
        dims = [dim for dim in tags.get("dimensions", "").split("|") if dim in dims] or dims
        tagged.setdefault(tags.get(VARIABLE, ""), {})[band] = {dim: tags[DIMENSION + dim] for dim in dims}
    plain = list(tagged.pop("", ()))
    described = _described(file, plain) if plain else {}
    is_clear = all(map(_fills_a_grid, tagged.values())) and not set(described) & set(tagged)
    return described | tagged if is_clear else _described(file, bands)


def _described(file: Any, bands: Sequence[int]) -> dict[str, Bands]:
    descriptions = file.descriptions
    titles = [(descriptions[band - 1] or "").strip() for band in bands]
    if len(bands) > 1 and (dates := dates_in_names(titles)) is not None and len(set(dates)) == len(bands):
        return {"values": {band: {"time": date} for band, date in zip(bands, dates, strict=True)}}
    are_named = all(title and not NUMBERED.fullmatch(title) and title not in ("x", "y", MAPPING) for title in titles)
    if are_named and len(set(titles)) == len(bands) <= _MOST_NAMED_BANDS:
        return {title: {band: {}} for title, band in zip(titles, bands, strict=True)}
    return {"values": {band: {"band": band} if len(bands) > 1 else {} for band in bands}}


def levels_of(bands: Bands) -> dict[str, list[Any]]:
    """Return a variable's coordinates along each axis off the map."""
    locations = list(bands.values())
    return {dim: list(dict.fromkeys(place.get(dim) for place in locations)) for dim in locations[0]}


def _fills_a_grid(bands: Bands) -> bool:
    levels = levels_of(bands)
    locations = [tuple(place.get(dim) for dim in levels) for place in bands.values()]
    return len(set(locations)) == len(locations) == math.prod(map(len, levels.values()))


def numbers_of(bands: Bands) -> NDArray[np.intp]:
    """Return the numbers of a variable's bands, in its shape off the map."""
    levels = levels_of(bands)
    by_place = {tuple(place[dim] for dim in levels): band for band, place in bands.items()}
    ordered = [by_place[place] for place in itertools.product(*levels.values())]
    return np.reshape(ordered, [len(level) for level in levels.values()])


def window_of(box: Sequence[slice]) -> tuple[tuple[int, int], ...]:
    """Return the rows and columns of a box, as rasterio takes them."""
    return tuple((part.start, part.stop) for part in box[-2:])


class Pixels:
    """The stored numbers of an open file, and which of them are gaps. What all its bands share is looked up once."""

    def __init__(self, file: Any, alphas: Sequence[int] | None = None) -> None:
        self.file, self.alphas, self._tags = file, alpha_bands(file) if alphas is None else alphas, file.tags()
        self._scales, self._offsets, self._flags = file.scales, file.offsets, file.mask_flag_enums
        self.dtype, self.nodata = np.dtype(file.dtypes[0].replace("complex_int16", "complex64")), file.nodata
        shared = {flag.name for flag in self._flags[0]}
        self.has_mask_band = shared == {"per_dataset"}
        self.has_gap_colour = shared == {"per_dataset", "nodata"}  # GDAL's NODATA_VALUES

    def storage(self, band: int) -> dict[str, Any]:
        """Return a band's packing, valid range and marks of gaps, as CF's attributes."""
        attrs: dict[str, Any] = self._tags | self.file.tags(band)
        if (self._scales[band - 1], self._offsets[band - 1]) != (1, 0):
            attrs |= {"scale_factor": self._scales[band - 1], "add_offset": self._offsets[band - 1]}
        elif self.dtype.kind == "f":  # Tags that came along from packed integers are stale.
            attrs = {key: value for key, value in attrs.items() if key not in (*PACKING, *RANGES)}
        return attrs | ({} if self.nodata is None else {"_FillValue": self.nodata})

    def hidden(self, window: Any = None) -> NDArray[np.bool_]:
        """Return the pixels that are gaps in every band. GDAL makes a mask of alpha only beside one or three bytes."""
        covers = [self.file.read(band, window=window) for band in self.alphas]
        covers += [self.file.read_masks(1, window=window)] if self.has_mask_band or self.has_gap_colour else []
        return np.asarray(np.any([~(cover > 0) for cover in covers], axis=0))

    def has_nodata(self, band: int, stored: NDArray[Any], window: Any) -> NDArray[np.bool_]:
        """Tell which of a band's stored numbers are the no-data value. GDAL forgives one that was rounded."""
        if [flag.name for flag in self._flags[band - 1]] == ["nodata"]:
            return np.asarray(self.file.read_masks(band, window=window) == 0)
        with np.errstate(over="ignore"):
            return np.asarray(stored == self.nodata)

    def values(self, bands: Sequence[int], window: Any = None) -> NDArray[Any]:
        """Return some bands unpacked, with NaN in their gaps."""
        layers, hidden = [], self.hidden(window)
        for band, stored in zip(bands, self.file.read(list(bands), window=window), strict=True):
            values = unpacked(f"band {band}", xr.Variable(("y", "x"), stored, self.storage(band))).values
            is_gap = hidden
            if self.dtype.kind == "f" and self.nodata is not None:
                is_gap = hidden | self.has_nodata(band, stored, window)
            if is_gap.ndim:
                values = np.where(is_gap, np.nan, values.astype(np.promote_types(values.dtype, "f4")))
            layers.append(values)
        return np.stack(layers)


def describe(file: Any, band: int, field: xr.DataArray, place: Mapping[str, str]) -> None:
    """Tag a band as a field's map at one step, whose coordinates ``place`` has as they are stored."""
    own = {key: as_tag(value) for key, value in field.attrs.items() if key not in LINKS}
    own |= {VARIABLE: str(field.name), "dimensions": "|".join(place)}
    file.update_tags(band, **legal_tags(own | {DIMENSION + dim: text for dim, text in place.items()}))
    file.set_band_unit(band, str(field.attrs.get("units", "")))
    file.set_band_description(band, " ".join([str(field.name), *(f"{d}={shown(field[d].values[()])}" for d in place)]))


def as_tag(value: Any) -> str:
    return value if isinstance(value, str) else " ".join(map(str, np.ravel(value).tolist()))


def legal_tags(tags: Mapping[Any, str]) -> dict[str, str]:
    """Leave out what rasterio would take for its own arguments, and what GDAL cannot tell from a value."""
    return {str(key): text for key, text in tags.items() if key not in ("bidx", "ns") and text and "=" not in str(key)}
