"""A field that stays in Dask or Zarr. As training data, it is summarised by a projection.

With an orthonormal basis Q_d on each axis and a constant level c, one pass over the chunks accumulates

    core = (Q_1 ⊗ ... ⊗ Q_D)ᵀ (y − c)    and    ‖y − c‖².

Both are sums over the chunks, so the field is never held whole.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend
from ttgp.backend.memory import format_bytes, free_host_memory
from ttgp.backend.selection import host_backend
from ttgp.backend.threads import one_host_thread
from ttgp.errors import InputError, Option, TooLargeError
from ttgp.model.axes import Axis, Indices
from ttgp.model.fields.base import WORKING_COPIES, Field
from ttgp.model.fields.blocks import as_dask, block_tasks, import_dask, in_large_blocks, on_host
from ttgp.operators.compression.projection import Projection, contract
from ttgp.operators.compression.ranges import Basis, basis_sizes
from ttgp.operators.compression.waves import wave_bases
from ttgp.protocols import Array, HostArray

SMALL_CELLS = 1 << 20
"""Chunked data of at most this many cells is simply loaded."""

# The sample that is read for first guesses has at most this many cells, which is about one chunk.
_BLOCK_CELLS = 1 << 18
_FAN_IN = 4  # One task adds this many partial sums, all of which its worker must hold.
_SMALLER = "Use a coarser grid or a part of the data."


class GapsInChunks(TooLargeError):
    """Streaming has come upon missing cells, which only tiles can cope with."""


@dataclass(frozen=True, eq=False)
class ChunkedField(Field):
    """A Dask or a Zarr array. Checked data is this object itself, which remembers what it has read.

    Attributes
    ----------
    coordinates : [axis] of (n_d, k_d)
        Those of checked data. The first pass projects on smooth basis functions of them, which suit most kernels.
    origin : (ChunkedField, float) or None
        The field that this one is shifted from, and by how much. They share that pass.
    """

    coordinates: Sequence[HostArray] = ()
    origin: "tuple[ChunkedField, float] | None" = None
    is_lazy = True

    @staticmethod
    def holds(values: Any) -> bool:
        return any(isinstance(values, getattr(sys.modules.get(name), "Array", ())) for name in ("dask.array", "zarr"))

    def whole(self) -> HostArray:
        if (cells := math.prod(self.shape)) <= SMALL_CELLS:  # For this, a Zarr array needs no Dask.
            return on_host(self.values.compute() if hasattr(self.values, "compute") else self.values[...])
        host_backend().require_memory(8 * cells, "loading the data", _SMALLER)
        loaded = np.empty(self.shape, np.promote_types(self.values.dtype, "float32"))
        blocks = self.on_host().map_blocks(on_host, meta=np.empty((0,) * loaded.ndim))
        # One row of chunks at a time: computing the whole array would hold it twice.
        edges = np.cumsum((0, *blocks.chunks[0]))
        step = max(1, blocks.numblocks[0] // 8)
        for first in range(0, blocks.numblocks[0], step):
            last = min(first + step, blocks.numblocks[0])
            loaded[edges[first] : edges[last]] = blocks.blocks[first:last].compute()
        return loaded

    def without_gaps(self, axes: Sequence[Axis], backend: Backend) -> "ChunkedField | None":
        if (cells := math.prod(self.shape)) <= SMALL_CELLS:
            return None
        field = ChunkedField(self.select([axis.order for axis in axes]), [axis.points for axis in axes])
        # Larger data could not be loaded anyway, and is left unread so that rough kernels are refused at once.
        return None if WORKING_COPIES * 8 * cells <= free_host_memory() and field._first_scan[1] else field

    def on_host(self) -> Any:
        return as_dask(self.values)

    def as_mask(self) -> Any:
        if np.ma.isMA(chunk := getattr(self.values, "_meta", None)):
            return self.values.map_blocks(np.ma.filled, False, meta=np.ma.getdata(chunk))
        return self.on_host()

    def select(self, indices: Sequence[Indices]) -> Any:
        values = self.on_host()
        for d, index in enumerate(indices, values.ndim - len(indices)):
            if not np.array_equal(index, ascending := np.arange(values.shape[d])):
                # A reversal keeps the chunks apart; any other order mixes those along the axis.
                is_reversal = np.array_equal(index, ascending[::-1])
                values = values[(*(slice(None),) * d, slice(None, None, -1) if is_reversal else index)]
        return values

    def sample(self) -> tuple[list[Indices], HostArray]:
        return [np.arange(part.start, part.stop) for part in self._box], self._block

    def shifted(self, number: float) -> "ChunkedField":
        return ChunkedField(self.values.astype(float) + number, self.coordinates, (self, number))

    def mapped(self, matrices: Sequence[HostArray | None]) -> Any:
        values = self.on_host()
        for d, matrix in enumerate(matrices):
            values = values if matrix is None else np.moveaxis(np.tensordot(values, matrix, (d, 1)), -1, d)
        return values

    @property
    def overview(self) -> Projection:
        if self.origin is not None:
            return self.origin[0].overview.shifted(self.origin[1])
        projection, missing = self._first_scan
        if missing:
            raise GapsInChunks(
                Option("y"),
                f" has {missing:,} missing cells, so it cannot be streamed, and solving it whole needs about "
                f"{format_bytes(WORKING_COPIES * 8 * self.values.size)}. Give ",
                Option("tiles", True),
                ", or a part of the data.",
            )
        return projection

    def project(self, bases: Sequence[Basis], backend: Backend) -> Projection:
        projection, missing = scan(self.values, bases, self.overview.level)
        if missing:
            raise InputError(
                Option("y"), " has changed since it was first read, and now has missing cells. Fit it again."
            )
        return projection

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        sizes = list(self.shape)
        while math.prod(sizes) > _BLOCK_CELLS:
            sizes[sizes.index(max(sizes))] = max(sizes) * 7 // 8
        return tuple(slice((n - size) // 2, (n + size) // 2) for n, size in zip(self.shape, sizes, strict=True))

    @cached_property
    def _block(self) -> HostArray:
        """A box from the middle, at full resolution."""
        return np.asarray(on_host(self.values[self._box].compute()), dtype=float)

    @cached_property
    def _first_scan(self) -> tuple[Projection, int]:
        finite = self._block[np.isfinite(self._block)]
        return scan(self.values, wave_bases(self.coordinates), float(finite.mean()) if finite.size else 0.0)


class ProjectedField(Field):
    """What a model file keeps of chunked data: one projection, which is enough for the kernels it was made for."""

    values: Projection
    format, is_lazy, has_cells = "projection", True, False

    @staticmethod
    def holds(values: Any) -> bool:
        return isinstance(values, Projection)

    def whole(self) -> Array:
        raise InputError(
            "This model holds only a projection of its training data, which is not enough here. "
            "Condition it on the data again."
        )

    @property
    def overview(self) -> Projection:
        return self.values

    def shifted(self, number: float) -> Projection:
        return self.values.shifted(number)

    def pack(self, name: str, arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
        found = self.values
        parts = {"core": on_host(found.core), "moments": np.array([found.level, found.squares])}
        parts |= {f"basis{d}": basis for d, basis in enumerate(found.bases) if basis is not None}
        arrays |= {f"{name}.{key}": part for key, part in parts.items()}
        return {"format": self.format, "parts": list(parts)}

    @staticmethod
    def unpack(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Any:
        parts = {key: arrays[f"{name}.{key}"] for key in entry["parts"]}
        core = np.asarray(parts["core"], dtype=float)
        bases = tuple(parts.get(f"basis{d}") for d in range(core.ndim))
        for d, basis in enumerate(bases):
            if basis is not None and basis.shape[1:] != (core.shape[d],):
                raise InputError(f"basis{d} has shape {basis.shape}; expected {core.shape[d]} columns.")
        level, squares = map(float, parts["moments"])
        return Projection(core, bases, level, squares)


@dataclass(frozen=True)
class _Sums:
    """The partial sums over some blocks. Cores are keyed by where they start on the axes that are kept whole."""

    cores: dict[tuple[int, ...], HostArray]
    squares: float
    missing: int = 0
    infinite: int = 0


def scan(source: Any, bases: Sequence[Basis], level: float) -> tuple[Projection, int]:
    """Project a Dask array less ``level`` in one pass, on Dask's current scheduler, and count its missing cells.

    The projection means nothing unless there are none.
    """
    sizes = basis_sizes(bases, source.shape)
    host_backend().require_memory(WORKING_COPIES * 8 * math.prod(sizes), "the projection of the data", _SMALLER)
    sums = block_tasks(partial(_project_block, tuple(bases), level), in_large_blocks(source), "project")
    while len(sums) > 1:
        sums = [import_dask().delayed(_added)(*sums[i : i + _FAN_IN]) for i in range(0, len(sums), _FAN_IN)]
    with one_host_thread():  # Dask's threads already fill the cores
        total = sums[0].compute()
    if total.infinite:
        raise InputError(
            Option("y"), f" holds {total.infinite:,} infinite values; expected finite numbers, or NaN for a gap."
        )
    if not total.missing and not math.isfinite(total.squares):
        raise InputError(Option("y"), " holds values whose squares overflow; rescale it.")
    core = np.zeros(sizes)
    for start, piece in total.cores.items():
        core[tuple(slice(first, first + size) for first, size in zip(start, piece.shape, strict=True))] = piece
    return Projection(core, tuple(bases), level, total.squares), total.missing


def _project_block(bases: Sequence[Basis], level: float, block: Any, start: Sequence[int]) -> _Sums:
    values = on_host(block)
    if not values.size:
        return _Sums({}, 0.0)
    extents = list(zip(bases, start, values.shape, strict=True))
    rows = [None if basis is None else basis[first : first + size] for basis, first, size in extents]
    with np.errstate(invalid="ignore", over="ignore"):
        core, squares = contract(values, rows, level, host_backend())
    if not math.isfinite(squares):
        return _Sums({}, squares, int(np.isnan(values).sum()), int(np.isinf(values).sum()))
    return _Sums({tuple(first if basis is None else 0 for basis, first, _ in extents): core}, squares)


def _added(*sums: _Sums) -> _Sums:
    cores: dict[tuple[int, ...], HostArray] = {}
    for part in sums:
        for start, core in part.cores.items():
            cores[start] = cores[start] + core if start in cores else core
    missing, infinite = sum(part.missing for part in sums), sum(part.infinite for part in sums)
    return _Sums(cores, sum(part.squares for part in sums), missing, infinite)
