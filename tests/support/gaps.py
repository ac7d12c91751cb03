"""A three-term process, and the kinds of gap and of noise that are laid on its draws."""

import numpy as np
from scipy.ndimage import gaussian_filter

from support.fields import draw_on_grid
from ttgp import GaussianProcess
from ttgp.kernels import Matern32, Matern52, Separable, SquaredExponential

GP = GaussianProcess(
    Separable([Matern32(0.15), Matern52(0.8), SquaredExponential(0.6)])
    + Separable([Matern52(1.0), Matern32(0.2), Matern32(0.7)], 0.7)
    + Separable([SquaredExponential(0.5), Matern32(0.9), Matern52(0.15)], 0.4),
    noise_std=0.1,
    mean="constant",
)
KINDS = ("complete", "scattered", "island", "coast", "cell noise", "cell noise and gaps")


def mask(kind, shape, seed=0):
    """Return where cells are missing: 30% at random, a ball and a slice, or land along the whole first axis."""
    t, u, v = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    chance = np.random.default_rng([seed, 1]).random(shape)
    return {
        "scattered": chance < 0.3,
        "cell noise and gaps": chance < 0.2,
        "island": (t**2 + u**2 + v**2 < 0.45) | (np.indices(shape)[1] == 1),
        "coast": (u + 0.4 * np.sin(3 * v) > 0.4) | (chance < 0.1),
    }.get(kind, np.zeros(shape, dtype=bool))


def observed(kind, shape, gp=GP, seed=0):
    """Return the data, its axes and its ``cell_std``."""
    axes, rng = [np.linspace(0, 1, size) for size in shape], np.random.default_rng([seed, 2])
    y, cell_std = 3 + draw_on_grid(gp, axes, seed)[1], None
    if kind.startswith("cell noise"):
        cell_std = rng.uniform(0.05, 0.75, shape)
        y += cell_std * rng.standard_normal(shape)
    return np.where(mask(kind, shape, seed), np.nan, y), axes, cell_std


def clouds(shape, share=0.4, width=4, seed=0):
    """Return a mask from noise that is smoothed over the last two axes, and cut to cover a share of the cells."""
    smooth = gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, axes=(-2, -1))
    return smooth > np.quantile(smooth, 1 - share)
