"""What the benchmarks share: their arguments, a timer, peak memory, processes and tables."""

import argparse
import multiprocessing
import resource
import sys
import time
import traceback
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


def attempt(function, *arguments, seconds):
    """Return ``function(*arguments)`` from a fresh process; or a few words, if it fails or takes too long."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(seconds)
        except multiprocessing.TimeoutError:
            return f"no answer in {seconds:.0f} s"
        except Exception as error:
            traceback.print_exception(error)
            return f"failed: {type(error).__name__}"


def section_parser(description):
    """Return a parser of the arguments that ``run.py`` gives to every section."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path, help="the real data, which docs/performance.md describes")
    parser.add_argument("--tiny", action="store_true", help="only try the script, on a few cells")
    return parser


def table(sentence, *headings):
    """Begin a Markdown table, after a sentence that says what it measures."""
    print(f"\n{sentence}\n")
    line(*headings)
    print("|---" * len(headings) + "|", flush=True)


def line(*cells):
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figure(value, digits=3):
    """Return a number to so many significant digits, with no exponent where it is large."""
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}"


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


def row(name, value, target="", met=None):
    """Print a figure beside its target, and whether the target is met."""
    verdict = "" if met is None else "met" if met else "MISSED"
    value = f"{value:.4g}" if isinstance(value, float) else str(value)
    print(f"{name:<56} {value:<28} {target!s:<24} {verdict}".rstrip(), flush=True)
