"""A posterior as plain data, for model files: a header that JSON can hold, and numeric arrays by name."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, resolve_backend
from ttgp.checks import positive
from ttgp.engines.base import Weights
from ttgp.engines.choice import NAMES
from ttgp.engines.compressed.solution import CompressedSolution
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.problem import HOST, Problem
from ttgp.kernels.description import describe, restore
from ttgp.model.axes import Axis, make_axis
from ttgp.model.conventions import dates
from ttgp.model.data import Data
from ttgp.model.fields.kinds import FIELDS, field_of, kind_with
from ttgp.model.forms import Coordinate, Form
from ttgp.model.measurement.angle import Angle
from ttgp.model.measurement.levels import sites_of
from ttgp.model.measurement.limits import Limits
from ttgp.model.measurement.transform import Transform
from ttgp.model.names import role_of
from ttgp.model.process import Process
from ttgp.training.report import Candidate, FitReport, Step

Arrays = dict[str, NDArray[Any]]

_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_PLAIN_TYPE = re.compile(r"bool|u?int\d\d?|float\d{2,3}|(datetime|timedelta)64(\[\w{1,6}\])?")
_NUMBERS = re.compile(r"(values|weights)(\.(core|basis)\d*|\.moments)?|residual|coefficients|cell_variance")
_LABEL_CHARACTERS = 2**24  # A file's labels may take this many characters, when each is padded to the longest.
_MOST_DATES = 2**20  # A file's coordinate may have this many dates of another calendar, which are built one by one.


def pack(source: Conditioned, report: FitReport | None) -> tuple[dict[str, Any], Arrays]:
    """Return all that prediction needs: the weights for the mean, and the data for the variance."""
    gp, likelihood = source.gp, source.known_likelihood
    problem, data = source.problem, source.problem.data
    arrays: Arrays = {"coefficients": np.asarray(source.coefficients)}
    arrays |= {f"weights.basis{d}": basis for d, basis in enumerate(source.weights.bases or ()) if basis is not None}
    optional = {"missing": data.missing, "cell_variance": data.cell_variance, "measured": data.measured}
    for name, field in (optional | {"residual": source.weights.residual}).items():
        if field is not None:
            arrays[name] = HOST.to_numpy(field)
    if data.limits is not None:
        arrays |= {f"censored.{name}": each for name, each in vars(data.limits).items()}
    arrays |= {f"covariate{j}": each for j, each in enumerate(data.covariates.values())}
    values, engine = data.values, problem.engine_for(gp).name
    if data.field.is_lazy and data.field.has_cells and isinstance(source.solution, CompressedSolution):
        values = source.solution.projection.shifted(gp.known_mean)
    header = {
        "kernel": describe(gp.kernel),
        "noise_std": gp.noise_std,
        "mean": gp.mean,
        "output_scales": _plain(gp.output_scales),
        "transforms": [asdict(each) for each in data.transforms],
        "log_slope": data.log_slope,
        "marks_outliers": data.marks_outliers,
        "angles": [asdict(each) for each in data.angles],
        "covariates": list(data.covariates),
        "categories": _plain(data.categories),
        "noise_levels": [
            {
                "axis": name,
                "sites": _pack_coordinates(np.array(list(each)), f"noise{j}", arrays),
                "levels": list(each.values()),
            }
            for j, (name, each) in enumerate((gp.noise_levels or {}).items())
        ],
        "engine": engine if engine in NAMES else "auto",
        "seed": problem.seed,
        "tolerance": problem.tolerance,
        "axes": [_pack_axis(axis, f"axis{d}", arrays) for d, axis in enumerate(data.axes)],
        "form": _pack_form(data.form, arrays),
        "values": field_of(values).pack("values", arrays),
        "weights": field_of(source.weights.core).pack("weights", arrays),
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
    for name in filter(_NUMBERS.fullmatch, arrays):
        _require(arrays[name].dtype.kind == "f" and bool(np.isfinite(arrays[name]).all()), f"{name} is not all numbers")
    axes = tuple(_unpack_axis(entry, f"axis{d}", arrays) for d, entry in enumerate(header["axes"]))
    shape = tuple(len(axis.order) for axis in axes)
    values = _unpack_field(header["values"], "values", arrays, backend)
    missing = backend.asarray(arrays["missing"], "bool") if "missing" in arrays else None
    variance = backend.asarray(arrays["cell_variance"]) if "cell_variance" in arrays else None
    _check_shapes([field.shape for field in (values, missing, variance) if field is not None], shape)
    form = replace(_unpack_form(header["form"], arrays, backend), chunked=field_of(values).is_lazy)
    _check_form(form, axes)
    data = _with_measurement(Data(axes, form, backend, values, missing, variance), header, arrays)

    # Weights cancel heavily, so they keep their digits whatever the working precision.
    precise = "weights" in arrays and arrays["weights"].dtype == np.float64
    core = _unpack_field(header["weights"], "weights", arrays, backend.with_dtype("float64") if precise else backend)
    bases: list[Any] = [arrays.get(f"weights.basis{d}") for d in range(len(axes))]
    found = [(n, n) if basis is None else basis.shape for basis, n in zip(bases, core.shape, strict=True)]
    _check_shapes([found], list(zip(shape, core.shape, strict=True)))
    residual = backend.with_dtype("float64").asarray(arrays["residual"]) if "residual" in arrays else None
    weights = Weights(core, bases if any(basis is not None for basis in bases) else None, residual)
    if residual is not None:
        _check_shapes([residual.shape], (data.count,))
        _require(weights.bases is None and field_of(core).is_in_memory, "its residual belongs to no plain weights")

    levels = {
        each["axis"]: dict(
            zip(sites_of(_unpack_coordinates(each["sites"], f"noise{j}", arrays)), each["levels"], strict=True)
        )
        for j, each in enumerate(header["noise_levels"])
    }
    _require(set(levels) <= {axis.name for axis in axes}, "its noise levels lie along no axis")
    gp = process(
        restore(header["kernel"]),
        header["noise_std"],
        header["mean"],
        output_scales=header["output_scales"],
        noise_levels=levels or None,
    )
    problem = Problem(data, header["engine"], header["seed"], header["tolerance"], executor)
    _check_shapes([arrays["coefficients"].shape], (len(problem.trend(gp).regressors),))
    report = None if header["report"] is None else _unpack_report(header["report"])
    likelihood = None if header["likelihood"] is None else Likelihood(**_known(header["likelihood"], Likelihood))
    return Conditioned(gp, problem, (weights, arrays["coefficients"]), likelihood, is_fitted=report is not None), report


def _with_measurement(data: Data, header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Data:
    transforms = tuple(Transform(**_known(each, Transform)) for each in header["transforms"])
    outputs = len(data.axes[-1].values) if data.form.container == "dataset" else 1
    _require(len(transforms) in (0, outputs), "its transforms are not one for each variable")
    measured = data.backend.asarray(arrays["measured"]) if "measured" in arrays else None
    _check_shapes([] if measured is None else [measured.shape], data.shape)
    whole = tuple(len(axis.values) for axis in data.axes)
    covariates = {str(name): arrays[f"covariate{j}"].astype(np.float64) for j, name in enumerate(header["covariates"])}
    _require(
        all(np.broadcast_shapes(c.shape, whole) == whole and c.ndim == len(whole) for c in covariates.values()),
        "a covariate is misshapen",
    )
    scalars = _known({name: header[name] for name in ("log_slope", "marks_outliers")}, Data)
    data = replace(data, covariates=covariates, transforms=transforms, measured=measured, **scalars)

    angles = tuple(Angle(**_known(each, Angle)) for each in header["angles"])
    _require(not angles or (len(angles) == outputs and measured is not None), "its angles do not fit its variables")
    categories = {name: tuple(map(str, labels)) for name, labels in header["categories"].items()}
    for name, labels in categories.items():
        codes = covariates[name][~np.isnan(covariates[name])]
        _require(bool(np.isin(codes, np.arange(len(labels))).all()), f"{name} has a code with no label")
    return replace(data, angles=angles, categories=categories, limits=_unpack_limits(arrays, data))


def _unpack_limits(arrays: Mapping[str, NDArray[Any]], data: Data) -> Limits | None:
    if "censored.cells" not in arrays:
        return None
    cells, lower, upper, mean, std = (arrays[f"censored.{field.name}"] for field in fields(Limits))
    _check_shapes([each.shape for each in (cells, lower, upper, mean, std)], (cells.size,))
    is_ascending = cells.dtype.kind == "i" and (np.diff(cells, prepend=-1, append=math.prod(data.shape)) > 0).all()
    is_valid = (lower < upper).all() and np.isfinite([mean, std]).all() and (std > 0).all()
    _require(bool(is_ascending and is_valid) and data.measured is not None, "its censored cells are not valid")
    return Limits(cells, lower, upper, mean, std)


def _check_form(form: Form, axes: Sequence[Axis]) -> None:
    """Find now what would otherwise fail when a result is labelled."""
    sizes = {axis.name: len(axis.values) for axis in axes}
    containers = ("masked", "dataarray", "dataset", "array", *(kind.container for kind in FIELDS))
    _require(form.container in containers and len(sizes) == len(axes), "its form is of no known kind")
    _require(form.name is None or isinstance(form.name, str), "its name is not text")
    if form.container == "dataset":
        _require(list(form.variable_attrs) == axes[-1].values.tolist(), "its variables are not those of its last axis")
    for name, other in form.coordinates.items():
        _require(name not in sizes, f"{name} is both an axis and not")
        _check_shapes([other.values.shape], [sizes[dim] for dim in other.dims])
    for other in form.companions.values():
        _check_shapes(
            [other.values.shape], [sizes.get(d, n) for d, n in zip(other.dims, other.values.shape, strict=True)]
        )


def _unpack_report(entry: Mapping[str, Any]) -> FitReport:
    history = [_known(step, Step) for step in entry["history"]]
    candidates = [_known(candidate, Candidate) for candidate in entry["candidates"]]
    known, parts = _known(entry, FitReport), entry.get("note_parts")
    is_whole = isinstance(parts, list) and len(parts) == len(known.get("notes", ()))
    nested = {"history": history, "candidates": candidates, "note_parts": parts if is_whole else None}
    return FitReport.from_dict(known | nested)


def _known(entry: Mapping[str, Any], cls: Any) -> dict[str, Any]:
    """Return the fields of a dataclass, without the keys that a later version may have added."""
    known = {name: entry[name] for name in _types(cls) if name in entry}
    for name, value in known.items():
        _require(_is_of(value, _types(cls)[name]), f"its {name} is of the wrong type")
    return known


@cache
def _types(cls: Any) -> dict[str, Any]:
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in fields(cls)}


def _is_of(value: Any, hint: Any) -> bool:
    """Tell whether a value from JSON has a type that is made of numbers, text and containers. Others pass."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind is UnionType:
        return any(_is_of(value, part) for part in parts)
    if kind in (dict, Mapping):
        return isinstance(value, dict) and all(_is_of(item, parts[1]) for item in value.values())
    if kind in (list, tuple, Sequence):
        return isinstance(value, list) and all(_is_of(item, parts[0]) for item in value)
    if kind in (int, float):
        return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)
    return isinstance(value, kind) if kind in (bool, str, type(None)) else True


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)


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


def _unpack_field(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Any:
    return kind_with("format", entry["format"]).unpack(entry, name, arrays, backend)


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
        labels = np.array(entry["labels"], dtype=object)
        _require(labels.size * max(map(len, labels.flat)) <= _LABEL_CHARACTERS, f"the labels of {name} are too long")
        return labels.astype(str)
    if "dtype" in entry:
        _require(bool(_PLAIN_TYPE.fullmatch(entry["dtype"])), f"{name} is of no plain type")
        return arrays[name].astype(entry["dtype"])
    _require(arrays[name].size <= len(_DATE_FIELDS) * _MOST_DATES, f"{name} has more than {_MOST_DATES:,} dates")
    date_type = dates.date_class(entry["calendar"])
    rows = arrays[name].reshape(-1, len(_DATE_FIELDS)).tolist()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # cftime warns of a year 0.
        values = [date_type(*row, has_year_zero=entry["has_year_zero"]) for row in rows]
    return np.array(values, dtype=object).reshape(arrays[name].shape[:-1])


def _pack_axis(axis: Axis, name: str, arrays: Arrays) -> dict[str, Any]:
    if axis.occupied is not None:
        arrays[f"{name}.occupied"] = axis.occupied
    if axis.ranks is not None:
        arrays[f"{name}.ranks"] = axis.ranks
    values = _pack_coordinates(axis.values, name, arrays)
    attrs = dict(axis.attrs)
    if _is_undeclared_longitude(axis) and not axis.is_straight:
        is_rotated = role_of(axis.name, attrs) == "grid_longitude"
        attrs |= {"standard_name": "grid_longitude" if is_rotated else "longitude", "units": "degrees"}
    return {
        "name": axis.name,
        "values": values,
        "period": axis.period,
        "attrs": _plain(attrs),
        "coordinates": list(axis.coordinates),
    }


def _is_undeclared_longitude(axis: Axis) -> bool:
    """Tell whether an axis is joined across the seam, though a model file with its name and attributes would not be.

    A file's arrays are sorted along the axis, so the spellings that join it there are part of the format.
    """
    units = axis.units.lower().replace("_", "").replace(" ", "").replace("degrees", "degree")
    is_named = axis.attrs.get("standard_name", axis.name.lower()) in ("longitude", "grid_longitude", "lon", "long")
    if not axis.is_degrees_east or units in ("degreeeast", "degreee") or (is_named and units in ("", "degree", "deg")):
        return False
    return not np.array_equal(axis.encoded, replace(axis, is_straight=True).encoded)


def _unpack_axis(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]]) -> Axis:
    values = _unpack_coordinates(entry["values"], name, arrays)
    axis = make_axis(str(entry["name"]), values, len(values), entry["attrs"])
    occupied = arrays.get(f"{name}.occupied")
    _require(occupied is None or (occupied.dtype == bool and occupied.shape == (len(values),)), f"{name} is misshapen")
    period = None if entry["period"] is None else positive(entry["period"], "period")
    ranks = arrays.get(f"{name}.ranks")
    _require(ranks is None or (ranks.dtype.kind == "i" and ranks.shape == (len(values),)), f"{name} is misshapen")
    axis = replace(
        axis, period=period, occupied=occupied, ranks=ranks, coordinates=tuple(map(str, entry["coordinates"]))
    )
    return replace(axis, is_straight=_is_undeclared_longitude(axis))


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
        encodings={name: dict(encoding) for name, encoding in entry["encodings"].items()},
    )
