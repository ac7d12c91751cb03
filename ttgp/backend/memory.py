"""How much of the host's memory and time this process may still use."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")

# For each cgroup version, these name the limits, the usage, and the part of it that the system can reclaim.
# Above memory.high a process is not killed, but throttled until it seems to hang.
_V1 = (("memory.limit_in_bytes",), "memory.usage_in_bytes", ("total_inactive_file", "total_active_file"))
_V2 = (("memory.max", "memory.high"), "memory.current", ("inactive_file", "active_file"))
_UNLIMITED = 1 << 60  # Version 1 of the control groups writes "no limit" as a number above this.


def free_host_memory() -> int:
    """Return the least of the bytes left by the machine, the control groups and the process's own limits."""
    return max(0, min(_left_by_machine(), *_left_by_cgroups(), *_left_by_process_limits(), sys.maxsize))


def format_bytes(count: float) -> str:
    """Return a size for a message."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{min(count, sys.float_info.max) / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def cpu_quota() -> float:
    """Return the cores' worth of time that the control groups allow; infinity where they set no limit."""
    quota = math.inf
    for folder, is_v1 in _groups("cpu"):
        names = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if is_v1 else ("cpu.max",)
        numbers = [word for name in names for word in _read(folder / name).split()]
        if len(numbers) == 2 and all(number.isdigit() and int(number) for number in numbers):
            quota = min(quota, int(numbers[0]) / int(numbers[1]))
    return quota


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _counters(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _left_on_windows() -> int:
    # MEMORYSTATUSEX: its size and the load in one word, then the total and the free bytes of memory and of commit.
    status = (ctypes.c_uint64 * 8)(64)
    succeeded = vars(ctypes)["windll"].kernel32.GlobalMemoryStatusEx(status)
    return int(min(status[2], status[4])) if succeeded else sys.maxsize


def _left_by_machine() -> int:
    if hasattr(ctypes, "windll"):
        return _left_on_windows()
    available = _counters(PROC / "meminfo").get("MemAvailable")
    if available is not None:
        return 1024 * available
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folder of each control group whose limits bind, and whether it is of version 1."""
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, relative = CGROUPS / controller if controllers else CGROUPS, Path(group.lstrip("/"))
            # Every ancestor's limit binds, and in a container only the root may be visible.
            yield from ((root / part, bool(controllers)) for part in (relative, *relative.parents))


def _left_by_cgroups() -> Iterator[int]:
    for folder, is_v1 in _groups("memory"):
        limit_files, usage_file, reclaimable = _V1 if is_v1 else _V2
        statistics = _counters(folder / "memory.stat") if is_v1 else {}
        limits = [int(text) for name in limit_files if (text := _read(folder / name).strip()).isdigit()]
        # A container cannot see its parents' folders, but version 1 gives their least limit here.
        limit = min([*limits, statistics.get("hierarchical_memory_limit", _UNLIMITED)])
        if limit < _UNLIMITED and (usage := _read(folder / usage_file).strip()).isdigit():
            statistics = statistics or _counters(folder / "memory.stat")
            yield limit - int(usage) + sum(statistics.get(name, 0) for name in reclaimable)


def _left_by_process_limits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * _counters(PROC / "self/status").get(counter, 0)
