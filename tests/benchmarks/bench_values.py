"""Detection limits and directions, on simulated fields.

Run ``python tests/benchmarks/bench_values.py``, or name some of its parts. Figures are means over the seeds.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import row, run_parts, timed

SEEDS = range(3)


def smooth(shape, width, rng):
    """Return a Gaussian random field with mean 0 and standard deviation 1."""
    field = gaussian_filter(rng.normal(size=[n + 40 for n in shape]), width, mode="wrap")[tuple(map(slice, shape))]
    return (field - field.mean()) / field.std()


def skewed_fields(rng):
    x, y = rng.uniform(0, 1000, (2, 200))
    logarithms = np.sin(x / 200) + np.cos(y / 260) + rng.normal(0, 0.1, 200)
    yield "200 points", xr.DataArray(np.exp(logarithms), {"x": ("site", x), "y": ("site", y)}, "site")
    yield "series of 500", np.exp(smooth((500,), 6, rng) + rng.normal(0, 0.1, 500))
    shape = 50, 60
    yield "rough 50 × 60", np.exp(smooth(shape, 4, rng) + 0.4 * smooth(shape, 1, rng) + rng.normal(0, 0.3, shape))
    shape = 30, 40, 40
    yield "30 × 40 × 40", np.exp(smooth(shape, 3, rng) + rng.normal(0, 0.2, shape))


def limits():
    """Put a third of each lognormal field below its limit. The plain fit takes those cells for gaps."""
    ttgp.fit([1.0, np.nan, 2.0, 3.0], below=0.5)  # This loads the libraries, before any timing.
    found = {}
    for seed in SEEDS:
        for name, field in skewed_fields(np.random.default_rng(seed)):
            limit = float(np.quantile(field, 1 / 3))
            censored = np.asarray(field < limit)
            y, truth = field * np.where(censored, np.nan, 1), np.asarray(field)[censored]
            posterior, seconds = timed(lambda y=y, limit=limit: ttgp.fit(y, below=limit))
            prediction = posterior.predict()
            mean, low, high = (np.asarray(each)[censored] for each in (prediction.mean, *prediction.interval()))
            halved = np.where(censored, limit / 2, y)
            halved = y.copy(data=halved) if isinstance(y, xr.DataArray) else halved
            rivals = limit / 2, np.asarray(ttgp.fit(halved).predict().mean)[censored]
            error = np.linalg.norm(mean - truth) / min(np.linalg.norm(each - truth) for each in rivals)
            covered, plain = np.mean((low <= truth) & (truth <= high)), timed(lambda y=y: ttgp.fit(y))[1]
            found.setdefault(name, []).append([mean.mean() / truth.mean(), error, covered, seconds, plain])
    for name, rows in found.items():
        level, error, covered, seconds, plain = np.mean(rows, axis=0)
        row(f"{name}: mean over the truth's", level, "0.9 to 1.1", 0.9 <= level <= 1.1)
        row(f"{name}: RMSE over that of half the limit", error, "< 1", error < 1)
        row(f"{name}: 95% intervals cover", covered)
        row(f"{name}: time over the plain fit's ({plain:.2g} s)", seconds / plain, "≤ 3", seconds <= 3 * plain)


def winds(rng):
    northerly = np.zeros(400)
    for i in range(1, 400):
        northerly[i] = 0.95 * northerly[i - 1] + rng.normal(0, 8)
    yield "northerly series", northerly.round(), rng.random(400) < 0.15
    u, v = (smooth((1000,), 12, rng) + rng.normal(0, 0.15, 1000) for _ in range(2))
    yield "gusty series, all round", np.angle(u + 1j * v, deg=True), smooth((1000,), 1.5, rng) > 0.8
    u, v = (smooth((40, 50), 5, rng) + rng.normal(0, 0.05, (40, 50)) for _ in range(2))
    yield "map with vortices", np.angle(u + 1j * v, deg=True), smooth((40, 50), 1.5, rng) > 0.6


def interpolated(angles, gaps):
    """Return the directions in the gaps, from unit vectors that are interpolated linearly."""
    known, vectors, wanted = np.argwhere(~gaps), np.exp(1j * np.radians(angles[~gaps])), np.argwhere(gaps)
    if gaps.ndim == 1:
        return np.angle(np.interp(wanted[:, 0], known[:, 0], vectors), deg=True)
    linear, nearest = (griddata(known, vectors, wanted, method) for method in ("linear", "nearest"))
    return np.angle(np.where(np.isnan(linear), nearest, linear), deg=True)


def directions():
    found = {}
    for seed in SEEDS:
        for name, truth, gaps in winds(np.random.default_rng(seed)):
            prediction = ttgp.fit(np.where(gaps, np.nan, truth % 360), transform="angle").predict()
            fills = prediction.mean[gaps], interpolated(truth, gaps)
            errors = [np.mean(abs((each - truth[gaps] + 180) % 360 - 180)) for each in fills]
            low, high = prediction.interval(noise=True)
            found.setdefault(name, []).append([*errors, np.mean(((truth - low) % 360 <= (high - low) % 360)[gaps])])
    for name, rows in found.items():
        ours, theirs, covered = np.mean(rows, axis=0)
        row(f"{name}: mean error, degrees", ours, f"≤ {theirs:.4g}", ours <= theirs)
        row(f"{name}: 95% intervals cover", covered)


if __name__ == "__main__":
    run_parts(sys.argv[1:], [], [limits, directions])
