import errno
import functools
import io
import json
import pickle
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.posteriors import POSTERIORS, as_numpy, corner
from ttgp.errors import InputError
from ttgp.kernels import AxisKernel, Separable

FORMAT_1 = Path(__file__).parent / "format1"
FORMAT_2 = FORMAT_1.with_name("format2")
FORMAT_3 = FORMAT_1.with_name("format3")
FORMAT_4 = FORMAT_1.with_name("format4")
HEADER = "ttgp-model.json"


@functools.cache
def built(kind):
    return POSTERIORS[kind]()


@pytest.fixture
def path(tmp_path):
    built("line").save(tmp_path / "model")
    return tmp_path / "model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def edit_header(path, **fields):
    rewrite(path, HEADER, lambda text: json.dumps(json.loads(text) | fields))


@pytest.mark.parametrize("kind", POSTERIORS)
def test_a_loaded_model_predicts_as_the_saved_one(tmp_path, kind):
    saved = built(kind)
    saved.save(tmp_path / "model")
    loaded = ttgp.load(tmp_path / "model")
    before, after = corner(saved), corner(loaded)
    assert (loaded.gp, type(after.mean)) == (saved.gp, type(before.mean))
    np.testing.assert_allclose(as_numpy(after.mean), as_numpy(before.mean), rtol=1e-12)
    np.testing.assert_allclose(as_numpy(after.std), as_numpy(before.std), rtol=1e-5)
    if kind in ("labelled", "several"):
        xr.testing.assert_identical(loaded.data, saved.data)


def samples(folder, but):
    """Return every sample in a folder, bar one that has a test of its own below."""
    return sorted(path.stem for path in folder.glob("*.ttgp") if path.stem != but)


@pytest.mark.parametrize("kind", samples(FORMAT_1, but="fitted"))
def test_format_1_loads_on_every_backend(backend, kind):
    """These files stand for those that users hold. Never write them again: a new format gets a new folder."""
    expected = json.loads((FORMAT_1 / "expected.json").read_text())[kind]
    prediction = corner(ttgp.load(FORMAT_1 / f"{kind}.ttgp"))
    np.testing.assert_allclose(as_numpy(prediction.mean).ravel(), expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(as_numpy(prediction.std).ravel(), expected["std"], rtol=0.1)  # It may be sampled.


@pytest.mark.parametrize("kind", samples(FORMAT_2, but="tiled"))
def test_format_2_loads_on_every_backend(backend, kind):
    """Nor are these ever written again."""
    expected = json.loads((FORMAT_2 / "expected.json").read_text())[kind]
    prediction = corner(ttgp.load(FORMAT_2 / f"{kind}.ttgp"))
    np.testing.assert_allclose(as_numpy(prediction.mean).ravel(), expected["mean"], rtol=1e-8)
    np.testing.assert_allclose(as_numpy(prediction.std).ravel(), expected["std"], rtol=0.1)


def test_format_2_keeps_how_the_data_was_measured():
    posterior = ttgp.load(FORMAT_2 / "stations.ttgp")
    assert (posterior.covariates, str(posterior.gp.transform)) == (("height",), "log(y)")
    assert [len(levels) for levels in posterior.gp.noise_levels.values()] == [12, 5]
    assert posterior.data.values[posterior.outliers.values].tolist() == [400.0]


def test_format_2_finds_the_data_of_a_tiled_model_beside_it():
    expected = json.loads((FORMAT_2 / "expected.json").read_text())["tiled"]
    mean = as_numpy(corner(ttgp.load(FORMAT_2 / "tiled.ttgp")).mean)
    np.testing.assert_allclose(mean, expected["mean"], atol=0.02)  # The halo is settled at each prediction.


def test_format_3_kriges_the_residual_of_a_short_solve(backend):
    """Nor is this ever written again. Its weights alone would miss the exact mean by many standard deviations."""
    posterior = ttgp.load(FORMAT_3 / "kriged.ttgp")
    with ttgp.config(backend="numpy", device="cpu"):
        y = as_numpy(posterior.data)
        exact = posterior.gp.condition(y, engine="cholesky").predict(where=(gaps := np.isnan(y)))
        mean, std = exact.mean[gaps], exact.std[gaps]
    prediction = posterior.predict(where=gaps)
    assert np.max(abs(as_numpy(prediction.mean)[gaps] - mean) / std) < 0.5
    np.testing.assert_allclose(as_numpy(prediction.std)[gaps], std, rtol=0.15)


@pytest.mark.parametrize("kind", ["censored", "directions", "points"])
def test_format_4_loads_on_every_backend(backend, tmp_path, kind):
    """Nor are these. Each must also survive being saved again."""
    expected = json.loads((FORMAT_4 / "expected.json").read_text())[kind]
    ttgp.load(FORMAT_4 / f"{kind}.ttgp").save(tmp_path / "again")
    for posterior in map(ttgp.load, (FORMAT_4 / f"{kind}.ttgp", tmp_path / "again")):
        np.testing.assert_allclose(as_numpy(posterior.predict().mean), expected["mean"], rtol=1e-6)
        np.testing.assert_allclose(as_numpy(posterior.predict().std), expected["std"], rtol=1e-5)
        assert posterior.trend == pytest.approx(expected["trend"])


@pytest.mark.parametrize("sample", ["format1/labelled", "format2/stations", "format3/kriged"])
def test_an_earlier_format_is_saved_again_as_the_present_one(path, sample):
    earlier = ttgp.load(FORMAT_1.parent / f"{sample}.ttgp")
    earlier.save(path)
    with np.load(path) as archive:
        assert json.loads(archive[HEADER])["version"] == 4
    np.testing.assert_allclose(as_numpy(corner(ttgp.load(path)).mean), as_numpy(corner(earlier).mean), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "change"),
    [("censored.cells", lambda x: x + 100), ("censored.std", lambda x: -x), ("covariate0", lambda x: x + 1)],
)
def test_censored_cells_and_codes_that_make_no_sense_are_refused(path, name, change):
    path.write_bytes((FORMAT_4 / "censored.ttgp").read_bytes())
    with np.load(path) as archive:
        np.save(content := io.BytesIO(), change(archive[name]))
    rewrite(path, f"{name}.npy", lambda _: content.getvalue())
    with pytest.raises(InputError, match="damaged"):
        ttgp.load(path)


def test_format_1_keeps_its_report_and_likelihood():
    posterior = ttgp.load(FORMAT_1 / "fitted.ttgp")
    assert posterior.report.converged
    assert posterior.report.history[-1].stage == "train"
    again = posterior.gp.evaluate(posterior.data, engine="cholesky")
    assert posterior.likelihood.nll == pytest.approx(again.nll)


def test_a_report_may_gain_keys_at_every_depth(path):
    path.write_bytes((FORMAT_1 / "fitted.ttgp").read_bytes())
    report = ttgp.load(path).report
    rewrite(path, HEADER, lambda text: text.replace(b'"nll":', b'"added_later": 1, "nll":'))
    assert ttgp.load(path).report == report


def test_a_streamed_model_is_far_smaller_than_its_data(tmp_path):
    built("streamed").save(tmp_path / "model")
    assert (tmp_path / "model").stat().st_size < 8 * 110**3 / 20


def test_the_file_is_json_and_plain_arrays_and_repeatable(path):
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(archive[HEADER])["version"] == 4
        assert all(archive[name].dtype.kind in "biuf" for name in archive.files if name != HEADER)
    ttgp.load(path).save(path.with_name("again"))
    assert path.with_name("again").read_bytes() == path.read_bytes()


def test_every_truncation_is_reported(path):
    whole = path.read_bytes()
    for length in [*range(0, 60, 7), *range(60, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="truncated"):
            ttgp.load(path)


def test_a_changed_byte_is_reported_or_harmless(path):
    whole, expected = path.read_bytes(), built("line").predict().mean
    refused = 0
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = ttgp.load(path)
        except InputError:
            refused += 1
        else:
            np.testing.assert_array_equal(loaded.predict().mean, expected)
            np.testing.assert_array_equal(loaded.data, built("line").data)
    assert refused > len(whole) / 14


def test_foreign_files_are_refused(path):
    arrays = io.BytesIO()
    np.savez(arrays, weights=np.ones(3))
    for content in (pickle.dumps({"weights": 1}), arrays.getvalue(), b"x,y\n1,2\n" * 20):
        path.write_bytes(content)
        with pytest.raises(InputError, match="not a ttgp model"):
            ttgp.load(path)


def test_a_newer_format_asks_for_an_upgrade_but_new_keys_do_not(path):
    edit_header(path, comment="added later")
    assert ttgp.load(path).gp == built("line").gp
    edit_header(path, version=5, writer="ttgp 9.0")
    with pytest.raises(InputError, match=r"version 5, from the newer ttgp 9\.0.*Upgrade"):
        ttgp.load(path)


@pytest.mark.parametrize("array", [np.array([{}] * 25), np.ones(3)])
def test_a_pickled_or_misshapen_array_is_refused(path, array):
    content = io.BytesIO()
    np.save(content, array)
    rewrite(path, "weights.npy", lambda _: content.getvalue())
    with pytest.raises(InputError, match="damaged"):
        ttgp.load(path)


def test_a_full_disk_leaves_the_earlier_model(path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    earlier = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space left"):
        built("bare").save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (earlier, [path])


@dataclass(frozen=True)
class Tent(AxisKernel):
    lengthscale: float
    shape: Callable | None = field(default=None, kw_only=True)

    def matrix(self, x, z):
        return np.maximum(1 - abs(x - z.T) / self.lengthscale, 0)


def test_a_kernel_of_ones_own_is_found_by_its_name_and_never_imported(path):
    saved = ttgp.GaussianProcess(Separable([Tent(3.0)]), 0.1).condition(np.arange(5.0))
    saved.save(path)
    assert ttgp.load(path).gp == saved.gp
    rewrite(path, HEADER, lambda text: text.replace(b".Tent", b".Marquee"))
    with pytest.raises(InputError, match=r"Marquee.*import or define"):
        ttgp.load(path)


def test_a_kernel_that_could_not_be_loaded_is_not_saved(path):
    with pytest.raises(InputError, match="cannot be saved"):
        ttgp.GaussianProcess(Separable([Tent(3.0, shape=abs)]), 0.1).condition(np.arange(5.0)).save(path)
