"""``ttgp.fill``: find the gaps, fit a Gaussian process, and put its posterior mean in them."""

import logging
import math
import sys
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.api.fill_limits import TOO_LONG, TOO_UNCERTAIN, in_long_runs, std_limits
from ttgp.api.fitting import fit, names_numbers
from ttgp.api.posterior import Posterior
from ttgp.api.steps import completed
from ttgp.api.tiled.fitting import IF_POSSIBLE, is_large
from ttgp.api.tiled.prediction import Progress, TiledPrediction
from ttgp.backend.selection import host_backend
from ttgp.checks import positive
from ttgp.engines.iterative.neighbourhoods import SECONDS_PER_TARGET
from ttgp.errors import InputError, Message, Option
from ttgp.heartbeat import ending_by, listening
from ttgp.model.axes import Axis
from ttgp.model.datasets import layer_names, with_layers
from ttgp.model.fields.blocks import as_dask, in_blocks
from ttgp.model.fields.kinds import field_of
from ttgp.model.forms import Form
from ttgp.model.geography import Geography
from ttgp.model.inputs import is_xarray, take_apart
from ttgp.model.measurement.angle import crosses_the_seam
from ttgp.model.measurement.limits import check_limits
from ttgp.model.names import find_name
from ttgp.model.targets.masks import mask_on, wanted_cells
from ttgp.tiling.seams import Seams
from ttgp.training import thresholds
from ttgp.training.optimise.constraints import Constraints
from ttgp.tt import TensorTrain

Mask = NDArray[np.bool_]
Layers = dict[str, NDArray[Any]]

# Filling holds about this many arrays of the data's size: the data, masks, the mean, the std and an interval.
_ARRAYS_HELD = 8


def fill(
    y: Any,
    axes: Any = None,
    *,
    where: Any = None,
    return_std: bool = False,
    max_gap: Any = None,
    max_std: float | Mapping[str, float] | None = None,
    **options: Any,
) -> Any:
    """Fit a Gaussian process, and return the data with its gaps filled and its measured values as they were.

    The method is Gaussian-process regression, also known as kriging and as optimal interpolation. The kernel and its
    hyperparameters are chosen as by `ttgp.fit`, and each gap gets the posterior mean.

    Parameters
    ----------
    y : (n_1, ..., n_D)
        An array of any backend, a DataArray, a Dataset, a Series or a DataFrame. Gaps are marked by NaN or by a
        mask. In the last four, steps that are absent from an evenly stepped axis are added and filled.
    axes : list or dict of (n_d,) or (n_d, k), optional
        As for `ttgp.fit`.
    where : (n_1, ..., n_D) of bool, a DataArray that is broadcast by dimension, or True; optional
        The cells that belong to the field. Others are neither fitted nor filled; but a mask that holds no
        measured cell only says which gaps to fill. By default, cells that are never observed along time, such as
        land, stay empty, and stations do not. True fills every gap.
    return_std : bool
        Whether to return the standard deviation too.
    max_gap : {axis name: length}, optional
        A longer run of gaps along that axis stays wholly empty. A length is text such as ``"6h"`` or ``"5km"``, a
        duration, or a number in the axis's units, which are days for dates. Six missing hours are ``"6h"`` long.
    max_std : float or {variable: float}, optional
        A gap whose standard deviation is larger stays empty.
    **options
        Those of `ttgp.fit`. Here ``max_seconds`` also covers the last solve and the standard deviation, which then
        includes what the solve had no time for; except in tiles, where it covers training alone.

    Returns
    -------
    filled : (n_1, ..., n_D)
        Of y's kind. For each variable, a Dataset gains ``<name>_std`` and the flag ``<name>_filled``, and a
        DataArray gains them as coordinates. With ``outliers=True`` spikes keep their values, and gain the flag
        ``<name>_outlier``. With a limit, the flag ``<name>_left_empty`` is 1 where ``max_gap`` and 2 where ``max_std``
        kept a gap empty, and a logged warning counts those. Chunked data that is filled in tiles stays lazy.
    std : (n_1, ..., n_D)
        The standard deviation of the noise-free field. Only with ``return_std``.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> y = np.sin(np.arange(30) / 4)
    >>> y[12:15] = np.nan
    >>> ttgp.fill(y)[11:16].round(2)
    array([ 0.38,  0.14, -0.11, -0.35, -0.57])
    """
    shared = {name: options.pop(name) for name in ("tiles", "below", "above", "coordinates") if name in options}
    gaps = Gaps(y, axes, where, max_gap=max_gap, max_std=max_std, circular=options.get("circular"), **shared)
    posterior, is_labelled = gaps.fit(**options), is_xarray(y, "DataArray", "Dataset")
    for note in posterior.report.notes if posterior.report else ():
        logging.getLogger("ttgp").warning(note)  # No posterior is returned that could show it.
    given = options.get("covariates")  # Labelled ones may cover the steps that were added.
    covariates = (
        {name: each for name, each in given.items() if is_xarray(each, "DataArray") or hasattr(each, "to_xarray")}
        if isinstance(given, Mapping)
        else None
    )
    layers = gaps.layers(posterior, with_std=is_labelled or return_std, covariates=covariates)
    for note in gaps.notes(layers) if not field_of(layers["mean"]).is_lazy else ():  # Counting would solve the tiles.
        logging.getLogger("ttgp").warning(note)
    if not is_labelled:
        filled = gaps.dressed(layers["mean"])
    else:
        names = gaps.names(False, {*y.coords, *getattr(y, "data_vars", ())}, has_outliers="outlier" in layers)
        filled = gaps.described(layers, names, None)
        if is_xarray(y, "DataArray"):
            filled = filled.set_coords([names[role][0] for role in layers if role != "mean"])[names["mean"][0]].rename(
                y.name
            )
    return (filled, gaps.dressed(layers["std"])) if return_std else filled


