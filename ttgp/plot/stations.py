"""Panels for station records and scattered points: a few series with their intervals, and maps of the sites."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from ttgp.model.axes import Indices
from ttgp.model.conventions.dates import shown
from ttgp.model.names import direction_of, is_longitude
from ttgp.plot import panels
from ttgp.plot.sections import Drawable, Section, inputs_of, unless_refused
from ttgp.protocols import HostArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SERIES = 4  # The series of at most this many stations are drawn.
_MOST_STEPS = 300  # A series is drawn over at most this many steps, since with more a single gap would not show.
_LEVEL = 0.95
_WIDE_METRES = 1e4  # A map that is wider than this is labelled in kilometres, which keeps its ticks short.
_MARKER_AREA = 5000.0  # The markers of all the sites of a map share this area, in square points.


@dataclass(frozen=True)
class Sites:
    """Where the stations lie on the page, what its sides are called, and how long a unit of y is against one of x."""

    x: HostArray
    y: HostArray
    labels: tuple[str, str]
    aspect: float | Literal["auto"]

    @classmethod
    def of(cls, posterior: Drawable, indices: Indices) -> Self:
        """Return some of a model's stations on their map; or its runs, against two inputs that have an effect."""
        if not posterior.stations.places:
            inputs, parameters = posterior.form.coordinates, posterior.gp.parameters
            names = sorted(inputs_of(posterior), key=lambda name: not any(f".{name}." in each for each in parameters))
            first, second = (panels.with_units(name, str(inputs[name].attrs.get("units", ""))) for name in names[:2])
            return cls(inputs[names[0]].values[indices], inputs[names[1]].values[indices], (first, second), "auto")
        locations = {name: posterior.form.coordinates[name] for name in posterior.stations.places}
        east, north = sorted(locations, key=lambda name: direction_of(name, locations[name].attrs) != "X")
        x, y = (locations[name].values.astype(np.float64)[indices] for name in (east, north))
        units = [str(locations[name].attrs.get("units", "")) for name in (east, north)]
        if units == ["m", "m"] and np.nanmax(x) - np.nanmin(x) > _WIDE_METRES:
            x, y, units = x / 1000, y / 1000, ["km", "km"]
        labels = list(map(panels.with_units, (east, north), units))
        if not is_longitude(east, locations[east].attrs):
            return cls(x, y, (labels[0], labels[1]), 1.0)
        # A network that spans the date line, or Greenwich, stays in one piece.
        x = min((x, x % 360, (x + 180) % 360 - 180), key=lambda degrees: round(np.nanmax(degrees) - np.nanmin(degrees)))
        return cls(x, y, (labels[0], labels[1]), 1 / max(0.2, float(np.cos(np.radians(np.nanmean(y))))))

    def draw(self, panel: "Axes", values: HostArray, colours: Mapping[str, Any]) -> Any:
        """Draw a value at each site, or a cross where there is none, and return the dots for a colour bar."""
        size, is_known = float(np.clip(_MARKER_AREA / len(values), 3, 70)), np.isfinite(values)
        edge: dict[str, Any] = {"edgecolors": "0.3", "linewidths": 0.4 if size > 15 else 0}
        dots = panel.scatter(self.x[is_known], self.y[is_known], size, values[is_known], **edge, **colours)
        panel.scatter(self.x[~is_known], self.y[~is_known], size / 2, panels.DATA, marker="x", linewidths=1)
        panel.set(xlabel=self.labels[0], ylabel=self.labels[1])
        panel.set_aspect(self.aspect, adjustable="datalim")
        panel.locator_params(nbins=5)
        return dots


