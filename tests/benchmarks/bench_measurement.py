"""``outliers``, ``noise_by`` and ``transform`` on real fields with the trouble added, over three seeds.

Run ``python tests/benchmarks/bench_measurement.py``, or name some of its parts. A tenth of the cells are hidden where
intervals or fills are scored; otherwise the error is that of the mean against the field before any noise.
"""

import sys
from pathlib import Path

import numpy as np

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import sample_data
from support.measure import row, run_parts, timed


def fields():
    """Yield a real field for each seed, in units of its standard deviation, with random numbers."""
    climate, ocean = (
        sample_data("A1B_north_america.nc", "air_temperature"),
        sample_data("ostia_monthly.nc", "surface_temperature"),
    )
    for seed, field in enumerate((climate[:12], ocean[:, 9, 200:400].dropna("longitude"), climate[100:, 18])):
        field = field.reset_coords(drop=True)
        yield (field - field.mean()) / field.std(), np.random.default_rng(seed)


def run(y, truth, **options):
    """Return the posterior, the mean's error, and the seconds for both."""

    def work():
        posterior = ttgp.fit(y, **options)
        return posterior, posterior.predict().mean

    (posterior, mean), seconds = timed(work)
    return posterior, float(np.sqrt(np.mean((mean - truth) ** 2))), seconds


def report(name, figures, low=-np.inf, high=np.inf):
    target = f"{low:g} to {high:g}" if np.isfinite(low + high) else f"≥ {low:g}" if np.isfinite(low) else f"≤ {high:g}"
    row(name, ", ".join(f"{figure:.3g}" for figure in figures), target, low <= min(figures) and max(figures) <= high)


def spikes():
    found = []
    for truth, rng in fields():
        clean, is_spike = truth + rng.normal(0, 0.1, truth.shape), rng.random(truth.shape) < 0.02
        y = clean + 5 * is_spike * rng.choice([-1, 1], truth.shape)
        (_, plain, base), (posterior, error, seconds) = run(clean, truth), run(y, truth, outliers=True)
        marked = posterior.outliers.values
        found.append((error / plain, marked[is_spike].mean(), marked[~is_spike].mean(), seconds / base))
    errors, hits, alarms, times = zip(*found, strict=True)
    report("Spikes: error over that without them", errors, high=1.15)
    report("  spikes marked", hits, low=0.95)
    report("  other cells marked", alarms, high=0.001)
    report("  time over the plain fit's", times, high=4)


def uneven():
    found = []
    for truth, rng in fields():
        axis, count = truth.dims[-1], truth.shape[-1]
        measured = truth + np.geomspace(0.02, 0.3, count) * rng.standard_normal(truth.shape)
        y = measured.where(~(hidden := rng.random(truth.shape) < 0.1))
        base, (posterior, _, seconds) = run(y, truth)[2], run(y, truth, noise_by=[axis])
        low, high = posterior.predict(where=hidden).interval(0.95, noise=True)
        inside, is_quiet = ((low <= measured) & (measured <= high)).values, np.arange(count) < count / 2
        found.append((inside[hidden & is_quiet].mean(), inside[hidden & ~is_quiet].mean(), seconds / base))
    quiet, noisy, times = zip(*found, strict=True)
    report("Noise that varies 15-fold: covered in the quiet half", quiet, 0.93, 0.97)
    report("  covered in the noisy half", noisy, 0.93, 0.97)
    report("  time over the plain fit's", times, high=2)


def skewed():
    def scores(y, values, hidden, **options):
        def work():
            prediction = ttgp.fit(y, **options).predict(where=hidden)
            return prediction.mean.values[hidden], [prediction.quantile(p, noise=True).values[hidden] for p in levels]

        (mean, quantiles), seconds = timed(work)
        misses = values - np.array(quantiles)
        crps = 2 * np.mean(misses * (levels[:, None] - (misses < 0)))
        return np.sqrt(np.mean((mean - values) ** 2)), crps, seconds, min(mean.min(), quantiles[0].min())

    found, levels = [], (np.arange(40) + 0.5) / 40
    for truth, rng in fields():
        measured, hidden = np.exp(truth + rng.normal(0, 0.2, truth.shape)), rng.random(truth.shape) < 0.1
        plain, best = (
            scores(measured.where(~hidden), measured.values[hidden], hidden, transform=t) for t in (None, "auto")
        )
        found.append((*np.divide(best[:3], plain[:3]), best[3]))
    errors, crps, times, least = zip(*found, strict=True)
    report("A skewed field: RMSE over that with no transform", errors, high=1)
    report("  CRPS over that with no transform", crps, high=1)
    report("  the least value or quantile", least, low=0)
    report("  time over the plain fit's", times, high=2)


def gaussian():
    found = {}
    for truth, rng in fields():
        truth = truth + 4
        y = truth + rng.normal(0, 0.1, truth.shape)
        _, plain, base = run(y, truth)
        for name, value in {"transform": "auto", "noise_by": [y.dims[-1]], "outliers": True}.items():
            _, error, seconds = run(y, truth, **{name: value})
            found.setdefault(name, []).append((error / plain, seconds / base))
    for name, pairs in found.items():
        report(f"Gaussian noise, with {name}: error over the plain fit's", [pair[0] for pair in pairs], high=1.02)
        report("  time over the plain fit's", [pair[1] for pair in pairs], high=4 if name == "outliers" else 2)


if __name__ == "__main__":
    run_parts(sys.argv[1:], (), (spikes, uneven, skewed, gaussian))