def _leaves_the_scale_open(options: Mapping[str, Any]) -> bool:
    """Tell whether a fit's options name no transform, and nothing in the data's units."""
    constraints = Constraints.parse(*map(options.get, ("fixed", "bounds", "priors")))
    has_numbers = names_numbers(options.get("kernel"), options.get("noise_std"), options.get("mean", ""), constraints)
    return not has_numbers and all(options.get(name) is None for name in ("transform", "cell_std", "below", "above"))


class Gaps:
    """Which cells of some data are to be filled, and their filling.

    Attributes
    ----------
    training, training_axes, tiles
        The arguments ``y``, ``axes`` and ``tiles`` for `ttgp.fit`.
    grid : [axis] of (m_d,)
        The coordinates of the result, with absent steps added.
    filled : (m_1, ..., m_D) of bool
        The cells that get a value, unless a limit keeps them empty.
    seams : Seams or None
        The tiles and the error where they meet, once `layers` has solved in tiles.
    """

    def __init__(
        self,
        y: Any,
        axes: Any,
        where: Any,
        tiles: bool | int | None = None,
        *,
        may_grow: bool = True,
        max_gap: Any = None,
        max_std: Any = None,
        below: Any = None,
        above: Any = None,
        coordinates: Any = None,
        circular: Any = None,
    ) -> None:
        if isinstance(y, TensorTrain):
            raise InputError("y is a tensor train, which cannot have gaps. Use ttgp.fit to denoise it.")
        values, self.axes, self._form = take_apart(y, axes, None if max_gap is None else circular)
        self._is_lazy = self._form.chunked and (is_large(y) if tiles is None else tiles is not False)
        self.tiles = tiles
        self.seams: Seams | None = None
        self._deadline, self._is_taken_for_angles = math.inf, False
        if not self._is_lazy:
            needed = _ARRAYS_HELD * 8 * int(np.prod(values.shape))
            host_backend().require_memory(needed, "Filling the data", "Fill a part of it.")
        self._y, own = y, [axis.values for axis in self.axes]
        measured = as_dask(values) if self._is_lazy else on_host(values)
        observed, limits = ~np.isnan(measured), check_limits(below, above, y, self.axes, self._form)
        if limits is not None:  # A cell that is known to lie beyond a limit was observed, though it gets a value.
            observed = observed | np.isfinite(limits[0]) | np.isfinite(limits[1])
        given = {"below": below, "above": above, "coordinates": coordinates}
        self._options = {name: each for name, each in given.items() if each is not None}
        unordered = _unordered(self.axes, self._form, coordinates)
        if where is None:
            inside = ever_observed(observed, self.axes, self._form, unordered)
        else:
            inside = (mask_on if self._is_lazy else wanted_cells)(where, self.axes, own, self._form)
        self.training, self.training_axes = y, axes
        is_field = where is None or (~np.isnan(measured) & inside).any()  # Or else it only says which gaps to fill.
        if where is not None and is_field and (observed & ~inside).any():
            if self._is_pandas:
                self.training = y.where(np.broadcast_to(inside, y.shape))
            else:
                self.training = self._form.on_grid(np.where(inside, measured, np.nan), self.axes, own)
            if limits is not None:
                self._options |= zip(
                    ("above", "below"), (np.where(inside, each, np.nan) for each in limits), strict=True
                )
        may_grow &= axes is None and (self._is_pandas or is_xarray(y, "DataArray", "Dataset"))
        self.grid = list(own)
        self._added: list[tuple[int, Any, int]] = []
        zones = [getattr(index, "tz", None) for index in _indexes(y, self.axes)] if may_grow else []
        for d, (whole, positions) in enumerate(map(completed, self.axes, zones)):
            if len(whole) > len(positions) and self.axes[d].name not in unordered:
                self.grid[d] = whole
                self._added.append((d, positions, len(whole)))
                if inside.shape[d] > 1:
                    inside = _with_steps(inside, inside.any(axis=d, keepdims=True), d, positions, len(whole))
        self._measured = self._grown(measured.astype(np.promote_types(measured.dtype, "float32")), np.nan)
        self._inside = inside
        self.filled: Mask = inside & np.isnan(self._measured)
        self._is_limited = max_gap is not None or max_std is not None
        self._max_std, self._is_long = None if max_std is None else std_limits(max_std, self._form), False
        if max_gap is not None:
            grown = [replace(axis, values=values) for axis, values in zip(self.axes, self.grid, strict=True)]
            unknown = ~self._grown(observed, False)
            self._is_long = in_long_runs(unknown & inside if is_field else unknown, max_gap, grown, unordered)

    @property
    def left_empty(self) -> int:
        """The number of gaps that are not filled."""
        return int(np.count_nonzero(np.isnan(self._measured) & ~self._inside))

    @property
    def _is_pandas(self) -> bool:
        pandas = sys.modules.get("pandas")
        return pandas is not None and isinstance(self._y, pandas.Series | pandas.DataFrame)

    def fit(self, **options: Any) -> Posterior:
        """Fit the training data. Large chunked data is tiled even with few gaps, if tiles can do what is asked.

        Unless there are tiles, ``max_seconds`` also covers the solve and the `layers` that follow.
        """
        options |= self._options
        tiles = IF_POSSIBLE if self._is_lazy and self.tiles is None else self.tiles
        is_tiled = tiles or (tiles is None and is_large(self.training))
        if not is_tiled and _leaves_the_scale_open(options) and crosses_the_seam(self._form, self._measured):
            options["transform"], self._is_taken_for_angles = "angle", True
        if (seconds := options.get("max_seconds")) is None or is_tiled:
            return fit(self.training, self.training_axes, **options | {"tiles": tiles})
        training, solve, whole = (share * positive(seconds, "max_seconds") for share in thresholds.FILL_SHARES)
        self._deadline, kriging = time.time() + whole, SECONDS_PER_TARGET * self.filled.size
        with ending_by(self._deadline - float(np.clip(kriging, whole - solve, whole - training))):
            return fit(self.training, self.training_axes, **options | {"tiles": tiles, "max_seconds": training})

    def layers(
        self,
        posterior: Posterior,
        level: float | None = None,
        *,
        noise: bool = False,
        with_std: bool = True,
        progress: Progress = None,
        covariates: Any = None,
        std_by: float | None = None,
    ) -> Layers:
        """Return ``mean``, with the measured values in it; ``std``; ``lower`` and ``upper``; and the flags.

        A ``std`` that nothing else needs is left out if `time.monotonic` passes ``std_by`` before it is found.
        """
        is_optional = std_by is not None and self._max_std is None and level is None
        needs_std = self._max_std is not None or (with_std and not is_optional)

        def check(*_: int) -> None:
            if is_optional and time.monotonic() > (std_by or 0.0):
                raise TimeoutError

        new = {
            axis.name: values for axis, values in zip(self.axes, self.grid, strict=True) if values is not axis.values
        }
        prediction = posterior.predict(
            new,
            where=None if self._inside.all() else self._inside,
            **({"covariates": covariates} if covariates else {}),
        )
        if isinstance(prediction, TiledPrediction):
            prediction.prepare(std=needs_std, level=level, noise=noise, progress=progress)
            self.seams = prediction.seams
        with ending_by(self._deadline):
            fields = {"mean": prediction.mean}
            with suppress(TimeoutError), listening(check) if is_optional else nullcontext():
                check()
                if is_optional and isinstance(prediction, TiledPrediction):
                    prediction.prepare(std=True, progress=check)
                fields |= {"std": prediction.std} if needs_std or is_optional else {}
            if level is not None:
                fields["lower"], fields["upper"] = prediction.interval(level, noise=noise)
        layers: dict[str, Any] = {
            role: as_dask(take_apart(x, None, False)[0]) if self._is_lazy else on_host(x) for role, x in fields.items()
        }
        measured, inside, is_long = self._measured, self._inside, self._is_long
        if self._is_lazy:
            measured, inside = (in_blocks(x, measured.shape, layers["mean"].chunks) for x in (measured, inside))
        flags = {"filled": inside & np.isnan(measured)}
        if (outliers := posterior.outliers) is not None:
            flags["outlier"] = self._grown(on_host(outliers).astype(bool), False)
        if self._is_limited:
            is_uncertain = False if self._max_std is None else layers["std"] > self._max_std
            reason = np.where(is_long, TOO_LONG, TOO_UNCERTAIN * is_uncertain) * flags["filled"]
            flags |= {"filled": flags["filled"] & (reason == 0), "left_empty": reason.astype(np.int8)}
            layers |= {role: np.where(reason > 0, np.nan, layers[role]) for role in {"lower", "upper"} & set(layers)}
        layers["mean"] = np.where(flags["filled"], layers["mean"], measured)
        return {role: layer.astype(measured.dtype) for role, layer in layers.items()} | flags

    def notes(self, layers: Layers) -> list[str]:
        """Return a sentence for each limit that has left cells empty, with their number; and one on directions."""
        reasons = {TOO_LONG: ("in longer gaps than ", "max_gap"), TOO_UNCERTAIN: ("less certain than ", "max_std")}
        counts = {flag: int((layers["left_empty"] == flag).sum()) for flag in reasons if self._is_limited}
        angles: str = Message(
            "The data is a direction, so was filled with ",
            Option("transform", "angle"),
            ". For plain numbers, use ",
            Option("transform", "none"),
            ".",
        )
        return [angles] * self._is_taken_for_angles + [
            Message(
                f"{counts[flag]:,} {'cell stays' if counts[flag] == 1 else 'cells stay'} empty, {why}",
                Option(limit),
                " allows.",
            )
            for flag, (why, limit) in reasons.items()
            if counts.get(flag)
        ]

    def _grown(self, array: NDArray[Any], filler: Any) -> NDArray[Any]:
        """Return an array on the data's grid with the absent steps added."""
        for d, own, length in self._added:
            array = _with_steps(array, filler, d, own, length)
        return array

    def dressed(self, layer: NDArray[Any]) -> Any:
        """Return a layer in the kind of container that the data came in, with its labels."""
        if not self._is_pandas:
            return self._form.on_grid(layer, self.axes, self.grid)
        pandas, labels = sys.modules["pandas"], []
        for index, values in zip(self._y.axes, self.grid, strict=True):
            whole = index if len(index) == len(values) else pandas.Index(values, name=index.name)
            is_zoned = whole is not index and getattr(index, "tz", None)
            labels.append((whole.tz_localize("UTC") if is_zoned else whole).astype(index.dtype))
        return pandas.Series(layer, *labels, name=self._y.name) if layer.ndim == 1 else pandas.DataFrame(layer, *labels)

    def names(self, has_interval: bool, taken: Collection[Any], *, has_outliers: bool = False) -> dict[str, list[str]]:
        """Return, for each layer, what it is called for each variable."""
        roles = ["std", *(["lower", "upper"] * has_interval), "filled", *(["outlier"] * has_outliers)]
        return layer_names(self._form, roles + ["left_empty"] * self._is_limited, taken)

    def outline(self) -> Any:
        """Return a Dataset of the result's grid, to try an output format on before any work."""
        return self.described({"mean": self._measured}, {"mean": self.names(False, ())["mean"]}, None)

    def described(self, layers: Layers, names: Mapping[str, Sequence[str]], level: float | None) -> Any:
        """Return the layers of labelled data as one Dataset, with CF attributes."""
        result = with_layers(self._form.on_grid(layers["mean"], self.axes, self.grid), layers, names, level)
        counted = [axis.name for axis in self.axes if axis.is_index and axis.name not in self._y.coords]
        form, axes = self._form, list(self.axes)
        for d, (axis, values) in enumerate(zip(self.axes, self.grid, strict=True)):
            if values is not axis.values:
                form, axes[d] = _with_longer_bounds(form, axis, len(values)), replace(axis, values=values)
        result = form.described(result, axes).drop_vars(counted)
        for name, index in self._y.indexes.items():
            if (zone := getattr(index, "tz", None)) is not None:
                result = result.assign_coords({name: result.indexes[name].tz_localize("UTC").tz_convert(zone)})
        return result


