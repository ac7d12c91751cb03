"""Standard test functions of computer experiments, from Surjanovic and Bingham's library, on their usual ranges."""

import numpy as np
from scipy.stats import qmc


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def friedman(a, b, c, d, e):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def circuit(rb1, rb2, rf, rc1, rc2, gain):
    base, load = 12 * rb2 / (rb1 + rb2), gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def piston(mass, area, volume, spring, pressure, ambient, gas):
    force = pressure * area + 19.62 * mass - spring * volume / area
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * pressure * volume * ambient / gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * pressure * volume * ambient / (gas * swept**2)))


def borehole(well, reach, upper, high, lower, low, length, conductivity):
    ratio = np.log(reach / well)
    return (
        2
        * np.pi
        * upper
        * (high - low)
        / (ratio * (1 + 2 * length * upper / (ratio * well**2 * conductivity) + upper / lower))
    )


def wing(area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint):
    cos = np.cos(np.radians(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * shape * pressure**0.006 * (load * gross) ** 0.49 + area * paint


RANGES = {
    ishigami: ([-np.pi] * 3, [np.pi] * 3),
    friedman: ([0] * 5, [1] * 5),
    circuit: ([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    piston: ([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 11e4, 296, 360]),
    borehole: ([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045]),
    wing: ([150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025], [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08]),
}


def design(function, runs, seed):
    """Return a Latin hypercube in the function's own units, and the function there."""
    low, high = RANGES[function]
    x = qmc.scale(qmc.LatinHypercube(len(low), seed=seed).random(runs), low, high)
    return x, function(*x.T)
