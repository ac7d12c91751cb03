"""ESRI's ASCII grid: one map a file, with its CRS in a .prj file beside it."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.filling import Filling
from ttgp.io.formats.base import CFFormat
from ttgp.io.formats.raster import georeferenced, map_coordinates, open_raster
from ttgp.io.georeferencing import MAPPING
from ttgp.io.options import ORIGINAL, Request, note
from ttgp.io.text.decoding import decode, decode_exactly
from ttgp.io.text.numbers import parse_numbers
from ttgp.io.text.spelling import Spelling
from ttgp.model.names import listing
from ttgp.protocols import HostArray

_HEADER_LINE = re.compile(
    r"(?i)[\s\ufeff]*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)"
)
_USUAL_NODATA = -9999.0


class AsciiGrid(CFFormat):
    name = "ESRI ASCII grid"
    suffixes = written = single = (".asc",)
    sidecar_endings = (".aux.xml",)
    packages, extra = ("rasterio",), "geotiff"

    def recognises(self, path: Path, start: bytes) -> bool:
        text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        return bool(re.match(rb"(?i)\s*ncols\s+\d+\s+nrows\s", text))

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        """GDAL places the grid. It is not given the values, since it reads whatever is no number as zero."""
        import rasterio

        text = decode(path.read_bytes(), request.options.encoding if request else None)
        header, end = _header(text)
        nodata = header.pop("nodata_value", "nan")
        for wanted in ("ncols", "nrows", "xll", "yll"):
            if not any(key.startswith(wanted) for key in header):
                raise InputError(f"It is not an ESRI ASCII grid: its header has no {wanted}.")
        for key, value in header.items():
            if np.isnan(parse_numbers([value], "point")[0]):
                raise InputError(f"Its {key} is {value[:40]!r}, which is not a number.")
        values = _values(text[end:].replace(",", ".").split(), (int(header["nrows"]), int(header["ncols"])), nodata)
        plain = "".join(f"{key} {value}\n" for key, value in header.items()) + "0 " * values.size
        projections = [decode(prj.read_bytes()) for prj in _projection_files(path) if prj.is_file()]
        with (
            rasterio.MemoryFile(plain.encode(), dirname=str(id(values)), filename="grid.asc") as grid,
            rasterio.MemoryFile([*projections, " "][0].encode(), dirname=str(id(values)), filename="grid.prj"),
            open_raster(grid.name, "AAIGrid") as file,
        ):
            if projections and not file.crs:
                note(f"The .prj file of {path.name} is not understood, so the grid has no coordinate reference system.")
            dataset = xr.Dataset({"values": (("y", "x"), values, {"grid_mapping": MAPPING})}, map_coordinates(file))
        dataset.encoding["nodata"] = parse_numbers([nodata], "point")[0]
        yield {"/": dataset}

    def sidecars(self, path: Path) -> list[Path]:
        """A shapefile of the same name would lose its own projection with the grid's."""
        return [*super().sidecars(path), *([] if path.with_suffix(".shp").exists() else _projection_files(path))]

    def check(self, dataset: xr.Dataset) -> None:
        dataset, profile = georeferenced(dataset, self.name)
        if any(field.size > profile["height"] * profile["width"] for field in dataset.data_vars.values()):
            raise InputError(f"an {self.name} holds one map, not all of {listing(dataset.dims)}. Write .tif or .nc.")
        if "transform" in profile and (profile["transform"].b or profile["transform"].d):
            raise InputError(f"an {self.name} cannot be rotated. Write .tif or .nc.")

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        nodata, (dataset, profile) = dataset.encoding.get("nodata", np.nan), georeferenced(dataset, self.name)
        if "transform" in profile:
            dataset, profile["transform"] = _upright(dataset, profile["transform"])
        profile |= {"count": 1, "dtype": "float64", "SIGNIFICANT_DIGITS": 15}
        marks = [mark for mark in (nodata, _USUAL_NODATA, np.finfo("f4").min) if np.isfinite(mark)]
        for path, field in zip(self.files(draft, dataset), dataset.values(), strict=True):
            values = field.values.reshape(field.shape[-2:]).astype(np.float64)
            mark = next(mark for mark in marks if mark not in values)
            with open_raster(path, "AAIGrid", "w", nodata=mark, **profile) as file:
                file.write(np.where(np.isnan(values), mark, values), 1)

    def write_filled(self, filling: Filling, draft: Path) -> None:
        """The header, the spaces and every measured number keep their text."""
        (name,), nodata = filling.flags, filling.source.encoding[ORIGINAL].encoding["nodata"]
        if not filling.values_only:  # The first of these files is written over below.
            filling.result.encoding["nodata"] = nodata
            self.write(filling.result, draft)
            draft.with_suffix(".prj").unlink(missing_ok=True)
        text, encoding = decode_exactly(filling.path.read_bytes(), filling.options.encoding)
        end = _header(text)[1]
        pieces, new = re.split(r"([^\s\0]+)", text[end:]), filling.new_values(name).values.ravel()
        measured = list(compress(pieces[1::2], filling.source[name].notnull().values.ravel().tolist()))
        mark = "," if "," in text else "."
        spelling = Spelling.of(measured, mark) if filling.values_only else Spelling(mark)
        cells = np.flatnonzero(~np.isnan(new))
        for cell, number in zip(cells, spelling.spelled(new[cells], np.append(filling.marks, nodata)), strict=True):
            pieces[2 * cell + 1] = number
        draft.write_bytes((text[:end] + "".join(pieces)).encode(encoding, errors="surrogateescape"))
        own = filling.path.with_name(f"{filling.path.name}.aux.xml")
        copies = dict.fromkeys(_projection_files(filling.path), draft.with_suffix(".prj"))
        for file, copy in (copies | {own: draft.with_name(f"{draft.name}.aux.xml")}).items():
            if file.is_file():
                shutil.copyfile(file, copy)


