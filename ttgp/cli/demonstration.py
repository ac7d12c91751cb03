"""``ttgp demo``."""

import importlib.util
import time
from pathlib import Path

import numpy as np
import xarray as xr

from ttgp.api.fitting import fit
from ttgp.cli.terminal import fit_progress, say, show
from ttgp.errors import InputError
from ttgp.io import read
from ttgp.io.atomic import check_writable, replacing
from ttgp.plot.canvas import check_picture
from ttgp.plot.denoising import plot_denoising

_FILE = "A1B_north_america.nc"
_CREDIT = "Data: UK Met Office, Open Government Licence"
_NOISE_SHARE = 0.1  # of the field's standard deviation


def run(picture: Path, years: int, seed: int) -> None:
    if not all(importlib.util.find_spec(package) for package in ("iris_sample_data", "matplotlib")):
        raise InputError("The demo needs its data and matplotlib: pip install 'ttgp[demo]'.")
    import iris_sample_data

    check_picture(picture)
    check_writable(picture)
    truth = read(Path(iris_sample_data.path) / _FILE).isel(time=slice(years)).astype(np.float64)
    assert isinstance(truth, xr.DataArray)
    noise_std = _NOISE_SHARE * float(truth.std())
    noisy = truth.copy(data=truth.values + np.random.default_rng(seed).normal(0, noise_std, truth.shape))
    show(f"Air temperature over North America: {years} years of {_FILE}. {_CREDIT}.")
    show(f"Adding noise of {noise_std:.3f} K to its {truth.size:,} cells, and fitting three terms.\n")

    start = time.monotonic()
    with fit_progress() as progress:
        posterior = fit(noisy, terms=3, kernel="matern32", seed=seed, progress=progress)
    mean = posterior.predict().mean
    seconds = time.monotonic() - start

    before, after = (float(np.sqrt(((field - truth) ** 2).mean())) for field in (noisy, mean))
    show(f"{posterior!r}\n")
    show(f"Noise level    {posterior.gp.noise_std:.3f} K estimated, {noise_std:.3f} K added")
    show(f"Error before   {before:.3f} K rms")
    show(f"Error after    {after:.3f} K rms, {after / before:.0%} of the noise, in {seconds:.1f} s")
    with replacing(picture) as draft:
        plot_denoising(posterior, truth, draft, _CREDIT)
    say(f"Wrote {picture}")
