import csv
import errno
import os
import signal
import subprocess
import sys

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ttgp.errors import InputError
from ttgp.io import ReadingWarning, read, write
from ttgp.io.atomic import check_writable, replacing
from ttgp.io.formats.tables import output

FORMATS = ["out.nc", "out.zarr", "out.csv", "out.tsv"]


def field(calendar="360_day"):
    time = xr.date_range("2000-02-27", periods=4, calendar=calendar, use_cftime=calendar != "standard")
    coordinates = {"time": time, "lat": ("lat", [2.5, 0.1, -1.0], {"units": "degrees_north"})}
    values = np.random.default_rng(0).normal(size=(4, 3))
    return xr.DataArray(values, coordinates, ("time", "lat"), name="mean", attrs={"units": "K"})


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
@pytest.mark.parametrize("name", FORMATS)
def test_names_units_and_calendars_survive(tmp_path, name, calendar):
    write(field("julian") + 1, tmp_path / name)
    write(field(calendar), tmp_path / name)
    xr.testing.assert_identical(read(tmp_path / name).sortby("lat", ascending=False), field(calendar))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("rows", [2, 7, 100])
def test_a_table_keeps_the_order_of_coordinates_across_blocks(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(output, "_BLOCK_ROWS", rows)
    mean = field("standard")
    write(xr.Dataset({"mean": mean, "sample": xr.concat([mean + 1, mean + 2], "draw")}), tmp_path / "out.csv")
    frame = pd.read_csv(tmp_path / "out.csv")
    assert list(frame) == ["time", "lat", "mean", "sample_0", "sample_1"]
    assert list(frame.lat) == [2.5, 0.1, -1.0] * 4
    np.testing.assert_allclose(frame.sample_1, mean.values.ravel() + 2)


@pytest.mark.parametrize("name", FORMATS)
def test_a_lazy_result_is_written_from_its_chunks(tmp_path, name):
    lazy = field().copy(data=dask.array.from_array(field().values, chunks=((1, 2, 1), 2)))
    write(lazy, tmp_path / name)
    xr.testing.assert_equal(read(tmp_path / name).sortby("lat", ascending=False), field())


def test_a_description_that_was_spoilt_by_editing_is_told_of(tmp_path):
    write(field("noleap"), tmp_path / "out.csv")
    beside = tmp_path / "out.csv-metadata.json"
    beside.write_text("// edited\n" + beside.read_text())
    with pytest.warns(ReadingWarning, match="metadata.json is not JSON"):
        read(tmp_path / "out.csv")


def test_text_cannot_become_a_formula(tmp_path):
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "a;=A1", "\t=A1"]
    write(xr.DataArray(-np.arange(1.0, 8), {"=site": labels}, "=site", name="@v"), tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    texts = [*rows[0], *(part for row in rows[1:] for part in row[0].split(";"))]
    assert not [text for text in texts if text.strip()[0] in "=+-@"]
    assert rows[1] == ["'=1+1", "-1.0"]


@pytest.mark.parametrize("name", FORMATS[:2])
def test_awkward_names_and_attributes_are_written(tmp_path, name):
    attrs = {"flag": True, "none": None, "nested": {"a": 1}, "bounds": "absent"}
    write(xr.DataArray([1.0, 2.0], {"km/h": ["é", "b"]}, "km/h", name="v", attrs=attrs), tmp_path / name)
    assert list(read(tmp_path / name)["km_h"]) == ["é", "b"]


@pytest.mark.parametrize("name", FORMATS)
def test_a_failed_write_leaves_the_earlier_result(tmp_path, name):
    def full_disk(block):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(field(), tmp_path / name)
    failing = field().copy(data=dask.array.ones((4, 3)).map_blocks(full_disk, meta=np.empty((0, 0))))
    with pytest.raises(OSError, match=f"No space left.*{name}"):
        write(failing, tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name).sortby("lat", ascending=False), field())
    assert not list(tmp_path.glob(".*"))


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_writer_leaves_the_earlier_file(tmp_path):
    (tmp_path / "model").write_text("earlier")
    script = "import os\nfrom ttgp.io.atomic import replacing\n"
    script += "with replacing('model') as draft: draft.write_text('half'); os.kill(os.getpid(), 9)"
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -signal.SIGKILL
    assert (tmp_path / "model").read_text() == "earlier"


def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real").touch(0o640)
    (tmp_path / "link").symlink_to("real")
    with replacing(tmp_path / "link") as draft:
        draft.write_text("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o640


def test_paths_that_cannot_be_written_are_found_beforehand(tmp_path):
    (tmp_path / "thesis.zarr").mkdir()
    (tmp_path / "thesis.zarr" / "chapter.tex").touch()
    for path, message in [("absent/a", "does not exist"), ("thesis.zarr", "is a folder"), ("x" * 300, "too long")]:
        with pytest.raises(InputError, match=message):
            check_writable(tmp_path / path)
    with pytest.raises(InputError, match="is a folder"):
        write(field(), tmp_path / "thesis.zarr")
    with pytest.raises(InputError, match=r"must end in \.nc"):
        write(field(), tmp_path / "a.docx")


def test_a_table_names_the_places_behind_a_bare_index(tmp_path):
    places = {"lat": (("y", "x"), [[1.0, 2], [3, 4]]), "name": ("y", ["a", "=b"]), "y": [0, 1]}
    write(xr.DataArray(np.eye(2), places, ("y", "x"), name="v"), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[::4] == ["y,x,lat,name,v", "1,1,4.0,'=b,1.0"]
