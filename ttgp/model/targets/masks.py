"""The ``where`` of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.inputs import is_xarray, stacked
from ttgp.model.matching import on_axes
from ttgp.model.targets.locations import Locations


def mask_on(where: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form) -> Any:
    """Return a mask on the grid with these coordinates: of length one where it is repeated, and as lazy as it came.

    An xarray one is matched by name, and others by position.
    """
    if form.container == "train":
        raise InputError(
            "where cannot be used on a tensor train, which cannot hold NaN. Use predict_at for some cells."
        )
    if is_xarray(where, "Dataset"):
        where = stacked(where, "where")
    if is_xarray(where, "DataArray"):
        where = on_axes(where, axes, values, "where", form.coordinates)
    return _checked(where, tuple(map(len, values)), per_output=form.container == "dataset")


def wanted_cells(where: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form) -> NDArray[np.bool_]:
    """Return the same as a NumPy array of the grid's shape."""
    return np.broadcast_to(np.asarray(mask_on(where, axes, values, form)), tuple(map(len, values))).copy()


def wanted_points(where: Any, locations: Locations, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return a mask on targets that form an array, which has a last axis more for a Dataset's variables."""
    mask = _checked(locations.spread(where, "where"), shape, per_output=len(shape) > len(locations.dims))
    return np.broadcast_to(np.asarray(mask), shape).copy()


def _checked(where: Any, shape: tuple[int, ...], *, per_output: bool) -> Any:
    if np.ma.isMA(getattr(where, "_meta", None)):  # a Dask array of masked chunks
        where = where.map_blocks(np.ma.filled, False, meta=np.empty((0,) * where.ndim, where.dtype))
    mask = field_of(where.filled(False) if np.ma.isMA(where) else where).on_host()
    mask = mask[..., None] if per_output and mask.shape == shape[:-1] else mask
    if mask.ndim > len(shape) or any(m not in (1, n) for m, n in zip(mask.shape[::-1], shape[::-1], strict=False)):
        raise InputError(f"where has shape {mask.shape}; expected that of the prediction, {shape}.")
    mask = compact(mask[(None,) * (len(shape) - mask.ndim)])
    if mask.dtype.kind not in "biuf" or (mask.dtype.kind != "b" and not ((mask == 0) | (mask == 1)).all()):
        raise InputError("where must hold only True and False, or ones and zeros. Compare it, as in where=depth > 0.")
    return mask.astype(bool)
