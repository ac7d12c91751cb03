"""Draws the pictures of the task pages from what their examples compute: ``python docs/pictures.py [PAGE ...]``."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np

DOCS = Path(__file__).parent


def maps(figure, panels, fields, label, **colours):
    """Draw fields by their titles, on one scale of colours."""
    colours = {"vmin": min(f.min() for f in fields.values()), "vmax": max(f.max() for f in fields.values())} | colours
    for panel, (title, field) in zip(panels, fields.items(), strict=True):
        mesh = panel.pcolormesh(field.longitude, field.latitude, field, **colours)
        panel.set(title=title, facecolor="0.85", xlabel="longitude", ylabel="latitude")
        panel.label_outer()
    figure.colorbar(mesh, ax=list(panels), label=label)


def series(panel, x, measured, mean, low, high):
    panel.fill_between(x, low, high, alpha=0.25, linewidth=0, label="95% interval")
    panel.plot(x, mean, label="mean")
    panel.plot(x, measured, "k.", markersize=4, label="measured")


def clouds(figure, page):
    figure.set_figheight(4.2)
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    fields = {"Under clouds": page.cloudy, "Filled": page.filled, "Without clouds": page.sea}
    limits = {"vmin": page.sea.min(), "vmax": page.sea.max()}
    for panel, (title, field) in zip(panels.flat, fields.items(), strict=False):
        maps(figure, [panel], {title: field}, "K", cmap="RdYlBu_r", **limits)
    maps(figure, [panels[1, 1]], {"Standard deviation of the fill": page.std}, "K", cmap="Purples", vmin=0)


def stations(figure, page):
    figure.set_figheight(3.8)
    panels = figure.subplot_mosaic("am;bm", width_ratios=[3, 2])
    for k, (name, title) in enumerate({"a": "A fails for two weeks", "b": "B has no data"}.items()):
        series(panels[name], page.day, *(each[:, k] for each in (page.y, page.prediction.mean, page.low, page.high)))
        panels[name].plot(page.day, page.truth[:, k], "k:", label="truth")
        panels[name].set(title=title)
    panels["b"].set(xlabel="day")
    figure.legend(*panels["a"].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False)
    figure.colorbar(panels["m"].pcolormesh(page.field.lon, page.field.lat, page.field[0], cmap="YlOrRd"))
    panels["m"].plot(page.y.lon, page.y.lat, "k.")
    for site in page.y.station:
        panels["m"].annotate(site.item(), (site.lon, site.lat), (3, 3), textcoords="offset points")
    panels["m"].set(title="20 March", xlabel="longitude", ylabel="latitude")


def denoise(figure, page):
    fields = {"With noise": page.noisy, "Denoised": page.prediction.mean, "Truth": page.truth}
    fields = {title: field[8] - page.truth.mean("time") for title, field in fields.items()}
    maps(figure, figure.subplots(1, 3), fields, "K", cmap="RdBu_r", vmin=-3, vmax=3)


def regrid(figure, page):
    panels = figure.subplots(1, 4, sharex=True, sharey=True)
    fields = {"Coarse": page.coarse[0], "Predicted": page.fine.mean[0], "Truth": page.truth[0]}
    maps(figure, panels[:3], fields, "K", cmap="RdYlBu_r")
    maps(figure, panels[3:], {"Standard deviation": page.fine.std[0]}, "K", cmap="Purples", vmin=0)


def sweep(figure, page):
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.contourf(page.fine["stiffness"], page.fine["damping"], page.effect.T, 12))
    left.plot(page.k[..., 0], page.c[..., 0], "w.", markersize=3)
    left.set(title="Averaged over push; dots are runs", xlabel="stiffness", ylabel="damping")
    for shift, name in ((-0.2, "first"), (0.2, "total")):
        right.bar(np.arange(3) + shift, [getattr(page.indices, name)[axis] for axis in page.axes], 0.4, label=name)
    right.set(title="Sobol indices", xticks=range(3), xticklabels=list(page.axes))
    right.legend(frameon=False)


def measurements(figure, page):
    panel, spikes = figure.subplots(), page.posterior.outliers
    series(panel, page.hours, page.y, page.posterior.predict().mean, page.low, page.high)
    panel.plot(page.hours[spikes], page.y[spikes], "ro", fillstyle="none", markersize=9, label="outlier")
    panel.set(xlabel="hour")
    figure.legend(loc="outside right upper", frameon=False)


if __name__ == "__main__":
    script_of = runpy.run_path(str(DOCS.parent / "tests/test_documentation.py"))["script_of"]
    for draw in (clouds, stations, denoise, regrid, sweep, measurements):
        if (name := draw.__name__) in sys.argv[1:] or not sys.argv[1:]:
            exec(script_of((DOCS / f"{name}.md").read_text(encoding="utf-8")), results := {})
            draw(figure := plt.figure(figsize=(9.6, 2.8), layout="constrained"), SimpleNamespace(**results))
            figure.savefig(DOCS / f"images/{name}.png", dpi=100)
