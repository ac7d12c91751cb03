"""A picture of what `fill` wrote. It is drawn from the result alone, with no further solve."""

import os
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown
from ttgp.plot import panels
from ttgp.plot.canvas import drawing
from ttgp.plot.overview import name_and_units
from ttgp.plot.sections import Drawable, Section, choose_point, free_axes, station_axes
from ttgp.plot.stations import Sites, busiest_steps, representative
from ttgp.protocols import HostArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# These are the picture's width and the heights of its rows, in inches.
_WIDTH, _MAP_HEIGHT, _SERIES_HEIGHT = 12.0, 3.5, 2.0
_FILLED = "#d1495b"

Layers = Mapping[str, Any]


def plot_filled(
    posterior: Drawable, axes: Sequence[Axis], layers: Layers, path: str | os.PathLike[str] | None = None
) -> "Figure":
    """Draw the map that had the most gaps, before and after, and a series through it; or a few stations' series.

    Parameters
    ----------
    posterior : Posterior
        It gives the names, the units and the stations' coordinates.
    axes : [axis] of Axis
        The grid of the result.
    layers : {role: (m_1, ..., m_D)}
        The values as ``mean``, the flag as ``filled``, and perhaps ``std``. They may be Dask arrays.
    path : path, optional
        The file to write.
    """
    of_stations, (plane, across) = station_axes(posterior, []), free_axes(axes, [])
    free = of_stations or plane
    point = _most_filled(layers["filled"], choose_point(axes, {}), free)
    section = Section.through(axes, free, point, thinned=len(of_stations) < 2)
    name, units = name_and_units(posterior, point)
    label, cut = panels.with_units(name, units), {role: section.cut(layer) for role, layer in layers.items()}
    lines: list[tuple[Section, Layers, str]] = []
    if len(of_stations) == 2:
        lines = _records(section, cut)
    elif len(free) == 1 and not of_stations:
        lines = [(section, cut, "")]
    elif across is not None and not of_stations:
        line = Section.through(axes, [across], _in_a_gap(section, cut, point))
        lines = [(line, {role: line.cut(layer) for role, layer in layers.items()}, f"At {line.place}")]
    has_maps = len(of_stations) == 1 or (not of_stations and len(free) == 2)
    heights = [_MAP_HEIGHT] * has_maps + [_SERIES_HEIGHT if has_maps or len(lines) > 1 else _MAP_HEIGHT] * len(lines)
    with drawing(path, _WIDTH, sum(heights) + 0.6) as figure:
        figure.suptitle(textwrap.fill(f"{name} at {section.place}" if section.place else name, 120))
        grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        if has_maps:
            sites = Sites.of(posterior, section.indices[free[0]]) if of_stations else None
            _draw_maps(figure, grid[0], section, cut, sites, label)
        for row, (line, own, title) in enumerate(lines, start=has_maps):
            panel = figure.add_subplot(grid[row])
            _draw_series(panel, line, own, label)
            panel.set_title(textwrap.shorten(title, 90), loc="left")
            if row == has_maps:
                panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
            if row < len(heights) - 1:
                panel.set_xlabel("")
    return figure


def _most_filled(is_filled: Any, point: list[int], free: Sequence[int]) -> list[int]:
    """Return the position of the slice with the most filled cells, preferring one that has measured cells too."""
    held = [d for d in range(is_filled.ndim) if d not in free]
    counts = np.asarray(is_filled.sum(axis=tuple(free)))
    whole = int(np.asarray(is_filled.any(axis=tuple(held))).sum())
    partial = np.where(counts < whole, counts, 0)
    if not held or not counts.any():
        return point
    best = np.unravel_index(np.argmax(partial if partial.any() else counts), counts.shape)
    moved = dict(zip(held, map(int, best), strict=True))
    return [moved.get(d, index) for d, index in enumerate(point)]


def _in_a_gap(section: Section, cut: Layers, point: list[int]) -> list[int]:
    """Move a point to the filled cell of the plane that is nearest to their middle, or else to any with a value."""
    cells = np.argwhere(cut["filled"] > 0 if cut["filled"].any() else np.isfinite(cut["mean"]))
    if not len(cells):
        return point
    nearest = cells[np.argmin(np.linalg.norm(cells - np.median(cells, axis=0), axis=1))]
    moved = {d: int(section.indices[d][k]) for d, k in zip(section.free, nearest, strict=True)}
    return [moved.get(d, index) for d, index in enumerate(point)]


def _records(section: Section, cut: Layers) -> list[tuple[Section, Layers, str]]:
    """Return the series of a few stations, from the most complete to the least, over steps that show their gaps."""
    (along, across), is_filled = section.free, cut["filled"] > 0
    chosen = representative(is_filled)
    steps, axis = busiest_steps(is_filled[:, chosen]), section.axes[across]
    line = replace(section.narrowed({along: steps}), free=(along,))
    names = [shown(name) for name in axis.values[section.indices[across][chosen]]]
    return [
        (
            line,
            {role: x[steps, k] for role, x in cut.items()},
            f"{axis.name} {name}: {is_filled[:, k].mean():.0%} filled",
        )
        for k, name in zip(chosen, names, strict=True)
    ]


def _draw_maps(figure: "Figure", slot: Any, section: Section, cut: Layers, sites: Sites | None, label: str) -> None:
    """Draw the measured values, the filled ones and the std. Cells that stay empty are blank in all three."""
    values, is_filled = cut["mean"], cut["filled"] > 0
    levels = panels.level_colours(values)
    maps = [(f"Measured (gaps {'as ×' if sites else 'in grey'})", np.where(is_filled, np.nan, values), levels)]
    maps.append(("Filled", values, levels))
    if "std" in cut:
        std = np.where(np.isnan(values), np.nan, cut["std"])
        maps.append(("Standard deviation", std, panels.std_colours(std)))
    row = slot.subgridspec(1, len(maps))
    for k, (title, field, colours) in enumerate(maps):
        panel = figure.add_subplot(row[k], title=title)
        if sites:
            drawn = sites.draw(panel, field, colours)
        else:
            drawn = panels.draw_map(panel, section, field, colours, gaps=is_filled & np.isnan(field))
        if k:
            panel.set_ylabel("")
            panel.tick_params(labelleft=False)
            figure.colorbar(drawn, cax=panel.inset_axes((1.03, 0, 0.04, 1)), label=textwrap.shorten(label, 45))


def _draw_series(panel: "Axes", line: Section, cut: Mapping[str, HostArray], label: str) -> None:
    values, is_filled = cut["mean"], cut["filled"] > 0
    panels.draw_line(panel, line, values, color=panels.GAPS, linewidth=1)
    panels.draw_dots(panel, line, np.where(is_filled, np.nan, values), "measured")
    style = {"color": _FILLED, "linestyle": "", "marker": ".", "markersize": 5, "label": "filled"}
    x = panels.draw_line(panel, line, np.where(is_filled, values, np.nan), **style)
    if "std" in cut:
        low, high = ((values + side * 2 * cut["std"])[is_filled] for side in (-1, 1))
        panel.vlines(x[is_filled], low, high, color=_FILLED, alpha=0.3, label="± 2 std")
    panel.set_ylabel(textwrap.fill(textwrap.shorten(label, 48), 24))
