"""Fixtures for every test: the backends, and a clean configuration."""

import os

import pytest
from hypothesis import HealthCheck, settings

from ttgp.backend import config, resolve_backend

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow, HealthCheck.differing_executors],
)
settings.load_profile("seeded")

for variable in ("TTGP_BACKEND", "TTGP_DEVICE", "TTGP_DTYPE"):
    os.environ.pop(variable, None)

LIBRARIES = {"numpy": ("numpy", "cpu"), "torch": ("torch", "cpu"), "strict": ("array_api_strict", "device1")}


def activated(name):
    library, device = LIBRARIES[name]
    pytest.importorskip(library)
    with config(backend=name, device=device):
        yield resolve_backend()


@pytest.fixture(params=["numpy", "torch", "strict"])
def backend(request):
    """Each backend in turn, made active; strict is on its stand-in for a GPU."""
    yield from activated(request.param)


@pytest.fixture(params=["numpy", "torch"])
def cpu_backend(request):
    """Each backend whose arrays NumPy can read, made active."""
    yield from activated(request.param)