def _indexes(y: Any, axes: Sequence[Axis]) -> list[Any]:
    """Return the pandas index of each axis of labelled data, or None."""
    return [y.indexes.get(axis.name) for axis in axes] if is_xarray(y, "DataArray", "Dataset") else list(y.axes)


def _with_longer_bounds(form: Form, axis: Axis, length: int) -> Form:
    """Return the form for an axis that was completed: its cell bounds are completed too, if they step as it does."""
    companions = {name: other for name, other in form.companions.items() if axis.name not in other.dims}
    for name in set(form.links.get(axis.name, {}).values()) & set(form.companions):
        bounds = form.companions[name]
        if bounds.values.shape == (len(axis.values), 2):
            sides = [completed(replace(axis, values=side))[0] for side in bounds.values.T]
            if all(len(side) == length for side in sides):
                companions[name] = replace(bounds, values=np.column_stack(sides))
    return replace(form, companions=companions)


def _with_steps(array: NDArray[Any], filler: Any, axis: int, positions: Any, length: int) -> NDArray[Any]:
    """Return an array lengthened along an axis, with its own slices at ``positions`` and ``filler`` between."""
    index = np.full(length, -1)
    index[positions] = np.arange(len(positions))
    is_own = (index >= 0).reshape(-1, *[1] * (array.ndim - axis - 1))
    return np.where(is_own, np.take(array, index.clip(0), axis), filler).astype(array.dtype, copy=False)


