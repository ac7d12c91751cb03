"""A command's outputs: trying them before any work, keeping finished tiles, and writing them."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from ttgp.api.posterior import Posterior
from ttgp.api.tiled.posterior import TiledPosterior
from ttgp.cli.terminal import doing, say
from ttgp.errors import InputError
from ttgp.io.atomic import check_writable, replacing
from ttgp.plot import plot_posterior
from ttgp.plot.canvas import check_picture
from ttgp.schedulers import on_threads
from ttgp.tiling.seams import Seams

_KEPT = ("tile-*.npy", "sample-*.ttgp", "draft-*")  # These are the files that a checkpoint folder may hold.


def refuse_overwriting(outputs: Iterable[Path], inputs: Sequence[Path]) -> None:
    """Stop a slip of the hand from replacing the data or the model by a result."""
    for output in outputs:
        if any(_overlap(output, other) for other in inputs):
            raise InputError(f"Cannot write {output}: this command also uses that file. Choose another name.")


def _overlap(*paths: Path) -> bool:
    """Tell whether two paths are one file, or one lies in a Zarr store that the other names."""
    outer, inner = sorted(Path(os.path.realpath(path.expanduser())) for path in paths)
    if outer.exists() and inner.exists() and outer.samefile(inner):  # Where letter case does not count.
        return True
    return inner == outer or (inner.is_relative_to(outer) and outer.suffix.lower() == ".zarr")


def check_plot(plot: Path | None, *others: Path) -> None:
    """Refuse, before any work, a picture that could not be written or would replace another file of the command."""
    if plot is not None:
        refuse_overwriting([plot], others)
        check_picture(plot)
        check_writable(plot)


def save_plot(posterior: Posterior, plot: Path | None, at: Mapping[str, object] | None = None) -> None:
    if plot is not None:
        doing("Drawing")
        with replacing(plot) as draft:
            plot_posterior(posterior.sample if isinstance(posterior, TiledPosterior) else posterior, draft, at=at)
        say(f"Wrote {plot}")


@contextmanager
def resumable(output: Path) -> Iterator[Path]:
    """Yield the path of an output's checkpoint folder. If the folder is made, it is kept unless the block succeeds."""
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


@contextmanager
def writing(output: Path, seams: Seams | None) -> Iterator[None]:
    """Say that a result is being written, and then report the error where its tiles meet.

    Finished tiles are put together by this process: a worker that died would take the file's lock with it.
    """
    doing(f"Writing {output}")
    with nullcontext() if seams is None else on_threads():
        yield
    if seams is not None:
        say(str(seams))
