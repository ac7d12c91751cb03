import ctypes
import os
import resource
import struct
from types import SimpleNamespace

import pytest

from ttgp.backend import memory, resolve_backend, threads
from ttgp.errors import TooLargeError

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that lays out the kernel's files, on a machine with 8.192 GB available."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (resource.RLIM_INFINITY,) * 2)

    def lay_out(files):
        for name, text in ({"proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB"} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def test_a_parent_group_limits_and_its_file_cache_counts_as_free(machine):
    machine(
        {
            "proc/self/cgroup": "0::/jobs/mine",
            "cgroup/jobs/mine/memory.max": "max",
            "cgroup/jobs/mine/memory.current": GB,
            "cgroup/jobs/memory.max": 4 * GB,
            "cgroup/jobs/memory.current": 3 * GB,
            "cgroup/jobs/memory.stat": f"anon {2 * GB}\ninactive_file {GB}",
        }
    )
    assert memory.free_host_memory() == 2 * GB


def test_a_container_sees_only_the_root_of_a_version_1_group(machine):
    machine(
        {
            "proc/self/cgroup": "5:cpu:/other\n4:memory:/docker/abc",
            "cgroup/memory/memory.limit_in_bytes": 2 * GB,
            "cgroup/memory/memory.usage_in_bytes": GB,
        }
    )
    assert memory.free_host_memory() == GB


def test_an_address_space_limit_counts(machine, monkeypatch):
    machine({"proc/self/status": "Name: python\nVmSize: 1000000 kB"})
    limits = {resource.RLIMIT_AS: (3 * GB, 3 * GB)}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: limits.get(kind, (resource.RLIM_INFINITY,) * 2))
    assert memory.free_host_memory() == 3 * GB - 1024 * 10**6


def test_a_refusal_gives_both_sizes_and_the_remedy(machine):
    machine({})
    resolve_backend().require_memory(8 * GB, "the job", "Shrink it.")
    with pytest.raises(TooLargeError, match=r"The job needs about 9 GB .* only 8.19 GB is free on cpu. Shrink it."):
        resolve_backend().require_memory(9 * GB, "the job", "Shrink it.")
    with pytest.raises(TooLargeError):
        resolve_backend().require_memory(10**400, "a count beyond any float", "")


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/",
            "cgroup/memory.max": 4 * GB,
            "cgroup/memory.high": 2 * GB,
            "cgroup/memory.current": GB,
        },
        {
            "proc/self/cgroup": "4:memory:/pod/container",
            "cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
            "cgroup/memory/memory.stat": f"hierarchical_memory_limit {2 * GB}",
            "cgroup/memory/memory.usage_in_bytes": GB,
        },
    ],
    ids=["throttled", "hidden parent"],
)
def test_limits_other_than_a_groups_own_count(machine, files):
    machine(files)
    assert memory.free_host_memory() == GB


def test_windows_is_asked_for_its_free_memory_and_commit(machine, monkeypatch):
    def fill(status):
        """Write a MEMORYSTATUSEX, after checking its dwLength as Windows does."""
        struct.pack_into("<I4Q", status, 4, 50, 8 * GB, 3 * GB, 9 * GB, 2 * GB)
        return struct.unpack_from("<I", status)[0] == ctypes.sizeof(status) == 64

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    assert memory.free_host_memory() == 2 * GB


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"proc/self/cgroup": "0::/a/b", "cgroup/a/b/cpu.max": "max 100000", "cgroup/a/cpu.max": "150000 100000"}, 2),
        (
            {
                "proc/self/cgroup": "2:cpu,cpuacct:/a",
                "cgroup/cpu/cpu.cfs_quota_us": 50,
                "cgroup/cpu/cpu.cfs_period_us": 100,
            },
            1,
        ),
        (
            {
                "proc/self/cgroup": "2:cpu,cpuacct:/a",
                "cgroup/cpu/cpu.cfs_quota_us": -1,
                "cgroup/cpu/cpu.cfs_period_us": 100,
            },
            64,
        ),
    ],
)
def test_a_quota_of_time_limits_the_cores(machine, monkeypatch, files, cores):
    machine(files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.setattr(threads, "_quota", memory.cpu_quota)
    assert threads.usable_cores() == cores
