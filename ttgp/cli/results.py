"""A prediction as one Dataset, whatever kind of data the model came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.api.prediction import PointPrediction, Prediction
from ttgp.backend import backend_of
from ttgp.model.fields.chunked import is_chunked
from ttgp.model.forms import unused_name
from ttgp.tt import TensorTrain

_MEANINGS = {
    "mean": "posterior mean",
    "std": "posterior standard deviation",
    "components": "posterior mean of each term",
    "trend": "mean function",
    "samples": "posterior samples",
}


@dataclass(frozen=True)
class Wanted:
    """What to write beside the mean."""

    std: bool = False
    components: bool = False
    samples: int = 0
    seed: int = 0


def result_dataset(
    posterior: Posterior, prediction: Prediction, places: Mapping[str, NDArray[Any]], wanted: Wanted
) -> xr.Dataset:
    """Return ``mean`` and what else is wanted. With several variables, each name begins with the variable's."""

    def labelled(field: Any) -> xr.Dataset:
        if not isinstance(field, xr.DataArray | xr.Dataset):
            field = _with_labels(field, posterior, places, scattered=isinstance(prediction, PointPrediction))
        return field if isinstance(field, xr.Dataset) else field.to_dataset(name="")

    fields = {"mean": labelled(prediction.mean)}
    taken = {*fields["mean"].dims, *fields["mean"].coords}
    if wanted.std:
        fields["std"] = labelled(prediction.std)
    if wanted.components:
        terms = [labelled(component) for component in prediction.components]
        dim = unused_name("term", taken)
        fields["components"] = xr.concat(
            terms, dim, data_vars="all", coords="minimal", compat="override", join="override"
        )
        fields["trend"] = labelled(prediction.trend)
    if wanted.samples:
        fields["samples"] = labelled(prediction.sample(wanted.samples, seed=wanted.seed))

    coordinates = fields["mean"].coords
    mappings = [name for name, coordinate in coordinates.items() if "grid_mapping_name" in coordinate.attrs]
    variables = {}
    for role, dataset in fields.items():
        for name, field in dataset.data_vars.items():
            attrs = _attributes(field.attrs, str(name or getattr(prediction.mean, "name", None) or ""), role)
            attrs |= {"grid_mapping": mappings[0]} if len(mappings) == 1 else {}
            variables[unused_name(f"{name}_{role}" if name else role, taken)] = (
                field.dims,
                _on_host(field.data),
                attrs,
            )
    return xr.Dataset(variables, coordinates, {"Conventions": "CF-1.8", "source": f"ttgp {version('ttgp')}"})


def with_columns(result: xr.Dataset, columns: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Give a result at points the other columns of their table, such as the names of stations."""
    dim, taken = next(iter(result.data_vars.values())).dims[0], {*result.variables, *result.dims}
    return result.assign_coords({unused_name(name, taken): (dim, c.values, c.attrs) for name, c in columns.items()})


def _attributes(original: Mapping[Any, Any], name: str, role: str) -> dict[Any, Any]:
    """The mean and the samples are the quantity itself. The others share only its units."""
    kept = dict(original) if role in ("mean", "samples") else {key: original[key] for key in {"units"} & set(original)}
    if role == "std" and "standard_name" in original and " " not in str(original["standard_name"]):
        kept["standard_name"] = f"{original['standard_name']} standard_error"
    subject = original.get("long_name", name)
    kept["long_name"] = f"{subject}, {_MEANINGS[role]}" if subject else _MEANINGS[role]
    return kept | ({"source_variable": name} if name else {})


def _on_host(array: Any) -> Any:
    array = array.to_dense() if isinstance(array, TensorTrain) else array
    return array if is_chunked(array) else np.asarray(backend_of(array).to_numpy(array))


def _with_labels(
    field: Any, posterior: Posterior, places: Mapping[str, NDArray[Any]], *, scattered: bool
) -> xr.DataArray:
    """Label the result of a model that was fitted to a bare array or a train."""
    array, names = _on_host(field), [axis.name for axis in posterior.axes]
    dims = [unused_name("point", set(names))] if scattered else names
    coordinates = {}
    for axis in posterior.axes:
        values = places.get(axis.name, axis.values).reshape(-1, axis.width)
        values = np.broadcast_to(values, (array.shape[-1], axis.width)) if scattered else values
        for k in range(axis.width):
            name = axis.name if axis.width == 1 else f"{axis.name}_{k}"
            coordinates[name] = (dims[0] if scattered else axis.name, values[:, k])
    leading = [unused_name("sample", set(names))] * (array.ndim - len(dims))
    return xr.DataArray(array, coordinates, [*leading, *dims])
