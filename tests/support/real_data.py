"""The real data of the benchmarks, which docs/performance.md credits, and the simple methods that ttgp must beat."""

import numpy as np
import xarray as xr
from scipy.interpolate import griddata
from scipy.ndimage import binary_dilation


def load(folder, name, tiny=False):
    """Return a file's ``truth`` and its masks; or if ``tiny``, a few hundred of their cells."""
    try:
        data = xr.load_dataset(folder / f"{name}.nc")
    except ValueError:  # A month is no unit of time.
        data = xr.load_dataset(folder / f"{name}.nc", decode_times=False)
    side = round(500 ** (1 / data.truth.ndim))
    return data.isel({dim: slice(None, None, -(-n // side)) for dim, n in data.truth.sizes.items()}) if tiny else data


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def interpolations(y, hidden):
    """Yield the hidden cells by linear interpolation along each axis, and then over the map or the locations.

    Beyond the data each takes the nearest value, and where a whole line or map is missing, the mean.
    """
    values = y.values.astype(float)
    for axis in range(y.ndim) if y.ndim > 1 else ():
        yield _or_mean(np.apply_along_axis(_along, axis, values), values)[hidden]
    if all(name in y.coords and y[name].dims == y.dims[-1:] for name in "xy"):
        sites, corners = np.column_stack([y.x, y.y]), np.isfinite(values)
    elif y.ndim > 1:
        sites = np.indices(y.shape[-2:]).reshape(2, -1).T
        # On a grid, only the cells around a gap are corners of the triangles that cover it.
        corners = np.isfinite(values) & binary_dilation(np.isnan(values), np.ones((1,) * (y.ndim - 2) + (3, 3)))
    else:
        return
    maps = values.reshape(-1, len(sites)).copy()
    for row, known, wanted in zip(maps, corners.reshape(maps.shape), hidden.reshape(maps.shape), strict=True):
        if wanted.any() and known.any():
            row[wanted] = found = griddata(sites[known], row[known], sites[wanted], "nearest")
            if np.linalg.matrix_rank(sites[known] - sites[known][0]) == 2:
                linear = griddata(sites[known], row[known], sites[wanted], "linear")
                row[wanted] = np.where(np.isnan(linear), found, linear)
    yield _or_mean(maps.reshape(y.shape), values)[hidden]


def _along(line):
    known = np.flatnonzero(np.isfinite(line))
    return np.interp(np.arange(len(line)), known, line[known]) if len(known) else line


def _or_mean(filled, values):
    return np.where(np.isnan(filled), np.nanmean(values), filled)


def by_eofs(y, hidden):
    """Return the hidden cells from empirical orthogonal functions of the first axis by the rest, as DINEOF does.

    The gaps are refilled from a truncated SVD, one more mode at a time, until 3% of the data that is held out is
    predicted no better.
    """
    values = y.values.astype(float).reshape(len(y), -1) - (mean := float(y.mean()))
    held = np.isfinite(values) & (np.random.default_rng(0).random(values.shape) < 0.03)
    gaps = np.isnan(values) | held
    filled, errors, best = np.where(gaps, 0, values), [], None
    for rank in range(1, min(*values.shape, 40) + 1):
        for _ in range(15):
            wide = filled if len(filled) <= filled.shape[1] else filled.T
            modes = np.linalg.eigh(wide @ wide.T)[1][:, -rank:]
            np.copyto(wide, modes @ (modes.T @ wide), where=gaps if wide is filled else gaps.T)
        errors.append(rms((filled - values)[held]))
        if errors[-1] == min(errors):
            best = filled.reshape(y.shape)[hidden] + mean
        elif np.argmin(errors) < rank - 3:
            break
    return best


def by_forest(y, hidden):
    """Return the ends of curves from a random forest on their settings, corrected by its residuals' covariance."""
    from sklearn.ensemble import RandomForestRegressor

    settings = np.column_stack([each for each in y.coords.values() if each.dims == y.dims[:1]])
    values = y.values.astype(float)
    is_whole = np.isfinite(values).all(axis=1)
    forest = RandomForestRegressor(300, oob_score=True, random_state=0).fit(settings[is_whole], values[is_whole])
    covariance, filled = np.cov((values[is_whole] - forest.oob_prediction_).T), forest.predict(settings)
    covariance += 1e-3 * covariance.diagonal().mean() * np.eye(len(covariance))
    for curve, seen, known in zip(filled, values, np.isfinite(values), strict=True):
        curve += covariance[:, known] @ np.linalg.solve(covariance[np.ix_(known, known)], (seen - curve)[known])
    return filled[hidden]
