"""The interface to values on a grid, whether they are an array, chunks on disk or a tensor train."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, backend_of
from ttgp.model.axes import Axis, Indices
from ttgp.model.fields.parts import Part, full_grid
from ttgp.operators.compression.projection import Projection, project
from ttgp.operators.compression.ranges import Basis
from ttgp.operators.kronecker import kron_apply, rows_apply
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

EXPANDABLE_CELLS = 1 << 24
"""The largest grid that may be turned into a full array unasked, whatever memory is free."""

WORKING_COPIES = 15
"""The memory that a solver needs, in multiples of the data it works on."""

# Where memory allows, up to this many cells are expanded. The engines' costs are calibrated no further.
_MOST_EXPANDED = 1 << 25


def has_room(cells: int, backend: Backend) -> bool:
    """Tell whether the memory is free for a solve on so many cells."""
    return WORKING_COPIES * backend.itemsize * cells <= backend.free_memory()


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """Data, weights or a result. A kind must give `holds` and `whole`; it overrides what it can do without `whole`.

    Attributes
    ----------
    values : (n_1, ..., n_D)
        As the user gives them, or gets them back.
    container : str
        For a kind in which results come back too, the name by which a `Form` finds its `result`.
    format : str
        What a model file calls the arrays of `pack`.
    is_lazy : bool
        Whether reading the values is expensive, so that results are lazy too.
    is_factored : bool
        Whether it is held as factors, so that its grid may be far too large to expand. Results in it cannot hold NaN.
    has_cells : bool
        Whether the values can be read at all. If not, `overview` is all that is known of them.
    """

    values: Any
    container: ClassVar[str] = "array"
    format: ClassVar[str] = "array"
    is_in_memory: ClassVar[bool] = False
    is_lazy: ClassVar[bool] = False
    is_factored: ClassVar[bool] = False
    has_cells: ClassVar[bool] = True

    @staticmethod
    @abstractmethod
    def holds(values: Any) -> bool:
        """Tell whether some values are of this kind."""

    @abstractmethod
    def whole(self) -> Array:
        """Return a full array of any library, with NaN in the gaps, or raise TooLargeError."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def anchor(self) -> Any:
        """An array from which the library, the device and the dtype can be read."""
        return self.values

    @cached_property
    def fits_in_memory(self) -> bool:
        """Whether an engine that needs a full array may be chosen."""
        if self.is_in_memory or self.is_lazy:
            return self.is_in_memory
        cells, backend = math.prod(self.shape), backend_of(self.anchor)
        return cells <= EXPANDABLE_CELLS or (cells <= _MOST_EXPANDED and has_room(cells, backend))

    def without_gaps(self, axes: Sequence[Axis], backend: Backend) -> Any:
        """Return data checked and sorted, still of this kind; or None, for it to be read whole and its gaps found."""
        return None

    def copy(self) -> Any:
        """Return the values for the user to keep."""
        return self.whole()

    def on_host(self) -> Any:
        """Return a NumPy array, or a lazy one if the field is."""
        return backend_of(whole := self.whole()).to_numpy(whole)

    def as_mask(self) -> Any:
        """Return the same, with False wherever the values are masked."""
        return self.values.filled(False) if np.ma.isMA(self.values) else self.on_host()

    def as_train(self, tolerance: float) -> TensorTrain:
        """Return a train, within a relative error."""
        return TensorTrain.from_dense(self.whole(), tol=tolerance)

    @classmethod
    def result(cls, field: "Field", home: Backend) -> Any:
        """Return a result of any kind for data of this kind, which came in the library and on the device ``home``."""
        return field.values if field.is_lazy else home.asarray(field.whole())

    def summed(self, parts: Sequence[Part], backend: Backend) -> Any:
        """Return a result of these weights on a grid, from its parts: of their kind, or else a full array."""
        return full_grid(parts, backend)

    def select(self, indices: Sequence[Indices]) -> Any:
        """Return some slices along the last axes, with no copy where nothing moves."""
        values = self.whole()
        for d, index in enumerate(indices, values.ndim - len(indices)):
            if not np.array_equal(index, np.arange(values.shape[d])):
                backend = backend_of(values)
                values = backend.xp.take(values, backend.asarray(index, "int64"), axis=d)
        return values

    def sample(self) -> tuple[list[Indices], Any]:
        """Return the slices on each axis that are cheap to read, and their values."""
        return [np.arange(n) for n in self.shape], self.values

    def shifted(self, number: float) -> Any:
        """Return the values plus a number."""
        return self.whole() + number

    def mapped(self, matrices: Sequence[HostArray | None]) -> Any:
        """Return the values times an (m_d, n_d) matrix on each axis; None is an identity."""
        backend = backend_of(whole := self.whole())
        matrices = [None if each is None else backend.asarray(each) for each in matrices]
        return kron_apply(matrices, whole[None, ...])[0, ...]

    def at_rows(self, matrices: Sequence[HostArray]) -> Array:
        """Return the (m,) inner products with the tensors whose vectors are the rows of (m, n_d) matrices."""
        whole = self.whole()
        return rows_apply([backend_of(whole).asarray(each) for each in matrices], whole[None, ...])[0, :]

    @property
    def overview(self) -> Projection | None:
        """A cached projection of the data, for a kind of field that is expensive to project again; else None."""
        return None

    def project(self, bases: Sequence[Basis], backend: Backend) -> Projection:
        """Return the projection of complete data on bases, which also has its mean and its variance."""
        return project(self.whole(), bases, backend)

    def pack(self, name: str, arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
        """Add to the arrays of a model file, and return what its header says of them."""
        arrays[name] = backend_of(whole := self.whole()).to_numpy(whole)
        return {"format": self.format}

    @staticmethod
    def unpack(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Any:
        """Return the values that were packed."""
        return backend.asarray(arrays[name])


class ArrayField(Field):
    """An array of any backend."""

    is_in_memory = True

    @staticmethod
    def holds(values: Any) -> bool:
        return True

    def whole(self) -> Array:
        return self.values

    def copy(self) -> Array:
        return 1.0 * self.values
