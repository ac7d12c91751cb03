"""Cloudy cubes in Zarr, fitted and predicted in tiles by the commands, with no options.

Run ``python tests/benchmarks/bench_tiles.py``, or name some of its parts. ``archive=SIDE`` sets the side of the map,
and ``archive=SIDE,CELLS`` the cells in a tile too. ``growth`` takes the same, and runs again with ten times the cells;
from the full size that takes over an hour, so it runs only when it is named.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr
from scipy.ndimage import gaussian_filter

import ttgp
from ttgp.engines import KroneckerEngine
from ttgp.kernels import Constant, Matern12, Matern32, Separable

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.measure import apart, row

DAYS, NOISE = 20, 0.1


def matern_map(side, lengthscale, rng):
    """Return a draw of a Matérn 3/2 field of unit variance, on a torus."""
    waves = 2 * np.pi * np.hypot(scipy.fft.fftfreq(side)[:, None], scipy.fft.rfftfreq(side))
    spectrum = (3 / lengthscale**2 + waves**2) ** -2.5
    gain = np.sqrt(spectrum / scipy.fft.irfft2(spectrum, (side, side))[0, 0])
    return scipy.fft.irfft2(gain * scipy.fft.rfft2(rng.standard_normal((side, side))), (side, side))


def days(side):
    """Yield each day's truth and data: a fixed pattern and weather that lasts two days, a third of it under clouds."""
    rng = np.random.default_rng(0)
    pattern, weather, kept = 15 + matern_map(side, 30, rng), matern_map(side, 12, rng), np.exp(-1 / 2)
    for _ in range(DAYS):
        weather = kept * weather + np.sqrt(1 - kept**2) * matern_map(side, 12, rng)
        clouds = gaussian_filter(rng.standard_normal((side, side)), 4, mode="wrap")
        data = pattern + weather + NOISE * rng.standard_normal((side, side))
        yield pattern + weather, np.where(clouds > np.quantile(clouds, 2 / 3), np.nan, data).astype(np.float32)


def cube(side):
    coordinates = {"time": xr.date_range("2020-06-01", periods=DAYS), "y": np.arange(side), "x": np.arange(side)}
    return xr.DataArray(np.stack([data for _, data in days(side)]), coordinates, name="sst")


def write_cube(side, path):
    cube(side).chunk(time=5, y=250, x=250).to_zarr(path, consolidated=False)


def command(*words):
    """Run a command on two workers. Return its CPU seconds, its wall seconds and the largest process so far, in GB."""
    before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run([sys.executable, "-m", "ttgp", *map(str, words), "--scheduler", "local:2"], check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = after.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - began, peak


def fit_and_mean(side, tiles, folder):
    data, model, mean = (Path(folder, name) for name in ("cube.zarr", "model.ttgp", "mean.zarr"))
    fitting = command("fit", data, "-o", model, "--tiles", tiles)
    predicting = command("predict", model, "-o", mean)
    (cpu, wall), peak = np.add(fitting[:2], predicting[:2]), predicting[2]
    row(f"{DAYS} × {side} × {side}: minutes ({fitting[1] / 60:.1f} for the fit)", wall / 60, "≤ 5 at 1000", wall <= 300)
    row("  CPU seconds of all processes", cpu)
    row("  the largest process, GB", peak, "< 2", peak < 2)
    both = (fitting[1] + command("predict", model, "--std", "-o", Path(folder, "std.zarr"))[1]) / 60
    row("  minutes with the standard deviation too", both, "≤ 8 at 1000", both <= 8)
    with xr.open_zarr(mean) as result:
        pairs = zip(result["mean"], days(side), strict=True)
        squares = [np.mean((day.values - truth)[np.isnan(seen)] ** 2) for day, (truth, seen) in pairs]
    row("  RMSE under the clouds", float(np.sqrt(np.mean(squares))))
    return wall, peak


def archive(side=1000, tiles="yes"):
    with tempfile.TemporaryDirectory() as folder:
        apart(write_cube, side, Path(folder, "cube.zarr"))
        return apart(fit_and_mean, side, tiles, folder)


def growth(side=1000, tiles="yes"):
    (wall, peak), (longer, larger) = archive(side, tiles), archive(round(side * 10**0.5), tiles)
    row("Ten times the cells: times the time", longer / wall, "≤ 12", longer <= 12 * wall)
    row("  times the memory", larger / peak, "≤ 1.2", larger <= 1.2 * peak)


def seams(side=128):
    """Tiles are made small, so that a field which fits has seams; a far larger share of it lies near one."""
    y = cube(side)[:8]
    pattern = Separable({"time": Constant(), ("y", "x"): Matern32(30.0)})
    gp = ttgp.GaussianProcess(
        pattern + Separable({"time": Matern12(2.0), ("y", "x"): Matern32(12.0)}), NOISE, "constant"
    )
    prediction = gp.condition(y, tiles=8 * 90**2).predict()
    # At its default tolerance, the whole solve would itself err by more than the tiles do.
    whole = gp.condition(y, engine=KroneckerEngine(solve_tol=1e-5)).predict(std_tolerance=0.1)
    errors = (abs(prediction.mean - whole.mean) / whole.std).values
    high = float(np.quantile(errors, 0.99))
    row("Tiled less whole mean over std, in 99 cells of 100", high, "≤ 0.05", high <= 0.05)
    row("  in the worst cell", float(errors.max()))


def main(arguments):
    for argument in arguments or ("seams", "archive"):
        name, _, sizes = argument.partition("=")
        {"archive": archive, "growth": growth, "seams": seams}[name](*map(int, sizes.replace(",", " ").split()))


if __name__ == "__main__":
    main(sys.argv[1:])
