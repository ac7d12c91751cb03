"""What the benchmarks share: a timer, peak memory and a row of results."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def timed(function, repeats=1):
    """Return the last result of ``function()`` and the least wall time of its calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_memory():
    """Return the most memory that this process has held, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this is not inherited from the parent process
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def apart(function, *arguments):
    """Return ``function(*arguments)`` from a fresh process, whose peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run_parts(arguments, real, others):
    """Run each part in a process of its own, or those that are named. The ``real`` ones need a folder, given first."""
    folder = Path(arguments.pop(0)) if arguments and Path(arguments[0]).is_dir() else None
    for part in (*real, *others):
        if arguments and part.__name__ not in arguments:
            continue
        if part in real and folder is None:
            row(part.__name__, "skipped: no folder of data")
        else:
            apart(part, *[folder] * (part in real))


def row(name, figure, target="", met=None):
    """Print a figure beside its target, and whether the target is met."""
    verdict = "" if met is None else "met" if met else "MISSED"
    figure = f"{figure:.4g}" if isinstance(figure, float) else str(figure)
    print(f"{name:<56} {figure:<28} {target!s:<24} {verdict}".rstrip(), flush=True)
