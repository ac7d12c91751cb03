"""Products with a stationary kernel by circulant embedding: a table of lags, applied by Fourier transforms.

Along evenly spaced coordinates, ``K_ij = k(x_i - x_j)`` is a Toeplitz matrix. Padded with zeros, its product is a
circular convolution:

    K v = ifft(fft(k) · fft(v)).

Any other coordinates, such as latitude on a sphere or the start of a run, leave one small matrix for each frequency.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len, rfftn

from ttgp.backend import Backend
from ttgp.kernels.factors import Domain, Factor, Grid, KernelFactor
from ttgp.kernels.lattice import ROUNDING_ERROR, Indices
from ttgp.operators.factors.base import FactorProduct
from ttgp.operators.runs import find_runs
from ttgp.protocols import Array, HostArray

# For each point of the padded lattice, the transforms cost as much as this many entries of a dense matrix.
_TRANSFORM_ENTRIES = 300
# An imaginary part, or a change over a whole turn, below this share of the largest value is rounding error.
_REAL = 1e-14
# A root is sought only for a table of up to this many entries, whose eigenvectors take a second or two.
_ROOT_ENTRIES = 1 << 24
_SLAB_ENTRIES = 1 << 21  # About this many entries of the table are evaluated at once.


@dataclass(frozen=True, eq=False)
class _Side:
    """The rows' or the columns' sites, within a box of (other coordinates, lattice nodes...)."""

    others: HostArray
    shape: tuple[int, ...]
    corner: Indices
    cells: Indices

    @property
    def fills_box(self) -> bool:
        return np.array_equal(self.cells, np.arange(math.prod(self.shape)))


@dataclass(frozen=True, eq=False)
class _Layout:
    """Which columns of the coordinates are even, their steps, and the lengths of the transforms along them."""

    even: list[int]
    steps: HostArray
    lengths: tuple[int, ...]
    rows: _Side
    columns: _Side


# Finding a layout sorts the sites, and every term and parameter on the same grids would find the same.
_LAYOUTS: WeakKeyDictionary[Grid, dict[tuple[Grid | None, Domain, tuple[int, ...]], _Layout | None]]
_LAYOUTS = WeakKeyDictionary()


class LagProduct(FactorProduct):
    """The circulant embedding of a stationary kernel, which is exact for products."""

    def __init__(self, factor: Factor, backend: Backend, accuracy: float) -> None:
        super().__init__(factor, backend, accuracy)
        layout = _layout_of(factor)
        assert layout is not None
        assert isinstance(factor, KernelFactor)
        wrapped = _wrapped(layout, factor)
        entries = wrapped.rows.shape[0] * wrapped.columns.shape[0] * math.prod(wrapped.lengths)
        backend.require_memory(2 * backend.itemsize * entries, "the table of a map's kernel", "Use a coarser grid.")
        self._set(wrapped, _spectra(factor, wrapped))
        self.transform = layout, wrapped.lengths, self._is_real
        self.flops = (2.0 if self._is_real else 8.0) * entries + 2.0 * _TRANSFORM_ENTRIES * _padded_points(wrapped)

    def _set(self, layout: _Layout, spectra: NDArray[Any]) -> None:
        # An even kernel, as on a sphere, has real matrices. They act on the real and the imaginary parts alike.
        self._is_real = spectra.shape[1:] != (1, 1) and np.abs(spectra.imag).max() <= _REAL * np.abs(spectra.real).max()
        table = np.ascontiguousarray(spectra.real.mT) if self._is_real else spectra
        self._layout, self._table = layout, self._uploaded(table, self.backend)
        sides = layout.rows, layout.columns
        self._cells = [None if side.fills_box else self.backend.asarray(side.cells, "int64") for side in sides]

    @classmethod
    def root(cls, factor: KernelFactor, backend: Backend, tolerance: float) -> "tuple[LagProduct, int] | None":
        """Return a square root of a factor between one grid and itself, and its number of columns (Wood and Chan 1994).

        There is none if the embedding has an eigenvalue below minus the ``tolerance``, as that of a broad kernel does.
        """
        if (layout := _layout_of(factor)) is None or cls.stored(factor) > _ROOT_ENTRIES:
            return None
        spectra = _spectra(factor, layout := _wrapped(layout, factor))
        if spectra.shape[1:] == (1, 1):
            values, vectors = spectra.real[:, 0], np.ones(spectra.shape)
        else:
            spectra = (spectra + spectra.conj().mT) / 2
            values, vectors = np.linalg.eigh(
                spectra if np.abs(spectra.imag).max() > _REAL * np.abs(spectra).max() else spectra.real
            )
        if values.min() < -max(tolerance, _REAL * values.max()):
            return None
        root, shape = cls.__new__(cls), (layout.rows.shape[0], *layout.lengths)
        FactorProduct.__init__(root, factor, backend, tolerance)
        padded = replace(layout.columns, shape=shape, cells=np.arange(math.prod(shape)))
        root._set(replace(layout, columns=padded), (vectors * np.sqrt(values.clip(0))[:, None, :]) @ vectors.conj().mT)
        return root, math.prod(shape)

    @staticmethod
    def stored(factor: Factor) -> float:
        if math.prod(factor.shape) < _TRANSFORM_ENTRIES * sum(factor.shape) or (layout := _layout_of(factor)) is None:
            return math.inf
        return layout.rows.shape[0] * layout.columns.shape[0] * math.prod(layout.lengths)

    @classmethod
    def cost(cls, factor: Factor) -> float:
        if (stored := cls.stored(factor)) == math.inf or (layout := _layout_of(factor)) is None:
            return math.inf
        return 2 * stored + _TRANSFORM_ENTRIES * _padded_points(layout)

    def on(self, backend: Backend, accuracy: float) -> "LagProduct":
        other = copy.copy(self)
        other.backend, other._table = backend, self._uploaded(self._table, backend)
        return other

    def _uploaded(self, table: Array, backend: Backend) -> Array:
        complex_type = "complex64" if backend.dtype_name == "float32" else "complex128"
        return backend.asarray(table, None if self._is_real else complex_type)

    def encode(self, x: Array) -> Array:
        backend, layout, leading = self.backend, self._layout, tuple(x.shape[:-1])
        if self._cells[1] is not None:
            sites = backend.xp.reshape(x, (-1, x.shape[-1])).mT
            x = backend.scatter_add(sites, self._cells[1], math.prod(layout.columns.shape)).mT
        # One axis at a time, so that rows of padding alone are never transformed.
        x = backend.fft.rfft(backend.xp.reshape(x, leading + layout.columns.shape), n=layout.lengths[-1], axis=-1)
        for axis in range(-2, -len(layout.lengths) - 1, -1):
            x = backend.fft.fft(x, n=layout.lengths[axis], axis=axis)
        if not self._is_real:
            return x
        x = backend.xp.reshape(x, (*leading, layout.columns.shape[0], -1)).mT
        parts = backend.zeros((*leading, 2, *x.shape[-2:]))
        parts[..., 0, :, :], parts[..., 1, :, :] = backend.xp.real(x), backend.xp.imag(x)
        return parts

    def multiply(self, encoded: Array) -> Array:
        xp, (count, rows, columns) = self.backend.xp, self._table.shape
        if self._is_real:  # The table is transposed.
            product = xp.permute_dims(xp.reshape(encoded, (-1, count, rows)), (1, 0, 2)) @ self._table
            return xp.reshape(xp.permute_dims(product, (1, 0, 2)), (*encoded.shape[:-1], columns))
        split = encoded.ndim - len(self._layout.lengths)
        if rows == columns == 1:
            return encoded * xp.reshape(self._table, encoded.shape[split:])
        product = self._table @ xp.permute_dims(xp.reshape(encoded, (-1, columns, count)), (2, 1, 0))
        return xp.reshape(
            xp.permute_dims(product, (2, 1, 0)), (*encoded.shape[: split - 1], rows, *encoded.shape[split:])
        )

    def decode(self, encoded: Array) -> Array:
        backend, layout, x = self.backend, self._layout, encoded
        if self._is_real:
            kind = backend.xp.complex64 if backend.dtype_name == "float32" else backend.xp.complex128
            x = (backend.xp.astype(x[..., 0, :, :], kind) + 1j * backend.xp.astype(x[..., 1, :, :], kind)).mT
            x = backend.xp.reshape(x, (*x.shape[:-1], *layout.lengths[:-1], -1))
        for axis in range(-len(layout.lengths), 0):
            x = backend.fft.ifft(x, axis=axis) if axis < -1 else backend.fft.irfft(x, n=layout.lengths[-1], axis=-1)
            x = x[(..., slice(0, layout.rows.shape[axis]), *(slice(None),) * (-1 - axis))]
        x = backend.xp.reshape(x, (*x.shape[: -len(layout.rows.shape)], math.prod(layout.rows.shape)))
        return x if self._cells[0] is None else backend.xp.take(x, self._cells[0], axis=x.ndim - 1)


def _padded_points(layout: _Layout) -> float:
    return (layout.rows.shape[0] + layout.columns.shape[0]) / 2 * math.prod(layout.lengths)


def _layout_of(factor: Factor) -> _Layout | None:
    if not isinstance(factor, KernelFactor):
        return None
    x, z = factor.sites
    stationary = tuple(column for column in range(x.shape[1]) if factor.kernel.is_stationary(column))
    known = _LAYOUTS.setdefault(factor.rows, {})
    key = None if factor.columns is factor.rows else factor.columns, factor.domain, stationary
    if key not in known:
        known[key] = _lay_out(x, z, stationary)
    return known[key]


def _lay_out(x: HostArray, z: HostArray, stationary: tuple[int, ...]) -> _Layout | None:
    even = {c: runs for c in stationary if (runs := find_runs(np.r_[x[:, c], z[:, c]], ROUNDING_ERROR))}
    if not even:
        return None

    def side(points: HostArray) -> _Side:
        rest, nodes = points.copy(), np.zeros((len(even), len(points)), dtype=np.intp)
        for own, (column, runs) in zip(nodes, even.items(), strict=True):
            which, found = runs.locate(points[:, column])
            assert found is not None
            own[:], rest[:, column] = found, runs.starts[which]
        others, which = rest[:1], np.zeros(len(points), dtype=np.intp)
        if (rest != others).any():
            others, which = np.unique(rest, axis=0, return_inverse=True)
        corner = nodes.min(axis=1)
        shape = (len(others), *(nodes.max(axis=1) - corner + 1).tolist())
        return _Side(others, shape, corner, np.ravel_multi_index((which.ravel(), *(nodes - corner[:, None])), shape))

    rows = side(x)
    columns = rows if z is x else side(z)
    lengths = tuple(next_fast_len(m + n - 1, real=True) for m, n in zip(rows.shape[1:], columns.shape[1:], strict=True))
    return _Layout(list(even), np.array([runs.lattice.step for runs in even.values()]), lengths, rows, columns)


def _wrapped(layout: _Layout, factor: KernelFactor) -> _Layout:
    """Leave out the padding of an axis that goes all the way round, as a longitude may: it is circulant as it is."""
    z, lengths = factor.sites[1], list(layout.lengths)
    for k, (column, m, n) in enumerate(zip(layout.even, layout.rows.shape[1:], layout.columns.shape[1:], strict=True)):
        if m != n or n < 2 or layout.rows.corner[k] != layout.columns.corner[k]:
            continue
        # Every lag is tried, since a periodic kernel agrees at some by mere symmetry.
        some, step = z[np.linspace(0, len(z) - 1, 5).astype(np.intp)], np.eye(z.shape[1])[column] * layout.steps[k]
        some[:, column] = some[0, column]
        here, there = (factor.block(some[2] + np.outer(np.arange(1, n) - turn, step), some) for turn in (0, n))
        if np.abs(here - there).max() < 100 * _REAL * np.abs(here).max():
            lengths[k] = n
    return replace(layout, lengths=tuple(lengths))


def _spectra(factor: KernelFactor, layout: _Layout) -> NDArray[np.complex128]:
    """Return the transformed table, shape (frequencies, rows' others, columns' others)."""
    rows, columns, count = layout.rows, layout.columns, len(layout.lengths)
    # A circular convolution reads the negative lags from the far end.
    ends = (
        m + (length - m - n + 1) // 2 if length > m else length
        for m, n, length in zip(rows.shape[1:], columns.shape[1:], layout.lengths, strict=True)
    )
    lags = [np.r_[np.arange(end), np.arange(end - length, 0)] for end, length in zip(ends, layout.lengths, strict=True)]
    offsets = np.zeros((math.prod(layout.lengths), rows.others.shape[1]))
    nodes = np.stack(np.meshgrid(*lags, indexing="ij"), axis=-1).reshape(-1, count)
    offsets[:, layout.even] = (nodes + rows.corner - columns.corner) * layout.steps
    slabs = []
    step = max(1, _SLAB_ENTRIES // (len(offsets) * len(columns.others)))
    for start in range(0, len(rows.others), step):
        points = (offsets[:, None, :] + rows.others[start : start + step]).reshape(-1, offsets.shape[1])
        table = factor.block(points, columns.others).reshape(*layout.lengths, -1, len(columns.others))
        slabs.append(rfftn(table, axes=tuple(range(count))).reshape(-1, *table.shape[count:]))
    return np.concatenate(slabs, axis=1)
