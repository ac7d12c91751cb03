"""What the axes and coordinates are taken for, and that a name with no role sways nothing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ttgp
from ttgp.model.geography import Geography
from ttgp.model.inputs import take_apart

RNG = np.random.default_rng(0)
A, B, C = RNG.random((3, 12))
DATES = pd.date_range("2020", periods=12).to_numpy()
LABELS = list("abcdefghijkl")


def roles_of(dims, **coords):
    along = {name: values if name in dims else (dims[0], values) for name, values in coords.items()}
    _, axes, form = take_apart(xr.DataArray(np.zeros((12,) * len(dims)), along, dims), None, None)
    return Geography(axes, form.coordinates).roles


@pytest.mark.parametrize(
    ("dims", "coords", "used", "unused"),
    [
        (["point"], {"depth": C, "x": A, "y": B, "zinc": C}, ("x", "y", "depth"), ("zinc",)),
        (["obs"], {"when": RNG.permutation(DATES), "lng": A, "lat": B}, ("lat", "lng", "when"), ()),
        (
            ["run", "epoch"],
            {"rate": A, "mach_number": B, "run_id": np.arange(12), "k": 0 * A},
            ("rate", "mach_number"),
            (),
        ),
        (["member", "y", "x"], {"member": LABELS, "forcing": np.sort(A)}, ("forcing",), ()),
        (["station", "time"], {"station": LABELS, "x": A, "y": B, "opened": DATES}, ("x", "y"), ("opened",)),
        (["station", "time"], {"station": LABELS, "traffic": A}, (), ("traffic",)),
        (["record"], {"date": DATES}, None, ("date",)),
        (["layer", "y"], {"sigma": np.sort(A)}, None, ("sigma",)),
        (["epoch", "y"], {"epoch": np.arange(12), "schedule": A}, None, ("schedule",)),
        (["time"], {"time": DATES, "lat": A, "lon": B}, None, ("lat", "lon")),
    ],
)
def test_the_coordinates_that_count(dims, coords, used, unused):
    roles = roles_of(dims, **coords)
    assert (roles.stations and roles.stations.coordinates, roles.unused) == (used, unused)


def test_each_name_has_one_role():
    roles = roles_of(["run", "well_depth", "lng", "lat"], rate=A, height=B, lng=np.arange(12) * 30.0, lat=np.sort(C))
    expected = {"run": "station", "rate": "feature", "height": "vertical", "well_depth": "vertical"}
    assert dict(roles.pairs) == expected | {"lng": "longitude", "lat": "latitude"}
    assert (roles.wraps, roles.map, roles.unordered) == ({"lng"}, ("lat", "lng"), {"run"})
    assert "lng (longitude, wraps)" in str(roles)
    assert roles_of(["angle_of_attack", "easting"]).pairs == (("angle_of_attack", "plain"), ("easting", "projected"))


WORDS = [
    "alpha",
    "angle",
    "of",
    "attack",
    "dose",
    "speed",
    "longevity",
    "latent",
    "timer",
    "xylem",
    "mass",
    "Q",
    "é",
    "2",
]
NAMES = st.lists(st.sampled_from(WORDS), min_size=1, max_size=3).flatmap(
    lambda words: st.sampled_from(["_", " "]).map(lambda joint: joint.join(words))
)


@pytest.fixture(scope="module", params=["grid", "runs"])
def fitted(request):
    values = np.sin(4 * A)[:, None] * np.cos(np.arange(7) / 3) + np.random.default_rng(1).normal(0, 0.05, (12, 7))
    values[3, 2:5] = np.nan
    coords = {"p": A} if request.param == "grid" else {"u": ("p", A), "v": ("p", B)}
    y = xr.DataArray(values, coords, ("p", "q"))
    return y, ttgp.fit(y, terms=1).predict()


@settings(max_examples=5)
@given(st.lists(NAMES, min_size=2, max_size=2, unique=True))
def test_renaming_axes_to_names_with_no_role_changes_no_result(fitted, names):
    y, expected = fitted
    found = ttgp.fit(y.rename(p=names[0], q=names[1]), terms=1).predict()
    np.testing.assert_allclose(found.mean.values, expected.mean.values, rtol=1e-9)
    np.testing.assert_allclose(found.std.values, expected.std.values, rtol=1e-9)
