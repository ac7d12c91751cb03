"""Gaps, per-cell noise and the posterior's spread: against dense algebra, and on real fields.

Run all with ``python tests/benchmarks/bench_gaps.py``, or name some of its parts.
"""

import sys
from pathlib import Path

import numpy as np

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.dense import DenseProcess, cells
from support.fields import sample_data
from support.gaps import GP, observed
from support.measure import apart, peak_memory, row, timed


def fit(field):
    return ttgp.fit(field, terms=3, kernel="matern32")


def against_dense(kind):
    y, axes, cell_std = observed(kind, (17, 16, 15))
    dense = DenseProcess(GP, y, axes, cell_std)
    mean, std = (values.reshape(y.shape) for values in (dense.mean(cells(axes)), dense.std(cells(axes))))
    posterior = GP.condition(y, axes, cell_std=cell_std, engine="kronecker")
    value, seconds = timed(lambda: posterior.likelihood)
    misses = abs(value.nll - dense.nll) / value.stderr
    row(f"{kind} ({seconds:.2g} s): NLL error in standard errors", misses, "≤ 3", misses <= 3)
    prediction = posterior.predict()
    worst = np.max(abs(prediction.mean - mean) / std)
    row("  worst error of the mean, in posterior std", worst, "≤ 0.02", worst <= 0.02)
    errors, seconds = timed(lambda: abs(prediction.std / std - 1))
    row(f"  std ({seconds:.2g} s): median error", np.median(errors), "≤ 0.02", np.median(errors) <= 0.02)
    row("  worst error", errors.max(), "≤ 0.1", errors.max() <= 0.1)


def accuracy():
    for kind in ("complete", "scattered", "island", "cell noise"):
        against_dense(kind)


def scattered():
    field = sample_data("A1B_north_america.nc", "air_temperature")
    whole, complete = timed(lambda: fit(field))
    seconds = timed(lambda: whole.predict().std)[1]
    row("A1B: seconds for std", seconds, "≤ 60", seconds <= 60)
    holed = field.where(np.random.default_rng(0).random(field.shape) > 0.2)
    posterior, seconds = timed(lambda: fit(holed))
    row(f"A1B less 20% ({seconds:.1f} s): time over the whole's", seconds / complete, "≤ 4", seconds <= 4 * complete)
    row("  nats gained on the whole's parameters", whole.gp.evaluate(holed).nll - posterior.likelihood.nll)


def fit_the_sea():
    field = sample_data("ostia_monthly.nc", "surface_temperature")
    return timed(lambda: ttgp.fit(field))[1], peak_memory()


def land():
    seconds, memory = apart(fit_the_sea)
    row("OSTIA, no options: seconds", seconds, "≤ 600", seconds <= 600)
    row("  peak memory, GB", memory / 1e9, "≤ 4", memory <= 4e9)


def main(names=()):
    for part in (accuracy, scattered, land):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
