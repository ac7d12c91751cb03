"""The demo's picture: noise taken out of a map, and clouds filled in."""

import os
from collections.abc import Mapping, Sequence

from ttgp.model.axes import Axis
from ttgp.plot import panels
from ttgp.plot.canvas import drawing
from ttgp.plot.sections import Section
from ttgp.protocols import HostArray


def plot_demo(
    axes: Sequence[Axis],
    step: int,
    anomalies: Mapping[str, HostArray],
    std: HostArray,
    label: str,
    credit: str,
    path: str | os.PathLike[str],
) -> None:
    """Draw five (y, x) anomalies under their titles, and the std of the fill, at one step of a (time, y, x) grid."""
    section = Section.through(axes, [1, 2], [step, 0, 0])
    colours = panels.signed_colours(*anomalies.values())
    with drawing(path, 9.6, 5.4) as figure:
        grid = figure.subplots(2, 3, sharex=True, sharey=True)
        for panel, (title, anomaly) in zip(grid.flat, anomalies.items(), strict=False):
            mesh = panels.draw_map(panel, section, anomaly, colours)
            panel.set_title(title)
        figure.colorbar(mesh, ax=grid[0, 2], label="anomaly")
        figure.colorbar(panels.draw_map(grid[1, 2], section, std, panels.std_colours(std)), label="std")
        grid[1, 2].set_title("Standard deviation of the fill")
        for panel in grid.flat:
            panel.label_outer()
        figure.suptitle(f"{label} at {section.place}. {credit}", fontsize=9)
