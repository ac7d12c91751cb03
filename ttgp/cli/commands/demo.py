"""``ttgp demo``."""

import importlib.util
import time
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ttgp.api.fitting import fit
from ttgp.cli.flags import Demo
from ttgp.cli.outputs import check_plot
from ttgp.cli.terminal import doing, say, show, training_step
from ttgp.errors import InputError
from ttgp.io import read
from ttgp.io.atomic import replacing
from ttgp.plot.demo import plot_demo

_FILE = "A1B_north_america.nc"
_CREDIT = "Data: UK Met Office, Open Government Licence"
_NOISE_SHARE = 0.1  # The added noise has this share of the field's standard deviation.
# Clouds hide this share of the map, and are smoothed over this many cells, which gives a few large ones.
_CLOUD_SHARE, _CLOUD_CELLS = 0.35, 3.0
_STD_TOLERANCE = 0.05  # This relative error of the std is finer than the picture's colours.


def run(flags: Demo, executor: None) -> None:
    picture, years, seed = flags.output, flags.years, flags.seed
    if not all(importlib.util.find_spec(package) for package in ("iris_sample_data", "matplotlib")):
        raise InputError("The demo needs its data and matplotlib: pip install 'ttgp[demo]'.")
    import iris_sample_data

    check_plot(picture)
    truth = read(Path(iris_sample_data.path) / _FILE).isel(time=slice(years)).astype(np.float64)
    assert isinstance(truth, xr.DataArray)
    noise_std = _NOISE_SHARE * float(truth.std())
    noisy = truth.copy(data=truth.values + np.random.default_rng(seed).normal(0, noise_std, truth.shape))
    show(f"Air temperature over North America: {years} years of {_FILE}. {_CREDIT}.")
    show(f"Adding noise of {noise_std:.3f} K to its {truth.size:,} cells, and fitting three terms.\n")

    start = time.monotonic()
    posterior = fit(noisy, terms=3, kernel="matern32", seed=seed, progress=training_step)
    mean = posterior.predict().mean
    seconds = time.monotonic() - start

    before, after = _rms((noisy - truth).values), _rms((mean - truth).values)
    show(f"{posterior!r}\n")
    show(f"Noise level    {posterior.gp.noise_std:.3f} K estimated, {noise_std:.3f} K added")
    show(f"Error before   {before:.3f} K rms")
    show(f"Error after    {after:.3f} K rms, {after / before:.0%} of the noise, in {seconds:.1f} s")

    doing("Filling the clouds")
    year = years // 2
    clouds = _clouds(truth.shape[1:], seed)
    cloudy = noisy.copy()
    cloudy.values[year, clouds] = np.nan
    step = {"time": truth.time.values[[year]]}
    filled = posterior.gp.condition(cloudy, seed=seed).predict(step, std_tolerance=_STD_TOLERANCE)
    average = truth.mean("time")  # Maps are drawn less this, which would hide the noise and the clouds.
    missed, usual = (_rms((field - truth[year]).values[clouds]) for field in (filled.mean[0], average))
    std = _rms(filled.std.values[0, clouds])
    show(f"\nClouds then hide {clouds.mean():.0%} of one year's map, and the same model fills them.")
    show(f"Under clouds   {missed:.3f} K rms, with a std of {std:.3f} K; the average year errs by {usual:.3f} K")
    maps = {"With noise": noisy[year], "Posterior mean": mean[year], "Truth": truth[year]}
    maps |= {"With noise and clouds": cloudy[year], "Filled": filled.mean[0]}
    anomalies = {title: (field - average).values for title, field in maps.items()}
    label = f"{truth.name} ({truth.units})"
    with replacing(picture) as draft:
        plot_demo(posterior.axes, year, anomalies, filled.std.values[0], label, _CREDIT, draft)
    say(f"Wrote {picture}")


def _rms(errors: NDArray[np.float64]) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _clouds(shape: tuple[int, ...], seed: int) -> NDArray[np.bool_]:
    thickness = gaussian_filter(np.random.default_rng([seed, 1]).normal(size=shape), _CLOUD_CELLS, mode="wrap")
    return np.asarray(thickness > np.quantile(thickness, 1 - _CLOUD_SHARE))
