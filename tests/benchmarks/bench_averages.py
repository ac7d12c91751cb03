"""Averages: their cost beside a fill, their accuracy against dense algebra, and the coverage of their intervals.

Run ``python tests/benchmarks/bench_averages.py [FOLDER] [--tiny] [--cube]``. It needs no data, and prints Markdown.
``--cube`` adds a cloudy cube of a million cells, which takes some minutes.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import ttgp
from ttgp.api.filling import Gaps
from ttgp.kernels import Matern12, Matern32, Separable

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import draw_on_grid
from support.measure import timed


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def cloudy(values, rng, width):
    """Hide two fifths of each map under noise that is smoothed over so many cells."""
    haze = gaussian_filter(rng.standard_normal(values.shape), (0,) * (values.ndim - 2) + (width, width))
    return xr.DataArray(
        np.where(haze > np.quantile(haze, 0.6), np.nan, values), dims=("time", "y", "x")[-values.ndim :]
    )


def blocks(size):
    """Return a hundred square regions of a map."""
    tenths = np.arange(size) * 10 // size
    return xr.DataArray(np.add.outer(10 * tenths, tenths), dims=("y", "x"))


def speed(name, y):
    gaps = Gaps(y, None, None)
    posterior, fitting = timed(gaps.fit)
    fill = fitting + timed(lambda: gaps.layers(posterior))[1]
    seconds = timed(lambda: posterior.predict().average(y.dims, by=blocks(y.shape[-1])).interval())[1]
    row(f"100 regions of a cloudy {name} of {y.size:,} cells", f"{seconds:.1f} s", f"at most its fill: {fill:.1f} s")


def rough_map(size, rng):
    """Return a Matérn 3/2 field with a length scale of 30 cells, from its spectrum, with noise."""
    waves = 2 * np.pi * np.hypot(*np.meshgrid(*[np.fft.fftfreq(size)] * 2))
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal((size, size))) * (1 + 300 * waves**2) ** -1.25).real
    return field / field.std() + 0.05 * rng.standard_normal(field.shape)


def against_dense(size, rng):
    distances = 3**0.5 / 8 * cdist(*[np.indices((size, size)).reshape(2, -1).T] * 2)
    prior, by = (1 + distances) * np.exp(-distances), blocks(size)
    y = cloudy(rough_map(size, rng), rng, 2)
    seen, matrix = y.notnull().values.ravel(), by.values.ravel() == np.arange(100)[:, None]
    cross = (matrix := matrix / matrix.sum(axis=1, keepdims=True)) @ prior
    weights = scipy.linalg.solve(prior[seen][:, seen] + 0.01 * np.eye(seen.sum()), cross[:, seen].T, assume_a="pos")
    mean, std = y.values.ravel()[seen] @ weights, np.diag(cross @ matrix.T - cross[:, seen] @ weights) ** 0.5
    gp = ttgp.GaussianProcess(Separable({("y", "x"): Matern32(8.0)}), 0.1)
    average = gp.condition(y, engine="kronecker").predict().average(by=by)
    row(
        f"Worst `std` of 100 regions of {y.size:,} cells, against dense algebra",
        f"{np.abs(average.std / std - 1).max():.2%} off",
        "2%",
    )
    row("Worst mean of those", f"{np.abs((average.mean - mean) / std).max():.2%} of its `std` off", "2%")


def coverage(name, transform, fields):
    gp = ttgp.GaussianProcess(Separable([Matern32(5.0), Matern32(7.0)]), 0.1, "constant", transform=transform)
    inverse, by, inside = np.exp if transform else np.asarray, blocks(30), []
    for seed in range(fields):
        truth, noisy = map(inverse, draw_on_grid(gp, [np.arange(30.0)] * 2, seed))
        low, high = gp.condition(cloudy(noisy, np.random.default_rng([seed, 1]), 2)).predict().average(by=by).interval()
        true = np.bincount(by.values.ravel(), truth.ravel()) / 9
        inside.append(float(np.mean((low <= true) & (true <= high))))
    error = np.std(inside, ddof=1) / fields**0.5
    row(
        f"95% intervals of 100 regions of {fields} {name} fields",
        f"cover {np.mean(inside):.1%} ± {error:.1%}",
        "93% to 97%",
    )


if __name__ == "__main__":
    is_tiny, rng = "--tiny" in sys.argv, np.random.default_rng(0)
    print("\nRegional averages of simulated fields with two fifths under clouds; times include the mean and `std`.\n")
    row("Case", "Measured", "Target")
    row("---", "---", "---")
    speed("map", cloudy(rough_map(40 if is_tiny else 1000, rng), rng, 2 if is_tiny else 8))
    against_dense(20 if is_tiny else 75, rng)
    coverage("normal", None, 2 if is_tiny else 30)
    coverage("log-normal", "log", 2 if is_tiny else 12)
    if "--cube" in sys.argv:
        pattern = Separable([Matern32(300.0), Matern32(6.0), Matern32(8.0)], 2.0)
        cube = ttgp.GaussianProcess(pattern + Separable([Matern12(1.5), Matern32(10.0), Matern32(12.0)]), 0.1)
        speed("cube", cloudy(draw_on_grid(cube, [np.arange(20.0 if is_tiny else 100.0)] * 3)[1], rng, 4))
