"""Runs the conformance suite on every backend, and shows that it can fail."""

from unittest import mock

import numpy as np
import pytest

from ttgp.backend.registry import Plugin, plugin_named, plugins
from ttgp.errors import InputError
from ttgp_conformance import CHECKS, run_checks
from ttgp_conformance.command import main


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", CHECKS)
def test_conformance(backend, dtype, name):
    CHECKS[name](backend.with_dtype(dtype), examples=4)


def through_float32(xp, a):
    return xp.astype(xp.astype(a, xp.float32), a.dtype)


def overwriting(xp, good, a, b):
    b[...] = good(a, b)
    return b


def jittered(xp, good, a):
    return good(a + xp.eye(a.shape[-1], dtype=a.dtype, device=a.device) * (0.2 * (xp.linalg.eigvalsh(a).min() < 0)))


def by_gram_matrix(xp, good, a):
    u, _, vh = good(a)
    return u, xp.sqrt(xp.abs(good(a.mT @ a)[1][..., : vh.shape[-2]])), vh


def losing_small_values(xp, good, a):
    u, s, vh = good(a)
    return u, xp.where(s > 0.1 * s[..., :1], s, 0.0), vh


def last_row_wins(xp, good, values, indices, size):
    sums = 0 * good(values, indices, size)
    sums[indices] = values
    return sums


def in_half_precision(xp, good, device):
    return mock.patch.object(xp.Tensor, "__matmul__", lambda a, b: (a.bfloat16().mm(b.bfloat16())).to(a.dtype))


# The hook, its faulty form given the namespace and the sound hook, and a check that must notice.
FAULTS = {
    "upper factor": ("cholesky", lambda xp, good, a: good(a).mT, "check_cholesky"),
    "silent jitter": ("cholesky", jittered, "check_failures_are_reported"),
    "descending": ("eigh", lambda xp, good, a: [xp.flip(part, axis=-1) for part in good(a)], "check_eigh"),
    "complete factors": ("qr", lambda xp, good, a: xp.linalg.qr(a, mode="complete"), "check_qr"),
    "half the digits": ("svd", by_gram_matrix, "check_svd"),
    "lost tail": ("svd", losing_small_values, "check_rounding"),
    "overwrites": ("solve", overwriting, "check_solve"),
    "transposed": ("solve", lambda xp, good, a, b: good(a.mT, b), "check_solve"),
    "one triangle": ("solve_triangular", lambda xp, good, a, b, lower: good(a, b, True), "check_triangular_solves"),
    "biased factor": ("cholesky", lambda xp, good, a: 1.001 * good(a), "check_exact_gradients"),
    "wrong dtype": ("to_device", lambda xp, good, a, _, device: good(a, xp.float32, device), "check_transfers"),
    "lost digits": ("to_device", lambda xp, good, *given: through_float32(xp, good(*given)), "check_arithmetic"),
    "last row wins": ("scatter_add", last_row_wins, "check_indexed_sums"),
    "no weights": ("gather_sum", lambda xp, good, a, rows, w: good(a, rows, 0 * w + 1), "check_indexed_sums"),
    "overscaled factor": ("cholesky", lambda xp, good, a: 0.999 * good(a), "check_neighbour_bound"),
    "half precision": ("full_precision", in_half_precision, "check_products_keep_their_precision"),
    "megabytes": ("free_memory", lambda xp, good, device: 16_000, "check_memory_and_synchronisation"),
}


def spoil(monkeypatch, fault):
    pytest.importorskip("torch")
    plugin, (hook, faulty, check) = plugin_named("torch"), FAULTS[fault]
    good = getattr(plugin.hooks, hook)
    monkeypatch.setattr(plugin.hooks, hook, lambda *arguments: faulty(plugin.xp, good, *arguments))
    return check


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_backend_fails(monkeypatch, fault):
    (outcome,) = run_checks("torch", checks=[spoil(monkeypatch, fault)])
    assert outcome.status == "failed"
    assert isinstance(outcome.error, AssertionError)


def test_the_command_tells_passes_from_failures(monkeypatch, capsys):
    arguments = ["--backend", "torch", "--dtype", "float32", "--check", "check_cholesky", "--check", "check_qr"]
    assert main(arguments) == 0
    assert capsys.readouterr().out.endswith("2 passed, 0 failed, 0 skipped\n")
    spoil(monkeypatch, "upper factor")
    assert main(arguments) == 1
    output = capsys.readouterr().out
    assert "the factor is off by" in output
    assert output.endswith("1 passed, 1 failed, 0 skipped\n")


def test_a_backend_that_cannot_run_is_skipped_and_not_passed(capsys):
    assert {outcome.status for outcome in run_checks("numpy", "cuda")} == {"skipped"}
    assert main(["--backend", "numpy", "--device", "cuda"]) == 77
    output = capsys.readouterr().out
    assert "has no device 'cuda'" in output
    assert output.endswith(f"0 passed, 0 failed, {2 * len(CHECKS)} skipped\n")


@pytest.mark.parametrize(("name", "message"), [("nmupy", "no backend 'nmupy'"), ("hollow", "lacks the hooks")])
def test_an_unknown_or_malformed_backend_is_an_error_and_not_a_skip(monkeypatch, capsys, name, message):
    monkeypatch.setitem(plugins(), "hollow", Plugin("hollow", lambda: np.random))
    with pytest.raises(SystemExit, match="2"):
        main(["--backend", name])
    assert message in capsys.readouterr().err


def test_an_unknown_check_is_refused():
    with pytest.raises(InputError, match="no check 'svd'"):
        run_checks("numpy", checks=["svd"])
