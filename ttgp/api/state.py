"""A posterior as plain data, for model files: a header that JSON can hold, and numeric arrays by name."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, resolve_backend
from ttgp.engines.base import Weights
from ttgp.engines.choice import NAMES
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import HOST, Problem
from ttgp.kernels.description import describe, restore
from ttgp.model import dates
from ttgp.model.axes import Axis, make_axis
from ttgp.model.data import Data
from ttgp.model.fields.chunked import ChunkedField
from ttgp.model.forms import Coordinate, Form
from ttgp.model.process import Process
from ttgp.training.report import Candidate, FitReport, Step
from ttgp.tt import TensorTrain

Arrays = dict[str, NDArray[Any]]

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def pack(source: Conditioned, report: FitReport | None) -> tuple[dict[str, Any], Arrays]:
    """Return all that prediction needs: the weights for the mean, and the data for spreads."""
    gp, likelihood = source.gp, source.known_likelihood
    problem, data = source.problem, source.problem.data
    arrays: Arrays = {"coefficients": np.asarray(source.coefficients)}
    arrays |= {f"weights.basis{d}": basis for d, basis in enumerate(source.weights.bases or ()) if basis is not None}
    for name, field in (("missing", data.missing), ("cell_variance", data.cell_variance)):
        if field is not None:
            arrays[name] = HOST.to_numpy(field)
    values, engine = data.values, problem.engine_for(gp).name
    if isinstance(values, ChunkedField) and not values.is_detached:
        values = getattr(source.solution, "data", None) or values.load()
    header = {
        "kernel": describe(gp.kernel),
        "noise_std": gp.noise_std,
        "mean": gp.mean,
        "output_scales": _plain(gp.output_scales),
        "engine": engine if engine in NAMES else "auto",
        "seed": problem.seed,
        "tolerance": problem.tolerance,
        "axes": [_pack_axis(axis, f"axis{d}", arrays) for d, axis in enumerate(data.axes)],
        "form": _pack_form(data.form, arrays),
        "values": _pack_field(values, "values", arrays),
        "weights": _pack_field(source.weights.core, "weights", arrays),
        "likelihood": None if likelihood is None else asdict(likelihood),
        "report": None if report is None else report.to_dict(),
    }
    return header, arrays


def unpack(
    header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], process: type[Process], executor: Any
) -> tuple[Conditioned, FitReport | None]:
    """Rebuild a posterior on the configured backend, with no solve.

    Contents that do not fit together raise KeyError, IndexError, TypeError or ValueError.
    """
    backend = resolve_backend()
    axes = tuple(_unpack_axis(entry, f"axis{d}", arrays) for d, entry in enumerate(header["axes"]))
    shape = tuple(len(axis.order) for axis in axes)
    values = _unpack_field(header["values"], "values", arrays, backend)
    missing = backend.asarray(arrays["missing"], "bool") if "missing" in arrays else None
    variance = backend.asarray(arrays["cell_variance"]) if "cell_variance" in arrays else None
    _check_shapes([field.shape for field in (values, missing, variance) if field is not None], shape)
    form = replace(_unpack_form(header["form"], arrays, backend), chunked=isinstance(values, ChunkedField))
    data = Data(axes, form, backend, values, missing, variance)

    # Weights cancel heavily, so they keep their digits whatever the working precision.
    precise = "weights" in arrays and arrays["weights"].dtype == np.float64
    core = _unpack_field(header["weights"], "weights", arrays, backend.with_dtype("float64") if precise else backend)
    bases: list[Any] = [arrays.get(f"weights.basis{d}") for d in range(len(axes))]
    found = [(n, n) if basis is None else basis.shape for basis, n in zip(bases, core.shape, strict=True)]
    _check_shapes([found], list(zip(shape, core.shape, strict=True)))
    weights = Weights(core, bases if any(basis is not None for basis in bases) else None)

    gp = process(restore(header["kernel"]), header["noise_std"], header["mean"], output_scales=header["output_scales"])
    problem = Problem(data, header["engine"], header["seed"], header["tolerance"], executor)
    _check_shapes([arrays["coefficients"].shape], (len(problem.trend(gp).regressors),))
    report = header["report"] and _unpack_report(header["report"])
    likelihood = header["likelihood"] and Likelihood(**_known(header["likelihood"], Likelihood))
    return Conditioned(gp, problem, (weights, arrays["coefficients"]), likelihood), report


def _unpack_report(entry: Mapping[str, Any]) -> FitReport:
    history = [_known(step, Step) for step in entry["history"]]
    candidates = [_known(candidate, Candidate) for candidate in entry["candidates"]]
    return FitReport.from_dict(_known(entry, FitReport) | {"history": history, "candidates": candidates})


def _known(entry: Mapping[str, Any], cls: Any) -> dict[str, Any]:
    """Leave out the keys that a later version may have added."""
    return {field.name: entry[field.name] for field in fields(cls) if field.name in entry}


def _check_shapes(shapes: Sequence[Sequence[Any]], expected: Sequence[Any]) -> None:
    for shape in shapes:
        if tuple(shape) != tuple(expected):
            raise ValueError(f"an array has shape {tuple(shape)} where {tuple(expected)} is expected")


def _plain(value: Any) -> Any:
    """Return attributes as JSON's types; what has no counterpart there becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.astype(str).tolist() if value.dtype.kind in "MmS" else value.tolist()
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    return value if value is None or isinstance(value, str | int) else str(value)


