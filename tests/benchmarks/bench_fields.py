"""Real fields, filled with no options: ``python bench_fields.py FOLDER [NAME ...]``.

Each NetCDF file in the folder holds ``truth`` and a mask ``test``; docs/performance.md credits their sources. The time
covers the fit, and the mean and the 95% intervals of the hidden cells.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import ttgp

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import apart, peak_memory, row, timed
from support.pace import pace

RECORDS = ("germany_pm10", "irish_wind", "hangzhou_metro")  # These are skewed, so they get transform="auto".
POINTS = ("canopy_height", "learning_curves")  # These are no grids, and run only when they are named.


def fill(path):
    try:
        data = xr.load_dataset(path)
    except ValueError:  # A month is no unit of time.
        data = xr.load_dataset(path, decode_times=False)
    hidden, fit = data.test.values > 0, ttgp.fit

    def results():
        posterior = fit(data.truth.where(~hidden), transform="auto" if path.stem in RECORDS else None)
        prediction = posterior.predict(where=hidden)
        return [each.values[hidden] for each in (prediction.mean, *prediction.interval(0.95, noise=True))]

    (mean, low, high), seconds = timed(results)
    truth = data.truth.values[hidden]
    error, covered = np.sqrt(np.mean((mean - truth) ** 2)), np.mean((low <= truth) & (truth <= high))
    row(path.stem, f"{seconds:.1f} s, RMSE {error:.4g}, covers {covered:.1%}, {peak_memory() / 1e9:.1f} GB")


if __name__ == "__main__" and sys.argv[1:]:
    row("This machine's time, over the usual", pace())
    for file in sorted(Path(sys.argv[1]).glob("*.nc")):
        if file.stem in sys.argv[2:] or not (sys.argv[2:] or file.stem in POINTS):
            apart(fill, file)
