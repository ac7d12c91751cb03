import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from ttgp.backend import backend_of, config, resolve_backend
from ttgp.backend.backend import open_backend
from ttgp.backend.report import backend_report
from ttgp.errors import BackendError, InputError


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chosen(*arrays):
    backend = resolve_backend(*arrays)
    return backend.name, backend.device_name, backend.dtype_name


def on(name, device=None, dtype="float64"):
    return open_backend(name, device, dtype).ones(2)


def test_each_place_overrules_the_weaker_ones(tmp_path, monkeypatch):
    def source():
        return backend_report().settings["backend"].source

    tensor = on("torch")
    assert (chosen(), source()) == (("numpy", "cpu", "float64"), "default")
    assert chosen(tensor)[0] == "torch"
    (tmp_path / "pyproject.toml").write_text('[tool.ttgp]\nbackend = "strict"')
    assert (chosen(tensor)[0], source()) == ("strict", f"[tool.ttgp] in {tmp_path / 'pyproject.toml'}")
    (tmp_path / "ttgp.toml").write_text('backend = "numpy"')
    assert (chosen(tensor)[0], source()) == ("numpy", str(tmp_path / "ttgp.toml"))
    monkeypatch.setenv("TTGP_BACKEND", "torch")
    assert (chosen()[0], source()) == ("torch", "TTGP_BACKEND")
    with config(backend="strict"):
        assert (chosen(tensor)[0], source()) == ("strict", "ttgp.config")


def test_settings_are_chosen_one_by_one(tmp_path, monkeypatch):
    (tmp_path / "ttgp.toml").write_text('device = "device2"')
    monkeypatch.setenv("TTGP_DTYPE", "float32")
    monkeypatch.setenv("TTGP_DEVICE", "")
    with config(backend="strict"):
        assert chosen() == ("strict", "device2", "float32")


def test_a_device_goes_with_the_backend_named_beside_it(monkeypatch):
    monkeypatch.setenv("TTGP_BACKEND", "strict")
    monkeypatch.setenv("TTGP_DEVICE", "device2")
    with config(backend="numpy"):
        assert chosen() == ("numpy", "cpu", "float64")
    with config(backend="strict"):
        assert chosen() == ("strict", "device2", "float64")


def test_the_nearest_file_about_ttgp_counts_and_edits_are_seen(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/pyproject.toml").write_text("another tool's [broken file")
    monkeypatch.chdir(tmp_path / "inner")
    for name in ("torch", "strict"):
        (tmp_path / "ttgp.toml").write_text(f'backend = "{name}"')
        assert chosen()[0] == name


def test_arrays_choose_library_and_device_but_not_precision():
    array = on("strict", "device2", "float32")
    assert chosen(np.ones(2), [1.0], None, array) == ("strict", "device2", "float64")
    with config(backend="strict"):
        assert chosen(array, on("torch")) == ("strict", "device2", "float64")
    with config(backend="torch"):
        assert backend_of(array) == open_backend("strict", "device2", "float32")


@pytest.mark.parametrize("other", [("torch",), ("strict", "device2")])
def test_arrays_in_two_places_are_refused(other):
    with pytest.raises(InputError, match="different backends or devices"):
        resolve_backend(on("strict", "device1"), on(*other))


def test_blocks_nest_and_unwind_after_an_error():
    with config(backend="torch"):
        with config(dtype=np.float32):
            assert chosen() == ("torch", "cpu", "float32")
        with pytest.raises(KeyError), config(backend="strict"):
            raise KeyError
        with pytest.raises(BackendError), config(backend="absent"):
            pass
        assert chosen() == ("torch", "cpu", "float64")
    assert chosen() == ("numpy", "cpu", "float64")


def test_threads_do_not_see_each_others_blocks():
    names = ["numpy", "torch", "strict"]
    together = threading.Barrier(len(names), timeout=120)

    def work(name):
        with config(backend=name):
            together.wait()
            seen = chosen()[0]
            together.wait()
        return seen, chosen()[0]

    with ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(work, names)) == [(name, "numpy") for name in names]


def test_asyncio_tasks_do_not_see_each_others_blocks():
    async def work(name):
        with config(backend=name):
            await asyncio.sleep(0)
            return chosen()[0]

    async def both():
        return await asyncio.gather(work("torch"), work("strict"))

    assert asyncio.run(both()) == ["torch", "strict"]


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"backend": "tensorflow"}, BackendError, "no backend 'tensorflow'.*numpy.*ttgp.config"),
        ({"backend": "numpy", "device": "cuda"}, BackendError, "no device 'cuda'.*it has cpu"),
        ({"backend": "torch", "device": "cuda:99"}, BackendError, "no device 'cuda:99'"),
        ({"dtype": "float16"}, InputError, "dtype in ttgp.config must be 'float64' or 'float32'"),
        ({"backend": np}, InputError, "backend in ttgp.config must be a string"),
    ],
)
def test_bad_settings_are_refused_on_entry(settings, kind, message):
    with pytest.raises(kind, match=message), config(**settings):
        pass


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("ttgp.toml", "backend = torch", "Cannot read the settings in .*ttgp.toml"),
        ("ttgp.toml", 'backends = "torch"', "Unknown setting 'backends'"),
        ("pyproject.toml", "[tool.ttgp]\ndtype = 32", "dtype in .* must be a string"),
        ("pyproject.toml", '[tool]\nttgp = "torch"', "must be a table"),
    ],
)
def test_bad_files_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        resolve_backend()


def test_the_report_survives_an_unusable_choice(monkeypatch):
    monkeypatch.setenv("TTGP_BACKEND", "absent")
    report = backend_report()
    assert report.active is None
    assert "TTGP_BACKEND" in report.problem
    assert (report.plugins[0].name, report.plugins[0].version) == ("numpy", np.__version__)
