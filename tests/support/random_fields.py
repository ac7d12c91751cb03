"""Seeded random fields with gaps, of every kind that a fill should cope with."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

NAMES = {1: ["time"], 2: ["lat", "lon"], 3: ["time", "lat", "lon"], 4: ["time", "level", "lat", "lon"]}
GAPS = ("clouds", "scattered", "stripes", "block", "slices", "sparse", "few", "runs")


def _smoothed(rng, shape, widths, is_rough):
    """Return white noise under a Gaussian filter; or the sum of several scales of that, which is rough."""
    scales = [1.0, 0.4, 0.15, 0.05] if is_rough else [1.0]
    parts = (gaussian_filter(rng.normal(size=shape), np.multiply(widths, scale), truncate=6) for scale in scales)
    field = sum(scale**0.6 * part / part.std() for scale, part in zip(scales, parts, strict=True))
    return (field - field.mean()) / field.std()


def _gaps(rng, shape, kind):
    index, share = np.indices(shape, sparse=True), rng.uniform(0.15, 0.6)
    if kind in ("clouds", "runs"):
        along = range(len(shape))[-2:] if kind == "clouds" else [0]
        haze = _smoothed(rng, shape, [min(n / 10, 12) if d in along else 0 for d, n in enumerate(shape)], False)
        return haze < np.quantile(haze, share)
    if kind == "stripes":
        return np.broadcast_to((index[-1] + index[-2 % len(shape)] // 5) % 9 < 3, shape)
    if kind == "block":
        return np.logical_and.reduce(
            np.broadcast_arrays(*(abs(i - n / 2) <= 0.27 * n for i, n in zip(index, shape, strict=True)))
        )
    if kind == "slices":
        return np.broadcast_to(index[0] % 4 == 1, shape) | (rng.random(shape) < 0.05)
    return rng.random(shape) < {"scattered": share, "sparse": 0.93, "few": 0.02}[kind]


def random_field(seed, largest=1_000_000):
    """Return labelled data with gaps, the noise-free truth with NaN on land, and a line that describes them."""
    rng = np.random.default_rng(seed)
    names, cells = NAMES[int(rng.integers(1, 5))], np.exp(rng.uniform(np.log(100), np.log(largest)))
    shares = rng.dirichlet([3.0 if name == "level" else 7.0 for name in names])
    shape = tuple(max(3, round(cells**share)) for share in shares)
    is_rough, noise = rng.random() < 0.5, rng.choice([0.0, 0.01, 0.1, 0.5])
    widths = [min(n / 5, rng.uniform(1, 15)) for n in shape]
    truth = _smoothed(rng, shape, widths, is_rough)
    has_pattern, has_land, is_globe = (len(shape) >= least and rng.random() < 0.35 for least in (3, 3, 2))
    if has_pattern:
        truth = truth + 5 * _smoothed(rng, shape[-2:], np.divide(widths[-2:], 2), True)
    coordinates = {name: np.arange(float(n)) for name, n in zip(names, shape, strict=True)}
    if "time" in names:
        coordinates["time"] = pd.date_range("2001", periods=shape[0], freq="h")
    if len(shape) > 1:
        coordinates["lat"] = np.linspace(*((-90, 90) if is_globe else (30, 40)), shape[-2])
        coordinates["lon"] = np.linspace(0, 360 if is_globe else 12, shape[-1], endpoint=False)
    if is_globe:  # Each pole is one place.
        truth[..., [0, -1], :] = truth[..., [0, -1], :].mean(axis=-1, keepdims=True)
    if has_land:
        height = _smoothed(rng, shape[-2:], np.divide(shape[-2:], 8), False)
        truth = np.where(height > np.quantile(height, 0.7), np.nan, truth)
    gaps = _gaps(rng, shape, kind := str(rng.choice(GAPS))).copy()
    gaps.flat[rng.choice(np.flatnonzero(np.isfinite(truth)), 5, replace=False)] = [True, False, False, False, False]
    y = np.where(gaps, np.nan, 280 + truth + noise * rng.normal(size=shape))
    words = ["rough" if is_rough else "smooth", f"noise {noise}", kind, *["pattern"] * has_pattern]
    words += ["land"] * has_land + ["globe"] * is_globe
    return xr.DataArray(y, coordinates, names, "field"), 280 + truth, f"{shape} {', '.join(words)}"
