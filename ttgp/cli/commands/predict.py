"""``ttgp predict``."""

import math
from pathlib import Path
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.arguments import interval_level
from ttgp.cli.flags import Predict
from ttgp.cli.outputs import refuse_overwriting
from ttgp.cli.places import Places
from ttgp.cli.references import Reference
from ttgp.cli.results import Results
from ttgp.cli.terminal import doing, say
from ttgp.cli.tiles import resumable, set_up, solve_tiles, write_result
from ttgp.errors import InputError, TooLargeError
from ttgp.io.reading import split_sheet
from ttgp.io.writing import check_output


def run(flags: Predict, executor: Any) -> None:
    if flags.points and (flags.grid or flags.like or flags.where or flags.stations):
        raise InputError("--points cannot be combined with --grid, --like, --stations or --where. Give one of them.")
    level, inputs, output = interval_level(flags), _inputs_of(flags), flags.output
    refuse_overwriting([output], inputs)
    form = check_output(output)
    doing("Predicting")
    spreads = (flags.std or flags.samples > 0 or level is not None) and not flags.points
    posterior = open_model(flags.model, spreads=spreads, executor=executor)
    with resumable(output) as checkpoint:
        set_up(posterior, flags, checkpoint)
        target = Places(posterior, flags).target()
        seams = solve_tiles(posterior, target, output, std=flags.std, level=level, noise=flags.noise)
        try:
            results = Results(posterior, target)
            check_output(output, results.dataset())  # The mean tells whether the format can hold the grid.
            doing("Predicting the spread" if spreads else "Predicting")
            results.add(flags, level, noise=flags.noise)
            result = results.dataset()
        except TooLargeError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")  # Its own remedy is worded for Python.
            raise TooLargeError(f"{cause}. Ask for less at a time, with --grid, --points or --samples.") from error
        names = list(map(str, result.data_vars))
        files = form.files(output, names)
        refuse_overwriting(files, inputs)
        write_result(result, output, seams)
    shape = target.prediction.shape
    size = f"{shape[0]:,} points" if flags.points else f"{math.prod(shape):,} cells"
    say(f"Wrote {', '.join(names)} at {size} to {', '.join(map(str, files))}")


def _inputs_of(flags: Predict) -> list[Path]:
    files = [flags.model, flags.like, flags.points, flags.stations and split_sheet(flags.stations)[0]]
    files += [Reference.parse_covariate(text).file for text in flags.covariate or ()]
    return [file for file in (*files, flags.where and Reference.parse(flags.where, "--where").file) if file]
