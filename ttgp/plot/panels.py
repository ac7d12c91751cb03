"""Single panels: a map, a line, the training curve."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ttgp.model.axes import Axis
from ttgp.model.conventions.dates import shown, year_and_month
from ttgp.plot.sections import Section, is_line
from ttgp.protocols import HostArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GAPS = "0.82"
DATA, MEAN = "0.45", "#1f5fa8"
_MOST_TICKS = 8
_SIDE_LETTERS = 36  # This many letters fit side by side below the narrowest panel.


def with_units(name: str, units: str) -> str:
    return f"{name} ({units})" if units else name


def level_colours(*fields: HostArray) -> dict[str, Any]:
    """Return one colour scale for fields: diverging if they lie about zero, otherwise sequential."""
    low, high = _limits(np.concatenate([field.ravel() for field in fields]))
    if min(-low, high) > 0.25 * max(-low, high):
        return signed_colours(*fields)
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def signed_colours(*fields: HostArray) -> dict[str, Any]:
    """Return a diverging scale that is white at zero."""
    largest = _limits(np.abs(np.concatenate([field.ravel() for field in fields])))[1] or 1.0
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}


def std_colours(field: HostArray) -> dict[str, Any]:
    """Return a scale that is wide enough for the sampling noise in a std not to look like structure."""
    import matplotlib.colors

    low, high = _limits(field)
    colours = matplotlib.colormaps["YlOrBr"](np.linspace(0.15, 1, 256))  # Its palest would pass for a blank.
    return {"cmap": matplotlib.colors.ListedColormap(colours), "vmin": 0.8 * low, "vmax": max(high, 1.3 * low) or 1.0}


def _limits(values: HostArray) -> tuple[float, float]:
    """Return the ends of a colour scale. They are percentiles, so that a few outliers do not wash out the rest."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.2, 99.8]) if finite.size else (0.0, 0.0)
    return float(low), float(high)


def draw_map(panel: "Axes", section: Section, field: HostArray, colours: Mapping[str, Any], gaps: Any = None) -> Any:
    """Draw a field on a plane, and return the mesh for a colour bar. Its ``gaps``, by default all NaN, are grey."""
    y, x = _positions(panel.yaxis, section, 0), _positions(panel.xaxis, section, 1)
    if gaps is None:
        panel.set_facecolor(GAPS)
    elif gaps.any():
        grey = np.ma.masked_array(np.full(gaps.shape, 1 - float(GAPS)), ~gaps)
        panel.pcolormesh(x, y, grey, shading="nearest", rasterized=True, cmap="binary", vmin=0, vmax=1)
    mesh = panel.pcolormesh(x, y, np.ma.masked_invalid(field), shading="nearest", rasterized=True, **colours)
    vertical = section.axes[section.free[0]]
    if str(vertical.attrs.get("positive", "down" if vertical.name.lower() == "depth" else "")).lower() == "down":
        panel.invert_yaxis()
    return mesh


def draw_line(panel: "Axes", section: Section, field: HostArray, **style: Any) -> HostArray:
    """Draw a field along a line, and return the positions."""
    x = _positions(panel.xaxis, section, 0)
    panel.plot(x, field, **({"color": MEAN, "marker": "o" if len(x) == 1 else ""} | style))
    return x


def draw_dots(panel: "Axes", section: Section, field: HostArray, label: str | None = None) -> None:
    draw_line(panel, section, field, color=DATA, linestyle="", marker=".", markersize=4, label=label)


def draw_series(panel: "Axes", line: Section, data: HostArray | None, mean: HostArray, band: Any, label: str) -> None:
    """Draw any data as dots, the mean as a line, and any band, which is its two ends and its name."""
    if data is not None:
        draw_dots(panel, line, data, "data")
    x = draw_line(panel, line, mean, label="mean", linewidth=1)
    if band is not None:
        panel.fill_between(x, band[0], band[1], color=MEAN, alpha=0.2, linewidth=0, label=band[2])
    panel.set_ylabel(label)


