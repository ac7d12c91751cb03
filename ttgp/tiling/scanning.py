"""The one pass over a large field, and the part of it that is trained on."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ttgp.errors import InputError, Option
from ttgp.model.axes import Indices
from ttgp.model.fields.blocks import as_dask, block_tasks, import_dask, on_host
from ttgp.tiling.cube import Cube, NotInTiles

# This many cells, far apart, fix the mean to under a hundredth of the field's standard deviation.
_OVERVIEW_CELLS = 50_000
# The training sample has at most this many cells: several times what the Vecchia likelihood uses, so that it has broad
# scales to choose from.
_SAMPLE_CELLS = 200_000
# The sample takes this many runs of slices on an axis, if each can be this long. A run must be as long as the gaps that
# are to be filled.
_RUNS, _SHORTEST_RUN = 3, 32
# The hash uses these two constants of SplitMix64.
_MULTIPLIERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


@dataclass(frozen=True)
class Scan:
    """A digest of the values and coordinates that does not depend on the chunks, and what is observed."""

    digest: str
    observed: int
    extremes: tuple[float, float]

    def matches(self, digest: str) -> bool:
        """Tell whether a model file's digest is of this data. An early one lacks the start dates of other calendars."""
        return digest in (self.digest, self.digest.partition(" ")[0])


def scan(cube: Cube) -> Scan:
    """Read every chunk once; those on disk, on Dask's current scheduler."""
    total, observed, least, most = _sums(cube.values)
    if not observed:
        raise InputError(
            Option("y"), " has no observed cell: every value is NaN or masked. Expected at least one number."
        )
    if np.isinf([least, most]).any():
        raise InputError(Option("y"), " holds infinities; expected finite numbers, and NaN at missing cells.")
    noise = None if cube.cell_std is None else _sums(cube.cell_std)[:2]
    digest = hashlib.sha256(repr((cube.shape, total, noise)).encode())
    for axis in cube.axes:
        numbers = replace(axis, period=None, attrs={}).encode(axis.values)
        start = str(axis.decode(np.zeros(1)))[:21] if axis.kind == "date" else ""  # to the second
        digest.update(repr((axis.name, start, axis.labels if axis.kind == "label" else None)).encode())
        digest.update(numbers.astype("<f8").tobytes())
    for _, other in sorted(cube.form.coordinates.items()):
        if other.dims and other.values.dtype.kind in "fiu":
            digest.update(np.nan_to_num(other.values.astype("<f8")).tobytes())
    # The start above is cut short of the date in other calendars. They follow, so that earlier digests still match.
    starts = [f"{axis.calendar} {axis.values.min()}" for axis in cube.axes if axis.values.dtype == object]
    return Scan(" ".join([digest.hexdigest(), *starts]), observed, (least, most))


def _sums(array: Any) -> tuple[int, int, float, float]:
    scheduler = "threads" if isinstance(array, np.ndarray) else None  # sending it away would cost more than the sums
    tasks = block_tasks(partial(_block_sums, array.shape), as_dask(array), "scan")
    found = import_dask().compute(*tasks, scheduler=scheduler)
    totals, counts, least, most = zip(*found, strict=True)
    return sum(totals) % 2**64, sum(counts), min(least), max(most)


def _block_sums(shape: Sequence[int], block: Any, start: Sequence[int]) -> tuple[int, int, float, float]:
    """Return the sum of a hash of each observed cell's index and value, their number, and their extremes."""
    values = on_host(block)
    lines = [np.arange(first, first + n, dtype=np.uint64) for first, n in zip(start, values.shape, strict=True)]
    indices = sum(line * np.uint64(math.prod(shape[d + 1 :])) for d, line in enumerate(np.ix_(*lines)))
    seen = ~np.isnan(values)
    numbers = values[seen].astype(np.float64) + 0.0  # Adding zero turns -0.0 into 0.0.
    hashes = np.asarray(indices)[seen] * _MULTIPLIERS[0] + numbers.view(np.uint64)
    for odd in _MULTIPLIERS:
        hashes ^= hashes >> np.uint64(31)
        hashes *= odd
    return int(hashes.sum(dtype=np.uint64)), len(hashes), numbers.min(initial=np.inf), numbers.max(initial=-np.inf)


def overview_ranks(cube: Cube) -> list[Indices]:
    """Return a thin grid over the whole field. Its steps are uneven, so that it falls in every phase of a cycle."""
    rng, ranks = np.random.default_rng(0), []
    for length, size in zip(cube.shape, cube.shortened(_OVERVIEW_CELLS), strict=True):
        edges = np.arange(size + 1) * length // size
        ranks.append(np.r_[0, rng.integers(edges[1:-1], edges[2:])])  # Trends count from the first date.
    return ranks


def sample_ranks(cube: Cube, overview: Cube, cells: int) -> list[Indices]:
    """Return a few runs of neighbours on each axis. They cross in blocks, distributed over the observed cells."""
    seen = np.nonzero(~np.isnan(overview.values))
    if not len(seen[0]):
        raise NotInTiles(
            Option("y"), " has too few observed cells for its grid to be tiled. Keep only the slices that hold data."
        )
    seen_at = np.column_stack([ranks[index] for ranks, index in zip(overview_ranks(cube), seen, strict=True)])
    weights = np.isin(range(len(cube.shape)), cube.divisible) / np.array(cube.shape)
    aims = np.quantile(seen_at, (np.arange(_RUNS) + 0.5) / _RUNS, axis=0)
    centres = np.array([seen_at[np.abs((seen_at - aim) * weights).sum(axis=1).argmin()] for aim in aims])
    ranks = []
    for d, (length, size) in enumerate(zip(cube.shape, cube.shortened(min(cells, _SAMPLE_CELLS)), strict=True)):
        # All axes take the middle centre, so that one block at least holds data.
        own = centres[:, d] if _RUNS * _SHORTEST_RUN <= size < length else centres[_RUNS // 2 :, d][:1]
        run = size // len(own)
        ranks.append(np.unique(np.clip(own - run // 2, 0, length - run)[:, None] + np.arange(run)))
    return ranks
