"""NetCDF 3 and 4."""

import errno
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import xarray as xr

from ttgp.errors import InputError
from ttgp.io.cf.groups import Groups
from ttgp.io.cf.storing import encodable
from ttgp.io.cf.values import DEFAULT_FILL, default_fill
from ttgp.io.filling import Filling
from ttgp.io.formats.base import CFFormat
from ttgp.io.formats.netcdf_copy import write_copy
from ttgp.io.options import Request

UNDECODED: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
UNDECODED |= {"decode_coords": False, "cache": False}

# These are the sizes of the classic format's types, by their codes.
_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


class NetCDF(CFFormat):
    name = "NetCDF"
    suffixes = written = (".nc", ".nc4", ".cdf", ".netcdf")
    signatures = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")

    @contextmanager
    def open(self, path: Path, request: Request | None) -> Iterator[Groups]:
        with path.open("rb") as file:
            is_classic = file.read(3) == b"CDF"
            # The library reads zeros beyond the end of a classic file, where HDF5 reports the damage.
            if is_classic and (needed := _ClassicHeader(file).data_end()) > path.stat().st_size:
                raise InputError(f"It is truncated: it should have {needed:,} bytes, and has {path.stat().st_size:,}.")
        with ExitStack() as stack:
            groups = xr.open_groups(path, engine="netcdf4", **UNDECODED)
            for group in groups.values():
                stack.callback(group.close)
                for variable in group.variables.values():
                    variable.encoding[DEFAULT_FILL] = default_fill(variable.dtype)
            yield groups

    def write(self, dataset: xr.Dataset, draft: Path) -> None:
        unlimited = [dim for dim in dataset.encoding.get("unlimited_dims", ()) if dim in dataset.dims]
        with _as_failed_write():
            encodable(dataset).to_netcdf(draft, engine="netcdf4", format="NETCDF4", unlimited_dims=unlimited)

    def write_filled(self, filling: Filling, draft: Path) -> None:
        with _as_failed_write():
            write_copy(filling, draft)


@contextmanager
def _as_failed_write() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(errno.EIO, f"{error} (is the disk full?)") from error


class _ClassicHeader:
    """The header of a CDF-1, CDF-2 or CDF-5 file, from its fourth byte. The library does not tell where data lies."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, version = file, file.read(1)
        self._count_bytes, self._offset_bytes = 8 if version == b"\5" else 4, 4 if version == b"\1" else 8

    def data_end(self) -> int:
        """Return the offset of the end of the last value."""
        records = self._count()
        records = 0 if records == 256**self._count_bytes - 1 else records  # A stream leaves its length open.
        lengths = [self._count() for _ in self._named_entries()]
        self._skip_attributes()
        ends, by_record = [0], []
        for _ in self._named_entries():
            shape = [lengths[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _TYPE_BYTES[self._integer(4)] * math.prod(length for length in shape if length)
            self._count()  # The size as stated, which overflows for large variables.
            start = self._integer(self._offset_bytes)
            if 0 in shape:
                by_record.append((start, size))
            else:
                ends.append(start + size)
        # Records are padded to four bytes, unless they hold one variable.
        stride = by_record[0][1] if len(by_record) == 1 else sum(size + -size % 4 for _, size in by_record)
        return max(ends + [start + (records - 1) * stride + size for start, size in by_record if records])

    def _integer(self, size: int) -> int:
        data = self._file.read(size)
        if len(data) < size:
            raise InputError("It is truncated within its header.")
        return int.from_bytes(data)

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _skip(self, size: int) -> None:
        self._file.seek(size + -size % 4, 1)

    def _named_entries(self) -> Iterator[None]:
        self._integer(4)  # What the list is of.
        for _ in range(self._count()):
            self._skip(self._count())
            yield

    def _skip_attributes(self) -> None:
        for _ in self._named_entries():
            self._skip(_TYPE_BYTES[self._integer(4)] * self._count())
