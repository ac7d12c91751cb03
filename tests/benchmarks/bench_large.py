"""One evaluation with its gradient on up to ten million cells, beside the machine's own speed.

    python tests/benchmarks/bench_large.py [--sizes SMALL LARGE] [--repeats N]

Three crossed Matérn 3/2 terms are too rough to compress. Each draw and evaluation has a process, so that the
peak memory is its own. No exact answer is in reach, so the error shown is the standard error.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

import ttgp
from ttgp.kernels import Matern32, Separable, Sum
from ttgp.model.observations import default_tolerance

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import apart, peak_memory, row, timed

# An amplitude and three length scales per term; the span is two.
TERMS = [(1.0, 0.1, 1.0, 0.8), (0.7, 2.0, 0.15, 1.1), (1.2, 0.7, 1.2, 0.12)]
NOISE = 0.1


def product_seconds():
    """Return the time of one float64 product of 2000 × 2000 matrices."""
    left, right = np.random.default_rng(0).standard_normal((2, 2000, 2000))
    return timed(lambda: left @ right, repeats=5)[1]


def problem(size):
    terms = [Separable(list(map(Matern32, scales)), amplitude=amplitude) for amplitude, *scales in TERMS]
    return ttgp.GaussianProcess(Sum(terms), NOISE), [np.linspace(-1, 1, size)] * 3


def save_draw(size, path):
    from support.fields import draw_on_grid

    np.save(path, draw_on_grid(*problem(size))[1])


def evaluate(path, repeats):
    """Return the likelihood, its least time, and the process's peak memory over the data's bytes."""
    y = np.load(path)
    gp, axes = problem(len(y))
    value, seconds = timed(lambda: gp.evaluate(y, axes), repeats)
    return value, seconds, peak_memory() / y.nbytes


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs=2, default=[100, 215], metavar=("SMALL", "LARGE"))
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args(arguments)
    unit, times = product_seconds(), []
    row("seconds for a product of 2000 × 2000 matrices", unit)
    for size in options.sizes:
        with tempfile.TemporaryDirectory() as folder:
            apart(save_draw, size, path := Path(folder) / "y.npy")
            value, seconds, memory = apart(evaluate, path, options.repeats)
        times.append(seconds)
        wanted = default_tolerance(size**3)
        row(f"{size}³: seconds", f"{seconds:.3g} ({value.probes} probes, {value.iterations} steps)")
        row(f"{size}³: standard error in nats", value.stderr, f"<= {wanted:.2g}", value.stderr <= wanted)
    small, large = options.sizes
    row(f"{large}³: time in matrix products", seconds / unit, "<= 30 at 215³", seconds <= 30 * unit)
    row(f"{large}³: peak memory / data, with the data", memory, "<= 5 at 215³", memory <= 5)
    growth, flops = times[1] / times[0], (large / small) ** 4
    row(f"{small}³ to {large}³: growth in time", growth, f"<= {flops:.3g}, as the flops", growth <= flops)


if __name__ == "__main__":
    main()
