"""The posterior of a field that is solved tile by tile."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from ttgp.api.posterior import Posterior
from ttgp.api.prediction import Prediction
from ttgp.api.solved import Solved, solved
from ttgp.api.state import pack
from ttgp.api.summary import Summary
from ttgp.api.tiled.prediction import TiledGrid, TiledPoints, TiledPrediction
from ttgp.checks import check_choice, check_count
from ttgp.engines.choice import NAMES
from ttgp.errors import InputError, Option, TooLargeError
from ttgp.inference.leave_one_out import LeaveOneOut
from ttgp.inference.likelihood import Likelihood
from ttgp.inference.validation import Validation
from ttgp.model.axes import Axis
from ttgp.model.fields.blocks import import_dask
from ttgp.model.forms import Form
from ttgp.model.geography import Geography
from ttgp.model.targets.layouts import Layout, Locations
from ttgp.tiling.cube import Cube
from ttgp.tiling.solver import Solver

TILE_CELLS = 800_000
"""By default a tile with its halo has at most this many cells. A process that solves one stays under 2 GB."""

_LEAST_TILE_CELLS = 100

KEY = "tiled"
"""This key of a model file's header holds a `Whole`."""


@dataclass(frozen=True)
class Whole:
    """What is known of the whole field without reading it. docs/model-file.md describes each part."""

    shape: list[int]
    observed: int
    digest: str
    cells: int
    undivided: list[str]
    trend: dict[str, float]
    trend_stderr: dict[str, float]
    engine: str

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Self:
        """Rebuild it from a model file. Damage raises KeyError, TypeError or ValueError."""
        check_choice(entry["engine"], "engine", NAMES)
        trend, errors = ({name: float(x) for name, x in entry[key].items()} for key in ("trend", "trend_stderr"))
        shape = [check_count(length, "shape") for length in entry["shape"]]
        observed, cells = (check_count(entry[key], key) for key in ("observed", "cells"))
        undivided = list(map(str, entry["undivided"]))
        return cls(shape, observed, str(entry["digest"]), cells, undivided, trend, errors, entry["engine"])


