"""The ``where`` of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import backend_of
from ttgp.errors import InputError
from ttgp.model.axes import Axis
from ttgp.model.forms import Form
from ttgp.model.inputs import is_xarray, stacked
from ttgp.model.matching import on_axes
from ttgp.model.targets.locations import Locations


def wanted_cells(where: Any, axes: Sequence[Axis], values: Sequence[NDArray[Any]], form: Form) -> NDArray[np.bool_]:
    """Return a mask on the grid with these coordinates. An xarray one is matched by name, others by position."""
    if form.container == "train":
        raise InputError(
            "where cannot be used on a tensor train, which cannot hold NaN. Use predict_at for some cells."
        )
    if is_xarray(where, "Dataset"):
        where = stacked(where, "where")
    if is_xarray(where, "DataArray"):
        where = on_axes(where, axes, values, "where", form.coordinates)
    return _checked(where, tuple(map(len, values)), per_output=form.container == "dataset")


def wanted_points(where: Any, locations: Locations, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """Return a mask on targets that form an array, which has a last axis more for a Dataset's variables."""
    return _checked(locations.spread(where, "where"), shape, per_output=len(shape) > len(locations.dims))


def _checked(where: Any, shape: tuple[int, ...], *, per_output: bool) -> NDArray[np.bool_]:
    mask = np.ma.filled(where, False) if np.ma.isMA(where) else backend_of(where).to_numpy(where)
    if mask.dtype.kind not in "biuf" or (mask.dtype.kind != "b" and not np.isin(mask, (0, 1)).all()):
        raise InputError("where must hold only True and False, or ones and zeros. Compare it, as in where=depth > 0.")
    try:
        return np.broadcast_to(mask[..., None] if per_output and mask.shape == shape[:-1] else mask, shape).astype(bool)
    except ValueError:
        raise InputError(f"where has shape {mask.shape}; expected that of the prediction, {shape}.") from None
