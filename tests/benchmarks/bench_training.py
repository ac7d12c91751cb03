"""Training: real fields, the choice of a model, and the optimisers.

Run all with ``python tests/benchmarks/bench_training.py``, or name some of its parts.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

sys.path.insert(0, str(Path(__file__).parents[1]))

import ttgp
from support.fields import sample_data
from support.measure import peak_memory, row, timed
from support.paper import process
from ttgp.kernels import Isotropic, Matern32
from ttgp.kernels.warped import plain
from ttgp.schedulers import open_scheduler


def a1b():
    return sample_data("A1B_north_america.nc", "air_temperature")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def standardised(posterior, field):
    """Return the likelihood that the data would have with a standard deviation of one."""
    return posterior.likelihood.nll - field.size * np.log(float(field.std()))


def whole_field():
    field = a1b()
    posterior, seconds = timed(lambda: ttgp.fit(field, terms=3, kernel="matern32"))
    row("A1B, three Matérn 3/2 terms: seconds", seconds, "≤ 3.5", seconds <= 3.5)
    row("  peak memory, GB", peak_memory() / 1e9, "≤ 1", peak_memory() <= 1e9)
    row("  standardised NLL", f"{standardised(posterior, field):.0f} ± {posterior.likelihood.stderr:.1f}")


def denoising():
    field = a1b()[:60]
    nll = standardised(ttgp.fit(field, terms=3, kernel="matern32"), field)
    row("A1B's first 60 years: standardised NLL", f"{nll:.0f}", "≤ -317600", nll <= -317_600)
    level = float(field.std()) / 10
    noisy = field + level * np.random.default_rng(0).standard_normal(field.shape)
    posterior, seconds = timed(lambda: ttgp.fit(noisy, terms=3, kernel="matern32"))
    left, found = rms(posterior.predict().mean - field) / level, posterior.gp.noise_std / level
    row(f"  with noise ({seconds:.1f} s): share of it left", left, "≤ 0.28", left <= 0.28)
    row("  its level, found over true", found, "within 3%", abs(found - 1) <= 0.03)


def real_fields():
    """Complete fields of iris-sample-data, with a map on their last two axes."""
    heights = sample_data("hybrid_height.nc", "air_potential_temperature")
    return {
        "A1B": a1b(),
        "A1B, 60 years": a1b()[:60],
        "A1B, 4 years": a1b()[:4],
        "E1, one year": sample_data("E1_north_america.nc", "air_temperature")[100],
        "OSTIA, the Pacific": sample_data("ostia_monthly.nc", "surface_temperature")[:, :17, 212:317],
        "potential temperature": heights[:, :99, :99],
        "terrain": heights.surface_altitude[:99, :99].reset_coords(drop=True).astype(float),
        "pressure": sample_data("rotated_pole.nc", "air_pressure_at_sea_level")[:21, :35],
        "cloud tops": sample_data("toa_brightness_stereographic.nc", "data")[60:159, 60:199],
        "electron density": sample_data("space_weather.nc", "Ne"),
        "electron content": sample_data("space_weather.nc", "TEC"),
    }


def regridding():
    for name, field in real_fields().items():
        field = field.sortby(dims := list(field.dims[-2:]))
        coarse, wanted = field[..., ::2, ::2], field[..., 1::2, 1::2]
        old, new = ([part[dim].values for dim in dims] for part in (coarse, wanted))
        maps = coarse.values.reshape(-1, *coarse.shape[-2:])
        spline = np.reshape([RectBivariateSpline(*old, each)(*new) for each in maps], wanted.shape)
        posterior, seconds = timed(lambda coarse=coarse: ttgp.fit(coarse))
        mean = posterior.predict(dict(zip(dims, new, strict=True))).mean
        ratio = rms(mean.values - wanted.values) / rms(spline - wanted.values)
        row(f"Regridding {name} ({seconds:.1f} s): over a cubic spline", ratio, "≤ 1", ratio <= 1)


def choosing():
    theta = sample_data("atlantic_profiles.nc", "theta")
    both = xr.Dataset({"theta": theta, "salinity": sample_data("atlantic_profiles.nc", "salinity")})
    fields = {"A1B": a1b(), "A1B, coarse": a1b()[:, ::2, ::2], "A1B, coarse, 60 years": a1b()[:60, ::2, ::2]}
    for name, y in (fields | {"Atlantic theta": theta, "Atlantic theta and salinity": both}).items():
        chosen, seconds = timed(lambda y=y: ttgp.fit(y))
        terms = chosen.gp.kernel.terms
        # A map cannot be named, so its family stands on each of its axes.
        members = ((label, plain(member)) for label, member in zip(terms[0].labels, terms[0].kernels, strict=True))
        families = [type(k) for label, k in members if isinstance(k, Isotropic) for _ in label.split(",")]
        named = timed(partial(ttgp.fit, y, terms=len(terms), kernel=families))[1]
        row(
            f"{name}, no options ({seconds:.1f} s): over its model named",
            seconds / named,
            "≤ 2.5",
            seconds <= 2.5 * named,
        )


def executors():
    field = a1b()[:60, ::2, ::2]
    serial = ttgp.fit(field)
    for scheduler in ("threads:2", "processes:2", "local:2"):
        with open_scheduler(scheduler) as executor:
            spread = ttgp.fit(field, executor=executor)
        change = max(abs(spread.gp.parameters[name] / value - 1) for name, value in serial.gp.parameters.items())
        seconds = f"{spread.report.seconds:.1f} s, serial {serial.report.seconds:.1f} s"
        row(f"{scheduler} ({seconds}): parameters' change", change, "≤ 1e-6", change <= 1e-6)


def optimizers():
    field = a1b().values[:60]
    y = (field - field.mean()) / field.std()
    rng = np.random.default_rng(0)
    starts = [process([1, 0.3, 0.1], np.exp(rng.uniform(-0.5, 3.5, (3, 3))), Matern32, 0.03) for _ in range(6)]
    for optimizer in ("auto", "fisher", "lbfgs"):
        fits = [start.fit(y, optimizer=optimizer) for start in starts]
        nll = np.median([posterior.likelihood.nll for posterior in fits])
        spent = np.median([posterior.report.evaluations for posterior in fits])
        row(f"{optimizer}, 60 years from 6 random starts: medians", f"{nll:.0f} in {spent:.0f} evaluations")


def main(names=()):
    parts = whole_field, denoising, regridding, choosing, executors, optimizers
    for part in parts:
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