class TiledPosterior(Posterior):
    """What `ttgp.fit` returns for a field that it works on in tiles. Predictions read the data again.

    Attributes
    ----------
    sample : Posterior
        The posterior of the training sample. Standard errors, variance shares, validation and pictures come from it.
    tiles : int
        The most cells in a tile, its halo included.
    checkpoint : path or None
        A folder that keeps each finished tile, so that a prediction which was cut short goes on where it stopped.
    """

    def __init__(
        self,
        sample: Posterior,
        whole: Whole,
        open_data: Callable[[], tuple[Cube, Mapping[str, Any]]],
        engine: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(sample._source, sample.report)
        self.sample, self.tiles, self.checkpoint = sample, whole.cells, checkpoint
        self._whole, self._open, self._engine = whole, open_data, engine or whole.engine

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_data": self._data, "_open": None}

    @cached_property
    def _data(self) -> tuple[Cube, Mapping[str, Any]]:
        """The field, and the arguments that it came as."""
        return self._open()

    @property
    def _cube(self) -> Cube:
        return self._data[0]

    @property
    def form(self) -> Form:
        return self._cube.form

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(self._cube.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._whole.shape)

    @property
    def data(self) -> Any:
        """The data, as lazy as it came."""
        return self.form.on_grid(1.0 * self._cube.values, self.axes, [axis.values for axis in self.axes])

    @property
    def trend(self) -> dict[str, float]:
        return dict(self._whole.trend)

    @property
    def trend_stderr(self) -> dict[str, float]:
        return dict(self._whole.trend_stderr)

    @cached_property
    def untiled(self) -> Posterior:
        """The same process conditioned on all the data at once, for what tiles cannot give."""
        options = {"circular": self._cube.circular, "engine": self._engine, "seed": self._problem.seed}
        options |= {"tolerance": self._problem.tolerance, "executor": self._problem.executor}
        try:
            return cast(Posterior, self.gp.condition(**self._data[1], **options, tiles=False))
        except TooLargeError as error:
            cause = str(error).partition(". ")[0]
            raise TooLargeError(
                "This needs one solve of all the data, where tiles give only the mean and the standard deviation. "
                f"{cause}. Work on a part of the data."
            ) from error

    @property
    def likelihood(self) -> Likelihood:
        return self.untiled.likelihood

    def leave_one_out(self) -> LeaveOneOut:
        return self.untiled.leave_one_out()

    def validate(self, folds: Any = None, *, seed: int | None = None) -> Validation:
        if np.ndim(folds):
            raise InputError(
                "Data in tiles is validated on its training sample, which a mask does not fit. Give ",
                Option("folds"),
                " a number or an axis.",
            )
        return self.sample.validate(folds, seed=seed)

    def plot(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        return self.sample.plot(path, **options)

    def _predicted(
        self, layout: Layout, where: Any, given: Mapping[str, Any], std_tolerance: float | None
    ) -> Prediction:
        if given:
            raise InputError("covariates were given, but the model was fitted without any.")
        whole = partial(self._at_once, layout, where, std_tolerance)
        arguments = self._solver(), tile_cells(self.tiles), self._problem.executor, whole, std_tolerance
        if not isinstance(layout, Locations):
            return TiledPrediction(TiledGrid(layout, where, *arguments))
        if layout.stations is not None or any(np.isnan(x).any() for x in layout.points):
            return Prediction(whole())  # A location off the data's axes lies in no tile.
        return TiledPrediction(TiledPoints(layout, where, *arguments))

    def _at_once(self, layout: Layout, where: Any, std_tolerance: float | None) -> Solved:
        return solved(self.untiled._source, layout, where, {}, std_tolerance)

    @property
    def _naming(self) -> tuple[Geography, Any, Any]:
        geography = Geography(self.axes, self.form.coordinates)
        return geography, self.axes[: self._problem.output_axis], self._source.kernel.locations

    def _solver(self) -> Solver:
        problem, whole = self._problem, self._whole
        values = Cube.of(self.sample.data).values
        typical = np.asarray(np.nanmedian(values, axis=tuple(range(problem.output_axis or values.ndim))))
        solver = Solver(self._cube, self.gp, whole.trend, typical, {"engine": self._engine, "seed": problem.seed})
        if self.checkpoint is not None:
            model = json.dumps([whole.digest, whole.trend, repr(self._engine), [axis.period for axis in self.axes]])
            token = import_dask().base.tokenize(self.gp, problem.seed, problem.backend.dtype_name)
            identity = hashlib.sha256(f"{model}{token}".encode()).hexdigest()
            solver = replace(solver, folder=folder_at(self.checkpoint), identity=identity)
        return solver

    def summary(self, *, quick: bool = False) -> Summary:
        own, whole = self.sample.summary(quick=quick), self._whole
        note = (
            f"The data is solved in tiles of up to {tile_cells(self.tiles):,} cells. Training, the likelihood "
            f"and the errors of the kernel are those of a sample of {math.prod(own.shape):,}."
        )
        return replace(
            own,
            shape=whole.shape,
            observed=whole.observed,
            trend=self.trend,
            trend_stderr={} if quick else self.trend_stderr,
            notes=[*own.notes, note],
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with where its data came from and a digest of that, but not the data itself."""
        from ttgp.api.tiled.reference import refer  # Imported late, so that fitting an array loads no file library.
        from ttgp.io.model_file import write_model

        header, arrays = pack(self._source, self.report)
        sources, more = refer(self._data[1], self._cube.cell_std, path)
        write_model(
            header | {KEY: asdict(self._whole) | {"cells": tile_cells(self.tiles), "sources": sources}},
            arrays | more,
            path,
        )


def tile_cells(tiles: Any) -> int:
    """Return the cells in a tile, as ``tiles`` gives them or leaves them open."""
    return TILE_CELLS if tiles is None or tiles is True else check_count(tiles, "tiles", _LEAST_TILE_CELLS)


def folder_at(checkpoint: str | os.PathLike[str]) -> Path:
    """Return a folder, made if need be, by a path that workers which started elsewhere can use."""
    folder = Path(checkpoint).expanduser().absolute()
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot keep the finished tiles in {checkpoint}: {error.strerror or error}.") from error
    return folder
