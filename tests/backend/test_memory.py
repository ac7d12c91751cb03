import resource

import pytest

from ttgp.backend import memory, resolve_backend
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