def draw_record(figure: "Figure", posterior: Drawable, record: Section, data: HostArray | None, label: str) -> None:
    """Draw a few series, the network and the training curve. ``record`` runs along the series, then the stations."""
    along, across = record.free
    is_gap = np.zeros([len(record.indices[d]) for d in record.free], dtype=bool) if data is None else np.isnan(data)
    chosen = representative(is_gap)
    steps = busiest_steps(is_gap[:, chosen])
    part = record.narrowed({along: steps, across: chosen})
    prediction = part.predict(posterior)
    mean = part.flat(prediction.mean)
    ends = unless_refused(lambda: [part.flat(end) for end in prediction.interval(_LEVEL, noise=True)])
    names = [textwrap.shorten(shown(name), 40) for name in record.axes[across].values[part.indices[across]]]

    left, right = figure.subfigures(1, 2, width_ratios=(2, 1), squeeze=False)[0]
    rows = left.subplots(len(chosen), sharex=True, squeeze=False)[:, 0]
    line = replace(part, free=(along,))
    for k, panel in enumerate(rows):
        band = None if ends is None else (ends[0][:, k], ends[1][:, k], f"{_LEVEL:.0%} interval, with noise")
        panels.draw_series(panel, line, None if data is None else data[steps, chosen[k]], mean[:, k], band, label)
        missing = "" if data is None else f": {is_gap[:, chosen[k]].mean():.0%} missing"
        panel.set_title(f"{record.axes[across].name} {names[k]}{missing}", loc="left")
        panel.label_outer()
    left.legend(*rows[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)

    has_history = posterior.report is not None and bool(posterior.report.history)
    sides = right.subplots(1 + has_history, height_ratios=(2, 1)[: 1 + has_history], squeeze=False)[:, 0]
    _draw_network(sides[0], posterior, record, data, dict(zip(chosen.tolist(), names, strict=True)), label)
    if has_history:
        panels.draw_training(sides[1], posterior.report)


def representative(is_gap: Any) -> Indices:
    """Return a few stations, from the most complete to the least. Of those with as many gaps, one is enough."""
    gaps = is_gap.sum(axis=0)
    unlike = np.unique(gaps, return_index=True)[1]
    wanted = [*unlike[_evenly(len(unlike))], *_evenly(len(gaps))]
    chosen = np.array(list(dict.fromkeys(wanted))[:_SERIES])
    return chosen[np.argsort(gaps[chosen], kind="stable")]


def _evenly(count: int) -> Indices:
    return np.unique(np.linspace(0, count - 1, _SERIES).round().astype(np.intp))


def busiest_steps(is_gap: Any) -> Indices:
    """Return the run of steps in which the series best show both data and gaps; of equals, the middle one."""
    length = min(len(is_gap), _MOST_STEPS)
    totals = np.vstack([np.zeros_like(is_gap[:1], dtype=np.intp), np.cumsum(is_gap, axis=0)])
    gaps = totals[length:] - totals[:-length]
    mixture = np.sqrt(np.minimum(gaps, length - gaps)).sum(axis=1)
    starts = np.flatnonzero(mixture == mixture.max())
    return np.arange(length) + int(starts[len(starts) // 2])


def _draw_network(
    panel: "Axes", posterior: Drawable, record: Section, data: HostArray | None, named: Mapping[int, str], label: str
) -> None:
    """Draw each station's average on a map; or where they have no coordinates, all the data, station by station."""
    values = record.flat(record.predict(posterior).mean) if data is None else data
    if posterior.stations.places:
        counts, sites = np.isfinite(values).sum(axis=0), Sites.of(posterior, record.indices[record.free[1]])
        averages = np.nansum(values, axis=0) / np.where(counts, counts, np.nan)
        drawn = sites.draw(panel, averages, panels.level_colours(averages))
        panel.set_title("Each station's average" + " (× has no data)" * (not counts.all()))
        _name_sites(panel, sites, named)
    else:
        most = {record.free[0]: np.arange(0, len(values), -(-len(values) // (4 * _MOST_STEPS)))}
        thinned = replace(record.narrowed(most), free=record.free[::-1])
        drawn = panels.draw_map(panel, thinned, values[most[record.free[0]]].T, panels.level_colours(values))
        panel.set_title("Posterior mean" if data is None else "Data" + " (gaps in grey)" * bool(np.isnan(data).any()))
    panel.figure.colorbar(drawn, ax=panel, label=label, aspect=30)


def _name_sites(panel: "Axes", sites: Sites, named: Mapping[int, str]) -> None:
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
    for k, (index, name) in enumerate(named.items()):
        side = 1 if sites.x[index] < np.nanmean(sites.x) else -1
        panel.annotate(
            name,
            (sites.x[index], sites.y[index]),
            (12 * side, 12 * (-1) ** k),  # Above and below take turns, since two stations may share a location.
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=8,
            bbox=box,
            arrowprops={"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0},
        )
