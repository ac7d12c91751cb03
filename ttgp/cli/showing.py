"""``ttgp show``."""

import json
from collections.abc import Sequence
from pathlib import Path

from ttgp.api.loading import open_model
from ttgp.api.posterior import Posterior
from ttgp.cli.arguments import assignments, refuse_overwriting
from ttgp.cli.ranges import axis_named, coordinate
from ttgp.cli.terminal import say, show, working
from ttgp.errors import InputError
from ttgp.io.atomic import check_writable, replacing
from ttgp.plot import plot_posterior
from ttgp.plot.canvas import check_picture


def run(model: Path, *, as_json: bool, quick: bool, plot: Path | None, at: Sequence[str]) -> None:
    if at and plot is None:
        raise InputError("--at chooses the slice that --plot draws. Give --plot too.")
    check_plot(plot, model)
    posterior = open_model(model, spreads=not quick or plot is not None)
    held = {}
    for name, text in assignments(at, "--at", "AXIS=VALUE").items():
        axis = axis_named(name, posterior.axes)
        held[axis.name] = coordinate(axis, text, "--at")
    with working("Standard errors and calibration; --quick leaves them out"):
        summary = posterior.summary(quick=quick)
    show(json.dumps(summary.to_dict(), indent=2) if as_json else str(summary))
    save_plot(posterior, plot, held)


def check_plot(plot: Path | None, *others: Path) -> None:
    if plot is not None:
        refuse_overwriting(plot, *others)
        check_picture(plot)
        check_writable(plot)


def save_plot(posterior: Posterior, plot: Path | None, at: dict[str, object] | None = None) -> None:
    if plot is not None:
        with working("Drawing"), replacing(plot) as draft:
            plot_posterior(posterior, draft, at=at)
        say(f"Wrote {plot}")
