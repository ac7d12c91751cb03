"""The choice of a method for averages: axis by axis where the weights are separable, or else by a sparse matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ttgp.api.averages.by_axis import AxisAverages
from ttgp.api.averages.general import Averaged
from ttgp.api.solved import OnGrid, Solved
from ttgp.api.source import Source
from ttgp.engines.iterative.kriged import KrigedSolution
from ttgp.errors import InputError
from ttgp.inference.averages.weights import Averaging, averaging
from ttgp.model.axes import Axis
from ttgp.model.datasets import labelled_form
from ttgp.model.forms import Coordinate, Form, own_slices
from ttgp.model.inputs import take_apart
from ttgp.model.targets.layouts import OnAxes
from ttgp.protocols import HostArray


def averaged(source: Source, over: Any, weights: Any, by: Any) -> Averaged:
    """Return the averages of a source's field, given the arguments of `Prediction.average`."""
    step = averaging(*_as_grid(source), over, weights, by)
    joint = source.joint()
    if joint.data.angles:
        raise InputError(
            "Directions cannot be averaged with an error bar. Fit the two components of the vector instead."
        )
    if isinstance(joint, Averaged):
        averages = Averaged(joint.base, [*joint.steps, step])
    elif isinstance(joint, OnGrid) and (matrices := _matrices(joint, step)):
        return AxisAverages(joint, step, matrices)
    else:
        averages = Averaged(cast(Solved, joint), [step])
    averages.check()
    return averages


def _matrices(source: OnGrid, step: Averaging) -> list[HostArray | None] | None:
    """Return the weights as one matrix for each of the data's axes, if they are such and the engine can use that."""
    conditioned, data = source.conditioned, source.data
    needs_coordinates = conditioned.kernel.has_maps or conditioned.problem.has_long_axis
    if needs_coordinates or not data.is_gaussian or data.cell_variance is not None:
        return None
    # A map of new stations has several axes where the data has one.
    stations, more = getattr(source.layout, "stations", 0), len(step.shape) - len(data.shape)
    groups = [range(d + more * (d > stations), d + 1 + more * (d >= stations)) for d in range(len(data.shape))]
    matrices = step.per_axis(groups, source.where)
    return None if matrices is None or isinstance(conditioned.solution, KrigedSolution) else matrices


def _as_grid(source: Source) -> tuple[Sequence[Axis], Form]:
    """Return the axes and the form that a source's results would have as data."""
    layout, form = source.layout, source.form
    if isinstance(layout, OnAxes):
        pairs = list(zip(layout.axes, layout.values, strict=True))
        picks = {axis.name: own_slices(axis, new) for axis, new in pairs}

        def carried(known: Mapping[str, Coordinate]) -> dict[str, Coordinate]:
            """Return those of the data's coordinates that are known at the targets, cut to them."""
            found = {}
            for name, each in known.items():
                if None not in (own := [picks.get(dim, slice(None)) for dim in each.dims]):
                    index = np.ix_(*(np.arange(n)[pick] for n, pick in zip(each.values.shape, own, strict=True)))
                    found[name] = replace(each, values=np.asarray(each.values[index]))
            return found

        axes = [replace(axis, values=new, occupied=None, ranks=None) for axis, new in pairs]
        return axes, replace(form, coordinates=carried(form.coordinates), companions=carried(form.companions))
    blank = np.broadcast_to(np.zeros((), dtype=np.float32), layout.grid.shape)
    _, axes, own = take_apart(layout.dress(labelled_form(form), blank), None, False)
    return axes, replace(own, container="array" if form.kind.is_factored else form.container, home=form.home)
