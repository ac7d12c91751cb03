"""GRIB 1 and 2, through cfgrib and ecCodes. It is read, and not written."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.formats.base import CFFormat
from ttgp.io.options import Request


class Grib(CFFormat):
    name = "GRIB"
    suffixes = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
    packages, extra = ("cfgrib", "eccodes"), "grib"

    def recognises(self, path: Path, start: bytes) -> bool:
        return start.startswith(b"GRIB") and start[7:8] in (b"\1", b"\2")

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        """Each kind of level is a group. No index is left beside the file, and a damaged message is not skipped."""
        import cfgrib

        _check_messages(path)
        settings = {"indexpath": "", "errors": "raise", "read_keys": ["jPointsAreConsecutive"]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of defaults in xarray that cfgrib relies on
            parts = cfgrib.open_datasets(str(path), backend_kwargs=settings, decode_times=False, decode_timedelta=False)
        groups: dict[str, xr.Dataset] = {}
        for part in parts:
            level = f"/{next(iter(part.data_vars.values())).attrs.get('GRIB_typeOfLevel', 'level')}"
            groups[f"{level}{len(groups)}" if level in groups else level] = _tidied(part)
        yield groups


def _check_messages(path: Path) -> None:
    """ecCodes searches for the next message, and so passes in silence over one whose start is damaged."""
    import eccodes

    with path.open("rb") as file:
        ends = 0
        while (message := eccodes.codes_grib_new_from_file(file, headers_only=True)) is not None:
            start, size = (int(eccodes.codes_get(message, key)) for key in ("offset", "totalLength"))
            eccodes.codes_release(message)
            _check_gap(path, ends, start)
            ends = start + size
    _check_gap(path, ends, path.stat().st_size)


def _check_gap(path: Path, start: int, stop: int) -> None:
    with path.open("rb") as file:
        file.seek(start)
        between = file.read(max(0, stop - start)).strip(b"\0")
    if between.endswith(b"7777") or (between and b"GRIB".startswith(between[:4])):
        raise InputError(f"It is truncated or damaged: the message at byte {start:,} cannot be read.")


def _tidied(part: xr.Dataset) -> xr.Dataset:
    """Let ``time`` be when a field is valid, unless the file holds several forecasts of several steps each."""
    for name, field in part.data_vars.items():
        if field.attrs.get("GRIB_jPointsAreConsecutive") and "values" not in field.dims:
            if "latitude" not in field.dims:
                raise InputError("Its projected grid is stored by columns, which cfgrib misreads. Convert it first.")
            part[name] = field.copy(data=field.values.reshape(*field.shape[:-2], *field.shape[:-3:-1]).swapaxes(-1, -2))
        attrs = part[name].attrs
        part[name].attrs = {key: x for key, x in attrs.items() if not key.startswith("GRIB_") and str(x) != "unknown"}
    part.attrs.pop("history", None)  # It holds the path, and the time of reading.
    if "valid_time" in part.coords and part["valid_time"].ndim < 2:
        part = part.swap_dims(dict.fromkeys(part["valid_time"].dims, "valid_time"))
        part = part.drop_vars(["time", "step"], errors="ignore").rename(valid_time="time")
    return part
