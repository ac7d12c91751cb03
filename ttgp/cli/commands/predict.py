"""``ttgp predict``."""

import math
from pathlib import Path
from typing import Any

from ttgp.api.loading import open_model
from ttgp.api.posterior import Posterior
from ttgp.api.targets.averaging import averaged
from ttgp.api.targets.resolving import Target, resolve
from ttgp.api.tiled.posterior import TiledPosterior, tile_cells
from ttgp.api.tiled.prediction import TiledPrediction
from ttgp.cli.arguments import interval_level, names_in, tiles_of
from ttgp.cli.flags import Predict
from ttgp.cli.outputs import refuse_overwriting, resumable, writing
from ttgp.cli.references import inputs_of
from ttgp.cli.results import as_dataset
from ttgp.cli.targets import regions_of, request_of
from ttgp.cli.terminal import doing, say, tile_done
from ttgp.errors import InputError, TooLargeError
from ttgp.io.writing import check_output, write


def run(flags: Predict, executor: Any) -> None:
    if flags.points and (flags.grid or flags.like or flags.where or flags.stations):
        raise InputError("--points cannot be combined with --grid, --like, --stations or --where. Give one of them.")
    level, inputs, output = interval_level(flags), inputs_of(flags), flags.output
    refuse_overwriting([output], inputs)
    form = check_output(output)
    doing("Predicting")
    is_average = bool(flags.average or flags.by)
    needs_std = (flags.std or flags.samples > 0 or level is not None) and not flags.points
    posterior = open_model(flags.model, with_std=needs_std, executor=executor)
    with resumable(output) as checkpoint:
        _set_up_tiles(posterior, flags, checkpoint)
        target, seams = resolve(posterior, request_of(posterior, flags)), None
        if is_average:
            target = averaged(posterior, target, names_in(flags.average), regions_of(posterior, target, flags))
        if isinstance(prediction := target.prediction, TiledPrediction):
            doing("Measuring the error at the seams")
            if target.is_rectangular:  # Its mean is still lazy, and tells whether the format can hold the grid.
                check_output(output, as_dataset(posterior, target, {}, None))
            prediction.prepare(std=flags.std, level=level, noise=flags.noise, progress=tile_done)
            seams = prediction.seams
        try:
            check_output(output, as_dataset(posterior, target, {}, None))
            doing("Predicting the standard deviation" if needs_std else "Predicting")
            result = as_dataset(posterior, target, _beside_the_mean(posterior, target, flags, level), level)
        except TooLargeError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")  # Its own remedy is worded for Python.
            raise TooLargeError(f"{cause}. Ask for less at a time, with --grid, --points or --samples.") from error
        names = list(map(str, result.data_vars))
        files = form.files(output, names)
        refuse_overwriting(files, inputs)
        with writing(output, seams):
            write(result, output)
    shape = target.prediction.shape
    size = f"at {shape[0]:,} points" if flags.points and not is_average else f"at {math.prod(shape):,} cells"
    size = f"of {math.prod(shape):,} average{'s' * (math.prod(shape) > 1)}" if is_average else size
    say(f"Wrote {', '.join(names)} {size} to {', '.join(map(str, files))}")


def _set_up_tiles(posterior: Posterior, flags: Predict, checkpoint: Path) -> None:
    """Give a tiled model its flags, and refuse before any work those that it cannot follow."""
    size = tiles_of(flags.tiles)
    if size is not None and bool(size) != isinstance(posterior, TiledPosterior):
        raise InputError("--tiles can only change the size of a model's tiles. Give it to `ttgp fit` instead.")
    if isinstance(posterior, TiledPosterior):
        if flags.components or flags.samples:
            doing("Solving all the data at once")
            _ = posterior.untiled  # which may be too large
        posterior.checkpoint, posterior.tiles = checkpoint, tile_cells(size or posterior.tiles)


def _beside_the_mean(posterior: Posterior, target: Target, flags: Predict, level: float | None) -> dict[str, Any]:
    """Return what else is wanted, by role."""
    prediction = target.prediction
    fields = {"std": prediction.std} if flags.std else {}
    if level is not None:
        fields["lower"], fields["upper"] = prediction.interval(level, noise=flags.noise)
    if flags.components:
        fields["components"], fields["trend"] = prediction.components, prediction.trend
    if target.is_rectangular and not target.new and posterior.outliers is not None:
        fields["outlier"] = posterior.outliers
    if flags.samples:
        fields["samples"] = prediction.sample(flags.samples, seed=flags.seed)
    return fields
