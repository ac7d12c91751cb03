"""The model file: a ZIP archive of one JSON header and plain .npy arrays. docs/model-file.md specifies it."""

import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.io.atomic import PathLike, replacing
from ttgp.kernels.description import restore

Built = TypeVar("Built")

FORMAT = "ttgp-model"
VERSION = 1

_HEADER = "ttgp-model.json"
_ARRAY_KINDS = "biuf"
_ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError)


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
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_member(_HEADER), text)
        for name, array in arrays.items():
            with archive.open(_member(f"{name}.npy"), "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(array), allow_pickle=False)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # Its date is a fixed one, so that equal models give equal bytes.
    member.external_attr = 0o644 << 16
    return member


def read_model(path: PathLike, build: Callable[[dict[str, Any], dict[str, NDArray[Any]]], Built]) -> Built:
    """Return what ``build`` makes of a file's header and arrays. Whatever goes wrong in either is an InputError."""
    try:
        with Path(path).expanduser().open("rb") as file:
            model, arrays = _read_archive(file)
        return build(model, arrays)
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"Cannot read the model file {path}: {error.strerror or error}.") from error
    except _ARCHIVE_ERRORS as error:
        raise InputError(f"{path}: The model file is truncated or damaged. Copy or fit it again.") from error
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: The model file is damaged ({type(error).__name__}: {error}).") from error


def _read_archive(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
    # The header is the first member, so even a file that was cut short shows whether it was a model.
    start = file.read(30 + len(_HEADER))
    is_ours = start.endswith(_HEADER.encode()) or (
        len(start) < 30 + len(_HEADER) and b"PK\x03\x04".startswith(start[:4])
    )
    foreign = InputError("It is not a ttgp model file. `ttgp fit` and Posterior.save write those.")
    if not is_ours and not zipfile.is_zipfile(file):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if _HEADER not in archive.namelist():
            raise zipfile.BadZipFile("no header") if is_ours else foreign
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise zipfile.BadZipFile("an encrypted member")
        header = json.loads(archive.read(_HEADER))
        if header["format"] != FORMAT:
            raise foreign
        _check_version(header)
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        return header["model"], {m.filename.removesuffix(".npy"): _read_array(archive, m) for m in members}


def _check_version(header: Mapping[str, Any]) -> None:
    if not isinstance(header["version"], int) or header["version"] < 1:
        raise ValueError(f"its format version is {header['version']!r}")
    if header["version"] > VERSION:
        raise InputError(
            f"The model file has format version {header['version']}, from the newer {header.get('writer', 'ttgp')}; "
            f"this ttgp reads up to version {VERSION}. Upgrade ttgp."
        )


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """Check the array's header against the member's size, so that damage cannot ask for a huge allocation."""
    with archive.open(member) as stream:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.kind not in _ARRAY_KINDS or stream.tell() + math.prod(shape) * dtype.itemsize != member.file_size:
            raise ValueError(f"{member.filename} is not a plain array of the size that it states")
        stream.seek(0)
        array: NDArray[Any] = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
