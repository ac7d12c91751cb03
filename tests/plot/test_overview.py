import numpy as np
import pytest

import ttgp
from support.posteriors import POSTERIORS, labelled, smooth_field
from support.station_files import record
from ttgp.kernels import Coregion, Matern32, OnSphere, Separable, Stations


def titled(figure):
    return {panel.get_title().split(":")[0].split(" (")[0]: panel for panel in figure.axes if panel.get_title()}


def drawn(panel):
    return panel.collections[0].get_array().filled(np.nan)


def test_the_maps_show_the_slice_that_was_asked_for():
    posterior = labelled()
    figure = posterior.plot(at={"time": "2000-04-03"})
    prediction, maps = posterior.predict(), titled(figure)
    expected = {"Data": posterior.data, "Posterior mean": prediction.mean, "Standard deviation": prediction.std}
    expected |= {"Residual": posterior.data - prediction.mean, "term1": prediction.components[1]}
    for title, field in expected.items():
        np.testing.assert_allclose(drawn(maps[title]), field[3].sortby("lat"), atol=1e-9)
        assert (maps[title].get_xlabel(), maps[title].get_ylabel()) == ("lon (degrees_east)", "lat (degrees_north)")
    assert figure.get_suptitle() == "heat at time 2000-04-01"
    assert maps["Data"].collections[0].get_clim() == maps["Posterior mean"].collections[0].get_clim()
    assert sum(maps["Residual"].collections[0].get_clim()) == 0


def test_a_map_is_upright_whatever_the_order_of_the_axes():
    field = smooth_field().transpose("lon", "time", "lat")
    posterior = ttgp.fit(field, terms=1, kernel="matern32")
    panels = titled(posterior.plot())
    np.testing.assert_array_equal(drawn(panels["Data"]), field.isel(time=4).sortby("lat").T)
    assert min(line.get_ydata().min() for line in panels["Training"].lines) == 0


@pytest.mark.parametrize("kind", ["several", "bare", "line", "train"])
def test_every_kind_of_model_is_drawn_with_labelled_axes(kind):
    panels = titled(POSTERIORS[kind]().plot())
    assert "Residual" in panels
    assert all(panel.get_xlabel() and panel.get_ylabel() for panel in panels.values())


def test_a_model_that_no_longer_has_its_data_is_drawn_without_it(tmp_path):
    POSTERIORS["streamed"]().save(tmp_path / "model")
    assert {"Data", "Posterior mean", "Standard deviation"} - set(titled(ttgp.load(tmp_path / "model").plot())) == {
        "Data"
    }


@pytest.mark.parametrize("gap", [np.s_[4, :2], np.s_[4]])
def test_a_gap_is_drawn_empty_where_its_covariate_is_missing(gap):
    field = smooth_field().sortby("lat")
    wind = field.copy(data=np.random.default_rng(0).normal(size=field.shape))
    field[gap] = wind[gap] = field[4, 3, 3] = np.nan
    gp = ttgp.GaussianProcess(Separable([Matern32(90.0), Matern32(15.0), Matern32(20.0)]), 0.05, "constant")
    posterior = gp.condition(field, covariates={"wind": wind})
    expected = posterior.predict(where=wind.notnull()).mean[4]
    maps = titled(posterior.plot(at={"time": field.time.values[4]}))
    np.testing.assert_allclose(drawn(maps["Posterior mean"]), expected)


def test_names_are_not_read_as_formulas(tmp_path):
    axes = {r"$\frac$": ["$a_$", "b", "c"], "x": np.arange(4.0)}
    gp = ttgp.GaussianProcess(Separable([Coregion(3), Matern32(1.0)]), 0.1)
    figure = gp.condition(np.zeros((3, 4)), axes).plot(tmp_path / "fit.svg", at={"x": 1})
    assert r"$\frac$" in (tmp_path / "fit.svg").read_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(("at", "cause"), [({"depth": 1}, "no axis"), ({"axis0": 1}, "every axis")])
def test_a_slice_that_does_not_exist_is_refused(at, cause):
    with pytest.raises(ttgp.InputError, match=cause):
        POSTERIORS["line"]().plot(at=at)


def station_model(field):
    near = (
        Stations(OnSphere(Matern32(900.0)), 0.1, places=("lat", "lon"))
        if "lat" in field.coords
        else Stations(nugget=0.1)
    )
    kernels = {"date": Matern32(6.0), "station": near}
    return ttgp.GaussianProcess(Separable({dim: kernels[dim] for dim in field.dims}, 3.0), 0.1, "constant").condition(
        field
    )


def test_stations_are_drawn_as_series_with_intervals_beside_their_map():
    field = record().T
    posterior = station_model(field)
    panels = {panel.get_title("left").split(":")[0] or panel.get_title(): panel for panel in posterior.plot().axes}
    prediction, series = posterior.predict(), panels["station Zoo"]
    np.testing.assert_array_equal(series.lines[0].get_ydata(), field.sel(station="Zoo"))
    np.testing.assert_allclose(series.lines[1].get_ydata(), prediction.mean.sel(station="Zoo"))
    band = series.collections[0].get_paths()[0].vertices[:, 1]
    low, high = (end.sel(station="Zoo") for end in prediction.interval(0.95, noise=True))
    np.testing.assert_allclose([band.min(), band.max()], [low.min(), high.max()])
    sites = panels["Each station's average"].collections[0]
    np.testing.assert_array_equal(sites.get_offsets(), np.column_stack([field.lon, field.lat]))
    np.testing.assert_allclose(sites.get_array(), field.mean("date"))


def test_stations_without_places_show_all_their_data_and_points_are_maps():
    field = record()
    np.testing.assert_array_equal(drawn(titled(station_model(field.reset_coords(drop=True)).plot())["Data"]), field.T)
    points = station_model(field[2].drop_vars("date"))
    np.testing.assert_allclose(
        titled(points.plot())["Posterior mean"].collections[0].get_array(), points.predict().mean
    )


@pytest.mark.parametrize("empty", [[], [0], [4, 5, 6, 7, 8]])
def test_a_partly_missing_station_is_drawn_among_complete_and_empty_ones(empty):
    field = record().isel(station=[1] * 12).reset_coords(drop=True).assign_coords(station=list("abcdefghijkl")).copy()
    field[3:5, 2] = field[:, empty] = np.nan
    titles = [title for panel in station_model(field).plot().axes if (title := panel.get_title("left"))]
    assert (len(titles), titles[0][-12:], "station c: 25% missing" in titles) == (4, ": 0% missing", True)