def _positions(side: Any, section: Section, which: int) -> HostArray:
    """Label one side of a panel for a free axis, and return where its coordinates go."""
    d = section.free[which]
    axis, values = section.axes[d], section.axes[d].values[section.indices[d]]
    if not is_line(axis):
        ticks = np.arange(0, len(values), -(-len(values) // _MOST_TICKS))
        names = [textwrap.shorten(shown(value), 24, placeholder="…") or "…" for value in values[ticks]]
        side.set_ticks(ticks, names if axis.kind == "label" else None)
        if side.axis_name == "x" and axis.kind == "label" and max(map(len, names)) * len(names) > _SIDE_LETTERS:
            side.set_tick_params(labelrotation=90)
        side.set_label_text(axis.name if axis.kind == "label" else f"{axis.name} (index)")
        return np.arange(len(values), dtype=np.float64)
    if axis.kind == "date":
        return _date_positions(side, axis, axis.encode(values)[:, 0])
    side.set_label_text(with_units(axis.name, axis.units))
    if side.axis_name == "x":  # Matplotlib leaves room for three digits, and map coordinates have seven.
        digits = (
            len(f"{np.abs(axis.encoded).max():.0f}")
            + 2 * (np.ptp(axis.encoded) < 5)
            + 2 * (np.ptp(axis.encoded) < 0.05)
        )
        side.get_major_locator().set_params(nbins=min(_MOST_TICKS, max(2, _SIDE_LETTERS // (digits + 3))))
    is_encoded = axis.kind == "duration" or axis.period is not None or axis.is_degrees_east
    return axis.encode(values)[:, 0] if is_encoded else values.astype(np.float64)


def _date_positions(side: Any, axis: Axis, days: HostArray) -> HostArray:
    """Matplotlib knows one calendar only, so dates in others are drawn as years or as days."""
    import matplotlib.dates

    first, year = axis.values.min(), axis.year or 365.0
    if axis.values.dtype.kind == "M" and np.ptp(days) < 3 * year:
        dates: Any = matplotlib.dates
        side.set_major_locator(dates.AutoDateLocator(minticks=3, maxticks=7))
        side.set_major_formatter(dates.ConciseDateFormatter(side.get_major_locator()))
        side.set_label_text(axis.name)
        return np.asarray(dates.date2num(first) + days)
    if np.ptp(days) < 3 * year:
        side.set_label_text(f"{axis.name} (days since {shown(first)})")
        return days
    number = year_and_month(first)[0]
    new_year = axis.encode(axis.parse([f"{number + 1:04}-01-01"]))[0, 0]
    side.set_label_text(f"{axis.name} (year)")
    side.get_major_locator().set_params(integer=True, nbins=6)
    return np.asarray(number + 1 + (days - new_year) / year)


def draw_training(panel: "Axes", report: Any) -> None:
    """Draw how far each step's NLL lay above its stage's best; the stages' objectives cannot be compared."""
    steps = [step for step in report.history if np.isfinite(step.nll)]
    stages = np.array([step.stage for step in steps])
    evaluations, excess = np.array([step.evaluation for step in steps]), np.array([step.nll for step in steps])
    for index, stage in enumerate(dict.fromkeys(stages.tolist())):
        excess[stages == stage] -= excess[stages == stage].min()
        style: dict[str, Any] = {"color": MEAN} if stage == "train" else {"color": f"C{index + 1}", "linestyle": ":"}
        label = "train, on all the data" if stage == "train" else f"{stage}, approximate"
        panel.plot(evaluations[stages == stage], excess[stages == stage], marker=".", label=label, **style)
    panel.legend()
    panel.set_yscale("symlog", linthresh=1)
    panel.yaxis.set_major_formatter("{x:,.0f}")
    panel.locator_params(axis="x", integer=True)
    panel.set(xlabel="evaluation", ylabel="NLL above its stage's best (nats)", ylim=(-0.1, 2 * excess.max(initial=1.0)))
    panel.set_title(f"Training: {'converged' if report.converged else 'not converged'}")
