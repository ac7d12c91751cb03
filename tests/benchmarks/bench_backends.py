"""PyTorch against NumPy on the CPU: one evaluation with its gradient, on a million cells."""

import numpy as np

import ttgp
from support.measure import row, timed
from ttgp.backend import resolve_backend
from ttgp.kernels import Matern32, Separable
from ttgp.kronecker.products import kron_apply

LENGTHSCALES = [(0.5, 0.3, 0.8), (0.1, 0.6, 0.2), (0.3, 0.08, 0.05)]
AMPLITUDES = [1.0, 0.5, 0.2]
NOISE = 0.1


def problem(shape):
    """Return three Matérn terms, too rough to be compressed, with data drawn from them."""
    rng, axes = np.random.default_rng(0), [np.linspace(0, 1, size) for size in shape]
    y, terms = NOISE * rng.standard_normal(shape), []
    for scales, amplitude in zip(LENGTHSCALES, AMPLITUDES, strict=True):
        distances = [3**0.5 * np.abs(x[:, None] - x) / scale for x, scale in zip(axes, scales, strict=True)]
        roots = [np.linalg.cholesky((1 + r) * np.exp(-r)) for r in distances]
        y += amplitude * kron_apply(roots, rng.standard_normal((1, *shape)))[0]
        terms.append(Separable([Matern32(scale) for scale in scales], amplitude=amplitude))
    return ttgp.GaussianProcess(sum(terms[1:], start=terms[0]), noise_std=NOISE), y, axes


def evaluate(gp, y, axes, **settings):
    with ttgp.config(**settings):
        data = resolve_backend().asarray(y)
        return timed(lambda: gp.evaluate(data, axes), repeats=3)


def main():
    gp, y, axes = problem((100, 100, 100))
    for dtype in ("float64", "float32"):
        seconds = {}
        for name in ("numpy", "torch"):
            value, seconds[name] = evaluate(gp, y, axes, backend=name, dtype=dtype)
            row(f"{name}, {dtype}: NLL {value.nll:.2f} ± {value.stderr:.2f}", f"{seconds[name]:.2f} s")
        ratio = seconds["torch"] / seconds["numpy"]
        row(f"PyTorch's time over NumPy's, {dtype}", f"{ratio:.2f}", "at most 1.5", ratio <= 1.5)


if __name__ == "__main__":
    main()
