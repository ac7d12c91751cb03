"""Training: real fields, the choice of a model, and the optimisers.

Run all with ``python tests/benchmarks/bench_training.py``, or name some of its parts.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

sys.path.insert(0, str(Path(__file__).parents[1]))

import ttgp
from support.fields import sample_data
from support.measure import peak_memory, row, timed
from support.paper import process
from ttgp.kernels import Matern32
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
    row("A1B, three Matérn 3/2 terms: seconds", seconds, "≤ 25", seconds <= 25)
    row("  peak memory, GB", peak_memory() / 1e9, "≤ 1", peak_memory() <= 1e9)
    row("  standardised NLL", f"{standardised(posterior, field):.0f} ± {posterior.likelihood.stderr:.1f}")
    chosen, longer = timed(lambda: ttgp.fit(field))
    row("A1B, no options: time over that", longer / seconds, "≤ 3", longer <= 3 * seconds)
    row("  standardised NLL", f"{standardised(chosen, field):.0f} ± {chosen.likelihood.stderr:.1f}")
    print("  " + next(candidate.description for candidate in chosen.report.candidates if candidate.chosen))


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


def regridding():
    for years in (60, 240):
        field = a1b()[:years]
        coarse, wanted = field[:, ::2, ::2], field[:, 1::2, 1::2]
        old, new = ((part.latitude.values, part.longitude.values) for part in (coarse, wanted))
        spline = np.array([RectBivariateSpline(*old, year)(*new) for year in coarse.values])
        posterior, seconds = timed(lambda coarse=coarse: ttgp.fit(coarse))
        mean = posterior.predict({"latitude": new[0], "longitude": new[1]}).mean
        ratio = rms(mean.values - wanted.values) / rms(spline - wanted.values)
        row(f"Regridding {years} years: error over a cubic spline's", ratio, "≤ 1", ratio <= 1)
        three = timed(lambda coarse=coarse: ttgp.fit(coarse, terms=3, kernel="matern32"))[1]
        row(f"  time ({seconds:.1f} s) over a three-term fit's", seconds / three, "≤ 3", seconds <= 3 * three)


def profiles():
    theta = sample_data("atlantic_profiles.nc", "theta")
    both = xr.Dataset({"theta": theta, "salinity": sample_data("atlantic_profiles.nc", "salinity")})
    for name, y in (("theta", theta), ("theta and salinity", both)):
        seconds, three = (
            timed(lambda y=y: ttgp.fit(y))[1],
            timed(lambda y=y: ttgp.fit(y, terms=3, kernel="matern32"))[1],
        )
        row(f"Atlantic {name} ({seconds:.1f} s): over three terms", seconds / three, "≤ 3", seconds <= 3 * three)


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
    parts = whole_field, denoising, regridding, profiles, executors, optimizers
    for part in parts:
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
