"""Run the benchmarks, and write their tables and pictures into docs/performance.md and the README.

Each section is a script beside this one that prints Markdown. It runs in a process of its own, with a time limit, and
what it printed is kept in the results folder. The pages are written from that folder, so sections can be run apart.
"""

import argparse
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import time
from importlib.metadata import distributions
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


class Section(NamedTuple):
    """A script and its time limit. One with ``own`` arguments takes no others, and prints plain text."""

    script: str
    seconds: int
    more: tuple[str, ...] = ()
    own: tuple[str, ...] | None = None


SECTIONS = {
    "fields": Section("fields", 800),
    "complete": Section("complete", 420),
    "peers": Section("peers", 300),
    "points": Section("points", 600),
    "tt": Section("tt", 240),
    "averages": Section("averages", 240),
    "values": Section("values", 120),
    "large": Section("large", 60),
    "regrid": Section("regrid", 150),
    "exact": Section("exact", 420),
    "random": Section("random_fields", 250),
}
SLOW = {
    "tiles": Section("tiles", 3600, own=()),
    "scale": Section("scale", 1800, own=()),
    "paper": Section("paper", 7200, own=("--gradient", "one-run", "--output", ".")),
    "random-200": Section("random_fields", 5400, ("--count", "200")),
}
PACKAGES = ("numpy", "scipy", "torch", "gpytorch", "botorch", "gpboost", "scikit-learn", "torchtt", "teneva")
# The README shows these, one of each kind of data, and every other on which ttgp's error is not the lowest.
HEADLINES = ("Satellite land", "Alboran", "Mountains", "Landsat", "Irish wind", "Hangzhou", "Learning", "Canopy")


def machine():
    """Return a sentence on the processor, the memory and the libraries."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    versions = {each.name.lower(): each.version for each in distributions()}
    libraries = ", ".join(f"{name} {versions[name]}" for name in PACKAGES if name in versions)
    return (
        f"{cores} cores of an {named[1] if named else platform.machine()}, with {memory:.0f} GB of memory and "
        f"no use of a GPU. Python is {platform.python_version()}, with {libraries}."
    )


def run(name, seconds, options):
    """Run a section for at most so long, and keep what it printed with how it ended."""
    section = (SECTIONS | SLOW)[name]
    usual = [str(options.folder.resolve()), *section.more, *["--tiny"] * options.tiny]
    words = [
        sys.executable,
        "-u",
        HERE / f"bench_{section.script}.py",
        *(usual if section.own is None else section.own),
    ]
    environment = {key: value for key, value in os.environ.items() if options.tiny or not key.endswith("_NUM_THREADS")}
    output, log, began = options.results / f"{name}.md", options.results / f"{name}.log", time.monotonic()
    with output.open("w") as out, log.open("w") as errors:
        process = subprocess.Popen(
            words, stdout=out, stderr=errors, cwd=options.results, env=environment, start_new_session=True
        )
        try:
            ending = "This benchmark failed before its end." if process.wait(seconds) else ""
        except subprocess.TimeoutExpired:
            ending = f"This benchmark was stopped after {seconds:.0f} s."
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # Its workers end with it.
                process.wait()
    output.with_suffix(".json").write_text(json.dumps({"ending": ending, "machine": machine(), "tiny": options.tiny}))
    print(f"== {name}: {time.monotonic() - began:.0f} s. {ending and f'{ending} See {log}.'}", flush=True)
    print(output.read_text(encoding="utf-8"), flush=True)
    return not ending


def headline(fields):
    """Return the README's table, from that of all the real data."""
    rows = [line[2:-2].split(" | ") for line in fields.splitlines() if line.startswith("| ")][1:]
    rows = [row for row in rows if row[4]]
    lines = [
        f"| {data}, {cells} | {hidden} | {own} | {linear} | {other} | {seconds} |"
        for data, cells, hidden, own, linear, other, _, seconds, *_ in rows
        if data.startswith(HEADLINES) or "**" not in own
    ]
    wins = sum("**" in row[3] for row in rows)
    return "\n".join(
        [
            f"ttgp has the lowest error in {wins} of {len(rows)} trials on real data. All its losses are here.\n",
            "| Data | Hidden | ttgp | Linear interpolation | Best other | ttgp's time |\n|---|---|---|---|---|---|",
            *lines,
        ]
    )


def write(results, tiny):
    """Put the results between the markers of the pages. A trial's pages go to the results folder."""
    records = {path.stem: json.loads(path.read_text()) for path in results.glob("*.json")}
    machines = {record["machine"] for record in records.values()}
    if len(machines) != 1 or any(record["tiny"] != tiny for record in records.values()):
        sys.exit(f"{results} must hold results of one machine, with the same libraries, and of no trial.")
    parts = dict.fromkeys([*SECTIONS, "headline"], "This benchmark has not been run.") | dict.fromkeys(SLOW, "")
    parts["machine"] = f"The machine has {machines.pop()}"
    for name, record in records.items():
        text = (results / f"{name}.md").read_text(encoding="utf-8").strip()
        if (SECTIONS | SLOW)[name].own is not None:
            text = f"Section `{name}` prints each figure beside its target:\n\n```text\n{text}\n```"
        parts[name] = f"{text}\n\n{record['ending']}".strip()
    if "fields" in records:
        parts["headline"] = headline(parts["fields"])
    for page in (ROOT / "README.md", ROOT / "docs/performance.md"):
        text = re.sub(
            r"(?s)(<!-- measured: (\S+) -->\n).*?(<!-- end -->)",
            lambda found: found[1] + (parts[found[2]] and f"\n{parts[found[2]]}\n\n") + found[3],
            page.read_text(encoding="utf-8"),
        )
        (results / page.name if tiny else page).write_text(text, encoding="utf-8")
    for picture in () if tiny else results.glob("*.png"):
        shutil.copy(picture, ROOT / "docs/images")
    print(f"The results are in {results}, and the pages are written {'there' if tiny else 'in the checkout'}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the real data; without it the pages are only written")
    parser.add_argument("sections", nargs="*", help=f"by default {', '.join(SECTIONS)}; slower: {', '.join(SLOW)}")
    parser.add_argument("--results", type=Path, default=Path.home() / ".cache/ttgp-benchmarks", help="a folder")
    parser.add_argument("--minutes", type=float, default=60, help="when to stop the default sections")
    parser.add_argument("--tiny", action="store_true", help="only try the scripts, and leave the checkout alone")
    options = parser.parse_intermixed_args()
    if unknown := set(options.sections) - {*SECTIONS, *(() if options.tiny else SLOW)}:
        parser.error(f"cannot run {', '.join(sorted(unknown))}; see --help for the sections")
    if options.folder and not options.folder.is_dir():
        parser.error(f"{options.folder} is no folder; the data's comes first")
    options.results = options.results.resolve() / ("tiny" if options.tiny else "")
    options.results.mkdir(parents=True, exist_ok=True)
    if options.folder and not options.sections:  # No figure of an earlier run may stand in for one that is not reached.
        for name in SECTIONS | SLOW:
            (options.results / f"{name}.json").unlink(missing_ok=True)
    end, finished = time.monotonic() + 60 * options.minutes, []
    for name in (options.sections or SECTIONS) if options.folder else ():
        seconds = SLOW[name].seconds if name in SLOW else min(SECTIONS[name].seconds, end - time.monotonic())
        finished.append(seconds > 10 and run(name, seconds, options))
    write(options.results, options.tiny)
    return not all(finished)


if __name__ == "__main__":
    sys.exit(main())
