"""``--tiles``, and the folder in which a command keeps its finished tiles."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.api.tiled.fitting import is_large
from ttgp.api.tiled.posterior import TiledPosterior, tile_cells
from ttgp.api.tiled.prediction import TiledPrediction
from ttgp.api.tiled.reference import lazy
from ttgp.cli.flags import ResultFlags
from ttgp.cli.places import Target
from ttgp.cli.results import Results
from ttgp.cli.terminal import doing, say
from ttgp.errors import InputError
from ttgp.io.writing import check_output, write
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


def for_filling(field: xr.DataArray | xr.Dataset, tiles: bool | int | None) -> xr.DataArray | xr.Dataset:
    """Return a field that is to be tiled in chunks, so that its results are not all held at once."""
    return lazy(field) if (is_large(field) if tiles is None else tiles) else field


def set_up(posterior: Posterior, wanted: ResultFlags, checkpoint: Path) -> None:
    """Give a tiled model the flags of ``ttgp predict``, and refuse before any work those that it cannot follow."""
    size = tiles_of(wanted.tiles)
    if size is not None and bool(size) != isinstance(posterior, TiledPosterior):
        raise InputError("--tiles can only change the size of a model's tiles. Give it to `ttgp fit` instead.")
    if isinstance(posterior, TiledPosterior):
        if wanted.components or wanted.samples:
            doing("Solving all the data at once")
            _ = posterior.untiled  # which may be too large
        posterior.checkpoint, posterior.tiles = checkpoint, tile_cells(size or posterior.tiles)


def solve_tiles(
    posterior: Posterior, target: Target, output: Path, *, std: bool, level: float | None, noise: bool
) -> Seams | None:
    """Solve every tile once for all that is wanted, if the prediction has tiles."""
    if not isinstance(prediction := target.prediction, TiledPrediction):
        return None
    doing("Measuring the error at the seams")
    if target.is_rectangular:  # Its mean is still lazy, and tells whether the format can hold the grid.
        check_output(output, Results(posterior, target).dataset())
    prediction.prepare(std=std, level=level, noise=noise, progress=tile_done)
    return prediction.seams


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
