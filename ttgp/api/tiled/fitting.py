"""When a field is worked on in tiles, and its training on a sample."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial, wraps
from importlib.util import find_spec
from typing import Any, TypeVar, cast

import numpy as np

from ttgp.api.posterior import Posterior
from ttgp.api.tiled.posterior import TiledPosterior, Whole, folder_at, tile_cells
from ttgp.backend.memory import free_host_memory
from ttgp.engines.choice import NAMES
from ttgp.errors import Option, Part, TooLargeError
from ttgp.model.fields.blocks import compact, import_dask, read_part
from ttgp.model.fields.chunked import SMALL_CELLS, GapsInChunks
from ttgp.model.fields.kinds import field_of
from ttgp.model.inputs import is_xarray
from ttgp.model.matching import axis_named
from ttgp.model.measurement.angle import is_angle
from ttgp.model.measurement.limits import has_limits
from ttgp.model.measurement.transform import Transform
from ttgp.tiling.cube import Cube, NotInTiles
from ttgp.tiling.layout import plan
from ttgp.tiling.scanning import overview_ranks, sample_ranks, scan
from ttgp.tiling.seams import too_small
from ttgp.training.learning.measurement import Wishes
from ttgp.training.report import FitInterrupted

Method = TypeVar("Method", bound=Callable[..., Posterior])

LARGEST_WHOLE = 1 << 24
"""Data with gaps is tiled above this many cells. One solve would take over 15 GB, on a single machine."""

IF_POSSIBLE: Any = object()
"""This value of ``tiles`` is for data that is known to be large, and should be tiled however few its gaps."""

_BYTES_PER_CELL = 1000  # A solve of data with gaps needs about this many bytes for each cell.
# Gaps are first sought in this many boxes along the grid's diagonal, each of this many cells.
_GLANCES, _GLANCE_CELLS = 5, 1 << 18

_ONE_LEVEL = (
    "In tiles, a transform needs one variable with a constant mean. Fit each alone, or leave the transform out."
)

# These options work when training sees only a sample. Any other may need more of the field than a tile has.
_ON_A_SAMPLE = (
    *("self", "terms", "kernel", "noise_std", "mean", "fixed", "bounds", "priors", "optimizer", "max_evaluations"),
    *("max_seconds", "progress", "engine", "seed", "tolerance", "executor", "transform", "noise_by", "coordinates"),
)


def is_large(y: Any) -> bool:
    """Tell whether data on the host is too large for one solve, if it has gaps."""
    arrays = list(y.data_vars.values()) if is_xarray(y, "Dataset") else [y]
    cells = sum(math.prod(getattr(array, "shape", ())) for array in arrays)
    if not (cells > SMALL_CELLS and cells > min(LARGEST_WHOLE, free_host_memory() // _BYTES_PER_CELL)):
        return False
    arrays = [array.data if is_xarray(array, "DataArray") else array for array in arrays]
    return find_spec("dask") is not None and all(
        field_of(each).is_lazy or isinstance(each, np.ndarray) for each in arrays
    )


def _shows_gaps(cube: Cube) -> bool:
    """Tell whether gaps are seen. Of chunks only a few boxes are read, so that complete data is read just once."""
    if not cube.form.chunked:
        return bool(np.isnan(compact(cube.values).max()))
    sizes = cube.shortened(_GLANCE_CELLS)
    corners = np.linspace(0, np.subtract(cube.shape, sizes), _GLANCES).astype(np.intp)
    boxes = ([first + np.arange(size) for first, size in zip(corner, sizes, strict=True)] for corner in corners)
    return any(np.isnan(read_part(cube.values, box)).any() for box in boxes)


def in_tiles(load: Callable[..., Posterior] | None = None) -> Callable[[Method], Method]:
    """Let a function from ``y`` to a posterior take large data: it is given a sample, and tiles do the rest.

    Where tiles were not asked for and cannot do the job, it is given all the data after all.
    Its ``tiles`` is dealt with here. So is its ``checkpoint``, if it has one, for which ``load`` reads a model.
    """

    def decorate(method: Method) -> Method:
        signature = inspect.signature(method)

        @wraps(method)
        def choose(*arguments: Any, **keywords: Any) -> Posterior:
            options = signature.bind(*arguments, **keywords).arguments
            tiles, checkpoint, y = options.pop("tiles", None), options.pop("checkpoint", None), options["y"]
            if tiles is IF_POSSIBLE:
                tiles = None
            elif tiles is False or (
                tiles is None and not (is_large(y) and _shows_gaps(Cube.of(y, options.get("axes"))))
            ):
                try:
                    return method(**options)
                except GapsInChunks:
                    if tiles is False:
                        raise
            try:
                return _tiled(method, dict(options), tile_cells(tiles), checkpoint, load)
            except (NotInTiles, TooLargeError):
                if tiles is None:
                    with suppress(TooLargeError):  # The error from the tiles then says more.
                        return method(**options)
                raise

        return cast(Method, choose)

    return decorate


def _tiled(
    method: Callable[..., Posterior], options: dict[str, Any], cells: int, checkpoint: Any, load: Any
) -> Posterior:
    y, axes, cell_std, circular = (options.pop(name, None) for name in ("y", "axes", "cell_std", "circular"))
    _check_options(y, options)
    cube, undivided = _cube(y, axes, cell_std, circular, options)
    if plan(cube, cube.shape, [1] * len(cube.shape), cells) is None:
        raise too_small(cube, cells)
    folder = None if checkpoint is None else folder_at(checkpoint)
    found, overview = scan(cube), cube.part(overview_ranks(cube))
    training = cube.part(sample_ranks(cube, overview, cells)).arguments()
    data = cube, {"y": y, "axes": axes, "cell_std": cell_std}

    def whole_of(sample: Posterior) -> Posterior:
        if sample.gp.transform is not None:
            _check_transform(sample.gp.transform, found.extremes, is_level=list(sample.trend) in ([], ["intercept"]))
        broad = sample.gp.condition(**overview.arguments(), seed=options.get("seed", 0), tiles=False)
        engine = options.get("engine", "auto")
        name = next((name for name in NAMES if name == getattr(engine, "name", engine)), "auto")
        whole = Whole(
            list(cube.shape), found.observed, found.digest, cells, undivided, broad.trend, broad.trend_stderr, name
        )
        return TiledPosterior(sample, whole, lambda: data, engine, checkpoint)

    train = partial(method, **training, **options)
    try:
        if folder is None:
            return whole_of(train())
        settings = {name: value for name, value in options.items() if name not in ("progress", "executor")}
        periods = [axis.period for axis in cube.axes]
        file = folder / f"sample-{import_dask().base.tokenize(found.digest, cells, periods, settings)}.ttgp"
        if not file.exists():
            train().save(file)
        return whole_of(load(file, with_std=False, executor=options.get("executor")))
    except FitInterrupted as interruption:
        best = partial(getattr, interruption, "posterior")
        raise FitInterrupted(lambda: best() and whole_of(best())) from None


def _check_options(y: Any, options: Mapping[str, Any]) -> None:
    """Refuse what needs more of the whole field than a tile's process carries."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    refused: list[Part] = [Option(name) for name in given if name not in _ON_A_SAMPLE]
    if has_limits(y) or "below" in given or "above" in given:
        refused = ["A detection limit"]
    if is_angle(getattr(options.get("self"), "transform", options.get("transform"))):
        refused = [Option("transform", "angle")]
    if refused:
        raise NotInTiles(
            refused[0],
            " cannot be used in tiles, and needs the memory for one solve of all the data. "
            "Leave it out, or fit a part of the data.",
        )


