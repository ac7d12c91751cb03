"""A noisy field, its posterior mean and the truth, side by side."""

import os
from typing import TYPE_CHECKING, Any

from ttgp.plot import panels
from ttgp.plot.canvas import drawing
from ttgp.plot.results import Drawable
from ttgp.plot.sections import Section, choose_point, free_axes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_denoising(posterior: Drawable, truth: Any, path: str | os.PathLike[str], credit: str) -> "Figure":
    """Draw one map of a (time, y, x) DataArray, less its average over time, which would hide the noise."""
    axes = posterior.axes
    section = Section.through(axes, free_axes(axes, [])[0], choose_point(axes, {}))
    average = truth.mean(axes[0].name, dtype="float64")
    fields = {"With noise": posterior.data, "Posterior mean": posterior.predict().mean, "Truth": truth}
    maps = {title: section.cut(field - average) for title, field in fields.items()}
    colours = panels.signed_colours(*maps.values())
    with drawing(path, 9.0, 2.9) as figure:
        row = figure.subplots(1, len(maps), sharey=True)
        for panel, (title, field) in zip(row, maps.items(), strict=True):
            mesh = panels.draw_map(panel, section, field, colours)
            panel.set_title(title)
            panel.label_outer()
        figure.colorbar(mesh, ax=row, pad=0.015, label=panels.with_units("anomaly", truth.attrs.get("units", "")))
        figure.suptitle(f"{truth.name} at {section.place}. {credit}", fontsize=9)
    return figure
