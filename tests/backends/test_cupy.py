"""All that can be checked of CuPy without a GPU: names, signatures and the plugin's logic. No CUDA code runs."""

import ast
import inspect
import re
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.linalg

import ttgp
from ttgp.backend import config
from ttgp.errors import BackendError
from ttgp_backends import cupy as plugin

cupy = pytest.importorskip("cupy")
cupyx = pytest.importorskip("cupyx")


def signature(function):
    """Compiled functions have no signature but the first line of their docstring."""
    try:
        return inspect.signature(function)
    except ValueError:
        line = re.match(r"[\w.]+(\(.*\))", function.__doc__.replace("\\", ""))
        return inspect.signature(eval(f"lambda {line[1][1:-1]}: None"))


def stand_in(original, implementation):
    """Return a function that accepts just the calls that the original does."""

    def call(*arguments, **options):
        signature(original).bind(*arguments, **options)
        return implementation(*arguments, **options)

    return call


def namespace_path(node):
    """Return ["linalg", "qr"] for ``xp.linalg.qr`` or ``backend.xp.linalg.qr``, and None outside the namespace."""
    path = []
    while isinstance(node, ast.Attribute) and node.attr not in ("xp", "_xp"):
        node, path = node.value, [node.attr, *path]
    return path if getattr(node, "attr", getattr(node, "id", None)) in ("xp", "_xp") else None


def mismatches(source):
    xp = plugin.ttgp_namespace()
    for node in ast.walk(ast.parse(source)):
        called = isinstance(node, ast.Call)
        if path := namespace_path(node.func if called else node):
            try:
                member = reduce(getattr, path, xp)
                if called and not any(isinstance(argument, ast.Starred) for argument in node.args):
                    signature(member).bind(*node.args, **{word.arg: None for word in node.keywords if word.arg})
            except (AttributeError, TypeError) as error:
                yield f"line {node.lineno}: {ast.unparse(node)}: {error}"


def test_every_namespace_call_in_the_package_fits_cupy():
    assert len(list(mismatches("xp.absent; self.xp.sum(x, dim=0); xp.linalg.qr(); xp.exp(x, device=d)"))) == 4
    texts = {path: path.read_text(encoding="utf-8") for path in Path(ttgp.__file__).parent.rglob("*.py")}
    assert [f"{path}, {fault}" for path, text in texts.items() if "xp" in text for fault in mismatches(text)] == []


def test_cupy_arrays_have_the_standard_attributes_but_one_that_we_avoid():
    assert all(hasattr(cupy.ndarray, name) for name in ("T", "mT", "device", "dtype", "ndim", "shape", "size"))
    files = Path(ttgp.__file__).parent.rglob("*.py")
    assert not [path for path in files if re.search(r"(?<!hooks)\.to_device\(", path.read_text(encoding="utf-8"))]


def test_without_a_gpu_the_error_says_what_is_missing():
    try:
        cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError:
        with pytest.raises(BackendError, match="needs an NVIDIA GPU and a CUDA driver"), config(backend="cupy"):
            pass
    else:
        pytest.skip("there is a GPU")


@pytest.fixture
def device():
    fake = mock.create_autospec(cupy.cuda.Device, instance=True, id=1)
    fake.__exit__.return_value = False
    return fake


@pytest.fixture
def matrix(device):
    kind = type("OnDevice", (np.ndarray,), {"device": device})
    return np.array([[4.0, 1.0], [1.0, 3.0]]).view(kind)


@pytest.mark.parametrize(
    ("hook", "name", "options"),
    [
        ("cholesky", "cholesky", {}),
        ("eigh", "eigh", {}),
        ("qr", "qr", {}),
        ("triangular_factor", "qr", {"mode": "r"}),
        ("svd", "svd", {"full_matrices": False}),
        ("solve", "solve", {}),
    ],
)
def test_factorisations_run_on_their_device_with_failures_raised(monkeypatch, device, matrix, hook, name, options):
    def on_host(*arguments, **given):
        assert cupyx.geterr()["linalg"] == "raise"
        assert (device.__enter__.call_count, device.__exit__.call_count) == (1, 0)
        return getattr(np.linalg, name)(*arguments, **given)

    monkeypatch.setattr(cupy.linalg, name, stand_in(getattr(cupy.linalg, name), on_host))
    arguments = [matrix] * (2 if hook == "solve" else 1)
    result = getattr(plugin, f"ttgp_{hook}")(*arguments)
    np.testing.assert_equal(result, getattr(np.linalg, name)(*arguments, **options))
    assert cupyx.geterr()["linalg"] == "ignore"
    assert cupy.linalg.LinAlgError is np.linalg.LinAlgError


def test_the_triangular_solve_fits_cupys_source(monkeypatch, matrix):
    # Without cuBLAS the module cannot be imported, so its signature is read from the file.
    folder = Path(cupyx.__file__).parent / "scipy/linalg"
    assert "import solve_triangular" in (folder / "__init__.py").read_text()
    tree = ast.parse((folder / "_solve_triangular.py").read_text())
    (definition,) = (node for node in tree.body if getattr(node, "name", "") == "solve_triangular")
    solve = stand_in(eval(f"lambda {ast.unparse(definition.args)}: None"), scipy.linalg.solve_triangular)
    monkeypatch.setitem(sys.modules, "cupyx.scipy.linalg", SimpleNamespace(solve_triangular=solve))
    np.testing.assert_allclose(plugin.ttgp_solve_triangular(matrix, np.array([[4.0], [4.0]]), True), [[1], [1]])


def test_transfers(monkeypatch, device):
    monkeypatch.setattr(cupy, "asarray", stand_in(cupy.asarray, np.asarray))
    moved = plugin.ttgp_to_device(np.ones(2), plugin.ttgp_namespace().float32, device)
    assert plugin.ttgp_to_numpy(moved).dtype == np.float32
    device.__enter__.assert_called_once()
    assert plugin.ttgp_locate(mock.Mock(spec=cupy.ndarray, device=device)) == "cuda:1"
    assert plugin.ttgp_locate(moved) is None


def test_the_current_device_is_the_default(monkeypatch, device):
    for name, value in (("getDeviceCount", 3), ("getDevice", 1)):
        monkeypatch.setattr(cupy.cuda.runtime, name, stand_in(getattr(cupy.cuda.runtime, name), lambda v=value: v))
    devices = plugin.ttgp_devices()
    assert [(name, found.id) for name, found in devices.items()] == [("cuda:1", 1), ("cuda:0", 0), ("cuda:2", 2)]
    plugin.ttgp_activate(device)
    plugin.ttgp_synchronize(device)
    assert [call[0] for call in device.method_calls] == ["use", "synchronize"]


@pytest.mark.parametrize(("limit", "expected"), [(0, 130), (90, 40)])
def test_free_memory_counts_the_pool_and_its_limit(monkeypatch, device, limit, expected):
    pool = mock.create_autospec(cupy.cuda.MemoryPool, instance=True)
    pool.free_bytes.return_value, pool.used_bytes.return_value, pool.get_limit.return_value = 30, 50, limit
    monkeypatch.setattr(cupy, "get_default_memory_pool", stand_in(cupy.get_default_memory_pool, lambda: pool))
    monkeypatch.setattr(cupy.cuda.runtime, "memGetInfo", stand_in(cupy.cuda.runtime.memGetInfo, lambda: (100, 999)))
    assert plugin.ttgp_free_memory(device) == expected
