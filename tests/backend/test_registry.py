import json
import os
import subprocess
import sys

import pytest

from ttgp.backend import hookimpl
from ttgp.backend.registry import Plugin
from ttgp.errors import BackendError
from ttgp_backends import numpy as numpy_plugin

BROKEN = {
    "aa_missing": ("import a_library_that_is_absent", "a_library_that_is_absent"),
    "aa_exits": ("raise SystemExit('no licence')", "no licence"),
    "aa_empty": ("", "lacks the hooks ttgp_namespace"),
    "aa_typo": ("from ttgp.backend import hookimpl\n@hookimpl\ndef ttgp_svdd(a): ...", "ttgp_svdd"),
    "aa_arguments": ("from ttgp.backend import hookimpl\n@hookimpl\ndef ttgp_svd(matrix): ...", "matrix"),
    "aa_raises": (
        "from ttgp_backends.numpy import *\n@hookimpl\ndef ttgp_locate(array): 1 / 0\n"
        "@hookimpl\ndef ttgp_devices(): raise OSError('no driver')",
        "no driver",
    ),
}

SCRIPT = """
import json, sys
sys.modules["torch"] = sys.modules["cupy"] = None
import array_api_strict
from ttgp.backend import resolve_backend
from ttgp.backend.report import backend_report
assert resolve_backend(object(), array_api_strict.ones(2)).name == "strict"
print(json.dumps({plugin.name: plugin.problem for plugin in backend_report().plugins}))
"""


def test_broken_plugins_are_explained_and_leave_the_others_working(tmp_path):
    metadata = tmp_path / "broken-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: broken\nVersion: 1.0\n")
    entries = [f"{name} = {name}" for name in BROKEN]
    (metadata / "entry_points.txt").write_text("\n".join(["[ttgp]", "numpy = aa_empty", *entries]))
    for name, (source, _) in BROKEN.items():
        (tmp_path / f"{name}.py").write_text(source)

    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=os.environ | {"PYTHONPATH": str(tmp_path)})

    problems = json.loads(output)
    assert problems["numpy"] is problems["strict"] is None
    assert "ttgp[torch]" in problems["torch"]
    assert "ttgp[cuda13]" in problems["cupy"]
    for name, (_, cause) in BROKEN.items():
        assert cause in problems[name]


def plugin_with(**hooks):
    members = vars(numpy_plugin) | {name: hookimpl(function) for name, function in hooks.items()}
    module = type(numpy_plugin)("plugin")
    vars(module).update(members)
    return Plugin("test", lambda: module)


def test_a_hook_may_take_only_the_arguments_that_it_needs():
    plugin = plugin_with(ttgp_solve_triangular=lambda lower, a: (a, lower))
    assert plugin.hooks.solve_triangular("a", "b", True) == ("a", True)


def test_a_device_without_an_index_is_the_first_of_its_kind():
    plugin = plugin_with(ttgp_devices=lambda: {"cpu": 0, "cuda:1": 1, "cuda:0": 2})
    assert [plugin.device_name(name) for name in (None, "cuda", "cuda:0")] == ["cpu", "cuda:1", "cuda:0"]
    with pytest.raises(BackendError, match="it has cpu, cuda:1, cuda:0"):
        plugin.device_name("cuda:2")
