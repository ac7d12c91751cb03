"""Dask arrays, block by block: reading some, visiting each, and making them on demand."""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from ttgp.backend import backend_of
from ttgp.errors import BackendError
from ttgp.protocols import HostArray

# Chunks are joined until they have this many cells, since each task returns a whole core however little it reads.
_BLOCK_CELLS = 1 << 22

Held = TypeVar("Held")


def import_dask() -> Any:
    """Return the dask package, with its arrays."""
    try:
        import dask.array
    except ImportError as error:
        raise BackendError('Data that stays in chunks needs Dask: pip install "ttgp[dask]".') from error
    return dask


def on_host(block: Any) -> np.ndarray:
    """Return a block as a NumPy array, with NaN where it is masked."""
    if np.ma.isMaskedArray(block):
        return np.ma.filled(block.astype(float), np.nan)
    return backend_of(block).to_numpy(block)


def as_dask(array: Any) -> Any:
    """Return a NumPy, Zarr or Dask array as a Dask array, with NaN where it is masked."""
    lazy = import_dask().array
    if isinstance(array, np.ndarray):
        return lazy.from_array(array, chunks=_even_chunks(array.shape), name=False)
    if not isinstance(array, lazy.Array):
        return lazy.from_zarr(array)
    if np.ma.isMaskedArray(lazy.utils.meta_from_array(array)):
        return array.map_blocks(on_host, meta=np.empty((0,) * array.ndim))
    return array


def compact(array: Held) -> Held:
    """Return an array with length one on the axes along which it is only repeated."""
    box = tuple(slice(None if step else 1) for step in getattr(array, "strides", ()))
    return cast(Held, cast(Any, array)[box])


def read_part(array: Any, index: Sequence[Any]) -> np.ndarray:
    """Return some slices on each axis of a NumPy or Dask array, which is repeated where its length is one.

    The chunks are read in this thread. Were they tasks of their own, chunks that span many tiles would all be
    held until the last of those was done.
    """
    for d, own in enumerate(index):
        if array.shape[d] > 1:
            step = int(own[1] - own[0]) if len(own) > 1 else 1
            is_run = step and (np.diff(own) == step).all()
            part = slice(int(own[0]), int(own[-1]) + step if own[-1] + step >= 0 else None, step) if is_run else own
            array = array[(slice(None),) * d + (part,)]
    if not isinstance(array, np.ndarray):
        array = on_host(_computed_here(array))
    return np.broadcast_to(array, tuple(map(len, index)))


def _computed_here(array: Any) -> Any:
    from dask.local import get_sync

    distributed = sys.modules.get("distributed")
    is_persisted = distributed is not None and distributed.futures_of(array)  # Only its cluster has such chunks.
    return array.compute() if is_persisted else array.compute(scheduler=get_sync)


def in_blocks(array: Any, shape: Sequence[int], chunks: Any) -> Any:
    """Return what `read_part` takes as a Dask array of other chunks, each of which reads for itself."""
    return lazy_blocks(partial(_part_at, array), shape, chunks, array.dtype)


def _part_at(array: Any, slices: Sequence[slice]) -> Any:
    return read_part(array, [np.arange(part.start, part.stop) for part in slices])


def block_tasks(function: Callable[[Any, Sequence[int]], Any], array: Any, name: str) -> list[Any]:
    """Return a delayed ``function(block, start)`` for each block of a Dask array.

    Bind what all tasks need into the function: as a node of the graph, it would upset Dask's ordering.
    """
    starts = itertools.product(*(np.cumsum((0, *sizes[:-1])).tolist() for sizes in array.chunks))
    task = import_dask().delayed(function, name=name, traverse=False)
    return [task(block, start) for block, start in zip(array.to_delayed().flat, starts, strict=True)]


def lazy_blocks(
    function: Callable[[Sequence[slice]], HostArray], shape: Sequence[int], chunks: Any = None, dtype: Any = float
) -> Any:
    """Return a Dask array whose block at some slices is ``function(slices)``."""
    dask = import_dask()
    if chunks is None:
        chunks = _even_chunks(shape)
    chunks = dask.array.core.normalize_chunks(chunks, tuple(shape), dtype=dtype)
    # A name of its own saves Dask from hashing the cores.
    name = f"ttgp-grid-{dask.base.tokenize(np.random.SeedSequence().entropy)}"
    meta = np.empty((0,) * len(shape), dtype)
    return dask.array.map_blocks(partial(_block_at, function), name=name, chunks=chunks, dtype=dtype, meta=meta)


def _block_at(function: Callable[[Sequence[slice]], HostArray], block_info: Any = None) -> HostArray:
    return function([slice(*limits) for limits in block_info[None]["array-location"]])


def in_large_blocks(array: Any) -> Any:
    """Join a Dask array's small chunks, the thinnest way first. None is split, so each is still read once."""
    joined = list(array.chunks)
    while math.prod(map(max, joined)) < _BLOCK_CELLS:
        divided = [axis for axis, sizes in enumerate(joined) if len(sizes) > 1]
        if not divided:
            break
        axis = min(divided, key=lambda d: max(joined[d]))
        joined[axis] = tuple(sum(joined[axis][i : i + 2]) for i in range(0, len(joined[axis]), 2))
    return array.rechunk(tuple(joined), method="tasks")


def _even_chunks(shape: Sequence[int]) -> tuple[int, ...]:
    """Return a chunk shape near a cube, which is the cheapest to expand from a core."""
    pieces = [1] * len(shape)
    while math.prod(sizes := [max(1, math.ceil(n / k)) for n, k in zip(shape, pieces, strict=True)]) > _BLOCK_CELLS:
        pieces[sizes.index(max(sizes))] += 1
    return tuple(sizes)
