"""One picture of a whole fit."""

import math
import os
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.plot import panels
from ttgp.plot.canvas import check_picture, drawing
from ttgp.plot.sections import Drawable, Section, by_axis, choose_point, free_axes, station_axes, unless_refused
from ttgp.plot.stations import Sites, draw_record
from ttgp.protocols import HostArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEGLIGIBLE_SHARE = 5e-4
"""A term with less of the variance than this, which rounds to 0.0%, is neither drawn nor printed."""

_COLUMNS = 4
_PANEL_INCHES = (3.9, 2.9)
_RECORD_INCHES = (13.0, 7.5)
_RESIDUAL = "Residual: data − mean"


def plot_posterior(
    posterior: Drawable, path: str | os.PathLike[str] | None = None, *, at: Mapping[str, Any] | None = None
) -> "Figure":
    """Draw a slice of the data, the mean, the residual, the standard deviation, each term and training.

    Of station records it draws a few series with their intervals, and a map of the sites.

    Parameters
    ----------
    posterior : Posterior
    path : path, optional
        A PNG, PDF, SVG or JPEG file to write.
    at : {axis name: coordinate}, optional
        Axes to hold fixed, at the nearest training coordinate. By default the slice is a map, or else the
        last two axes, through the middle of the others. For a Dataset, ``{"variable": name}`` picks the variable.
        A station gives that one's series in full, and a time gives maps of the sites.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_picture(path)
    at, axes = by_axis(posterior.axes, at or {}), posterior.axes
    point = choose_point(axes, at)
    plane, across = free_axes(axes, list(at))
    name, units = name_and_units(posterior, point)
    label, of_stations = panels.with_units(name, units), station_axes(posterior, list(at))
    is_record = len(of_stations) == 2
    section = Section.through(axes, of_stations or plane, point, thinned=not is_record)
    whole = unless_refused(lambda: posterior.data)
    data, title = None if whole is None else section.cut(whole), f"{name} at {section.place}" if section.place else name
    with drawing(path, *_RECORD_INCHES) as figure:
        if is_record:
            figure.suptitle(textwrap.fill(title, 120))
            draw_record(figure, posterior, section, data, label)
            return figure
        maps = []
        if of_stations or len(plane) == 2:
            sites = Sites.of(posterior, section.indices[of_stations[0]]) if of_stations else None
            maps = _draw_maps(figure, posterior, section, data, sites)
        else:
            _draw_lines(figure, posterior, section, data, label)
        if across is not None and not of_stations:
            line = Section.through(axes, [across], _observed_point(section, data, point))
            _draw_across(figure.add_subplot(), posterior, line, whole, label)
        if posterior.report is not None and posterior.report.history:
            panels.draw_training(figure.add_subplot(), posterior.report)
        _arrange(figure, title)
        for drawn in maps:  # Last, since a colour bar would not move with its panel.
            figure.colorbar(drawn, ax=drawn.axes, label=units)
    return figure


def _arrange(figure: "Figure", title: str) -> None:
    """Put the panels in even rows, and size the figure to them."""
    rows = math.ceil(len(figure.axes) / _COLUMNS)
    columns = math.ceil(len(figure.axes) / rows)
    grid = figure.add_gridspec(rows, columns)
    for index, panel in enumerate(figure.axes):
        panel.set_subplotspec(grid[index])
    figure.set_size_inches(columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.3)
    figure.suptitle(textwrap.fill(title, 40 * columns))


def name_and_units(posterior: Drawable, point: list[int]) -> tuple[str, str]:
    """Return the name and the units of the variable at a point of the grid."""
    form = posterior.form
    if form.container == "dataset":
        name = str(posterior.axes[-1].values[point[-1]])
        return name, str(form.variable_attrs[name].get("units", ""))
    return form.name or "y", str(form.attrs.get("units", ""))


def _predicted(posterior: Drawable, section: Section) -> tuple[HostArray, HostArray | None, dict[str, HostArray]]:
    """Return the mean, the standard deviation if the model can give it, and each term under its title."""
    prediction, shares = section.predict(posterior), posterior.variance_shares
    scale = ", transformed" if posterior.gp.transform else ""
    components = {
        f"term{r}: {shares[f'term{r}']:.1%} of the variance{scale}": section.flat(component)
        for r, component in enumerate(prediction.components)
        if shares[f"term{r}"] >= NEGLIGIBLE_SHARE or r == 0
    }
    return section.flat(prediction.mean), unless_refused(lambda: section.flat(prediction.std)), components


def _draw_maps(
    figure: "Figure", posterior: Drawable, section: Section, data: HostArray | None, sites: Sites | None
) -> list[Any]:
    """Add a panel for each field, and return what was drawn on them, for the colour bars."""
    mean, std, components = _predicted(posterior, section)
    levels = panels.level_colours(mean, *([] if data is None else [data]))
    maps = [("Posterior mean", mean, levels)]
    if data is not None:
        title = f"Data (gaps {'as ×' if sites else 'in grey'})" if np.isnan(data).any() else "Data"
        maps = [(title, data, levels), *maps, (_RESIDUAL, data - mean, panels.signed_colours(data - mean))]
    if std is not None:
        maps.append(("Standard deviation", std, panels.std_colours(std)))
    maps += [(title, field, panels.signed_colours(field)) for title, field in components.items()]
    draw = sites.draw if sites else lambda panel, *field: panels.draw_map(panel, section, *field)
    return [draw(figure.add_subplot(title=title), field, colours) for title, field, colours in maps]


def _draw_lines(figure: "Figure", posterior: Drawable, section: Section, data: HostArray | None, label: str) -> None:
    mean, std, components = _predicted(posterior, section)
    panel = figure.add_subplot(title="Data, posterior mean and interval")
    band = None if std is None else (mean - 2 * std, mean + 2 * std, "± 2 std")
    panels.draw_series(panel, section, data, mean, band, label)
    panel.legend()
    if data is not None:
        panel = figure.add_subplot(title=_RESIDUAL, ylabel=label)
        panel.axhline(0, color=panels.MEAN, linewidth=0.8)
        panels.draw_dots(panel, section, data - mean)
    panel = figure.add_subplot(title="Components", ylabel=label)
    for r, (title, field) in enumerate(components.items()):
        panels.draw_line(panel, section, field, color=f"C{r}", label=title)
    panel.legend()


def _observed_point(section: Section, data: HostArray | None, point: list[int]) -> list[int]:
    """Move a point to the nearest observed cell of the plane, so that a line through it does not run over land."""
    if data is None or np.isnan(data).all():
        return point
    cells = np.argwhere(np.isfinite(data))
    nearest = cells[np.argmin(np.linalg.norm(cells / data.shape - 0.5, axis=1))]
    moved = {d: int(section.indices[d][k]) for d, k in zip(section.free, nearest, strict=True)}
    return [moved.get(d, index) for d, index in enumerate(point)]


def _draw_across(panel: "Axes", posterior: Drawable, line: Section, data: Any, label: str) -> None:
    mean = line.flat(line.predict(posterior).mean)
    panels.draw_series(panel, line, None if data is None else line.cut(data), mean, None, label)
    panel.set_title(textwrap.fill(f"At {textwrap.shorten(line.place, 90)}", 48))
    panel.legend()
