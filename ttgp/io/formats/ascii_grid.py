"""ESRI's ASCII grid: one map a file, with its CRS in a .prj file beside it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.formats.base import CFFormat, one_file_each
from ttgp.io.formats.raster import MAPPING, georeferenced, map_coordinates, open_raster
from ttgp.io.options import ORIGINAL, Request
from ttgp.io.text.decoding import decode
from ttgp.io.text.numbers import parse_numbers
from ttgp.model.names import listing
from ttgp.protocols import HostArray

_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value)[ \t]+(\S+)", re.IGNORECASE
)
_USUAL_NODATA = -9999.0


class AsciiGrid(CFFormat):
    name = "ESRI ASCII grid"
    suffixes = written = (".asc",)
    packages, extra = ("rasterio",), "geotiff"

    def recognises(self, path: Path, start: bytes) -> bool:
        return bool(
            re.match(rb"\s*ncols\s+\d+\s+nrows\s", start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").lower())
        )

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        """GDAL places the grid. It is not given the values, since it reads whatever is no number as zero."""
        import rasterio

        text, header, end = decode(path.read_bytes(), request.options.encoding if request else None), {}, 0
        while found := _HEADER_LINE.match(text, end):
            header[found[1].lower()], end = found[2].replace(",", "."), found.end()
        if absent := [
            key for key in ("ncols", "nrows", "xll", "yll") if not any(name.startswith(key) for name in header)
        ]:
            raise InputError(f"It is not an ESRI ASCII grid: its header has no {absent[0]}.")
        if bad := [
            key
            for key, value in header.items()
            if key != "nodata_value" and np.isnan(parse_numbers([value], "point")[0])
        ]:
            raise InputError(f"Its {bad[0]} is {header[bad[0]][:40]!r}, which is not a number.")
        nodata = header.pop("nodata_value", "nan")
        values = _values(text[end:].replace(",", ".").split(), (int(header["nrows"]), int(header["ncols"])), nodata)
        plain = "".join(f"{key} {value}\n" for key, value in header.items()) + "0 " * values.size
        projection = next((prj for end in (".prj", ".PRJ") if (prj := path.with_suffix(end)).is_file()), None)
        with (
            rasterio.MemoryFile(plain.encode(), dirname=str(id(values)), filename="grid.asc") as grid,
            rasterio.MemoryFile(
                decode(projection.read_bytes()).encode() if projection else b" ",
                dirname=str(id(values)),
                filename="grid.prj",
            ),
            open_raster(grid.name, "AAIGrid") as file,
        ):
            dataset = xr.Dataset({"values": (("y", "x"), values, {"grid_mapping": MAPPING})}, map_coordinates(file))
        dataset.encoding["nodata"] = parse_numbers([nodata], "point")[0]
        yield {"/": dataset}

    def check(self, dataset: xr.Dataset) -> None:
        dataset, profile = georeferenced(dataset, self.name)
        if any(field.size > profile["height"] * profile["width"] for field in dataset.data_vars.values()):
            raise InputError(
                f"an {self.name} holds one map, and this lies along {listing(dataset.dims)}. Write .tif or .nc."
            )
        if "transform" in profile and (profile["transform"].b or profile["transform"].d):
            raise InputError(f"an {self.name} cannot be rotated. Write .tif or .nc.")

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        nodata, (dataset, profile) = dataset.encoding.get("nodata", np.nan), georeferenced(dataset, self.name)
        for path, field in zip(
            self.files(draft, list(map(str, dataset.data_vars))), dataset.data_vars.values(), strict=True
        ):
            values = field.values.reshape(field.shape[-2:]).astype(np.float64)
            mark = next(
                mark for mark in (nodata, _USUAL_NODATA, np.finfo("f4").min) if np.isfinite(mark) and mark not in values
            )
            with open_raster(
                path, "AAIGrid", "w", count=1, dtype="float64", nodata=mark, SIGNIFICANT_DIGITS=15, **profile
            ) as file:
                file.write(np.where(np.isnan(values), mark, values), 1)

    def files(self, path: Path, variables: Sequence[str]) -> list[Path]:
        return one_file_each(path, variables)

    def sidecars(self, path: Path) -> list[Path]:
        return [path.with_name(f"{path.name}.aux.xml")]

    def put_back(self, result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
        result.encoding = source.encoding[ORIGINAL].encoding
        return result


def _values(texts: list[str], shape: tuple[int, int], nodata: str) -> HostArray:
    if len(texts) != shape[0] * shape[1]:
        raise InputError(f"It is truncated or damaged: it has {len(texts):,} values for {shape[0]} rows of {shape[1]}.")
    values = parse_numbers(texts, "point")
    for cell in np.flatnonzero(np.isnan(values)):
        if texts[cell].lower() not in (nodata.lower(), "nan", "-nan", "na", "null", "*"):
            raise InputError(f"Row {cell // shape[1] + 1} has {texts[cell][:40]!r}, which is not a number.")
    # Writers print the mark with other digits in the header than among the values.
    return np.where(np.isclose(values, parse_numbers([nodata], "point")[0], rtol=1e-7, atol=0), np.nan, values).reshape(
        shape
    )
