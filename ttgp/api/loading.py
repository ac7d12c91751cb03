"""``ttgp.load``, and `open_model`, through which the command line loads a model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.api.posterior import Posterior
from ttgp.api.process import GaussianProcess
from ttgp.api.state import unpack
from ttgp.api.tiled.posterior import KEY, TiledPosterior, Whole
from ttgp.errors import InputError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.tiling.cube import Cube
from ttgp.tiling.scanning import scan

PathLike = str | os.PathLike[str]


def load(path: PathLike, y: Any = None, axes: Any = None, *, cell_std: Any = None) -> Posterior:
    """Read a model that `Posterior.save` or ``ttgp fit`` wrote, onto the configured backend.

    Loading runs no code from the file. The class of a user-defined kernel must have been imported or defined first.

    Parameters
    ----------
    path : path
    y, axes, cell_std : optional
        Only a model of data that is solved in tiles needs its data again. It knows the files that were read; give
        whatever came from no file, or has moved, as it was given to `ttgp.fit`.

    Raises
    ------
    InputError
        If the file is missing, truncated, damaged, of another kind, or of a newer format. Data that is gone or has
        changed raises it at the first prediction.
    """
    given = {"y": y, "axes": axes, "cell_std": cell_std}
    return open_model(path, with_std=False, given={name: value for name, value in given.items() if value is not None})


def open_model(
    path: PathLike, *, with_std: bool, executor: Any = None, given: Mapping[str, Any] | None = None
) -> Posterior:
    """Load a model. ``with_std`` says that it will be asked for standard deviations on a grid.

    The tensor-train engine may not give those on a large grid, and a command's user cannot condition again by hand. So
    where that engine was fitted to a full array, the same process is conditioned with one that always gives them.
    """
    from ttgp.io.model_file import read_model  # Imported late, so that fitting an array loads no file library.

    def build(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Posterior:
        source, report = unpack(header, arrays, process=GaussianProcess, executor=executor)
        if KEY in header:
            return _tiled(Posterior(source, report), header[KEY], arrays, path, given or {})
        if given:
            raise InputError(f"The model holds its own data, so {min(given)} is not needed. Use its gp on other data.")
        return Posterior(source, report)

    posterior = read_model(path, build)
    source, saved = posterior._source, posterior._problem
    is_array_for_trains = saved.engine in ("tt", "tt-reference") and saved.data.field.is_in_memory
    if with_std and is_array_for_trains and not isinstance(posterior, TiledPosterior):
        problem = Problem(saved.data, "auto", saved.seed, saved.tolerance, executor)
        return Posterior(Conditioned(source.gp, problem, likelihood=source.known_likelihood), posterior.report)
    return posterior


def _tiled(
    sample: Posterior, entry: Mapping[str, Any], arrays: Mapping[str, Any], path: PathLike, given: Mapping[str, Any]
) -> TiledPosterior:
    from ttgp.api.tiled.reference import checked

    whole = Whole.from_dict(entry)
    readers = {
        name: checked(entry["sources"][name], arrays, path)
        for name in ("y", "axes", "cell_std")
        if name in entry["sources"]
    }
    held = {"cell_std": np.broadcast_to(arrays["tiled.cell_std"], whole.shape)} if "tiled.cell_std" in arrays else {}

    def open_data() -> tuple[Cube, Mapping[str, Any]]:
        if absent := [name for name, read in readers.items() if read is None and name not in given]:
            call = ", ".join(f"{name}=..." for name in absent)
            raise InputError(f"{path} does not hold its data, which came from no file. Use ttgp.load(path, {call}).")
        data = held | {name: read() for name, read in readers.items() if name not in given} | dict(given)
        cube = Cube.of(**data, circular=False, whole=whole.undivided)
        if list(cube.shape) != whole.shape or not scan(cube).matches(whole.digest):
            name = "The data" if "y" in given else entry["sources"]["y"]["files"][0]
            raise InputError(
                f"{name} is not what {path} was fitted to: it has changed since, or was altered after it was read. "
                "Fit it again."
            )
        axes = [replace(axis, period=own.period) for axis, own in zip(cube.axes, sample.axes, strict=True)]
        return replace(cube, axes=axes), data

    return TiledPosterior(sample, whole, open_data)
