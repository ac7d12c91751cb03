"""One picture of a whole fit."""

import math
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.plot import panels
from ttgp.plot.canvas import check_picture, drawing
from ttgp.plot.results import Drawable, unless_refused
from ttgp.plot.sections import Section, by_axis, choose_point, free_axes, station_axes
from ttgp.plot.stations import Sites, draw_record
from ttgp.protocols import HostArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[["Axes"], None]

_COLUMNS = 4
_PANEL_INCHES = (3.9, 2.9)
_RECORD_INCHES = (13.0, 7.5)


@dataclass(frozen=True)
class _Fields:
    """What is drawn on a section. The data or the spread is None where the model cannot give it."""

    data: HostArray | None
    mean: HostArray
    std: HostArray | None
    components: dict[str, HostArray]


def plot_posterior(
    posterior: Drawable, path: str | os.PathLike[str] | None = None, *, at: Mapping[str, Any] | None = None
) -> "Figure":
    """Draw a slice of the data, the mean, the residual, the spread and each term, and the training curve.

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
    name, units = _name_and_units(posterior, point)
    label, of_stations = panels.with_units(name, units), station_axes(posterior, list(at))
    if len(of_stations) == 2:
        record = Section.through(axes, of_stations, point, most=None)
        with drawing(path, *_RECORD_INCHES) as figure:
            figure.suptitle(textwrap.fill(f"{name} at {record.place}" if record.place else name, 120))
            draw_record(figure, posterior, record, label)
        return figure
    section, across = Section.through(axes, of_stations or plane, point), None if of_stations else across
    data = unless_refused(lambda: posterior.data)
    fields = _fields(posterior, section, data)
    if of_stations:
        drawn = _maps(Sites.of(posterior, section.indices[of_stations[0]]).draw, fields, units, "as ×")
    elif len(plane) == 2:
        drawn = _maps(lambda panel, *field: panels.draw_map(panel, section, *field), fields, units, "in grey")
    else:
        drawn = _lines(section, fields, label)
    if across is not None:
        line = Section.through(axes, [across], _observed_point(section, fields.data, point))
        drawn.append(partial(_draw_across, posterior, line, data, label))
    if posterior.report is not None and posterior.report.history:
        drawn.append(partial(panels.draw_training, report=posterior.report))

    rows = math.ceil(len(drawn) / _COLUMNS)
    columns = math.ceil(len(drawn) / rows)
    with drawing(path, columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] + 0.3) as figure:
        figure.suptitle(textwrap.fill(f"{name} at {section.place}" if section.place else name, 40 * columns))
        for index, draw in enumerate(drawn, start=1):
            draw(figure.add_subplot(rows, columns, index))
    return figure


def _name_and_units(posterior: Drawable, point: list[int]) -> tuple[str, str]:
    form = posterior.form
    if form.container == "dataset":
        name = str(posterior.axes[-1].values[point[-1]])
        return name, str(form.variable_attrs[name].get("units", ""))
    return form.name or "y", str(form.attrs.get("units", ""))


def _fields(posterior: Drawable, section: Section, data: Any) -> _Fields:
    prediction, shares = section.predict(posterior), posterior.variance_shares
    scale = ", transformed" if posterior.gp.transform else ""
    components = {
        f"term{r}: {shares[f'term{r}']:.1%} of the variance{scale}": section.flat(component)
        for r, component in enumerate(prediction.components)
    }
    std = unless_refused(lambda: section.flat(prediction.std))
    return _Fields(None if data is None else section.cut(data), section.flat(prediction.mean), std, components)


def _maps(draw_map: Callable[..., Any], fields: _Fields, units: str, gaps: str) -> list[Panel]:
    def draw(title: str, field: HostArray, colours: Mapping[str, Any], panel: "Axes") -> None:
        panel.figure.colorbar(draw_map(panel, field, colours), ax=panel, label=units)
        panel.set_title(title)

    levels = panels.level_colours(fields.mean, *([] if fields.data is None else [fields.data]))
    maps = [("Posterior mean", fields.mean, levels)]
    if fields.data is not None:
        residual = fields.data - fields.mean
        title = f"Data (gaps {gaps})" if np.isnan(fields.data).any() else "Data"
        maps.insert(0, (title, fields.data, levels))
        maps.append(("Residual: data − mean", residual, panels.signed_colours(residual)))
    if fields.std is not None:
        maps.append(("Spread: posterior standard deviation", fields.std, panels.spread_colours(fields.std)))
    maps += [(title, field, panels.signed_colours(field)) for title, field in fields.components.items()]
    return [partial(draw, *entry) for entry in maps]


def _lines(section: Section, fields: _Fields, label: str) -> list[Panel]:
    def fit(panel: "Axes") -> None:
        mean, std = fields.mean, fields.std
        band = None if std is None else (mean - 2 * std, mean + 2 * std, "± 2 std")
        panels.draw_series(panel, section, fields.data, mean, band, label)
        panel.set_title("Data, posterior mean and spread")
        panel.legend()

    def residual(values: HostArray, panel: "Axes") -> None:
        panel.axhline(0, color=panels.MEAN, linewidth=0.8)
        panels.draw_dots(panel, section, values)
        panel.set(title="Residual: data − mean", ylabel=label)

    def components(panel: "Axes") -> None:
        for r, (title, field) in enumerate(fields.components.items()):
            panels.draw_line(panel, section, field, color=f"C{r}", label=title)
        panel.set(title="Components", ylabel=label)
        panel.legend()

    return [fit, components] if fields.data is None else [fit, partial(residual, fields.data - fields.mean), components]


def _observed_point(section: Section, data: HostArray | None, point: list[int]) -> list[int]:
    """Move a point to the nearest observed cell of the plane, so that a line through it does not run over land."""
    if data is None or np.isnan(data).all():
        return point
    cells = np.argwhere(np.isfinite(data))
    nearest = cells[np.argmin(np.linalg.norm(cells / data.shape - 0.5, axis=1))]
    moved = {d: int(section.indices[d][place]) for d, place in zip(section.free, nearest, strict=True)}
    return [moved.get(d, index) for d, index in enumerate(point)]


def _draw_across(posterior: Drawable, line: Section, data: Any, label: str, panel: "Axes") -> None:
    mean = line.flat(line.predict(posterior).mean)
    panels.draw_series(panel, line, None if data is None else line.cut(data), mean, None, label)
    panel.set_title(textwrap.fill(f"At {textwrap.shorten(line.place, 90)}", 48))
    panel.legend()
