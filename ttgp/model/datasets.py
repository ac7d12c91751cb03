"""Results as a Dataset with CF attributes, under the data's own names."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.model.conventions.roles import attributes_of
from ttgp.model.forms import Form, unused_name
from ttgp.model.inputs import is_xarray

FLAGS = ("filled", "outlier", "left_empty")
"""The roles of the layers that hold small whole numbers."""

_LEFT_EMPTY = {"flag_values": np.arange(3, dtype=np.int8), "flag_meanings": "not_limited gap_too_long too_uncertain"}

Names = Mapping[str, Sequence[str]]


def labelled_form(form: Form) -> Form:
    """Return the form itself if it is an xarray object's, and else one that gives a DataArray on the host."""
    return form if form.is_labelled else replace(form, container="dataarray", home=host_backend())


def layer_names(form: Form, roles: Sequence[str], taken: Collection[Any]) -> dict[str, list[str]]:
    """Return what the mean and each further layer are called, for each variable."""
    variables = list(form.variable_attrs) or [form.name or "values"]
    return {"mean": variables} | {role: [unused_name(f"{name}_{role}", taken) for name in variables] for role in roles}


def with_layers(template: Any, layers: Mapping[str, Any], names: Names, level: float | None) -> Any:
    """Return a Dataset of some layers, which are arrays by role, given the mean as a DataArray or a Dataset."""
    is_several = is_xarray(template, "Dataset")
    result = template if is_several else template.to_dataset(name=names["mean"][0])
    originals = [(result[name].dims, dict(result[name].attrs)) for name in names["mean"]]
    for role, layer in layers.items():
        for j, (dims, attrs) in enumerate(originals):
            values = layer[..., j] if is_several else layer
            if role == "left_empty":
                own = _LEFT_EMPTY | {
                    "long_name": f"{attrs.get('long_name', names['mean'][j])}, why a gap was left empty"
                }
            elif role != "mean":
                own = attributes_of(attrs, names["mean"][j], role, level)
            else:
                others = " ".join(names[other][j] for other in layers if other != role)
                own = attrs | ({"ancillary_variables": others} if others else {})
            result[names[role][j]] = dims, values.astype(np.int8) if role in FLAGS else values, own
    return result
