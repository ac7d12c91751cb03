"""Which cells each average takes, and with what weights."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ttgp.backend import backend_of
from ttgp.errors import InputError, Option
from ttgp.inference.averages.areas import cell_areas
from ttgp.inference.sensitivity import axis_positions, axis_weights
from ttgp.kernels.lattice import Indices
from ttgp.model.axes import Axis, make_axis
from ttgp.model.forms import Coordinate, Form, unused_name
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import axis_named
from ttgp.model.measurement.covariates import on_grid
from ttgp.model.names import find_name, listing
from ttgp.protocols import HostArray


@dataclass(frozen=True, eq=False)
class Averaging:
    """Weighted averages of a field over some of its axes. Each cell belongs to one average at most.

    Attributes
    ----------
    shape, over
        The field's shape, and the positions of the axes that are averaged.
    factors
        Arrays that broadcast to the field, whose product is a cell's weight.
    codes, regions, position
        Each cell's region, or -1, ready to broadcast; their axis, if any; and which of ``over`` that axis replaces.
    axes, form
        Those of the result.
    """

    shape: tuple[int, ...]
    over: Sequence[int]
    factors: Sequence[HostArray]
    codes: Indices
    regions: Axis | None
    position: int
    axes: Sequence[Axis]
    form: Form

    @property
    def extent(self) -> tuple[int, ...]:
        """The result's shape, with a length of one for each axis that it lacks."""
        count = 1 if self.regions is None else len(self.regions.values)
        return tuple(count if d == self.position else 1 if d in self.over else n for d, n in enumerate(self.shape))

    def squeezed(self, array: Any) -> Any:
        """Return an array or a train of that extent, after any leading axis, without the axes that the result lacks."""
        gone = set(self.over) - ({self.position} if self.regions else set())
        return array[
            tuple(0 if d in gone else slice(None) for d in range(len(self.shape) - array.ndim, len(self.shape)))
        ]

    def matrix(self, wanted: NDArray[np.bool_] | None) -> csr_array:
        """Return the (averages, cells) weights of the ``wanted`` cells. A row adds up to one, or is empty."""
        is_taken = (self.codes >= 0) & (True if wanted is None else wanted.reshape(self.shape))
        weights = np.broadcast_to(math.prod(self.factors, start=1.0 * is_taken), self.shape).ravel()
        index = np.indices(self.shape, sparse=True)
        own = [self.codes.clip(0) if d == self.position else 0 if d in self.over else i for d, i in enumerate(index)]
        cells = np.flatnonzero(weights)
        rows = np.broadcast_to(np.ravel_multi_index(own, self.extent), self.shape).ravel()[cells]
        shares = weights[cells] / np.bincount(rows, weights[cells])[rows]
        return csr_array((shares, (rows, cells)), shape=(math.prod(self.extent), len(weights)))

    def per_axis(self, groups: Sequence[range], wanted: NDArray[np.bool_] | None) -> list[HostArray | None] | None:
        """Return a matrix for each group of axes, if the weights are their Kronecker product and no row is empty.

        A group that is not averaged has None.
        """
        factors = [*self.factors, *([] if wanted is None else [_compacted(wanted.reshape(self.shape))])]

        def is_within(array: NDArray[Any], group: range) -> bool:
            return bool(array.size == math.prod(array.shape[d] for d in group))

        if not all(any(is_within(array, group) for group in groups) for array in (*factors, self.codes)):
            return None
        matrices: list[HostArray | None] = []
        for group in groups:
            part = replace(
                self,
                shape=tuple(n if d in group else 1 for d, n in enumerate(self.shape)),
                factors=[each for each in factors if is_within(each, group)],
                codes=self.codes if self.position in group else np.zeros((1,) * len(self.shape), dtype=np.intp),
                regions=self.regions if self.position in group else None,
            )
            if not np.diff((matrix := part.matrix(None)).indptr).all():
                return None
            matrices.append(matrix.toarray() if set(group) & set(self.over) else None)
        return matrices


def averaging(axes: Sequence[Axis], form: Form, over: Any, weights: Any, by: Any) -> Averaging:
    """Check the arguments of `Prediction.average`, for a field on some axes."""
    names, shape = [axis.name for axis in axes], tuple(len(axis.values) for axis in axes)
    own = axes[:-1] if form.container == "dataset" else axes
    if over is not None:
        given = [over] if isinstance(over, str) or not np.iterable(over) else over
        over = [axis_named(each, own).name if isinstance(each, str) else each for each in given]
        over = sorted(axis_positions(over, names[: len(own)], "over"))
    codes, labels, title = np.zeros((1,) * len(axes), dtype=np.intp), None, None
    if by is not None:
        codes, labels, title = _regions(_named(by, axes, form, "by"), axes, form, over)
    divided = [d for d in range(len(own)) if codes.shape[d] > 1]
    over = (divided or list(range(len(own)))) if over is None else over
    if not over:
        raise InputError(f"There is no axis to average over. Name some of: {listing(names[: len(own)])}.")
    if divided and not set(divided) & set(over):
        raise InputError(
            Option("by"),
            f" varies along {listing(names[d] for d in divided)} alone, so it does not divide what is averaged: "
            f"{listing(names[d] for d in over)}.",
        )
    position, left = min(set(divided) & set(over) or over), {name for d, name in enumerate(names) if d not in over}
    coordinates, companions = (
        {name: each for name, each in carried.items() if left.issuperset(set(each.dims) & set(names))}
        for carried in (form.coordinates, form.companions)
    )
    regions = None
    if labels is not None:
        title = title if title and title not in (form.name, *form.variable_attrs, *names) else "region"
        regions = make_axis(unused_name(title, {*left, *coordinates}), labels, len(labels))
    kept = [regions if d == position else axis for d, axis in enumerate(axes) if d not in over or d == position]
    result = [axis for axis in kept if axis is not None]
    container = "array" if form.kind.is_factored and not result else form.container
    factors = cell_areas(axes, form, over) if weights is None else _given(weights, axes, form, over)
    factors = [np.nan_to_num(each.astype(np.float64)) for each in factors]
    if any((each < 0).any() for each in factors):
        raise InputError(Option("weights"), " must not be negative.")
    form = replace(form, container=container, coordinates=coordinates, companions=companions)
    return Averaging(shape, over, factors, codes, regions, position, result, form)


