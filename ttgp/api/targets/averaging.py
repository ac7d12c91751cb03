"""The average of a target over coordinates that a user names, and by regions from anywhere."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ttgp.api.posterior import Posterior
from ttgp.api.targets.overlays import Overlay, on_new_grid
from ttgp.api.targets.resolving import Target
from ttgp.errors import InputError
from ttgp.io.options import note
from ttgp.model.axes import Axis
from ttgp.model.fields.blocks import compact
from ttgp.model.matching import axis_named
from ttgp.model.names import listing


def averaged(posterior: Posterior, target: Target, over: Sequence[str], by: Overlay | str | None) -> Target:
    """Return the average over some coordinates, and over all that the regions span.

    The latitude and longitude of points or of a curvilinear grid stand for the dimensions that they lie along.
    ``by`` may name one of the target's coordinates, or a part of its dates, as in ``time.year``.
    """
    named = {name: each for name, each in target.cells.items() if each.dims}
    axes = [Axis(name, np.zeros(1), "number", attrs=each.attrs) for name, each in named.items()]
    along = {name: each.dims for name, each in named.items()} | {d: (d,) for each in named.values() for d in each.dims}
    axes = [replace(a, attrs={"axis": "T"}) if named[a.name].values.dtype.kind == "M" else a for a in axes]

    def dims_of(name: str) -> tuple[str, ...]:
        return tuple(along[name if name in along else axis_named(name, axes).name])

    regions: xr.DataArray | str | None = None
    spanned: Sequence[str] = ()
    if isinstance(by, Overlay):
        regions = _regions(posterior, target, by)
        spanned = list(map(str, regions.dims))
    elif by is not None and by in named:
        regions, spanned = xr.DataArray(named[by].values, dims=named[by].dims, name=by), named[by].dims
    elif by is not None:
        name, _, part = by.rpartition(".")
        regions, spanned = f"{dims_of(name)[0] if name not in named else name}.{part}", dims_of(name)
    dims = list(dict.fromkeys([*(dim for name in over for dim in dims_of(name)), *spanned]))
    prediction = target.prediction.average(dims, by=regions)
    return Target(prediction, {name: new for name, new in target.new.items() if name not in dims}, {}, {})


def _regions(posterior: Posterior, target: Target, by: Overlay) -> xr.DataArray:
    """Return each cell's region, along those of the target's dimensions on which it varies."""
    labels = by.over(target.cells, are_regions=True)
    if target.is_rectangular:
        axes = posterior.axes
        laid = compact(on_new_grid(posterior, labels, [target.new.get(a.name, a.values) for a in axes], by.subject))
        labels = xr.DataArray(laid, dims=[axis.name for axis in axes], name=labels.name).squeeze()
    if isinstance(by.given, xr.DataArray):
        present, known = (np.unique(each.values[each.notnull().values]) for each in (labels, by.given))
        if present.dtype.kind == "f" and (present != np.round(present)).any():
            raise InputError(
                f"{by.subject} holds fractions such as {present[present % 1 != 0][0]:g}; expected the codes of regions."
            )
        if empty := np.setdiff1d(known, present).tolist():
            shown = listing(f"{label:g}" if isinstance(label, float) else label for label in empty)
            note(f"In {by.subject}, no cell falls to {shown}, which the result therefore lacks.")
    return labels
