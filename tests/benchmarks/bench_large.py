"""One evaluation with its gradient on up to ten million cells, beside the machine's own speed.

Three crossed Matérn 3/2 terms are too rough to compress. Each draw and evaluation has a process, so that the
peak memory is its own. No exact answer is in reach, so the error shown is the standard error.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import ttgp
from ttgp.kernels import Matern32, Separable, Sum

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import apart, figure, line, peak_memory, section_parser, table, timed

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


def evaluate(path):
    """Return the likelihood, its time, and the process's peak memory."""
    y = np.load(path)
    gp, axes = problem(len(y))
    value, seconds = timed(lambda: gp.evaluate(y, axes))
    return value, seconds, peak_memory()


def main(tiny):
    unit = product_seconds()
    table(
        "One likelihood with its gradient, for three Matérn 3/2 terms. A product of 2000 × 2000 matrices takes "
        f"{figure(unit, 2)} s, and the target on 215³ cells is 25 of those.",
        *("Cells", "Time", "In such products", "Standard error", "Memory"),
    )
    for size in (15,) if tiny else (100, 215):
        with tempfile.TemporaryDirectory() as folder:
            apart(save_draw, size, path := Path(folder) / "y.npy")
            value, seconds, memory = apart(evaluate, path)
        times = f"{figure(seconds, 2)} s", figure(seconds / unit, 2)
        line(f"{size}³", *times, f"{value.stderr:.1f} nats", f"{memory / 1e9:.1f} GB")


if __name__ == "__main__":
    main(section_parser(__doc__).parse_args().tiny)