def _compacted(array: NDArray[Any]) -> NDArray[Any]:
    """Return an array with a length of one on each axis along which it does not vary."""
    for d in range(array.ndim):
        first = array.take([0], d)
        array = first if (array == first).all() else array
    return array


def _given(weights: Any, axes: Sequence[Axis], form: Form, over: Sequence[int]) -> list[HostArray]:
    if isinstance(weights, Mapping) and not is_xarray(weights, "Dataset"):
        vectors = axis_weights(weights, [axis.name for axis in axes], [len(axis.values) for axis in axes])
        return list(np.meshgrid(*vectors, indexing="ij", sparse=True))
    return [_broadcastable(_named(weights, axes, form, "weights"), axes, form, over, "weights")]


def _named(given: Any, axes: Sequence[Axis], form: Form, argument: str) -> Any:
    """Return the coordinate that a name stands for, or a part of the dates such as ``time.year``; or else the same."""
    if not isinstance(given, str):
        return given
    import xarray as xr

    known = {axis.name: Coordinate((axis.name,), axis.values, {}) for axis in axes if axis.width == 1}
    carried = {**form.coordinates, **form.companions}
    known |= {name: each for name, each in carried.items() if each.dims and set(each.dims) <= {a.name for a in axes}}
    name, _, part = (given, "", "") if find_name(given, known) else given.rpartition(".")
    if found := find_name(name, known):
        field = xr.DataArray(known[found].values, dims=known[found].dims, name=found)
        if not part or hasattr(getattr(field, "dt", None), part):
            return getattr(field.dt, part) if part else field
    raise InputError(
        Option(argument),
        f" names {given!r}, which is no coordinate of the prediction. Give an array, a part of the dates such as "
        f"time.year, or one of: {listing(known)}.",
    )


def _broadcastable(
    field: Any, axes: Sequence[Axis], form: Form, over: Sequence[int] | None, argument: str
) -> HostArray:
    """Return numbers ready to broadcast. A bare array with the shape of the averaged axes lies along those."""
    if over and not hasattr(field, "coords") and not hasattr(field, "to_xarray"):
        field = field if hasattr(field, "shape") else np.asarray(field)
        if tuple(field.shape) == tuple(len(axes[d].values) for d in over):
            field = field[tuple(slice(None) if d in over else None for d in range(len(axes)))]
    return on_grid(field, axes, [axis.values for axis in axes], form, argument)


def _regions(by: Any, axes: Sequence[Axis], form: Form, over: Sequence[int] | None) -> tuple[Indices, Any, str | None]:
    """Return each cell's region or -1, the sorted labels, and what they are called."""
    import pandas as pd

    if is_xarray(by, "Dataset") or isinstance(by, Mapping):
        raise InputError(Option("by"), f" must be one array of labels, but is a {type(by).__name__}.")
    is_labelled = is_xarray(by, "DataArray") or hasattr(by, "to_xarray")
    values = np.asarray(by) if is_labelled or isinstance(by, list | tuple | pd.Index) else backend_of(by).to_numpy(by)
    flat = (
        pd.Series(values.ravel()).mask(np.ma.getmaskarray(by).ravel()) if np.ma.isMA(by) else pd.Series(values.ravel())
    )
    try:
        codes, labels = pd.factorize(flat.mask(flat == "") if values.dtype.kind in "OUT" else flat, sort=True)
    except TypeError:
        raise InputError(Option("by"), " must hold only numbers, only dates or only text.") from None
    numbers: Any = np.where(codes < 0, np.nan, codes).reshape(values.shape)
    if is_labelled:
        numbers = type(by)(numbers, by.coords, by.dims) if is_xarray(by, "DataArray") else type(by)(numbers, *by.axes)
    placed = np.nan_to_num(_broadcastable(numbers, axes, form, over, "by"), nan=-1).astype(np.intp)
    if placed.max() < 0:
        raise InputError(Option("by"), " puts no cell of the prediction in a region. Check that the two overlap.")
    found = np.asarray(labels)
    if found.dtype.kind == "f" and not np.mod(found, 1).any():  # Whole numbers are stored as floats to leave gaps.
        found = found.astype(np.int64)
    return _compacted(placed), found, str(by.name) if getattr(by, "name", None) else None
