"""``ttgp show``."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.arguments import assignments
from ttgp.cli.pictures import check_plot, save_plot
from ttgp.cli.ranges import coordinate
from ttgp.cli.remedies import with_flags
from ttgp.cli.terminal import doing, show
from ttgp.errors import InputError
from ttgp.model.matching import axis_named


def run(model: Path, executor: Any, *, as_json: bool, quick: bool, plot: Path | None, at: Sequence[str]) -> None:
    if at and plot is None:
        raise InputError("--at chooses the slice that --plot draws. Give --plot too.")
    check_plot(plot, model)
    posterior = open_model(model, spreads=not quick or plot is not None, executor=executor)
    held = {}
    for name, text in assignments(at, "--at", "AXIS=VALUE").items():
        axis = axis_named(name, posterior.axes)
        held[axis.name] = coordinate(axis, text, "--at")
    doing("Standard errors and calibration; --quick leaves them out")
    summary = posterior.summary(quick=quick)
    summary = replace(summary, notes=list(map(with_flags, summary.notes)))
    show(json.dumps(summary.to_dict(), indent=2) if as_json else str(summary))
    save_plot(posterior, plot, held)
