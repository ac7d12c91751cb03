"""``ttgp predict``."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.arguments import interval_level, refuse_overwriting
from ttgp.cli.flags import IntervalFlags, PlaceFlags, ResultFlags, TableFlags
from ttgp.cli.places import Places
from ttgp.cli.results import Results
from ttgp.cli.terminal import doing, say
from ttgp.cli.tiles import resumable, set_up, solve_tiles, write_result
from ttgp.errors import TooLargeError
from ttgp.io.options import ReadOptions
from ttgp.io.writing import check_output


def run(
    model: Path,
    output: Path,
    flags: PlaceFlags,
    wanted: ResultFlags,
    interval: IntervalFlags,
    tables: TableFlags,
    executor: Any,
) -> None:
    level, places = interval_level(interval), Places(flags, ReadOptions(**asdict(tables)))
    refuse_overwriting(output, model, *places.files)
    form = check_output(output)
    doing("Predicting")
    spreads = (wanted.std or wanted.samples > 0 or level is not None) and not flags.points
    posterior = open_model(model, spreads=spreads, executor=executor)
    with resumable(output) as checkpoint:
        set_up(posterior, wanted, checkpoint)
        target = places.target(posterior)
        seams = solve_tiles(posterior, target, output, std=wanted.std, level=level, noise=interval.noise)
        try:
            results = Results(posterior, target)
            check_output(output, results.dataset())  # The mean tells whether the format can hold the grid.
            doing("Predicting the spread" if spreads else "Predicting")
            results.add(wanted, level, noise=interval.noise)
            result = results.dataset()
        except TooLargeError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")  # Its own remedy is worded for Python.
            raise TooLargeError(f"{cause}. Ask for less at a time, with --grid, --points or --samples.") from error
        names = list(map(str, result.data_vars))
        files = form.files(output, names)
        for file in files:
            refuse_overwriting(file, model, *places.files)
        write_result(result, output, seams)
    shape = target.prediction.shape
    size = f"{shape[0]:,} points" if flags.points else f"{math.prod(shape):,} cells"
    say(f"Wrote {', '.join(names)} at {size} to {', '.join(map(str, files))}")
