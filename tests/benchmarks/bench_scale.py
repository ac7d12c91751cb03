"""Fits of large smooth fields: one in memory, and one that stays in Zarr.

    python tests/benchmarks/bench_scale.py [--only memory|zarr] [--scheduler local:2] [--directory DIR]

Each field is a draw of three squared-exponential terms plus noise. Each fit runs in a process of its own, so
that its peak memory is its own. The Zarr run needs 12 GB of disk.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ttgp
from ttgp.model.fields.parts import expand_block, lazy_grid
from ttgp.schedulers import open_scheduler

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import apart, peak_memory, row, timed
from support.smooth import draw_parts, smooth_kernel, unit_axes

# An amplitude and three length scales per term; the span is one.
TERMS = [(1.0, 0.3, 0.2, 0.4), (0.5, 0.05, 0.15, 0.1), (0.3, 0.12, 0.05, 0.05)]
NOISE = 0.1


def report_quality(name, posterior, parts, mean):
    """Compare the fit with the truth, on every tenth point of each axis."""
    picked = (slice(None, None, 10),) * 3
    error = np.sqrt(np.mean((np.asarray(mean[picked]) - expand_block(parts, picked)) ** 2))
    row(f"{name}: rms error of the mean / noise", float(error / NOISE))
    row(f"{name}: noise_std", posterior.gp.noise_std, NOISE)
    row(f"{name}: evaluations", f"{posterior.report.evaluations} ({posterior.report.reason})")


def fit_in_memory(size):
    axes, rng, name = unit_axes(size, size, size), np.random.default_rng(1), f"{size}³ in memory"
    parts, y = draw_parts(TERMS, axes), np.empty((size,) * 3)
    for start in range(0, size, 10):
        field = expand_block(parts, (slice(start, start + 10), slice(None), slice(None)))
        y[start : start + 10] = field + NOISE * rng.standard_normal(field.shape)
    posterior, seconds = timed(lambda: ttgp.fit(y, axes, terms=3, kernel="se"))
    mean, predicting = timed(lambda: posterior.predict().mean)
    row(f"{name}: seconds to fit", seconds, "<= 60 at 400³", seconds <= 60)
    row(f"{name}: seconds for the mean", predicting)
    share = peak_memory() / y.nbytes
    row(f"{name}: peak memory / data, with data and mean", share, "<= 3 at 400³", share <= 3)
    report_quality(name, posterior, parts, mean)
    truth = ttgp.GaussianProcess(smooth_kernel(*TERMS), NOISE, mean="constant").evaluate(y, axes)
    row(f"{name}: NLL less that of the true parameters", f"{posterior.likelihood.nll - truth.nll:.1f}")
    row(f"{name}: its standard error", float(np.hypot(posterior.likelihood.stderr, truth.stderr)))


def write_field(size, store):
    import dask.array

    field = lazy_grid(draw_parts(TERMS, unit_axes(size, size, size)), chunks=200)
    noise = dask.array.random.default_rng(1).standard_normal(field.shape, chunks=field.chunks)
    (field + NOISE * noise).astype("float32").to_zarr(store)


def fit_from_zarr(size, store, output, scheduler):
    import xarray as xr
    import zarr

    from ttgp.io import write

    axes, name = unit_axes(size, size, size), f"{size}³ in Zarr"
    with open_scheduler(scheduler) as executor:
        start = time.perf_counter()
        posterior, seconds = timed(lambda: ttgp.fit(zarr.open_array(store), axes, terms=3, kernel="se"))
        row(f"{name}: seconds to fit", seconds)
        mean = xr.DataArray(posterior.predict().mean, dims=("a", "b", "c"), name="mean")
        write(mean, output)
        total = time.perf_counter() - start
        workers = executor.run(peak_memory).values() if hasattr(executor, "run") else ()
    gigabytes = (peak_memory() + sum(workers)) / 1e9
    row(f"{name}: seconds to fit and write the mean", total, "<= 600 at 1000³", total <= 600)
    row(f"{name}: peak memory in GB, workers included", gigabytes, "<= 4 at 1000³", gigabytes <= 4)
    report_quality(name, posterior, draw_parts(TERMS, axes), zarr.open_array(output / "mean"))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["memory", "zarr"])
    parser.add_argument("--memory-size", type=int, default=400)
    parser.add_argument("--zarr-size", type=int, default=1000)
    parser.add_argument("--scheduler", help="as for the command line; by default Dask's threads")
    parser.add_argument("--directory", type=Path, help="keep the input field here, for the next run")
    options = parser.parse_args(arguments)
    if options.only != "zarr":
        apart(fit_in_memory, options.memory_size)
    if options.only != "memory":
        with tempfile.TemporaryDirectory() as scratch:
            store = (options.directory or Path(scratch)) / f"field{options.zarr_size}.zarr"
            if not store.exists():
                apart(write_field, options.zarr_size, store)
            apart(fit_from_zarr, options.zarr_size, store, Path(scratch) / "mean.zarr", options.scheduler)


if __name__ == "__main__":
    main()
