"""How reading and writing grow with the cells, how quickly limits are enforced, and some minutes of fuzzing.

Name the parts to run: ``growth``, ``limits``, ``fuzz``.
"""

import gzip
import itertools
import sys
import tempfile
import time
import tracemalloc
import zipfile
from collections import Counter
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
import xarray as xr

import ttgp
from support.files import geotiff, grib
from support.measure import apart, peak_memory, row
from support.mutation import PARSERS, survive
from ttgp.io import ReadOptions, read, write
from ttgp.io.filling import Filling
from ttgp.io.reading import read_variables
from ttgp.io.writing import write_filled

CELLS = {".nc": 10**6, ".zarr": 10**6, ".tif": 10**6, ".nii.gz": 10**5, ".npz": 10**6, ".asc": 10**5}
CELLS |= {".grib": 10**5, ".csv": 3 * 10**4, ".xlsx": 3 * 10**3, "stack": 10**5}
GRIB_CORNERS = {"latitudeOfLastGridPointInDegrees": -49, "longitudeOfLastGridPointInDegrees": 109}
FUZZ_SECONDS = 120


def make(kind, cells, folder):
    values = np.random.default_rng(0).normal(size=(cells // 100, 100)).round(3)
    values[::7, ::3] = np.nan
    path = folder / f"{cells}{kind}"
    if kind == "stack":
        for day, part in zip(pd.date_range("2000", periods=cells // 10**4), values.reshape(-1, 100, 100), strict=True):
            geotiff(f"{path}_{day:%Y%m%d}.tif", part)
        return f"{path}_*.tif"
    if kind == ".grib":
        return grib(path, values.reshape(-1, 100, 100), Ni=100, Nj=100, **GRIB_CORNERS)
    write(xr.DataArray(values, {"y": -np.arange(len(values)) - 0.5, "x": np.arange(100) + 0.5}, name="v"), path)
    return path


def copy_filled(path, values_only):
    """Read a file and write its copy, as `fill` does, with a constant in place of a fit."""
    source = read_variables(path, (), (), ReadOptions())
    (name,) = source.data_vars
    layers = {name: source[name].fillna(0.5), f"{name}_std": source[name].fillna(0.1) ** 2}
    result = xr.Dataset(layers | {f"{name}_filled": source[name].isnull().astype("i1")})
    added = {name: [] if values_only else list(result)[1:]}
    filling = Filling(path, ReadOptions(), source, result, {name: f"{name}_filled"}, added, values_only)
    write_filled(filling, path.with_name(f"filled{path.name}"))


def cost(work, path):
    """Return the least processor time of some work on a file, and the most memory that Python and NumPy hold for it."""
    times = []
    for _ in range(3):
        start = time.process_time()
        work(path)
        times.append(time.process_time() - start)
    tracemalloc.start()
    work(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(times), peak])


def growth(folder):
    copies = {"fill": partial(copy_filled, values_only=False), "--values-only": partial(copy_filled, values_only=True)}
    for kind, cells in CELLS.items():
        paths = [make(kind, count, folder) for count in (cells, 10 * cells)]
        for title, work in ({"read": read} | ({} if kind in (".grib", "stack") else copies)).items():
            small, large = (cost(work, path) for path in paths)
            seconds, memory = large / small
            row(
                f"{kind}, {title}: time and memory of {10 * cells:,} cells over a tenth",
                f"{seconds:.1f}, {memory:.1f} ({large[0]:.2f} s)",
                "at most 12",
                max(seconds, memory) <= 12,
            )


def refusal(path):
    start = time.process_time()
    try:
        (read if path.suffix else ttgp.load)(path)
    except ttgp.TooLargeError:
        return time.process_time() - start, peak_memory()
    raise AssertionError(f"{path.name} was not refused")


def limits(folder):
    (folder / "rows.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 2**20) * 1000)
    (folder / "bytes.csv.gz").write_bytes(gzip.compress((b"1," + b"2" * 1021 + b"\n") * 2**12) * 1000)
    with zipfile.ZipFile(folder / "model", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("ttgp-model.json", "{}")
        archive.writestr("spare.npy", bytes(2**27))
    for name in ("rows.csv.gz", "bytes.csv.gz", "model"):
        seconds, memory = apart(refusal, folder / name)
        row(
            f"refusing {name}: s, MB",
            f"{seconds:.2f}, {memory / 1e6:.0f}",
            "at most 5, 1000",
            seconds <= 5 and memory <= 1e9,
        )


def fuzz(folder):
    for parser in PARSERS:
        end = time.process_time() + FUZZ_SECONDS
        seeds = itertools.takewhile(lambda _, end=end: time.process_time() < end, itertools.count())
        outcomes = Counter(survive(parser, seed, folder) for seed in seeds)
        row(
            f"fuzzing {parser}: inputs, of which refused",
            f"{outcomes.total():,}, {outcomes['refused']:,}",
            "no other error",
            True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for part in sys.argv[1:] or ["growth", "limits", "fuzz"]:
            {"growth": growth, "limits": limits, "fuzz": fuzz}[part](Path(scratch))
