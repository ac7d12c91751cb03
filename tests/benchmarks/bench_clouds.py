"""Real and simulated clouds, filled with no options.

Run ``python tests/benchmarks/bench_clouds.py FOLDER``, or name some of its parts after the folder. The folder holds
``satellite_temperature.nc`` and ``alboran_sst.nc``, each with ``truth`` and a mask ``test``; docs/performance.md
credits their sources. Without one, the parts that need it are skipped.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import gaussian_filter
from scipy.stats import norm

import ttgp
from ttgp.kernels import Anisotropic, Matern12, Matern32, OnSphere, Separable

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.dense import cells, kernel_matrix, some
from support.fields import draw_on_grid, sample_data
from support.measure import peak_memory, row, run_parts, timed


def clouds(shape):
    """Return noise smoothed over four cells of each map, cut at its 60th percentile."""
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(shape), (0,) * (len(shape) - 2) + (4, 4))
    return noise > np.quantile(noise, 0.6)


def rms(errors):
    return float(np.sqrt(np.mean(errors**2)))


def fill(name, truth, hidden, limit):
    """Fit what is not hidden, report on the intervals of what is, and return the prediction, errors and spreads."""
    heard = [0.0]
    posterior, fitting = timed(lambda: ttgp.fit(truth.where(~hidden), progress=lambda step: heard.append(step.seconds)))
    prediction = posterior.predict(where=hidden)
    (low, high), predicting = timed(lambda: [end.values[hidden] for end in prediction.interval(0.95, noise=True)])
    seconds, values = fitting + predicting, truth.values[hidden]
    covered = np.mean((low <= values) & (values <= high))
    row(f"{name}: seconds ({fitting:.0f} for the fit)", seconds, f"≤ {limit}", seconds <= limit)
    row("  covered by 95% intervals", covered, "0.93 to 0.97", 0.93 <= covered <= 0.97)
    row("  peak memory, GB", peak_memory() / 1e9, "≤ 2", peak_memory() <= 2e9)
    silences = np.diff([*heard, fitting])
    row(f"  longest silence, s (first word at {heard[1]:.1f})", silences.max(), "≤ 10", silences.max() <= 10)
    row("  model", posterior.gp)
    return prediction, (low + high) / 2 - values, (high - low) / (2 * norm.ppf(0.975))


def published(path):
    data = xr.load_dataset(path)
    return data.truth.astype(float), (data.test.values > 0) & data.truth.notnull().values


def satellite(folder):
    _, errors, spreads = fill("Satellite", *published(folder / "satellite_temperature.nc"), 60)
    z = errors / spreads
    crps = np.mean(spreads * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5))
    row("  RMSE", rms(errors), "≤ 1.55", rms(errors) <= 1.55)
    row("  CRPS", crps, "≤ 0.83", crps <= 0.83)
    row("  GPBoost 1.8 on one core, as recorded; not run here", "RMSE 1.63, CRPS 0.83, 506 s")


def alboran(folder):
    errors = fill("Alboran", *published(folder / "alboran_sst.nc"), 90)[1]
    row("  RMSE", rms(errors), "≤ 0.24", rms(errors) <= 0.24)


def climate():
    field = sample_data("A1B_north_america.nc", "air_temperature")[:60]
    hidden = clouds(field.shape)
    whole, complete = timed(lambda: ttgp.fit(field, terms=3, kernel="matern32"))
    posterior, seconds = timed(lambda: ttgp.fit(field.where(~hidden), terms=3, kernel="matern32"))
    row(
        f"A1B under clouds ({seconds:.0f} s): time over the whole's", seconds / complete, "≤ 8", seconds <= 8 * complete
    )
    ours, best = (
        rms((each.predict().mean - field).values[hidden]) for each in (posterior, whole.gp.condition(posterior.data))
    )
    row("  error over that of the whole's parameters", ours / best, "≤ 1.05", ours <= 1.05 * best)
    (low, high), seconds = timed(lambda: posterior.predict(where=hidden).interval(0.95, noise=True))
    covered = np.mean(((low <= field) & (field <= high)).values[hidden])
    row(f"  covered by 95% intervals ({seconds:.0f} s)", covered, "0.93 to 0.97", 0.93 <= covered <= 0.97)
    row("  peak memory, GB", peak_memory() / 1e9, "≤ 2", peak_memory() <= 2e9)


def ocean():
    field = sample_data("ostia_monthly.nc", "surface_temperature")
    seen = field.notnull().values
    hidden = seen & (np.random.default_rng(0).random(field.shape) < 0.1)
    prediction, errors, _ = fill("OSTIA less a tenth", field, hidden, 90)
    shares = np.quantile((prediction.std_stderr / prediction.std).values[hidden], [0.5, 0.99, 1])
    row("  standard error of std: median, 99%, worst", shares.round(3), "≤ 0.02", shares[1] <= 0.02)
    places = np.stack(np.meshgrid(field.latitude, field.longitude, indexing="ij"), axis=-1).astype(float)
    maps = zip(field.values, seen & ~hidden, hidden, strict=True)
    linear = np.concatenate([griddata(places[shown], month[shown], places[wanted]) for month, shown, wanted in maps])
    inside = np.isfinite(linear)
    ratio = rms(errors[inside]) / rms((linear - field.values[hidden])[inside])
    row("  error over linear interpolation's", ratio, "≤ 0.40", round(ratio, 2) <= 0.4)


def million():
    pattern = Separable([Matern32(300.0), Matern32(6.0), Matern32(8.0)], 2.0)
    gp = ttgp.GaussianProcess(pattern + Separable([Matern12(1.5), Matern32(10.0), Matern32(12.0)]), 0.1)
    field = xr.DataArray(draw_on_grid(gp, [np.arange(100.0)] * 3)[1], dims=("time", "y", "x"))
    row("  RMSE", rms(fill("A million cells under clouds", field, clouds(field.shape), 240)[1]))


def against_dense(name, kernel, axes):
    gp, points, shape = ttgp.GaussianProcess(kernel, 0.1), cells(axes), [len(x) for x in axes.values()]
    index, every = np.indices(shape), np.arange(np.prod(shape))
    hole = np.hypot(index[-2] / shape[-2] - 0.4, index[-1] / shape[-1] - 0.55) < 0.25
    seen = ~(hole & (index[0] % 3 > 0) if len(shape) > 2 else hole).ravel()
    prior = np.vstack(
        [kernel_matrix(kernel, some(points, rows), some(points, seen)) for rows in np.array_split(every, 50)]
    )
    root = scipy.linalg.cholesky(prior[seen] + 0.01 * np.eye(seen.sum()), lower=True, overwrite_a=True)
    white, y = np.random.default_rng(0).standard_normal(seen.sum()), np.full(len(seen), np.nan)
    y[seen] = root @ white
    nll = np.log(np.diag(root)).sum() + (white @ white + seen.sum() * np.log(2 * np.pi)) / 2
    gains = scipy.linalg.solve_triangular(root, prior.T, lower=True, overwrite_b=True)
    std = np.sqrt(sum(term.amplitude**2 for term in kernel.terms) - np.einsum("ij,ij->j", gains, gains))
    posterior = gp.condition(y.reshape(shape), axes, engine="kronecker")
    misses, prediction = abs(posterior.likelihood.nll - nll) / posterior.likelihood.stderr, posterior.predict()
    row(f"{name}: NLL error in standard errors", misses, "≤ 3", misses <= 3)
    worst = np.max(abs(prediction.mean.ravel() - white @ gains) / std)
    row("  worst error of the mean, in posterior std", worst, "≤ 0.01", worst <= 0.01)
    error, seconds = timed(lambda: np.quantile(abs(prediction.std.ravel() / std - 1), 0.99))
    row(f"  std ({seconds:.2g} s): error in 99 cells of 100", error, "≤ 0.06", error <= 0.06)


def accuracy():
    line, rng = np.arange(100.0), np.random.default_rng(0)
    turned = Separable({("y", "x"): Anisotropic(Matern32(12.0), ratio=0.4, angle=35)})
    against_dense("Anisotropic", turned, {"y": line, "x": line})
    against_dense(
        "Matérn 1/2, uneven",
        Separable({("y", "x"): Matern12(15.0)}),
        {d: np.cumsum(rng.uniform(0.5, 1.5, 100)) for d in "yx"},
    )
    globe = {"lat": np.linspace(-90, 90, 73), "lon": np.arange(144) * 2.5}
    against_dense("OnSphere", Separable({("lat", "lon"): OnSphere(Matern32(2000.0))}), globe)
    pattern = Separable({"t": Matern32(100.0), "y": Matern32(3.0), "x": Matern32(4.0)}, 3.0)
    weather = Separable({"t": Matern12(0.7), "y": Matern32(8.0), "x": Matern32(10.0)})
    against_dense("Bases", pattern + weather, {"t": line[:16], "y": line[:25], "x": line[:25]})


if __name__ == "__main__":
    run_parts(sys.argv[1:], (satellite, alboran), (climate, ocean, million, accuracy))
