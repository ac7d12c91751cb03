"""What `fill` hands to a format, which copies its input and changes only the cells that were filled."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.io.cf.values import packed
from ttgp.io.options import ReadOptions
from ttgp.io.text.numbers import parse_numbers
from ttgp.model.axes import Indices
from ttgp.model.fields.blocks import import_dask

Box: TypeAlias = tuple[slice, ...]

_BLOCK_CELLS = 2**22  # Some tens of megabytes are copied at a time.


@dataclass(frozen=True)
class Filling:
    """The filled fields of one file.

    Attributes
    ----------
    path, options, source
        The file, how it was read, and what its format's ``read`` returned.
    result : Dataset
        The filled variables, with their standard deviations, flags and so on. Its grid may have more steps.
    flags : {variable: name}
        The flag in ``result`` that tells which of a variable's cells were filled.
    added : {variable: names}
        What is to be written beside each variable. With ``values_only``, that is nothing.
    values_only : bool
        Whether the copy keeps the type and the packing of the filled variables.
    clipped : {variable: int}
        How many values did not fit where they were stored. It is counted while they are written.
    """

    path: Path
    options: ReadOptions
    source: xr.Dataset
    result: xr.Dataset
    flags: Mapping[str, str]
    added: Mapping[str, Sequence[str]]
    values_only: bool = False
    clipped: Counter[str] = field(default_factory=Counter)

    @property
    def steps(self) -> dict[str, Indices]:
        """For each axis that gained steps, where each of its steps is in the source, or -1."""
        grown = [str(dim) for dim, size in self.result.sizes.items() if self.source.sizes.get(dim, size) != size]
        return {dim: self.source.indexes[dim].get_indexer(self.result.indexes[dim]) for dim in grown}

    @property
    def layers(self) -> list[str]:
        """The names of all that is to be written, in the result's order."""
        wanted = {*self.flags, *(name for names in self.added.values() for name in names)}
        return [str(name) for name in self.result.data_vars if name in wanted]

    @property
    def added_layers(self) -> list[str]:
        """Those of the `layers` that go beside the filled variables."""
        return [name for name in self.layers if name not in self.flags]

    @property
    def marks(self) -> NDArray[np.float64]:
        """The numbers that the user named as gaps. No filled cell may come to hold one."""
        numbers = parse_numbers(self.options.missing, "point")
        return numbers[np.isfinite(numbers)]

    def new_values(self, name: str) -> xr.Variable:
        """Return a variable's values at the cells that were filled, and NaN elsewhere."""
        values, flag = (self.result.variables[each] for each in (name, self.flags[name]))
        return xr.Variable(values.dims, np.where(flag.data == 1, values.data, np.nan))

    def patched(self, name: str, stored: xr.Variable, new: NDArray[Any]) -> NDArray[Any]:
        """Return a copy of some stored numbers, with the new values that are not NaN packed as they are."""
        values, is_new = np.array(stored.values), ~np.isnan(new)
        if is_new.any():
            values[is_new], clipped = packed(name, new[is_new], stored, self.marks)
            self.clipped[name] += clipped
        return values


def boxes(shape: Sequence[int], cells: int = _BLOCK_CELLS) -> Iterator[Box]:
    """Cut an array into runs of about so many consecutive cells."""
    steps = [max(1, cells // max(1, math.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    cuts = [pairwise([*range(0, size, step), size]) for size, step in zip(shape, steps, strict=True)]
    return (tuple(slice(*ends) for ends in corner) for corner in product(*cuts))


@dataclass(frozen=True, eq=False)
class _Sink:
    take: Callable[[Box, NDArray[Any]], None]

    def __setitem__(self, box: Box, values: Any) -> None:
        self.take(tuple(box), np.asarray(values))


def each_block(array: Any, take: Callable[[Box, NDArray[Any]], None]) -> None:
    """Hand a NumPy or Dask array to a function block by block, all in this thread, which has the files open."""
    if isinstance(array, np.ndarray):
        for box in boxes(array.shape):
            take(box, array[box])
    else:
        import_dask().array.store(array, _Sink(take), lock=False, scheduler="synchronous")