def on_host(field: Any) -> NDArray[Any]:
    """Return data or a result of any kind as a NumPy array, with a Dataset's variables along the last axis."""
    return host_backend().to_numpy(field_of(take_apart(field, None, False)[0]).whole())


def _unordered(axes: Sequence[Axis], form: Form, coordinates: Any = None) -> set[str]:
    """Return the names of the axes of stations, points, runs or labels, given those of the kernel's ``coordinates``."""
    named = (find_name(str(name), form.coordinates) for name in np.ravel(() if coordinates is None else coordinates))
    along = {dim for name in named if name for dim in form.coordinates[name].dims}
    return {*Geography(axes, form.coordinates).roles.unordered, *along}


def ever_observed(observed: Mask, axes: Sequence[Axis], form: Form, unordered: Collection[str] | None = None) -> Mask:
    """Return, ready to broadcast, the cells that are observed at some time. Stations count if any of them is."""
    times = [d for d, axis in enumerate(axes) if axis.is_time and len(axis.values) > 1]
    if not times or len(times) == len(axes):
        return np.ones((1,) * len(axes), dtype=bool)
    unordered, geography = unordered or _unordered(axes, form), Geography(axes, form.coordinates)
    stations = [
        d
        for d, axis in enumerate(axes)
        if axis.name in unordered or axis.is_discrete or axis.width > 1 or geography.locations_along(axis)
    ]
    outputs = [len(axes) - 1] if form.container == "dataset" else []
    return np.asarray(observed.any(axis=tuple({*times, *stations} - {*outputs}), keepdims=True))
