"""The wall time of `ttgp --help` and `ttgp demo`, start-up included."""

import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measure import row, timed


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "ttgp", *arguments], check=True, capture_output=True, text=True).stdout


def main():
    _, seconds = timed(lambda: command("--help"), repeats=5)
    row("ttgp --help, s", seconds, "at most 0.5", seconds <= 0.5)
    with tempfile.TemporaryDirectory() as folder:
        printed, seconds = timed(lambda: command("demo", "-o", Path(folder, "demo.png")))
    row("ttgp demo, s", seconds, "at most 60", seconds <= 60)
    before, after = (float(line.split()[2]) for line in printed.splitlines() if line.startswith("Error"))
    row("ttgp demo, share of the noise left", after / before, "at most 0.28", after / before <= 0.28)


if __name__ == "__main__":
    main()
