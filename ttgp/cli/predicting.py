"""``ttgp predict``."""

import math
from collections.abc import Sequence
from pathlib import Path

from ttgp.api.loading import open_model
from ttgp.cli.arguments import refuse_overwriting
from ttgp.cli.places import Where, note_extrapolation
from ttgp.cli.results import Wanted, result_dataset, with_columns
from ttgp.cli.terminal import say, working
from ttgp.errors import TooLargeError
from ttgp.io.coordinates import Variables
from ttgp.io.writing import check_output, write
from ttgp.model.axes import Axis


def run(model: Path, output: Path, where: Where, wanted: Wanted, executor: object) -> None:
    refuse_overwriting(output, model, where.like, where.points)
    check_output(output)
    posterior = open_model(model, spreads=(wanted.std or wanted.samples > 0) and not where.points, executor=executor)
    axes: Sequence[Axis] = posterior.axes
    others: Variables = {}
    if where.points:
        axes = axes[:-1] if posterior.form.container == "dataset" else axes
        new, others = where.at_points(axes, where.points)
    else:
        new = where.on_grid(axes)
    note_extrapolation(axes, new)
    prediction = posterior.predict_at(new) if where.points else posterior.predict(new)
    with working("Predicting") as update:
        try:
            result = with_columns(result_dataset(posterior, prediction, new, wanted), others)
        except TooLargeError as error:
            cause = str(error).partition(". ")[0].removesuffix(".")  # Its own remedy is worded for Python.
            raise TooLargeError(f"{cause}. Ask for less at a time, with --grid, --points or --samples.") from error
        update(f"Writing {output}")
        write(result, output)
    size = f"{prediction.shape[0]:,} points" if where.points else f"{math.prod(prediction.shape):,} cells"
    say(f"Wrote {', '.join(map(str, result.data_vars))} at {size} to {output}")
