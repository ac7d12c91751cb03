"""The PyTorch plugin's CUDA branches, against PyTorch's own signatures. No CUDA code runs."""

from unittest import mock

import pytest

from ttgp_backends import torch as plugin

torch = pytest.importorskip("torch")


def patched(name, value=None):
    return mock.patch.object(torch.cuda, name, autospec=True, return_value=value)


def test_each_gpu_is_listed_after_the_host():
    with patched("device_count", 2):
        devices = plugin.ttgp_devices()
    assert list(devices) == [str(device) for device in devices.values()] == ["cpu", "cuda:0", "cuda:1"]


def test_free_memory_counts_the_allocators_cache():
    with patched("mem_get_info", (100, 999)), patched("memory_reserved", 80), patched("memory_allocated", 50):
        assert plugin.ttgp_free_memory(torch.device("cuda:0")) == 130


def test_only_a_gpu_is_waited_for():
    with patched("synchronize") as synchronize:
        for name in ("cpu", "cuda:1"):
            plugin.ttgp_synchronize(torch.device(name))
    synchronize.assert_called_once_with(torch.device("cuda:1"))


def test_the_accurate_svd_driver_is_asked_for_on_cuda():
    class ClaimsCuda(torch.Tensor):
        is_cuda = True

    # PyTorch parses the argument, and then refuses it because the tensor is really on the host.
    with pytest.raises(RuntimeError, match=r"driver.*only supported on CUDA"):
        plugin.ttgp_svd(torch.eye(2).as_subclass(ClaimsCuda))
