"""The model file: a ZIP archive of one JSON header and plain .npy arrays. docs/model-file.md specifies it."""

import json
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError, TooLargeError
from ttgp.io.atomic import PathLike, replacing
from ttgp.io.errors import reading
from ttgp.io.limits import check_kernel_size
from ttgp.kernels.description import restore

Built = TypeVar("Built")

FORMAT = "ttgp-model"
VERSION = 4

_HEADER = "ttgp-model.json"
_FOREIGN = "It is not a ttgp model file. `ttgp fit` and Posterior.save write those."
_ARRAY_KINDS = "biuf"
_MOST_HEADER_BYTES = 2**24  # Ten axes of long labels, and a long training history, take a quarter of it.
_MOST_MEMBERS = 10_000  # A model has a few for each axis and coordinate.
# ttgp compresses nothing. A file that was zipped again may unpack to so much more than its size.
_MOST_GROWTH, _FREE_BYTES = 10, 2**26
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)
_HEADER_ERRORS = (LookupError, TypeError, ValueError, AttributeError, RecursionError, ArithmeticError)
_ARRAY_ERRORS = (SyntaxError, TokenError, UserWarning)  # NumPy parses an array's header as Python.


def write_model(model: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], path: PathLike) -> None:
    """Write the model to exactly ``path``. An earlier file there stays whole until the new one is."""
    header = {"format": FORMAT, "version": VERSION, "writer": f"ttgp {version('ttgp')}", "model": model}
    try:
        text = json.dumps(header, indent=1)
        restore(json.loads(text)["model"]["kernel"])  # Better to fail now than when the model is next needed.
    except (TypeError, InputError) as error:
        raise InputError(
            f"The kernel cannot be saved ({error}). A kernel of your own must be a dataclass "
            "whose fields hold numbers, text or lists of them."
        ) from error
    check_kernel_size(model["kernel"])
    _check_limit("bytes of header", len(text), _MOST_HEADER_BYTES)
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_member(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # Its date is a fixed one, so that equal models give equal bytes.
    member.external_attr = 0o644 << 16
    return member


def read_model(path: PathLike, build: Callable[[dict[str, Any], Mapping[str, NDArray[Any]]], Built]) -> Built:
    """Return what ``build`` makes of a file's header and arrays. Whatever goes wrong in either is an InputError."""
    with reading(path):
        try:
            with Path(path).expanduser().open("rb") as file, _open_archive(file) as archive:
                return build(_read_header(archive), _Arrays(archive))
        except InputError:
            raise
        except _ARCHIVE_ERRORS as error:
            raise InputError("The model file is truncated or damaged. Copy or fit it again.") from error
        except _HEADER_ERRORS + _ARRAY_ERRORS as error:
            raise InputError(f"The model file is damaged ({type(error).__name__}: {str(error)[:200]}).") from error


def _open_archive(file: IO[bytes]) -> zipfile.ZipFile:
    # The header is the first member, so even a file that was cut short shows whether it was a model.
    start = file.read(30 + len(_HEADER))
    is_stub = len(start) < 30 + len(_HEADER) and b"PK\x03\x04".startswith(start[:4])
    is_ours = is_stub or start.endswith(_HEADER.encode())
    if not is_ours and not zipfile.is_zipfile(file):
        raise InputError(_FOREIGN)
    size, archive = file.seek(0, os.SEEK_END), zipfile.ZipFile(file)
    members = archive.infolist()
    if _HEADER not in archive.namelist():
        raise zipfile.BadZipFile("no header") if is_ours else InputError(_FOREIGN)
    # Other methods than these unpack all at once, whatever size they state.
    if any(m.flag_bits & 1 or m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise zipfile.BadZipFile("a member is encrypted, or compressed in an unusual way")
    _check_limit("members", len(members), _MOST_MEMBERS)
    _check_limit("bytes of header", archive.getinfo(_HEADER).file_size, _MOST_HEADER_BYTES)
    _check_limit("bytes once unpacked", sum(m.file_size for m in members), _MOST_GROWTH * size + _FREE_BYTES)
    return archive


def _check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise TooLargeError(f"The model file has {count:,} {what}, past the limit of {limit:,}.")


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    with archive.open(_HEADER) as stream:
        header = json.loads(stream.read(_MOST_HEADER_BYTES + 1))
    if header["format"] != FORMAT:
        raise InputError(_FOREIGN)
    if not isinstance(header["version"], int) or header["version"] < 1:
        raise ValueError(f"its format version is {header['version']!r}")
    if header["version"] > VERSION:
        raise InputError(
            f"The model file has format version {header['version']}, from the newer {header.get('writer', 'ttgp')}; "
            f"this ttgp reads up to version {VERSION}. Upgrade ttgp."
        )
    check_kernel_size(header["model"]["kernel"])
    model = dict(header["model"])
    for migrate in _MIGRATIONS[header["version"] - 1 :]:
        model = migrate(model)
    return model


def _from_format_1(model: dict[str, Any]) -> dict[str, Any]:
    return model | {"transforms": [], "log_slope": 0.0, "marks_outliers": False, "covariates": [], "noise_levels": []}


def _from_format_2(model: dict[str, Any]) -> dict[str, Any]:
    """Format 3 adds only the optional array ``residual``, without which a reader would give a wrong mean."""
    return model


def _from_format_3(model: dict[str, Any]) -> dict[str, Any]:
    return model | {"angles": [], "categories": {}, "axes": [axis | {"coordinates": []} for axis in model["axes"]]}


_MIGRATIONS = [_from_format_1, _from_format_2, _from_format_3]


class _Arrays(Mapping[str, NDArray[Any]]):
    """The arrays by name. Each is read on first use, so one that a later version added costs nothing."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._members = {m.filename.removesuffix(".npy"): m for m in archive.infolist() if m.filename.endswith(".npy")}
        self._read = cache(partial(_read_array, archive))

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._read(self._members[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """Check the array's header against the member's size, so that damage cannot ask for a huge allocation."""
    with archive.open(member) as stream, warnings.catch_warnings(action="error", category=UserWarning):
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.kind not in _ARRAY_KINDS or stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not a plain array of the size that it states")
        stream.seek(0)
        array: NDArray[Any] = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
