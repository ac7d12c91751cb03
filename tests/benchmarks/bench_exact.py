"""The default mean and standard deviation against close solves: ``python bench_exact.py FOLDER [NAME ...]``.

Each NetCDF file in the folder holds ``truth`` and a mask ``test``; docs/performance.md credits their sources.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import ttgp
from ttgp.engines.whitened.engine import CloseEngine

NAMES = ("satellite_temperature", "sea_ice", "storm_temperature", "ocean_current", "curvilinear_sst", "zonal_wind")
CELLS, AT_ONCE = 48, 16  # So few at a time are each solved for.


def compare(path):
    data = xr.load_dataset(path, decode_times=False)
    hidden = data.test.values > 0
    y = data.truth.where(~hidden)
    posterior = ttgp.fit(y)
    close = posterior.gp.condition(y, engine=CloseEngine(max_flops=1e15))
    prediction = posterior.predict(where=hidden)
    means = abs(prediction.mean - close.predict(where=hidden).mean).values[hidden] / prediction.std.values[hidden]
    stds, scores = [], []
    for cells in np.random.default_rng(0).choice(np.flatnonzero(hidden), (CELLS // AT_ONCE, AT_ONCE), replace=False):
        where = np.isin(np.arange(y.size), cells).reshape(y.shape)
        exact, found = close.predict(where=where).std.values[where], prediction.std.values[where]
        stds += list(found / exact - 1)
        scores += list((found - exact) / prediction.std_stderr.values[where])
    print(
        f"{path.stem:22} mean: {np.median(means):.3f} std in the median cell (≤ 0.05), "
        f"{np.quantile(means, 0.99):.2f} in 99 of 100 (≤ 0.3); std: {np.median(np.abs(stds)):.1%} (≤ 6%), "
        f"{np.quantile(np.abs(stds), 0.9):.1%} in 9 of 10 (≤ 15%), bias {np.mean(stds):+.1%}, "
        f"{np.mean(np.abs(scores) < 2):.0%} within two standard errors",
        flush=True,
    )


if __name__ == "__main__":
    for name in (sys.argv[2:] or NAMES) if sys.argv[1:] else ():
        compare(Path(sys.argv[1], f"{name}.nc"))
