"""Executors give the serial answers. The Dask cluster is the tests' own, on loopback."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import xarray as xr

import ttgp
from support.smooth import smooth_field, smooth_kernel, unit_axes
from ttgp.backend import config, resolve_backend
from ttgp.cli import main
from ttgp.errors import BackendError, InputError
from ttgp.io import read, reading, write
from ttgp.kernels.description import family
from ttgp.model.fields import blocks as streaming_blocks
from ttgp.model.fields import chunked as streaming
from ttgp.parallel import map_tasks
from ttgp.schedulers import local_cluster, open_scheduler

TERMS = [(1.0, 0.3, 0.8), (0.4, 0.9, 0.1)]


@contextmanager
def cluster_client():
    distributed = pytest.importorskip("distributed")
    with local_cluster(2, silence_logs=50) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster_client() as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    with open_scheduler("processes:2") as pool:
        yield pool


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def doomed():
    """A cluster of its own for a test that kills a worker, so that no other test depends on its restart."""
    with cluster_client() as client:
        yield client


def fatal_once(marker):
    """Return a function that ends its own process, the first time that it is called anywhere."""

    def strike():
        try:
            os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return
        os._exit(1)

    return strike


def test_results_keep_their_order_and_errors_their_type(executor):
    assert map_tasks(partial(pow, 2), [3, 1, 3, 0], executor) == [8, 2, 8, 1]
    with pytest.raises(InputError, match="kernel must be one of"):
        map_tasks(family, ["matern32", "none"], executor)


def test_workers_take_the_callers_configuration(executor):
    pytest.importorskip("array_api_strict")
    with config(backend="strict", device="device1", dtype="float32"):
        assert map_tasks(resolve_backend, [None, None], executor) == [resolve_backend()] * 2
    assert map_tasks(resolve_backend, [None, None], executor) == [resolve_backend()] * 2


def test_a_fit_equals_the_serial_one(executor):
    axes = unit_axes(12, 14)
    y = smooth_field(TERMS, axes, 0.1)[0]
    serial, spread = (ttgp.fit(y, axes, engine="kronecker", executor=choice) for choice in (None, executor))
    assert spread.gp.parameters == pytest.approx(serial.gp.parameters, rel=1e-6)
    assert spread.likelihood.nll == pytest.approx(serial.likelihood.nll, abs=1e-6)


def test_samples_equal_the_serial_ones(executor):
    axes, gp = unit_axes(12, 14), ttgp.GaussianProcess(smooth_kernel(*TERMS), 0.1)
    y = smooth_field(TERMS, axes, 0.1)[0]
    serial, spread = (
        gp.condition(y, axes, engine="kronecker", executor=choice).predict() for choice in (None, executor)
    )
    np.testing.assert_allclose(spread.sample(40, seed=3), serial.sample(40, seed=3), atol=1e-12)
    np.testing.assert_allclose(spread.std, serial.std, rtol=1e-10)


def test_tensor_train_probes_equal_the_serial_ones(executor):
    axes, gp = unit_axes(5, 6), ttgp.GaussianProcess(smooth_kernel(*TERMS), 0.3)
    y = smooth_field(TERMS, axes, 0.3)[0]
    serial, spread = (gp.evaluate(y, axes, engine="tt", executor=choice) for choice in (None, executor))
    assert (spread.nll, spread.stderr) == pytest.approx((serial.nll, serial.stderr), rel=1e-9)
    assert spread.gradient == pytest.approx(serial.gradient, rel=1e-7)


def test_a_cluster_repeats_the_tasks_of_a_killed_worker(doomed, tmp_path):
    strike, table = fatal_once(tmp_path / "struck"), np.arange(2_000_000.0)

    def task(item):
        if item == 5:
            strike()
        return table[item]

    assert map_tasks(task, range(10), doomed) == list(range(10))
    assert (tmp_path / "struck").exists()


def test_streaming_survives_a_killed_worker(doomed, tmp_path, monkeypatch):
    import dask.array

    monkeypatch.setattr(streaming, "SMALL_CELLS", 0)
    monkeypatch.setattr(streaming, "_BLOCK_CELLS", 20)
    monkeypatch.setattr(streaming_blocks, "_BLOCK_CELLS", 2000)
    axes, gp = unit_axes(150, 160), ttgp.GaussianProcess(smooth_kernel(*TERMS), 0.1)
    y, strike = dask.array.from_array(smooth_field(TERMS, axes, 0.1)[0], 32), fatal_once(tmp_path / "struck")

    def read(block, block_id=None):
        if block_id == (3, 1):
            strike()
        return block

    with dask.config.set(scheduler="synchronous"):
        serial = gp.condition(y, axes).predict().mean.compute()
    # Not scheduler=doomed: a restarted worker is sent the configuration, and a client cannot be pickled.
    with dask.config.set(scheduler="dask.distributed"), doomed.as_current():
        spread = gp.condition(y.map_blocks(read, meta=y._meta), axes).predict().mean.compute()
    assert (tmp_path / "struck").exists()
    np.testing.assert_allclose(spread, serial, atol=1e-10)


def test_a_pool_that_loses_a_worker_says_so():
    with open_scheduler("2") as pool, pytest.raises(BackendError, match="lost a worker"):
        map_tasks(os._exit, [1, 1], pool)


def test_a_scheduler_is_reached_by_its_address(client):
    with open_scheduler(client.scheduler.address) as other:
        assert map_tasks(abs, [-1, -2], other) == [1, 2]


@pytest.mark.parametrize("text", ["", "gpu", "threads:0", "processes:many", "0", "carrier-pigeon://"])
def test_a_bad_scheduler_is_named(text):
    with pytest.raises(InputError, match="scheduler: "), open_scheduler(text):
        pass


def test_a_scheduler_that_cannot_be_reached_leaves_dask_as_it_was():
    dask = pytest.importorskip("dask")
    with dask.config.set(scheduler="synchronous"):
        with pytest.raises(InputError, match="cannot reach"), open_scheduler("carrier-pigeon://"):
            pass
        assert dask.config.get("scheduler") == "synchronous"


def test_what_is_not_an_executor_is_refused():
    gp = ttgp.GaussianProcess(smooth_kernel((1.0, 0.3)), 0.1)
    for wrong in (4, "threads", ThreadPoolExecutor):
        with pytest.raises(InputError, match="executor: expected"):
            gp.evaluate(np.zeros(3), unit_axes(3), executor=wrong)


@pytest.mark.parametrize(("source", "output"), [("data.zarr", "out.nc"), ("data.nc", "out.zarr")])
def test_the_commands_stream_files_through_a_cluster(client, tmp_path, monkeypatch, source, output):
    monkeypatch.setattr(streaming, "SMALL_CELLS", 0)
    monkeypatch.setattr(reading, "LAZY_CELLS", 0)
    monkeypatch.chdir(tmp_path)
    axes = unit_axes(150, 160)
    y, truth = smooth_field(TERMS[:1], axes, 0.1)
    write(xr.DataArray(y, {"a": axes[0], "b": axes[1]}, name="field").chunk(50), source)
    where = ["--scheduler", client.scheduler.address]
    for command in (f"fit {source} -o model --terms 1 --kernel se", f"predict model -o {output} --std"):
        done = len(client.get_task_stream())
        assert main([*command.split(), *where]) == 0
        assert len(client.get_task_stream()) > done
    mean, std = (read(output, variable=name).values for name in ("mean", "std"))
    assert 0.5 < np.std((mean - truth) / std) < 1.5


def test_progress_counts_every_task_and_results_keep_their_order(executor):
    told = []
    assert map_tasks(abs, [-3, 1, -2], executor, lambda *counts: told.append(counts)) == [3, 1, 2]
    assert told == [(1, 3), (2, 3), (3, 3)]
