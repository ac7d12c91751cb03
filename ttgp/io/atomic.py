"""Writes that either finish or leave the earlier file whole."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

from ttgp.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in _ZARR_MARKERS)


def check_writable(path: PathLike, *, store: bool = False) -> None:
    """Raise InputError unless a file, or with ``store`` a Zarr folder, can be put at ``path``."""
    target = _resolved(path)
    try:
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: the folder {Path(path).parent} does not exist.")
        if target.is_dir():
            if not store or not (is_zarr_store(target) or not any(target.iterdir())):
                raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        elif target.exists() and (store or not target.is_file()):
            raise InputError(f"Cannot write {path}: it exists, and is not a {'Zarr store' if store else 'plain file'}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only.")
        # Permission bits do not tell of read-only mounts, quotas or over-long names, so really write.
        with _scratch_beside(target) as scratch:
            (scratch / target.name).write_bytes(b"0")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def replacing(path: PathLike, *, store: bool = False, stale: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path, and move what was written there to ``path`` if the block ends well.

    Files that were written beside it go beside ``path``. Those in ``stale`` are removed, unless they were.
    """
    check_writable(path, store=store)
    target = _resolved(path)
    try:
        with _scratch_beside(target) as scratch:
            draft = scratch / Path(path).name  # Libraries tell formats by the name, which a link's target may lack.
            yield draft
            beside = {file: Path(path).expanduser().with_name(file.name) for file in scratch.iterdir() if file != draft}
            for place in beside.values():
                check_writable(place)
            if store:
                _swap_folder(draft, target)
            else:
                _swap_files({file: _resolved(place) for file, place in beside.items()} | {draft: target})
            for file in set(stale) - set(beside.values()):
                file.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def _resolved(path: PathLike) -> Path:
    """Follow links, so that a link's target is replaced and the link survives."""
    return Path(os.path.realpath(os.path.expanduser(path)))


@contextmanager
def _scratch_beside(target: Path) -> Iterator[Path]:
    # A rename is atomic only within one file system.
    scratch = Path(tempfile.mkdtemp(prefix=".ttgp-partial-", dir=target.parent))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap_files(targets: Mapping[Path, Path]) -> None:
    """All are on disk before any is renamed, so a full disk leaves all the earlier ones."""
    for draft, target in targets.items():
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
    for draft, target in targets.items():
        os.replace(draft, target)


def _swap_folder(draft: Path, target: Path) -> None:
    """No rename replaces a folder, so the earlier one steps aside for the instant between two renames."""
    earlier = draft.with_name("earlier" if draft.name != "earlier" else "before")
    try:
        if target.exists():
            target.rename(earlier)
        draft.rename(target)
    except BaseException:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        raise