def _pack_field(field: Any, name: str, arrays: Arrays) -> dict[str, Any]:
    if isinstance(field, TensorTrain):
        arrays |= {f"{name}.core{d}": HOST.to_numpy(core) for d, core in enumerate(field.cores)}
        return {"format": "train", "cores": len(field.cores)}
    if isinstance(field, ChunkedField):
        parts = field.to_arrays()
        arrays |= {f"{name}.{key}": part for key, part in parts.items()}
        return {"format": "projection", "parts": list(parts)}
    arrays[name] = HOST.to_numpy(field)
    return {"format": "array"}


def _unpack_field(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Any:
    if entry["format"] == "train":
        return TensorTrain([backend.asarray(arrays[f"{name}.core{d}"]) for d in range(entry["cores"])])
    if entry["format"] == "projection":
        return ChunkedField.from_arrays({key: arrays[f"{name}.{key}"] for key in entry["parts"]})
    return backend.asarray(arrays[name])


def _pack_coordinates(values: NDArray[Any], name: str, arrays: Arrays) -> dict[str, Any]:
    first = values.flat[0]
    if hasattr(first, "calendar"):
        rows = [[getattr(date, field) for field in _DATE_FIELDS] for date in values.flat]
        arrays[name] = np.array(rows, dtype=np.int64).reshape(*values.shape, len(_DATE_FIELDS))
        return {"calendar": dates.calendar_of(values), "has_year_zero": bool(first.has_year_zero)}
    if values.dtype.kind not in "fiubMm":
        return {"labels": values.astype(str).tolist()}
    arrays[name] = values.astype(np.int64) if values.dtype.kind in "Mm" else values
    return {"dtype": values.dtype.name}


def _unpack_coordinates(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    if "labels" in entry:
        return np.array(entry["labels"], dtype=str)
    if "dtype" in entry:
        return arrays[name].astype(entry["dtype"])
    date_type = dates.date_class(entry["calendar"])
    rows = arrays[name].reshape(-1, len(_DATE_FIELDS)).tolist()
    values = [date_type(*row, has_year_zero=entry["has_year_zero"]) for row in rows]
    return np.array(values, dtype=object).reshape(arrays[name].shape[:-1])


def _pack_axis(axis: Axis, name: str, arrays: Arrays) -> dict[str, Any]:
    if axis.occupied is not None:
        arrays[f"{name}.occupied"] = axis.occupied
    values = _pack_coordinates(axis.values, name, arrays)
    return {"name": axis.name, "values": values, "period": axis.period, "attrs": _plain(axis.attrs)}


def _unpack_axis(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]]) -> Axis:
    values = _unpack_coordinates(entry["values"], name, arrays)
    axis = make_axis(str(entry["name"]), values, len(values), entry["attrs"])
    return replace(axis, period=entry["period"], occupied=arrays.get(f"{name}.occupied"))


def _pack_others(others: Mapping[str, Coordinate], prefix: str, arrays: Arrays) -> list[dict[str, Any]]:
    return [
        {
            "name": name,
            "dims": list(other.dims),
            "values": _pack_coordinates(other.values, f"{prefix}{j}", arrays),
            "attrs": _plain(other.attrs),
        }
        for j, (name, other) in enumerate(others.items())
    ]


def _unpack_others(
    entries: Sequence[Mapping[str, Any]], prefix: str, arrays: Mapping[str, NDArray[Any]]
) -> dict[str, Coordinate]:
    return {
        str(other["name"]): Coordinate(
            tuple(map(str, other["dims"])),
            _unpack_coordinates(other["values"], f"{prefix}{j}", arrays),
            dict(other["attrs"]),
        )
        for j, other in enumerate(entries)
    }


def _pack_form(form: Form, arrays: Arrays) -> dict[str, Any]:
    return {
        "container": form.container,
        "on_host": form.home.name == "numpy",
        "named": form.named,
        "name": form.name,
        "attrs": _plain(form.attrs),
        "variables": [[name, _plain(attrs)] for name, attrs in form.variable_attrs.items()],
        "coordinates": _pack_others(form.coordinates, "coordinate", arrays),
        "companions": _pack_others(form.companions, "companion", arrays),
        "links": _plain(form.links),
        "encodings": _plain(form.encodings),
    }


def _unpack_form(entry: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Form:
    return Form(
        container=entry["container"],
        home=HOST.with_dtype(backend.dtype_name) if entry["on_host"] else backend,
        named=entry["named"],
        name=entry["name"],
        attrs=dict(entry["attrs"]),
        variable_attrs={name: dict(attrs) for name, attrs in entry["variables"]},
        coordinates=_unpack_others(entry["coordinates"], "coordinate", arrays),
        companions=_unpack_others(entry.get("companions", ()), "companion", arrays),
        links={owner: {key: str(text) for key, text in own.items()} for owner, own in entry.get("links", {}).items()},
        encodings=dict(entry["encodings"]),
    )
