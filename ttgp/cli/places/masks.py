"""The ``--where`` of a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.filling import ever_observed
from ttgp.api.posterior import Posterior
from ttgp.cli.flags import Predict
from ttgp.cli.references import Reference, laid_on
from ttgp.errors import InputError
from ttgp.io.options import ReadOptions
from ttgp.model.fields.blocks import compact
from ttgp.model.fields.kinds import field_of
from ttgp.model.inputs import take_apart
from ttgp.model.matching import nearest
from ttgp.model.names import find_name, listing


def foreign_mask(flags: Predict) -> xr.DataArray | None:
    """Return the mask in a file. Only a file can give one for a map that is not along the model's axes."""
    if flags.where is None or (where := Reference.parse(flags.where, "--where")).is_word("all"):
        return None
    if where.file is None:
        raise InputError(f"{where} lies on the data's grid. Give a mask on the new one, as --where FILE:NAME.")
    return where.mask(where.read(ReadOptions(**flags.table_options), {}))


def mask_on(posterior: Posterior, flags: Predict, grid: Sequence[NDArray[Any]]) -> NDArray[np.bool_] | None:
    """Return the mask on the new grid. One that lies on the data's own grid is taken at the nearest cell."""
    if flags.where is None or (where := Reference.parse(flags.where, "--where")).is_word("all"):
        return None
    axes, coordinates = posterior.axes, posterior.form.coordinates
    mask = where.mask(where.read(ReadOptions(**flags.table_options), {}) if where.file else _own_mask(posterior, where))
    try:
        return laid_on(mask, axes, grid, where, coordinates)
    except InputError as error:
        try:
            inside = compact(laid_on(mask, axes, [axis.values for axis in axes], where, coordinates))
        except InputError:
            raise error from None
    for d, (axis, new) in enumerate(zip(axes, grid, strict=True)):
        if inside.shape[d] > 1:
            inside = inside.take(nearest(axis.encoded[:, 0], axis.encode(new)[:, 0], axis.period)[0], d)
    return np.asarray(inside)


def _own_mask(posterior: Posterior, where: Reference) -> xr.DataArray:
    """Return a mask that the model carries: one of its file's, or the cells that were ever measured."""
    form, axes = posterior.form, posterior.axes
    names = [axis.name for axis in axes]
    carried = {n: c for n, c in {**form.coordinates, **form.companions}.items() if c.dims and set(c.dims) <= set(names)}
    if name := find_name(str(where.name), carried):
        dims, values = carried[name].dims, carried[name].values
    elif where.test is None and find_name(str(where.name), {"observed", form.name, *form.variable_attrs}):
        data = take_apart(posterior.data, None, False)[0]
        values = ever_observed(np.isfinite(field_of(data).on_host()), axes, form)
        dims = tuple(name for name, size in zip(names, values.shape, strict=True) if size > 1)
        values = values.squeeze()
    else:
        raise InputError(
            f"The model holds no mask named {where.name!r}, only {listing(['observed', *carried])}. "
            f"Name its file, as in --where data.nc:{where.name}."
        )
    coordinates = {axis.name: (axis.name, axis.values, axis.attrs) for axis in axes if axis.name in dims}
    return xr.DataArray(values, xr.Coordinates(coordinates), dims)
