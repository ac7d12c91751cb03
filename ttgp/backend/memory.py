"""How much of the host's memory this process may still use."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

PROC = Path("/proc")
CGROUPS = Path("/sys/fs/cgroup")

# Per cgroup version: the limit, the usage, and the part of the usage that the kernel can reclaim.
_V1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file"))
_V2 = ("memory.max", "memory.current", ("inactive_file", "active_file"))


def free_host_memory() -> int:
    """Return the least of the bytes left by the machine, the control groups and the process's own limits."""
    return max(0, min(_left_by_machine(), *_left_by_cgroups(), *_left_by_process_limits(), sys.maxsize))


def format_bytes(count: float) -> str:
    """Return a size for a message."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{min(count, sys.float_info.max) / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _counters(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _read(path).splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _left_by_machine() -> int:
    available = _counters(PROC / "meminfo").get("MemAvailable")
    if available is not None:
        return 1024 * available
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return sys.maxsize


def _left_by_cgroups() -> Iterator[int]:
    for line in _read(PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root, (limit_file, usage_file, reclaimable) = (CGROUPS / "memory", _V1) if controllers else (CGROUPS, _V2)
        relative = Path(group.lstrip("/"))
        # Every ancestor's limit binds, and in a container only the root may be visible.
        for folder in (root / part for part in (relative, *relative.parents)):
            limit, usage = _read(folder / limit_file).strip(), _read(folder / usage_file).strip()
            if limit.isdigit() and usage.isdigit():
                statistics = _counters(folder / "memory.stat")
                yield int(limit) - int(usage) + sum(statistics.get(name, 0) for name in reclaimable)


def _left_by_process_limits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - 1024 * _counters(PROC / "self/status").get(counter, 0)
