"""``ttgp show``."""

import json
from typing import Any

from ttgp.api.loading import open_model
from ttgp.cli.arguments import assignments
from ttgp.cli.flags import Show
from ttgp.cli.outputs import check_plot, save_plot
from ttgp.cli.ranges import coordinate
from ttgp.cli.remedies import reworded_summary
from ttgp.cli.reports import without_negligible_terms
from ttgp.cli.terminal import doing, show
from ttgp.errors import InputError
from ttgp.model.matching import axis_named


def run(flags: Show, executor: Any) -> None:
    if flags.at and flags.plot is None:
        raise InputError("--at chooses the slice that --plot draws. Give --plot too.")
    check_plot(flags.plot, flags.model)
    posterior = open_model(flags.model, with_std=not flags.quick or flags.plot is not None, executor=executor)
    held = {}
    for name, text in assignments(flags.at or [], "--at", "AXIS=VALUE").items():
        axis = axis_named(name, posterior.axes)
        held[axis.name] = coordinate(axis, text, "--at")
    doing("Standard errors and calibration; --quick leaves them out")
    summary = reworded_summary(posterior.summary(quick=flags.quick))
    show(json.dumps(summary.to_dict(), indent=2) if flags.json else str(without_negligible_terms(summary)))
    save_plot(posterior, flags.plot, held)
