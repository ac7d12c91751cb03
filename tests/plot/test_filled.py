"""The picture of what `fill` wrote."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ttgp
from support.files import COLUMNS, MAP, ROWS
from support.station_files import record
from ttgp.api.filling import Gaps
from ttgp.plot.filled import plot_filled

pytest.importorskip("matplotlib")

LAND = (ROWS < 3) & (COLUMNS < 4)
CLOUD = (ROWS > 4) & (COLUMNS > 5) & (np.arange(3) == 2)[:, None, None]
GRID = {"time": pd.date_range("2020-01-01 12:00", periods=3), "y": 5e6 + np.arange(8) / 3, "x": 5e5 + np.arange(10) / 3}
SEA = xr.DataArray(np.where(LAND | CLOUD, np.nan, MAP), GRID, name="sea_surface_temperature", attrs={"units": "K"})


def drawn(data, monkeypatch):
    gaps = Gaps(data, None, None)
    posterior = gaps.fit(terms=1, kernel="matern52", max_evaluations=1)
    layers = gaps.layers(posterior)
    monkeypatch.setattr(ttgp.Posterior, "predict", lambda *_, **__: pytest.fail("it solved again"))
    return plot_filled(posterior, gaps.axes, layers), layers


def test_the_written_map_is_drawn_and_land_is_blank(monkeypatch):
    figure, layers = drawn(SEA, monkeypatch)
    panels = {panel.get_title() or panel.get_title("left"): panel for panel in figure.axes}
    mesh = panels["Filled"].collections[-1]
    np.testing.assert_array_equal(mesh.get_array().filled(np.nan), layers["mean"][2])
    assert np.nanmin(layers["mean"]) <= mesh.norm.vmin < mesh.norm.vmax <= np.nanmax(layers["mean"])
    np.testing.assert_array_equal(panels["Standard deviation"].collections[-1].get_array().mask, LAND)
    np.testing.assert_array_equal(~panels["Measured (gaps in grey)"].collections[0].get_array().mask, CLOUD[2])
    assert figure.get_suptitle() == "sea_surface_temperature at time 2020-01-03"
    assert "At y 5000002, x 500002.33" in panels


@pytest.mark.parametrize("data", [SEA, record(12)], ids=["maps", "stations"])
def test_no_labels_overlap(data, monkeypatch):
    figure, _ = drawn(data, monkeypatch)
    figure.draw_without_rendering()
    texts = list(figure.texts)
    for panel in (each for own in figure.axes for each in (own, *own.child_axes)):
        texts += [panel.title, panel.xaxis.label, panel.yaxis.label]
        for side in (panel.xaxis, panel.yaxis):
            low, high = sorted(side.get_view_interval())
            texts += [x for x, at in zip(side.get_ticklabels(), side.get_ticklocs(), strict=False) if low <= at <= high]
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts if text.get_text() and text.get_visible()]
    assert len(boxes) > 20
    assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == []
