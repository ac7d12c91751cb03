"""PyTorch against NumPy on the CPU: one evaluation with its gradient, on a million cells."""

import sys
from pathlib import Path

import numpy as np

import ttgp
from ttgp.backend import resolve_backend
from ttgp.kernels import Matern32, Separable, SquaredExponential

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import draw_on_grid
from support.measure import row, timed

LENGTHSCALES = [(0.5, 0.3, 0.8), (0.1, 0.6, 0.2), (0.3, 0.08, 0.05)]
AMPLITUDES = [1.0, 0.5, 0.2]
NOISE = 0.1
CASES = {
    "100³, three Matérn terms": ((100, 100, 100), Matern32, 3),
    "100³, three smooth terms": ((100, 100, 100), SquaredExponential, 3),
    "100³, one Matérn term": ((100, 100, 100), Matern32, 1),
    "1000², two Matérn terms": ((1000, 1000), Matern32, 2),
}


def problem(shape, family, count):
    """Return a process of so many terms, data drawn from it, and the axes."""
    axes = [np.linspace(0, 1, size) for size in shape]
    terms = [
        Separable(list(map(family, scales[: len(shape)])), amplitude=amplitude)
        for scales, amplitude in zip(LENGTHSCALES[:count], AMPLITUDES, strict=False)
    ]
    gp = ttgp.GaussianProcess(sum(terms[1:], start=terms[0]), noise_std=NOISE)
    return gp, draw_on_grid(gp, axes)[1], axes


def evaluate(backend, gp, y, axes):
    with ttgp.config(backend=backend, device="cpu"):
        data = resolve_backend().asarray(y)
        return timed(lambda: gp.evaluate(data, axes), repeats=3)


def main():
    for name, case in CASES.items():
        arguments = problem(*case)
        (reference, baseline), (value, seconds) = (evaluate(backend, *arguments) for backend in ("numpy", "torch"))
        row(f"{name}: NumPy, PyTorch", f"{baseline:.3f} s, {seconds:.3f} s")
        row("  difference in the NLL; its standard error", f"{abs(value.nll - reference.nll):.1g}; {value.stderr:.2g}")
        row("  PyTorch's time over NumPy's", f"{seconds / baseline:.2f}", "at most 1.5", seconds <= 1.5 * baseline)


if __name__ == "__main__":
    main()
