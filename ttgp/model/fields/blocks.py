"""Dask graphs that visit each chunk once: projecting data, and expanding a small core into a large grid."""

import itertools
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from ttgp.backend import backend_of
from ttgp.backend.selection import host_backend
from ttgp.backend.threads import one_host_thread
from ttgp.errors import BackendError
from ttgp.operators.compression.projection import Projection, contract
from ttgp.operators.compression.ranges import Basis, basis_sizes
from ttgp.operators.kronecker import kron_apply
from ttgp.protocols import Array, HostArray

_BLOCK_CELLS = 1 << 22  # smaller chunks are joined: each task returns a whole core, whatever it reads
_FAN_IN = 4  # partial sums in one task, all of which a worker must hold

Held = TypeVar("Held")
Part = tuple[Array, Sequence[HostArray | None]]
"""A core (m_1, ..., m_D) and one (n_d, m_d) factor per axis; None is an identity."""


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


@dataclass(frozen=True)
class Scan:
    """What one pass over the data found. The projection means nothing unless both counts are zero."""

    projection: Projection
    missing: int
    infinite: int


@dataclass(frozen=True)
class _Partial:
    """The sums over some blocks. Cores are keyed by where they start on the axes that are kept whole."""

    cores: dict[tuple[int, ...], HostArray]
    squares: float
    missing: int = 0
    infinite: int = 0


def scan(source: Any, bases: Sequence[Basis], level: float) -> Scan:
    """Project a Dask array less ``level`` in one pass, on Dask's current scheduler."""
    dask = import_dask()
    source = source.rechunk(_joined_chunks(source.chunks), method="tasks")
    starts = [np.cumsum((0, *sizes[:-1])).tolist() for sizes in source.chunks]
    # The bases are bound into the function: as a node that every task needs, they would upset Dask's ordering.
    project_block = dask.delayed(partial(_project_block, tuple(bases), level), name="project", traverse=False)
    blocks = zip(source.to_delayed().flat, itertools.product(*starts), strict=True)
    partials = [project_block(block, start) for block, start in blocks]
    while len(partials) > 1:
        partials = [dask.delayed(_add)(*partials[i : i + _FAN_IN]) for i in range(0, len(partials), _FAN_IN)]
    with one_host_thread():  # Dask's threads already fill the cores
        total = partials[0].compute()
    core = np.zeros(basis_sizes(bases, source.shape))
    for start, piece in total.cores.items():
        core[tuple(slice(first, first + size) for first, size in zip(start, piece.shape, strict=True))] = piece
    return Scan(Projection(core, tuple(bases), level, total.squares), total.missing, total.infinite)


def lazy_grid(parts: Sequence[Part], chunks: Any = None) -> Any:
    """Return the sum of the parts, each a core times its factors, as a Dask array of float64."""
    host_parts = [(np.asarray(on_host(core), dtype=float), factors) for core, factors in parts]
    core, factors = host_parts[0]
    shape = tuple(size if factor is None else len(factor) for size, factor in zip(core.shape, factors, strict=True))
    return lazy_blocks(partial(expand_block, host_parts), shape, chunks)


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


def expand_block(parts: Sequence[Part], slices: Sequence[slice]) -> HostArray:
    """Return one block of the sum of the parts, which are on the host."""
    total = None
    for core, factors in parts:
        pairs = list(zip(factors, slices, strict=True))
        window = core[tuple(rows if factor is None else slice(None) for factor, rows in pairs)]
        block = kron_apply([None if factor is None else factor[rows] for factor, rows in pairs], window[None])[0]
        if total is None:
            total = block.copy() if np.may_share_memory(block, core) else block
        else:
            total += block
    return np.asarray(total)


def _block_at(function: Callable[[Sequence[slice]], HostArray], block_info: Any = None) -> HostArray:
    return function([slice(*limits) for limits in block_info[None]["array-location"]])


def _project_block(bases: Sequence[Basis], level: float, block: Any, start: Sequence[int]) -> _Partial:
    values = on_host(block)
    if not values.size:
        return _Partial({}, 0.0)
    places = list(zip(bases, start, values.shape, strict=True))
    rows = [None if basis is None else basis[first : first + size] for basis, first, size in places]
    with np.errstate(invalid="ignore", over="ignore"):
        core, squares = contract(values, rows, level, host_backend())
    if not math.isfinite(squares):
        return _Partial({}, squares, int(np.isnan(values).sum()), int(np.isinf(values).sum()))
    return _Partial({tuple(first if basis is None else 0 for basis, first, _ in places): core}, squares)


def _add(*partials: _Partial) -> _Partial:
    cores: dict[tuple[int, ...], HostArray] = {}
    for part in partials:
        for start, core in part.cores.items():
            cores[start] = cores[start] + core if start in cores else core
    missing, infinite = sum(part.missing for part in partials), sum(part.infinite for part in partials)
    return _Partial(cores, sum(part.squares for part in partials), missing, infinite)


def _joined_chunks(chunks: Sequence[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    """Join neighbouring chunks, the thinnest way first. None is split, so each is still read once."""
    joined = [tuple(sizes) for sizes in chunks]
    while math.prod(map(max, joined)) < _BLOCK_CELLS:
        divided = [axis for axis, sizes in enumerate(joined) if len(sizes) > 1]
        if not divided:
            break
        axis = min(divided, key=lambda d: max(joined[d]))
        joined[axis] = tuple(sum(joined[axis][i : i + 2]) for i in range(0, len(joined[axis]), 2))
    return tuple(joined)


def _even_chunks(shape: Sequence[int]) -> tuple[int, ...]:
    """Return a chunk shape near a cube, which is the cheapest to expand from a core."""
    pieces = [1] * len(shape)
    while math.prod(sizes := [max(1, math.ceil(n / k)) for n, k in zip(shape, pieces, strict=True)]) > _BLOCK_CELLS:
        pieces[sizes.index(max(sizes))] += 1
    return tuple(sizes)
