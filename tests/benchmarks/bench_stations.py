"""Station records and long series, filled with ``transform="auto"`` and no other option.

Run ``python tests/benchmarks/bench_stations.py FOLDER``, or name some of its parts after the folder. The folder holds
``germany_pm10.nc``, ``irish_wind.nc`` and ``hangzhou_metro.nc``, each with ``truth`` and masks named ``test…``;
docs/performance.md credits their sources. Without one, the parts that need it are skipped.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import ttgp
from ttgp.kernels import Periodic

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import peak_memory, row, run_parts, timed
from support.stations import apart, matern32


def fill(name, truth, hidden, limit=None, error=None):
    posterior, fitting = timed(lambda: ttgp.fit(truth.where(~hidden), transform="auto"))
    prediction, values = posterior.predict(where=hidden), truth.values[hidden]
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", ttgp.AccuracyWarning)
        results, predicting = timed(lambda: (prediction.mean, *prediction.interval(0.95, noise=True)))
    mean, low, high = (each.values[hidden] for each in results)
    seconds, rmse = fitting + predicting, float(np.sqrt(np.mean((mean - values) ** 2)))
    covered = float(np.mean((low <= values) & (values <= high)))
    row(
        f"{name}: seconds ({fitting:.0f} for the fit)",
        seconds,
        f"≤ {limit}" if limit else "",
        limit and seconds <= limit,
    )
    row("  RMSE", rmse, f"≤ {error}" if error else "", error and rmse <= error)
    row("  covered by 95% intervals", covered, "0.93 to 0.97", 0.93 <= covered <= 0.97)
    row("  peak memory, GB", peak_memory() / 1e9, "≤ 2", peak_memory() <= 2e9)
    row("  transform", posterior.gp.transform)
    for warning in raised:
        row("  warned", warning.message)
    return posterior, seconds


def published(path, mask="test"):
    data = xr.load_dataset(path)
    return data.truth.astype(float), (data[mask].values > 0) & data.truth.notnull().values


def germany(folder):
    fill("Germany", *published(folder / "germany_pm10.nc"), 30, 4.5)


def ireland(folder):
    fill("Ireland", *published(folder / "irish_wind.nc"), 60, 2.2)


def hangzhou(folder):
    fill("Hangzhou", *published(folder / "hangzhou_metro.nc"), 90, 24.5)


def sparse(folder):
    fill("Hangzhou, 90% hidden", *published(folder / "hangzhou_metro.nc", "test_sparse"), None, 34.44)


def days(folder):
    fill("Hangzhou, whole days hidden", *published(folder / "hangzhou_metro.nc", "test_days"), None, 47.38)


def weather(rng, shape, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(shape), axis=0)


def network(steps, stations, frequency, period, memory):
    """Return a cycle, shared weather, and each station's own level and drift; and 15% of the cycles to hide."""
    rng, step = np.random.default_rng(0), np.arange(steps)[:, None]
    places = rng.uniform(0, 500, (stations, 2))
    near, far = (np.linalg.cholesky(matern32(apart(places, places), s) + 0.05 * np.eye(stations)).T for s in (150, 200))
    values = (2 + 0.5 * rng.standard_normal(stations) @ far) * np.sin(2 * np.pi * step / period)
    values += 2 * weather(rng, values.shape, memory) @ near + 0.5 * weather(rng, values.shape, 0.995)
    values += rng.standard_normal(stations) + rng.normal(0, 0.3, values.shape)
    coords = {
        "time": pd.date_range("1990", periods=steps, freq=frequency),
        "station": [f"s{k}" for k in range(stations)],
    }
    truth = xr.DataArray(values, coords).assign_coords(x=("station", places[:, 0]), y=("station", places[:, 1]))
    return truth, (rng.random((steps // period + 1, stations)) < 0.15)[step[:, 0] // period]


def hours():
    fill("A year of hours at 40 stations", *network(8760, 40, "h", 24, 0.9), 150)


def months():
    fill("20 years of months at 300 stations", *network(240, 300, "MS", 12, 0.4), 60)


def one_series(length, limit):
    rng, hour = np.random.default_rng(0), np.arange(length)
    values = 3 * np.sin(2 * np.pi * hour / 24) + np.cos(4 * np.pi * hour / 24) + 5 * np.sin(2 * np.pi * hour / 8766)
    values += 2 * weather(rng, length, 0.98) + rng.normal(0, 0.3, length)
    truth = xr.DataArray(values, {"time": pd.date_range("1990", periods=length, freq="h")})
    posterior, seconds = fill(f"{length:,} hours", truth, (rng.random(length // 24 + 1) < 0.1)[hour // 24], limit)
    kernels = (term.kernels[0].factors[0] for term in posterior.gp.kernel.terms)
    periods = sorted(round(kernel.period, 2) for kernel in kernels if isinstance(kernel, Periodic))
    row("  cycles, in days", periods, "1 among them", 1 in periods)
    return seconds, peak_memory()


def series():
    short, long = one_series(30_000, None), one_series(300_000, 60)
    for name, ratio in zip(("time", "memory"), np.divide(long, short), strict=True):
        row(f"Ten times the length: {name}", ratio, "≤ 12", ratio <= 12)


def uneven():
    rng = np.random.default_rng(0)
    for length in (10_000, 100_000):
        days = np.cumsum(rng.exponential(0.1, length))
        values = np.sin(2 * np.pi * days / 3.3) + 2 * np.sin(days / 40) + rng.normal(0, 0.3, length)
        fill(
            f"{length:,} uneven times", xr.DataArray(values, {"day": days}), (rng.random(length // 20) < 0.1).repeat(20)
        )


if __name__ == "__main__":
    run_parts(sys.argv[1:], (germany, ireland, hangzhou, sparse, days), (hours, months, series, uneven))
