"""What a GPU library needs of its caller, on the stand-in device."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ttgp
from support.gaps import GP, observed
from ttgp.backend import resolve_backend
from ttgp.backend.registry import plugin_named


@pytest.fixture
def hooks():
    pytest.importorskip("array_api_strict")
    with ttgp.config(backend="strict", device="device1"):
        yield plugin_named("strict").hooks


@pytest.mark.parametrize("engine", ["cholesky", "kronecker"])
def test_another_thread_makes_the_device_current_before_it_computes(hooks, monkeypatch, engine):
    posterior = GP.condition(*observed("complete", (4, 3, 3))[:2], engine=engine)
    array, current = type(resolve_backend().zeros(1)), threading.local()

    def on_current_device(operation):
        def checked(*operands):
            assert current.device == operands[0].device
            return operation(*operands)

        return checked

    monkeypatch.setattr(hooks, "activate", lambda device: setattr(current, "device", device))
    for name in ("__matmul__", "__mul__", "__add__"):
        monkeypatch.setattr(array, name, on_current_device(getattr(array, name)))
    for result in (lambda p: p.predict().mean, lambda p: p.predict().std, lambda p: p.leave_one_out().std):
        with ThreadPoolExecutor(1) as pool:
            assert np.isfinite(pool.submit(result, posterior).result()).all()


def test_probes_travel_as_bytes(hooks, monkeypatch):
    sent, send, backend = [], hooks.to_device, resolve_backend()

    def recorded(array, dtype, device):
        sent.extend([dtype] * isinstance(array, np.ndarray))
        return send(array, dtype, device)

    monkeypatch.setattr(hooks, "to_device", recorded)
    assert backend.to_numpy(backend.asarray(np.array([1, -1], np.int8)) / 2).tolist() == [0.5, -0.5]
    assert sent == [backend.xp.int8]