def _cube(y: Any, axes: Any, cell_std: Any, circular: Any, options: Mapping[str, Any]) -> tuple[Cube, list[str]]:
    """Return the field, and the axes that are kept whole because the noise has a level for each of their points."""
    cube, gp = Cube.of(y, axes, cell_std, circular), options.get("self")
    transform, mean = (getattr(gp, name, options.get(name)) for name in ("transform", "mean"))
    if transform is not None and (cube.form.container == "dataset" or mean == "linear"):
        raise NotInTiles(_ONE_LEVEL)
    if mean == "linear" and any(axis.coordinates for axis in cube.axes):
        raise NotInTiles(
            Option("mean", "linear"),
            " in the stations' coordinates cannot be used in tiles. Leave it out, or fit a part of the data.",
        )
    given = [*(getattr(gp, "noise_levels", None) or ()), *Wishes.parse(None, options.get("noise_by"), False).noise_by]
    names = [axis.name for axis in cube.axes]
    whole = [
        names[key] if key in range(-len(names), len(names)) else axis_named(str(key), cube.axes).name for key in given
    ]
    return replace(cube, divisible=tuple(d for d in cube.divisible if names[d] not in whole)), whole


def _check_transform(transform: Transform, extremes: tuple[float, float], *, is_level: bool) -> None:
    """Refuse a transform that suits the sample, but would fail on some tile or differ from one to the next."""
    if not is_level:
        raise NotInTiles(_ONE_LEVEL)
    (lower, upper), (least, most) = transform.bounds, extremes
    needs_room = transform.power == 0 and not transform.offset
    if least < lower or most > upper or (needs_room and (least == lower or most == upper)):
        raise NotInTiles(
            Option("y"),
            f" runs from {least:g} to {most:g}, which the transform {transform} of its training sample cannot take. "
            "Make such cells NaN, or give ",
            Option("transform", ""),
            " wider bounds.",
        )
