"""Detection limits and directions, on simulated fields.

Run ``python tests/benchmarks/bench_values.py``, with ``--tiny`` for a trial. It prints Markdown, and needs no data.
"""

import sys
import time
from itertools import islice

import numpy as np
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter

import ttgp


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


def seconds_for(work, *arguments, **options):
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def censored_scores(field):
    limit = float(np.quantile(field, 1 / 3))
    censored = np.asarray(field < limit)
    y, truth = field * np.where(censored, np.nan, 1), np.asarray(field)[censored]
    posterior, seconds = seconds_for(ttgp.fit, y, below=limit)
    prediction = posterior.predict()
    mean, low, high = (np.asarray(each)[censored] for each in (prediction.mean, *prediction.interval()))
    # Half the limit is put in, and then either kept or smoothed by a fit. The better of the two is the rival.
    smoothed = np.asarray(ttgp.fit(field * ~censored + limit / 2 * censored).predict().mean)[censored]
    errors = [np.sqrt(np.mean((each - truth) ** 2)) for each in (mean, limit / 2, smoothed)]
    covered = np.mean((low <= truth) & (truth <= high))
    return mean.mean() / truth.mean(), errors[0], min(errors[1:]), covered, seconds, seconds_for(ttgp.fit, y)[1]


def limits(seeds, count):
    ttgp.fit([1.0, np.nan, 2.0, 3.0], below=0.5)  # This loads the libraries, before any timing.
    table(
        "A third of each lognormal field is below its limit, and those cells are scored. The plain fit takes them for "
        f"gaps. Figures are means over {seeds} simulated fields; the largest field is simulated once.",
        "Field | Mean over the true mean (target 0.9 to 1.1) | RMSE | RMSE with half the limit (target: higher) | "
        "95% intervals cover | Fit, s | Over the plain fit (target at most 3)",
    )
    for cases in islice(
        zip(*(skewed_fields(np.random.default_rng(seed)) for seed in range(seeds)), strict=True), count
    ):
        cases = cases if cases[0][1].size < 10_000 else cases[:1]
        level, error, halved, covered, seconds, plain = np.mean([censored_scores(field) for _, field in cases], axis=0)
        figures = f"{level:.2f} | {error:.3f} | {halved:.3f} | {covered:.0%} | {seconds:.1f} | {seconds / plain:.1f}"
        print(f"| {cases[0][0]} | {figures} |", flush=True)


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


def direction_scores(truth, gaps):
    prediction = ttgp.fit(np.where(gaps, np.nan, truth % 360), transform="angle").predict()
    fills = prediction.mean[gaps], interpolated(truth, gaps)
    errors = [np.mean(abs((each - truth[gaps] + 180) % 360 - 180)) for each in fills]
    low, high = prediction.interval(noise=True)
    return *errors, np.mean(((truth - low) % 360 <= (high - low) % 360)[gaps])


def directions(seeds, count):
    table(
        f"Gaps in simulated wind directions, as means over {seeds} fields. The northerly series is nearly a random "
        "walk, for which linear interpolation is the best possible.",
        "Field | Mean error, degrees | Unit vectors, interpolated linearly (target: no lower) | 95% intervals cover",
    )
    for cases in islice(zip(*(winds(np.random.default_rng(seed)) for seed in range(seeds)), strict=True), count):
        ours, theirs, covered = np.mean([direction_scores(*case[1:]) for case in cases], axis=0)
        print(f"| {cases[0][0]} | {ours:.2f} | {theirs:.2f} | {covered:.0%} |", flush=True)


def table(sentence, heading):
    print(f"\n{sentence}\n\n| {heading} |\n{'|---' * (heading.count('|') + 1)}|", flush=True)


if __name__ == "__main__":
    sizes = (1, 1) if "--tiny" in sys.argv else (3, None)
    directions(*sizes)
    limits(*sizes)