def _header(text: str) -> tuple[dict[str, str], int]:
    """Return the entries of the header, and where it ends."""
    header, end = {}, 0
    while found := _HEADER_LINE.match(text, end):
        header[found[1].lower()], end = found[2].replace(",", "."), found.end()
    return header, end


def _projection_files(path: Path) -> list[Path]:
    return [path.with_suffix(end) for end in (".PRJ", ".prj")]


def _upright(dataset: xr.Dataset, transform: Any) -> tuple[xr.Dataset, Any]:
    """Return maps and their transform with x rising and y falling, since the header has no sign for its steps."""
    y, x = next(iter(dataset.data_vars.values())).dims[-2:]
    a, _, c, _, e, f = tuple(transform)[:6]
    if a < 0:
        dataset, a, c = dataset.isel({x: slice(None, None, -1)}), -a, c + a * dataset.sizes[x]
    if e > 0:
        dataset, e, f = dataset.isel({y: slice(None, None, -1)}), -e, f + e * dataset.sizes[y]
    return dataset, type(transform)(a, 0, c, 0, e, f)


def _values(texts: list[str], shape: tuple[int, int], nodata: str) -> HostArray:
    if len(texts) != shape[0] * shape[1]:
        raise InputError(f"It is truncated or damaged: it has {len(texts):,} values for {shape[0]} rows of {shape[1]}.")
    values = parse_numbers(texts, "point")
    for cell in np.flatnonzero(np.isnan(values)):
        if texts[cell].lower() not in (nodata.lower(), "nan", "-nan", "na", "null", "*"):
            raise InputError(f"Row {cell // shape[1] + 1} has {texts[cell][:40]!r}, which is not a number.")
    # Writers print the mark with other digits in the header than among the values.
    is_gap = np.isclose(values, parse_numbers([nodata], "point")[0], rtol=1e-7, atol=0)
    return np.where(is_gap, np.nan, values).reshape(shape)
