"""The ``where`` of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError, Option
from ttgp.model.axes import Axis
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.inputs import is_xarray, stacked
from ttgp.model.matching import on_axes


def mask_on(where: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form) -> Any:
    """Return a mask on the grid with these coordinates: of length one where it is repeated, and as lazy as it came.

    An xarray one is matched by name, and others by position.
    """
    if form.kind.is_factored:
        raise InputError(
            Option("where"), " cannot be used on a tensor train, which cannot hold NaN. Use predict_at for some cells."
        )
    if is_xarray(where, "Dataset"):
        where = stacked(where, "where")
    if is_xarray(where, "DataArray"):
        where = on_axes(where, axes, values, "where", form.coordinates)
    return checked_mask(where, tuple(map(len, values)), per_output=form.container == "dataset")


def wanted_cells(where: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form) -> NDArray[np.bool_]:
    """Return the same as a NumPy array of the grid's shape."""
    return np.broadcast_to(np.asarray(mask_on(where, axes, values, form)), tuple(map(len, values))).copy()


def checked_mask(where: Any, shape: tuple[int, ...], *, per_output: bool) -> Any:
    """Return a mask that broadcasts to a shape. With ``per_output``, it may lack the last axis."""
    mask = field_of(where).as_mask()
    mask = mask[..., None] if per_output and mask.shape == shape[:-1] else mask
    if mask.ndim > len(shape) or any(m not in (1, n) for m, n in zip(mask.shape[::-1], shape[::-1], strict=False)):
        raise InputError(Option("where"), f" has shape {mask.shape}; expected that of the prediction, {shape}.")
    mask = compact(mask[(None,) * (len(shape) - mask.ndim)])
    if mask.dtype.kind not in "biuf" or (mask.dtype.kind != "b" and not ((mask == 0) | (mask == 1)).all()):
        raise InputError(
            Option("where"), " must hold only True and False, or ones and zeros. Compare it, as in where=depth > 0."
        )
    return mask.astype(bool)
