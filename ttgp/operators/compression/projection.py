"""Data reduced to their coordinates in a basis for each axis, and the squared norm of what those leave out."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from ttgp.backend import Backend, backend_of
from ttgp.operators.compression.ranges import Basis, basis_sizes
from ttgp.operators.kronecker import kron_apply, mode_apply, outer
from ttgp.protocols import Array

_SLAB_CELLS = 1 << 21  # About this many cells are converted to float64 at once, so that the data is never copied whole.
_SUM_ROUNDING = 4e-15  # A long sum of squares has at most about this relative rounding error.


@dataclass(frozen=True)
class Projection:
    """A tensor's coordinates in per-axis bases that span the constants, and the size of the rest.

    Attributes
    ----------
    core : (m_1, ..., m_D)
        The coordinates of the tensor less ``level``, in float64.
    bases : [axis] of (n_d, m_d) or None
    level : float
        A value near the mean, taken off first so that the squares below do not cancel.
    squares : float
        The squared norm of the tensor less ``level``.
    """

    core: Array
    bases: Sequence[Basis]
    level: float
    squares: float

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor itself."""
        sizes = zip(self.bases, self.core.shape, strict=True)
        return tuple(size if basis is None else len(basis) for basis, size in sizes)

    @property
    def discarded(self) -> float:
        """The squared norm of the part outside the bases."""
        if self.core.shape == self.shape:
            return 0.0
        return max(self.squares - squared_norm(self.core), 0.0)

    @property
    def rounding(self) -> float:
        """A bound on the rounding error in ``discarded``."""
        return _SUM_ROUNDING * self.squares

    @property
    def mean(self) -> float:
        xp = backend_of(self.core).xp
        return self.level + float(xp.sum(self.core * self._constant())) / math.prod(self.shape)

    @property
    def variance(self) -> float:
        return max(self.squares / math.prod(self.shape) - (self.mean - self.level) ** 2, 0.0)

    def coordinates(self) -> Array:
        """Return the coordinates of the tensor itself."""
        return self.core + self.level * self._constant()

    def shifted(self, number: float) -> "Projection":
        """Return the projection of the tensor plus a number."""
        return replace(self, level=self.level + number)

    def narrowed(self, bases: Sequence[Basis]) -> "Projection":
        """Return the projection on bases that lie within these."""
        backend = backend_of(self.core)
        changes = [
            None if new is old or new is None else backend.asarray(new.T if old is None else new.T @ old)
            for new, old in zip(bases, self.bases, strict=True)
        ]
        return replace(self, core=kron_apply(changes, self.core[None, ...])[0, ...], bases=tuple(bases))

    def _constant(self) -> Array:
        backend = backend_of(self.core)
        sizes = zip(self.bases, self.core.shape, strict=True)
        return outer(
            [backend.ones(size) if basis is None else backend.asarray(basis.sum(axis=0)) for basis, size in sizes]
        )


def project(values: Array, bases: Sequence[Basis], backend: Backend) -> Projection:
    """Project an array on its device, with no temporary of its size."""
    backend = backend.with_dtype("float64")
    sums = (float(backend.xp.sum(slab)) for _, slab in _slabs(values, backend, _SLAB_CELLS))
    level = math.fsum(sums) / math.prod(values.shape)
    core, squares = contract(values, bases, level, backend)
    return Projection(core, tuple(bases), level, squares)


def contract(values: Array, bases: Sequence[Basis], level: float, backend: Backend) -> tuple[Array, float]:
    """Return an array less ``level`` times a matrix (n_d, m_d) on each axis, and its squared norm before that."""
    first, *others = (None if basis is None else backend.asarray(basis.T) for basis in bases)
    parts, squares = [], []
    for rows, slab in _slabs(values, backend, max(_SLAB_CELLS, math.prod(basis_sizes(bases, values.shape)))):
        slab = slab - level
        squares.append(squared_norm(slab))
        part = kron_apply([None, *others], slab[None, ...])
        if first is None:
            parts.append(part)
        elif parts:
            parts[0] += mode_apply(first[:, rows], part, 0)
        else:
            parts.append(mode_apply(first[:, rows], part, 0))
    core = parts[0] if len(parts) == 1 else backend.xp.concat(parts, axis=1)
    return core[0, ...], math.fsum(squares)


def squared_norm(array: Array) -> float:
    """Return the sum of squares. Libraries sum pairwise, which is more accurate than their dot product."""
    return float(backend_of(array).xp.sum(array * array))


def _slabs(values: Array, backend: Backend, cells: int) -> Iterator[tuple[slice, Array]]:
    length = values.shape[0]
    step = max(1, cells // math.prod(values.shape[1:]))
    for start in range(0, length, step):
        rows = slice(start, min(start + step, length))
        yield rows, backend.asarray(values[rows, ...])
