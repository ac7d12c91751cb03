"""Training: real fields, the paper's two experiments, the choice of a model, and the optimisers.

Run all with ``python tests/benchmarks/bench_training.py``, or name some of its parts.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.interpolate import RectBivariateSpline

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.fields import draw_on_grid, sample_data
from support.measure import peak_memory, row, timed

import ttgp
from ttgp.kernels import Matern32, Separable, SquaredExponential

DRAWS = 10
FINE = np.linspace(-1, 1, 41)
TRAIN, TEST = [FINE[::2]] * 3, [FINE[1::2]] * 3


def a1b():
    return sample_data("A1B_north_america.nc", "air_temperature")


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def standardised(posterior, field):
    """Return the likelihood that the data would have with a standard deviation of one."""
    return posterior.likelihood.nll - field.size * np.log(float(field.std()))


def process(family, amplitudes, lengths, noise_std=0.01):
    terms = [Separable([family(length) for length in row], a) for a, row in zip(amplitudes, lengths, strict=True)]
    return ttgp.GaussianProcess(sum(terms), noise_std)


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


def from_the_papers_start(y, seed):
    """Fit the even points, and return the posterior, its error on the odd ones and the time."""
    jitter = 0.005 * np.random.default_rng([seed, 1]).standard_normal((3, 4))
    start = process(SquaredExponential, 1 + jitter[:, 0], 0.1 + jitter[:, 1:])
    posterior, seconds = timed(lambda: start.fit(y[::2, ::2, ::2], TRAIN))
    return posterior, rms(posterior.predict(TEST).mean - y[1::2, 1::2, 1::2]), seconds


def first_experiment():
    ratios, times = [], []
    for seed in range(DRAWS):
        rng = np.random.default_rng(seed)
        waves = [np.sin(np.pi * (pairs[:, :1] * FINE + pairs[:, 1:] / 2)) for pairs in rng.random((3, 3, 2))]
        noise = 0.01 * rng.standard_normal((41, 41, 41))
        _, error, seconds = from_the_papers_start(sum(np.einsum("i,j,k", *wave) for wave in waves) + noise, seed)
        ratios.append(error / rms(noise[1::2, 1::2, 1::2]))
        times.append(seconds)
    row(f"Experiment 1, worst of {DRAWS}: error over the noise floor", max(ratios), "≤ 1.03", max(ratios) <= 1.03)
    row("  seconds", max(times), "≤ 10", max(times) <= 10)


def second_experiment():
    truth = process(SquaredExponential, [1, 0.1, 0.01], [[0.06, 0.05, 0.04], [0.2, 0.19, 0.21], [0.3, 0.4, 0.5]])
    results = []
    for seed in range(DRAWS):
        y = draw_on_grid(truth, [FINE] * 3, seed)[1]
        posterior, error, seconds = from_the_papers_start(y, seed)
        known = truth.condition(y[::2, ::2, ::2], TRAIN)
        least = rms(known.predict(TEST).mean - y[1::2, 1::2, 1::2])
        results.append((posterior.likelihood.nll - known.likelihood.nll, error / least, seconds))
    excess, ratio, seconds = np.max(results, axis=0).tolist()
    row(f"Experiment 2, worst of {DRAWS}: NLL above the true parameters'", excess, "≤ 0", excess <= 0)
    row("  error over theirs", ratio, "≤ 1.08", ratio <= 1.08)
    row("  seconds", seconds, "≤ 10", seconds <= 10)


def optimizers():
    field = a1b().values[:60]
    y = (field - field.mean()) / field.std()
    rng = np.random.default_rng(0)
    starts = [process(Matern32, [1, 0.3, 0.1], np.exp(rng.uniform(-0.5, 3.5, (3, 3))), 0.03) for _ in range(6)]
    for optimizer in ("auto", "fisher", "lbfgs"):
        fits = [start.fit(y, optimizer=optimizer) for start in starts]
        nll = np.median([posterior.likelihood.nll for posterior in fits])
        spent = np.median([posterior.report.evaluations for posterior in fits])
        row(f"{optimizer}, 60 years from 6 random starts: medians", f"{nll:.0f} in {spent:.0f} evaluations")


def main(names=()):
    for part in (whole_field, denoising, regridding, first_experiment, second_experiment, optimizers):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
