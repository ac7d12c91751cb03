"""On a GPU, each read from the device waits for all queued work. These tests count reads on the stand-in device."""

import numpy as np
import pytest

import ttgp
from ttgp.backend import resolve_backend
from ttgp.kernels import Matern32, Separable
from ttgp.krylov.cg import conjugate_gradients

strict = pytest.importorskip("array_api_strict")

READS_PER_ITERATION = 3
READS_TO_SET_UP = 100

GP = ttgp.GaussianProcess(
    Separable([Matern32(scale) for scale in (0.1, 0.6, 0.3)])
    + Separable([Matern32(scale) for scale in (0.6, 0.1, 0.5)]),
    noise_std=0.05,
)


@pytest.fixture
def reads(monkeypatch):
    """The size of everything read from the device, whether as a Python scalar or as a NumPy array."""
    sizes, kind = [], type(strict.ones(1))

    def counted(read):
        def method(self, *arguments, **options):
            sizes.append(self.size)
            return read(self, *arguments, **options)

        return method

    for name in ("__bool__", "__int__", "__index__", "__float__", "__complex__", "__dlpack__"):
        monkeypatch.setattr(kind, name, counted(getattr(kind, name)))
    with ttgp.config(backend="strict", device="device1"):
        yield sizes


def test_the_counter_sees_scalars_and_arrays(reads):
    backend = resolve_backend()
    float(backend.ones(()))
    backend.to_numpy(backend.ones(5))
    assert reads == [1, 5]


@pytest.mark.parametrize("probes", [1, 64])
def test_an_iteration_reads_a_fixed_few_times_however_many_probes_there_are(reads, probes):
    backend = resolve_backend()
    spectrum = backend.asarray(np.geomspace(1, 1e4, 200))
    operator = spectrum.__mul__
    counts = []
    for steps in (5, 25):
        reads.clear()
        rhs = backend.asarray(np.random.default_rng(0).standard_normal((probes, 200)))
        conjugate_gradients(operator, rhs, targets=np.full(probes, 1e-20), max_steps=steps)
        counts.append(len(reads))
    assert 0 < counts[1] - counts[0] <= 20 * READS_PER_ITERATION
    assert max(reads) <= probes


@pytest.mark.parametrize("gaps", [False, True])
def test_an_evaluation_reads_nothing_per_probe(reads, gaps):
    axes, y = [np.linspace(0, 1, 8)] * 3, np.random.default_rng(0).standard_normal((8, 8, 8))
    if gaps:
        y[2:4, 1:5, 3] = np.nan
    rough = GP.evaluate(resolve_backend().asarray(y), axes, engine="kronecker")
    base = len(reads)
    reads.clear()
    fine = GP.evaluate(resolve_backend().asarray(y), axes, engine="kronecker", tolerance=rough.stderr / 6)
    assert fine.probes > rough.probes + 200
    assert len(reads) - base < (fine.probes - rough.probes) / 3


def test_the_data_stays_on_the_device(reads):
    axes, y = [np.linspace(0, 1, 20)] * 3, np.random.default_rng(0).standard_normal((20, 20, 20))
    value = GP.evaluate(resolve_backend().asarray(y), axes, engine="kronecker")
    assert len(reads) <= READS_TO_SET_UP + READS_PER_ITERATION * value.iterations
    GP.condition(resolve_backend().asarray(y), axes, engine="kronecker").predict().sample(2, seed=0)
    assert max(reads) < y.size / 4
