"""``ttgp predict``."""

import math
from collections.abc import Sequence
from pathlib import Path

from ttgp.cli.places import Where, note_extrapolation
from ttgp.cli.session import refuse_overwriting
from ttgp.cli.terminal import say, working
from ttgp.io.model_file import load
from ttgp.io.results import Wanted, result_dataset
from ttgp.io.writing import check_output, write
from ttgp.model.axes import Axis


def run(model: Path, output: Path, where: Where, wanted: Wanted, executor: object) -> None:
    refuse_overwriting(output, model, where.like, where.points)
    check_output(output)
    posterior = load(model)
    posterior._problem.executor = executor
    axes: Sequence[Axis] = posterior.axes
    if where.points:
        axes = axes[: posterior._problem.output_axis]
        new = where.at_points(axes, where.points)
    else:
        new = where.on_grid(axes)
    note_extrapolation(axes, new)
    prediction = posterior.predict_at(new) if where.points else posterior.predict(new)
    with working("Predicting") as update:
        result = result_dataset(posterior, prediction, new, wanted)
        update(f"Writing {output}")
        write(result, output)
    size = f"{prediction.shape[0]:,} points" if where.points else f"{math.prod(prediction.shape):,} cells"
    say(f"Wrote {', '.join(map(str, result.data_vars))} at {size} to {output}")
