"""``--tiles``, and the folder in which a command keeps its finished tiles."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import xarray as xr

from ttgp.cli.terminal import doing, say
from ttgp.errors import InputError
from ttgp.io.writing import write
from ttgp.schedulers import on_threads
from ttgp.tiling.seams import Seams

_KEPT = ("tile-*.npy", "sample-*.ttgp", "draft-*")


def tiles_of(text: str | None) -> bool | int | None:
    """Return the ``tiles`` of `ttgp.fit` that was typed."""
    word = (text or "").strip().lower()
    if text is None or word in ("yes", "no"):
        return None if text is None else word == "yes"
    with suppress(ValueError, OverflowError):
        return int(float(word.replace(",", "")))
    raise InputError(f"--tiles must be yes, no or a number of cells, not {text!r}.")


def tile_done(done: int, total: int) -> None:
    doing(f"Solved {done:,} of {total:,} tiles")


@contextmanager
def resumable(output: Path) -> Iterator[Path]:
    """Yield the checkpoint for an output. If it comes to be made, it lasts until the block ends well."""
    folder = output.expanduser().with_name(f"{output.name}.partial")

    def kept() -> list[Path]:
        return [file for pattern in _KEPT for file in folder.glob(pattern)]

    if kept():
        say(f"Going on with what still holds of the work in {folder}.")
    try:
        yield folder
        for file in kept():
            file.unlink()
    except BaseException:
        if kept():
            say(f"The work so far is kept in {folder}. The same command goes on from there.")
        raise
    finally:
        with suppress(OSError):
            folder.rmdir()


def write_result(result: xr.Dataset, output: Path, seams: Seams | None) -> None:
    """Write a result, and tell of its seams.

    Finished tiles are put together by this process: a worker that died would take the file's lock with it.
    """
    doing(f"Writing {output}")
    with nullcontext() if seams is None else on_threads():
        write(result, output)
    if seams is not None:
        say(str(seams))
