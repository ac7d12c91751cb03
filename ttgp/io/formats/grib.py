"""GRIB 1 and 2, through cfgrib and ecCodes. It is read, and not written."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.formats.base import CFFormat
from ttgp.io.options import ORIGINAL, Request, note
from ttgp.model.names import listing

_MESSAGES = "messages"  # This key of a variable's encoding lists the messages that cfgrib made it of.
# A month, a season and a year have between these numbers of days, perhaps less their last step.
_CALENDAR_DAYS = ((27, 31), (89, 92), (364, 366))
_KIND = ("paramId", "typeOfLevel", "stepType")
_PLACE = ("dataDate", "dataTime", "endStep", "level", "number", "directionNumber", "frequencyNumber")


class _Message(NamedTuple):
    """A message's variable, its position in that, digests of its grid and its values, and its period in seconds."""

    kind: tuple[str, ...]
    place: tuple[Any, ...]
    grid: str
    values: str
    start: int
    end: int


class Grib(CFFormat):
    name = "GRIB"
    suffixes = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
    packages, extra = ("cfgrib", "eccodes"), "grib"

    def recognises(self, path: Path, start: bytes) -> bool:
        return start.startswith(b"GRIB") and start[7:8] in (b"\1", b"\2")

    def read(self, path: Path, request: Request) -> xr.Dataset:
        """cfgrib lays a variable's messages out by their times and levels, and trusts that they are alike."""
        dataset = super().read(path, request)
        for name in dataset.data_vars:
            if messages := dataset.encoding[ORIGINAL].variables[name].encoding.get(_MESSAGES):
                _check_alike(str(name), messages)
        return dataset

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        """Each kind of level is a group. No index is left beside the file, and a damaged message is not skipped."""
        import cfgrib

        messages = _messages(path)
        settings = {"indexpath": "", "errors": "raise", "read_keys": ["jPointsAreConsecutive"]}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # of defaults in xarray that cfgrib relies on
            parts = cfgrib.open_datasets(str(path), backend_kwargs=settings, decode_times=False, decode_timedelta=False)
        groups: dict[str, xr.Dataset] = {}
        for part in parts:
            for field in part.data_vars.values():
                kind = tuple(str(field.attrs.get(f"GRIB_{key}")) for key in _KIND)
                field.encoding[_MESSAGES] = [message for message in messages if message.kind == kind]
            level = f"/{next(iter(part.data_vars.values())).attrs.get('GRIB_typeOfLevel', 'level')}"
            groups[f"{level}{len(groups)}" if level in groups else level] = _tidied(part)
        yield groups


def _messages(path: Path) -> list[_Message]:
    """ecCodes searches for the next message, and so passes in silence over one whose start is damaged."""
    import eccodes

    found = []
    with path.open("rb") as file:
        ends = 0
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            try:
                start, size = (int(eccodes.codes_get(message, key)) for key in ("offset", "totalLength"))
                found.append(_described(message))
            finally:
                eccodes.codes_release(message)
            _check_gap(path, ends, start)
            ends = start + size
    _check_gap(path, ends, path.stat().st_size)
    return found


def _described(message: Any) -> _Message:
    import eccodes

    def get(key: str, kind: type | None = None) -> Any:
        return eccodes.codes_get(message, key, kind) if eccodes.codes_is_defined(message, key) else None

    kind, place = tuple(str(get(key)) for key in _KIND), tuple(get(key, float) for key in _PLACE)
    values = f"{get('md5DataSection')} {get('referenceValue')} {get('binaryScaleFactor')}"
    if get("stepType") == "instant":
        return _Message(kind, place, get("md5GridSection"), values, 0, 0)
    with suppress(eccodes.CodesInternalError):  # Steps of months have no number of seconds.
        eccodes.codes_set(message, "stepUnits", "s")
    return _Message(kind, place, get("md5GridSection"), values, get("startStep", int), get("endStep", int))


def _check_alike(name: str, messages: Sequence[_Message]) -> None:
    remedy = "Put those that belong together in a file of their own, as with grib_copy."
    if len({message.grid for message in messages}) > 1:
        raise InputError(f"The messages of {name!r} lie on different grids. {remedy}")
    lengths = sorted({(message.end - message.start) / 3600 for message in messages})
    are_of_the_calendar = any(24 * low <= lengths[0] and lengths[-1] <= 24 * high for low, high in _CALENDAR_DAYS)
    hours = [] if are_of_the_calendar else [f"{length:g}" for length in lengths]
    if len(hours) > 1 and len({message.start for message in messages}) > 1:
        raise InputError(
            f"The messages of {name!r} have different accumulation windows, of {listing(hours)} h. {remedy}"
        )
    if len({message.place for message in messages}) < len({(message.place, message.values) for message in messages}):
        raise InputError(f"Several messages give {name!r} at one time and level, with different values. {remedy}")
    if len(hours) > 1:
        note(
            f"{name!r} accumulates from the start of each forecast: its windows grow from {hours[0]} to {hours[-1]} h."
        )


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
