"""Some of a grid's cells, as a list."""

import math

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, backend_of
from ttgp.protocols import Array


class CellSubset:
    """Moves values between a grid and the cells with the given flat indices, on the device and in any precision."""

    def __init__(self, cells: NDArray[np.intp], shape: tuple[int, ...], backend: Backend) -> None:
        self.flat, self.shape, self.count, self._size = cells, shape, len(cells), math.prod(shape)
        # The array API has no scatter, so the grid gathers from the list with a zero at its end.
        sources = np.full(self._size, self.count)
        sources[cells] = np.arange(self.count)
        self._cells, self._sources = backend.asarray(cells, "int64"), backend.asarray(sources, "int64")
        self._is_whole_grid = self.count == self._size and np.array_equal(cells, np.arange(self._size))

    def gather(self, batch: Array) -> Array:
        """Return these cells of a (b, n_1, ..., n_D) batch, shape (b, count)."""
        xp = backend_of(batch).xp
        rows = xp.reshape(batch, (batch.shape[0], self._size))
        return rows if self._is_whole_grid else xp.take(rows, self._cells, axis=1)

    def scatter(self, rows: Array) -> Array:
        """Return (b, count) values on the grid, with zero at the other cells."""
        backend = backend_of(rows)
        xp, vectors = backend.xp, rows.shape[0]
        if not self._is_whole_grid:
            rows = xp.take(xp.concat([rows, backend.zeros((vectors, 1))], axis=1), self._sources, axis=1)
        return xp.reshape(rows, (vectors, *self.shape))
