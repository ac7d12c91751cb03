from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import ttgp
from ttgp.backend.threads import one_host_thread
from ttgp.engines import CholeskyEngine
from ttgp.engines.dense import CholeskySolver
from ttgp.kernels import Matern32, Separable
from ttgp.model.fields.chunked import scan


@pytest.fixture
def threads():
    """Give the host's BLAS two threads, and return a function that counts them."""
    pools = ThreadpoolController().select(prefix="libscipy_openblas")
    if not pools.info():
        pytest.skip("NumPy does not bring its own OpenBLAS here")
    with pools.limit(limits=2):
        yield lambda: max(pool["num_threads"] for pool in pools.info())


def test_only_the_main_thread_sets_the_limit(threads):
    def count():
        with one_host_thread():
            return threads()

    with ThreadPoolExecutor(1) as pool:
        assert (count(), pool.submit(count).result(), threads()) == (1, 2, 2)


@pytest.mark.parametrize("shape", [(3, 3), (40, 50)])
def test_the_host_keeps_its_threads_for_large_products_that_have_the_cores(threads, cpu_backend, monkeypatch, shape):
    def failing(*arguments):
        raise RuntimeError(f"{threads()} threads")

    monkeypatch.setattr(CholeskySolver, "evaluate", failing)
    gp = ttgp.GaussianProcess(Separable([Matern32(1.0)] * 2), 0.1)
    with pytest.raises(
        RuntimeError, match="1 threads" if cpu_backend.name == "torch" or shape == (3, 3) else "2 threads"
    ):
        gp.evaluate(np.zeros(shape), engine=CholeskyEngine())
    assert threads() == 2


def test_chunks_are_projected_on_one_thread_each(threads):
    ones = pytest.importorskip("dask.array").ones(4, chunks=2)
    counts = ones.map_blocks(lambda block: threads() * block, meta=np.empty(0))
    assert scan(counts, [None], 0.0)[0].core.tolist() == [1] * 4
    assert threads() == 2
