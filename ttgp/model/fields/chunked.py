"""Data that stays in Dask or Zarr, and is known through its projection."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.backend.memory import format_bytes, free_host_memory
from ttgp.backend.selection import host_backend
from ttgp.errors import InputError, TooLargeError
from ttgp.model.fields.blocks import Scan, import_dask, lazy_grid, on_host, scan
from ttgp.operators.compression.projection import Projection
from ttgp.operators.compression.ranges import Basis, basis_sizes
from ttgp.operators.compression.waves import wave_bases
from ttgp.protocols import HostArray

__all__ = ["ChunkedField", "GapsInChunks", "is_chunked", "lazy_grid", "open_chunked"]

SMALL_CELLS = 1 << 20
"""Chunked data of at most this many cells is simply loaded."""

WORKING_COPIES = 15
"""The memory that a solver needs, in multiples of the data it works on."""

_BLOCK_CELLS = 1 << 18


class GapsInChunks(TooLargeError):
    """Streaming has come upon missing cells, which only tiles can cope with."""


def is_chunked(values: Any) -> bool:
    """Return whether this is a Dask array, a Zarr array or a ChunkedField, without importing either library."""
    return isinstance(values, ChunkedField) or _is_array_of("dask.array", values) or _is_array_of("zarr", values)


def open_chunked(
    values: Any, coordinates: Sequence[HostArray], indices: Sequence[Any] | None = None
) -> "np.ndarray | ChunkedField":
    """Return chunked data as a field to stream, or as an array if it is small or has gaps and fits in memory.

    Parameters
    ----------
    values : (n_1, ..., n_D)
        A Dask or a Zarr array. A ChunkedField is returned as it is.
    coordinates : [axis] of (n_d,) or (n_d, k)
        The sorted coordinates.
    indices : [axis] of (n_d,) or None, optional
        The order that sorts each axis of the values.
    """
    if isinstance(values, ChunkedField):
        return values
    _check_layout(values, tuple(map(len, coordinates)))
    if math.prod(values.shape) <= SMALL_CELLS:
        return np.asarray(
            _reordered(on_host(values[...] if _is_array_of("zarr", values) else values.compute()), indices)
        )
    if _is_array_of("zarr", values):
        values = import_dask().array.from_zarr(values)
    source = _Source(_reordered(values, indices), coordinates)
    # Larger data could not be loaded anyway, and is left unread so that rough kernels are refused at once.
    if WORKING_COPIES * 8 * values.size <= free_host_memory() and source.first_scan.missing:
        return source.load()
    return ChunkedField(source)


@dataclass(frozen=True, eq=False)
class _Source:
    """A Dask array, and the first pass over it: on smooth waves, so that one pass serves most kernels."""

    array: Any
    coordinates: Sequence[HostArray]

    @cached_property
    def block_slices(self) -> tuple[slice, ...]:
        sizes = list(self.array.shape)
        while math.prod(sizes) > _BLOCK_CELLS:
            sizes[sizes.index(max(sizes))] = max(sizes) * 7 // 8
        return tuple(slice((n - size) // 2, (n + size) // 2) for n, size in zip(self.array.shape, sizes, strict=True))

    @cached_property
    def block(self) -> HostArray:
        return np.asarray(on_host(self.array[self.block_slices].compute()), dtype=float)

    @cached_property
    def first_scan(self) -> Scan:
        return self.scan(wave_bases(self.coordinates))

    def scan(self, bases: Sequence[Basis]) -> Scan:
        host_backend().require_memory(
            WORKING_COPIES * 8 * math.prod(basis_sizes(bases, self.array.shape)),
            "the projection of y",
            "Use a coarser grid or a part of the data.",
        )
        finite = self.block[np.isfinite(self.block)]
        found = scan(self.array, bases, float(finite.mean()) if finite.size else 0.0)
        if found.infinite:
            raise InputError(f"y holds {found.infinite:,} infinite values; expected finite numbers, or NaN for a gap.")
        if not found.missing and not math.isfinite(found.projection.squares):
            raise InputError("y holds values whose squares overflow; rescale it.")
        return found

    def load(self) -> HostArray:
        remedy = "Use a coarser grid or a part of the data."
        host_backend().require_memory(8 * self.array.size, "loading y", remedy)
        loaded = np.empty(self.array.shape)
        blocks = self.array.map_blocks(on_host, meta=np.empty((0,) * loaded.ndim))
        # One row of chunks at a time: computing the whole array would hold it twice.
        edges = np.cumsum((0, *blocks.chunks[0]))
        step = max(1, blocks.numblocks[0] // 8)
        for first in range(0, blocks.numblocks[0], step):
            last = min(first + step, blocks.numblocks[0])
            loaded[edges[first] : edges[last]] = blocks.blocks[first:last].compute()
        return loaded


@dataclass(frozen=True, eq=False)
class ChunkedField:
    """Complete data that is read chunk by chunk, times ``scale`` plus ``offset``.

    Without its chunks, as in a saved model, it is a projection alone: enough for the kernels it was made for.
    """

    _origin: _Source | Projection
    scale: float = 1.0
    offset: float = 0.0

    def __sub__(self, number: float) -> "ChunkedField":
        return replace(self, offset=self.offset - float(number))

    def __truediv__(self, number: float) -> "ChunkedField":
        return replace(self, scale=self.scale / float(number), offset=self.offset / float(number))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._origin.shape if isinstance(self._origin, Projection) else tuple(self._origin.array.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_detached(self) -> bool:
        """Whether the chunks are gone."""
        return isinstance(self._origin, Projection)

    @property
    def mean(self) -> float:
        return self.projection.mean

    @property
    def variance(self) -> float:
        return self.projection.variance

    @property
    def block(self) -> HostArray:
        """A box from the middle of the data, at full resolution."""
        return self.scale * self._source.block + self.offset

    @property
    def block_slices(self) -> tuple[slice, ...]:
        return self._source.block_slices

    @property
    def projection(self) -> Projection:
        """The projection that every solver of this data shares. The first use reads the data."""
        origin = self._origin
        found = origin if isinstance(origin, Projection) else self._complete(origin.first_scan)
        return found.transformed(self.scale, self.offset)

    def project(self, bases: Sequence[Basis]) -> Projection:
        """Read the data again, and project it on other bases."""
        return self._complete(self._source.scan(bases)).transformed(self.scale, self.offset)

    def load(self) -> HostArray:
        """Return all the values, or raise TooLargeError."""
        values = self._source.load()
        values *= self.scale
        values += self.offset
        return values

    def detached(self, projection: Projection) -> "ChunkedField":
        """Return the data before any scale and offset, known by one of this field's projections alone."""
        host = replace(projection, core=on_host(projection.core))
        return ChunkedField(host.transformed(1 / self.scale, -self.offset / self.scale))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the projection as plain arrays."""
        found = self.projection
        bases = {f"basis{axis}": basis for axis, basis in enumerate(found.bases) if basis is not None}
        return {"core": found.core, "moments": np.array([found.level, found.squares]), **bases}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "ChunkedField":
        """Return the detached field whose arrays these are."""
        core = np.asarray(arrays["core"], dtype=float)
        bases = tuple(arrays.get(f"basis{axis}") for axis in range(core.ndim))
        for axis, basis in enumerate(bases):
            if basis is not None and basis.shape[1:] != (core.shape[axis],):
                raise InputError(f"basis{axis} has shape {basis.shape}; expected {core.shape[axis]} columns.")
        level, squares = map(float, arrays["moments"])
        return cls(Projection(core, bases, level, squares))

    @property
    def _source(self) -> _Source:
        if isinstance(self._origin, Projection):
            raise InputError(
                "This model holds only a projection of its training data, which is not enough here. "
                "Condition it on the data again."
            )
        return self._origin

    def _complete(self, found: Scan) -> Projection:
        if found.missing:
            raise GapsInChunks(
                f"y has {found.missing:,} missing cells, so it cannot be streamed, and solving it whole needs about "
                f"{format_bytes(WORKING_COPIES * 8 * self.size)}. Give tiles=True, or a part of the data."
            )
        return found.projection


def _is_array_of(module: str, values: Any) -> bool:
    return isinstance(values, getattr(sys.modules.get(module), "Array", ()))


def _check_layout(values: Any, shape: tuple[int, ...]) -> None:
    if any(math.isnan(length) for length in values.shape):
        raise InputError("y has chunks of unknown size; call y.compute_chunk_sizes() first.")
    if tuple(values.shape) != shape:
        raise InputError(f"y has shape {tuple(values.shape)}; expected {shape}, the lengths of the axes.")
    if np.dtype(values.dtype).kind not in "biuf":
        raise InputError(f"y has dtype {values.dtype}; expected real numbers.")


def _reordered(values: Any, indices: Sequence[Any] | None) -> Any:
    for axis, order in enumerate(indices or ()):
        if order is not None and not np.array_equal(order, ascending := np.arange(values.shape[axis])):
            # A reversal keeps the chunks apart; any other order mixes those along the axis.
            index = slice(None, None, -1) if np.array_equal(order, ascending[::-1]) else order
            values = values[(*(slice(None),) * axis, index)]
    return values
