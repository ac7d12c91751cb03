"""The choice of engine, known noise per cell, and two jobs that share the cores.

Run all with ``python tests/benchmarks/bench_engines.py``, or name some of its parts. Comparisons within one process
are by CPU time, so set OMP_NUM_THREADS=1 for them; ``two_jobs`` is by the clock, and wants two idle cores.
"""

import multiprocessing
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

import ttgp
from ttgp.kernels import Matern32, Separable, SquaredExponential, Sum
from ttgp.tt import TensorTrain

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.fields import draw_on_grid, sample_data
from support.measure import row

SCALES = [(0.15, 0.8, 0.6), (1.0, 0.2, 0.7), (0.5, 0.9, 0.15)]


def process(order, terms, family=Matern32):
    kernel = Sum([Separable([family(scale) for scale in scales[:order]]) for scales in SCALES[:terms]])
    return ttgp.GaussianProcess(kernel, 0.1)


def cpu_seconds(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def train(size, rank=5):
    """Return a smooth train, and its axes."""
    x, rng = np.linspace(0, 1, size), np.random.default_rng(0)
    waves = np.cos(np.pi * np.arange(6)[:, None] * x) / 2.0 ** np.arange(6)[:, None]
    cores = [(rng.standard_normal((a, b, 6)) @ waves).mT / b**0.5 for a, b in [(1, rank), (rank, rank), (rank, 1)]]
    return TensorTrain(cores), [x] * 3


class OutOfTime(BaseException):
    """An engine has taken much longer than the chosen one, so it cannot be the best."""


def within(seconds, function, repeats):
    def stop(*_):
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds * repeats)
    try:
        return cpu_seconds(function, repeats)
    except OutOfTime:
        return np.inf
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def against_the_best(name, gp, y, axes, engines, repeats):
    """Time ``auto``, its choosing included, and then each engine for as long as they might beat it."""
    values = []
    own = cpu_seconds(lambda: values.append(gp.evaluate(y, axes)), repeats)
    rivals = [engine for engine in engines if engine != values[0].engine or own < 1]  # choosing takes milliseconds
    times = {e: within(1.5 * own + 0.05, lambda e=e: gp.evaluate(y, axes, engine=e), repeats) for e in rivals}
    others = ", ".join(f"{e} {t:.2g} s" if t < np.inf else f"{e} longer" for e, t in times.items())
    ratio = own / min(own, *times.values())
    row(f"{name} (auto: {values[0].engine} {own:.2g} s, {others})", ratio, "≤ 1.3", ratio <= 1.3)


def grids():
    for shape in [(10, 10), (16, 16), (25, 25), (8, 8, 8), (10, 10, 10), (12, 12, 12)]:
        for terms, gaps in [(1, 0), (3, 0), (1, 0.2), (3, 0.2)]:
            gp, axes = process(len(shape), terms), [np.linspace(0, 1, size) for size in shape]
            y = np.where(np.random.default_rng(0).random(shape) < gaps, np.nan, draw_on_grid(gp, axes)[1])
            name = f"{shape}, {terms} terms, {gaps:.0%} gaps"
            against_the_best(name, gp, y, axes, ["cholesky", "kronecker"], 3 if y.size < 900 else 1)


def trains():
    for size in (40, 100, 140, 200, 300):
        for terms, family in [(1, SquaredExponential), (1, Matern32), (3, SquaredExponential), (3, Matern32)]:
            name = f"a train of {size}³, {terms} {family.__name__}"
            against_the_best(
                name,
                process(3, terms, family),
                *train(size),
                ["kronecker", "tt"],
                1 if family is Matern32 and size > 100 else 3,
            )


def known_noise():
    field = sample_data("A1B_north_america.nc", "air_temperature").values[:40, :30, :40].astype(float)
    rng, (t, y, x) = np.random.default_rng(0), np.indices(field.shape, sparse=True)
    smooth = gaussian_filter(rng.standard_normal(field.shape), 6)
    shares = {
        "along an axis": y / y.max() + 0 * field,
        "smoothly": (smooth - smooth.min()) / np.ptp(smooth),
        "at random": rng.random(field.shape),
        "in waves": 0.5 + np.sin(2 * np.pi * (t / t.max() + y / y.max() + x / x.max())) / 2,
    }

    def seconds(values, cell_std=None):
        found = []
        fitted = cpu_seconds(
            lambda: found.append(ttgp.fit(values, cell_std=cell_std, terms=3, kernel="matern32").predict())
        )
        fitted += cpu_seconds(lambda: found[0].mean)
        return np.array([fitted, fitted + cpu_seconds(lambda: found[0].std)])

    even = field + 0.1 * rng.standard_normal(field.shape)
    plain = seconds(even)
    row("plain: seconds for the fit and mean, and with std", plain.round(1))
    cases = {"2% gaps": (np.where(rng.random(field.shape) < 0.02, np.nan, even), None)}
    for name, share in shares.items():
        cell_std = 0.01 * 100**share
        cases[f"noise that varies {name}"] = field + cell_std * rng.standard_normal(field.shape), cell_std
    for name, case in cases.items():
        ratios = seconds(*case) / plain
        row(f"{name}, over those", ratios.round(1), "≤ 4", ratios.max() <= 4)


def job(kind, barrier):
    gp, axes = process(3, 3), [np.linspace(0, 1, size) for size in (40, 30, 40)]
    y, axes = train(60) if kind == "train" else (draw_on_grid(gp, axes)[1], axes)
    ttgp.fit(np.eye(5), terms=1, kernel="matern32")  # imports all that is needed
    barrier.wait()
    start = time.perf_counter()
    if kind == "train":
        process(3, 3, SquaredExponential).condition(y, axes, engine="tt").likelihood  # noqa: B018
    else:
        replace(gp, noise_std=0.2).fit(y, axes).predict().std  # noqa: B018
    return time.perf_counter() - start


def two_jobs():
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(2, mp_context=context) as pool:
        for kind in ("grid", "train"):
            alone, together = (max(pool.map(job, [kind] * n, [manager.Barrier(n)] * n)) for n in (1, 2))
            row(f"two jobs on a {kind}, over one ({alone:.1f} s)", together / alone, "≤ 2.3", together <= 2.3 * alone)


def main(names=()):
    for part in (grids, trains, known_noise, two_jobs):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
