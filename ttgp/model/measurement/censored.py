"""Data with censored cells, and the Gaussian pseudo-observations that stand for their limits.

In expectation propagation (Rasmussen and Williams 2006, section 3.6), a cell's cavity N(m, s²) is its posterior given
everything but its own limits. Let μ and v be the mean and the variance of that cavity truncated to the limits. The
pseudo-observation μ̃ with the noise variance σ̃² gives the same moments if

    1 / σ̃² = 1 / v − 1 / s²,    μ̃ / σ̃² = μ / v − m / s².

`ttgp.inference.censoring` finds the cavities.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ttgp.errors import InputError
from ttgp.model.data import Data
from ttgp.model.measurement.limits import Limits
from ttgp.model.measurement.transform import Transform
from ttgp.model.measurement.truncated import TruncatedNormal, independent_fit
from ttgp.model.names import listing
from ttgp.protocols import Array, HostArray

# A pseudo-observation with this many times its cavity's variance is dropped, since it would move the mean by only about
# 0.01 standard deviations.
_UNINFORMATIVE = 50.0


def censor(data: Data, limits: Limits | None) -> Data:
    """Return the data with some cells known only by their limits. They are numbered in the user's order."""
    if limits is None:
        return data
    index = np.unravel_index(limits.cells, [len(axis.values) for axis in data.axes])
    ranks = [np.bincount(a.order, np.arange(len(a.order)), len(a.values)).astype(np.intp) for a in data.axes]
    cells = np.ravel_multi_index([rank[i] for rank, i in zip(ranks, index, strict=True)], data.shape)
    order = np.argsort(cells)
    data = replace(data, limits=Limits(cells[order], limits.lower[order], limits.upper[order]))
    measured = data.values if data.missing is None else data.backend.xp.where(data.missing, math.nan, data.values)
    data = replace(data, measured=_at_censored(data, measured, math.nan))
    for name, labels in data.categories.items():
        codes = np.broadcast_to(data.sorted_covariates[name], data.shape)
        if len(unmeasured := np.setdiff1d(codes.take(cells), codes[~np.isnan(data.backend.to_numpy(data.measured))])):
            raise InputError(
                f"Where {name} is {listing(labels[int(code)] for code in unmeasured)}, every value is beyond its "
                "detection limit, so nothing shows by how much. Merge that category with another."
            )
    return data


def hidden_values(data: Data) -> TruncatedNormal:
    """Return the censored values' posterior on the Gaussian scale: their cavities, truncated to their limits."""
    assert data.limits is not None
    cells, limits = data.limits.cells, np.array([data.limits.lower, data.limits.upper])
    count = len(data.form.variable_attrs) or 1
    with np.errstate(divide="ignore"):  # One of two limits may be a logarithm's bound.
        finite = np.where(np.isfinite(limits), limits, data.limits.stand_ins)
        lower, upper = np.where(
            np.isfinite(limits), data.each_output(Transform.forward, finite, outputs=cells % count), limits
        )
    if data.limits.mean is not None and data.limits.std is not None:
        return TruncatedNormal(data.limits.mean, data.limits.std, lower, upper)

    # Before there is a process, each variable's cells are taken to be independent.
    values = data.backend.to_numpy(data.values).astype(np.float64).reshape(-1, count)
    is_measured = (~np.isnan(data.backend.to_numpy(data.measured)) & ~_missing(data)).reshape(-1, count)
    mean, std = np.zeros((2, len(cells)))
    for j in np.unique(cells % count):
        own = cells % count == j
        mean[own], std[own] = independent_fit(
            values[is_measured[:, j], j], lower[own], upper[own], values.take(cells[own])
        )
    return TruncatedNormal(mean, std, lower, upper)


def with_cavities(data: Data, cavities: TruncatedNormal | None = None) -> Data:
    """Return transformed data with the pseudo-observations that some cavities give; by default, with a first guess."""
    if data.limits is None:
        return data
    last, missing = hidden_values(data), _missing(data)
    new = cavities or last
    values, variances = new.pseudo_observation()
    # A limit that is far from a cell's likely values tells nothing, and its huge noise would slow every solve.
    is_dropped = (variances > _UNINFORMATIVE * new.std**2) & (cavities is not None)
    constant = data.count * data.log_slope + _log_constant(new, is_dropped)
    if data.limits.mean is not None:
        constant -= _log_constant(last, missing.take(data.limits.cells))
    missing.flat[data.limits.cells] = is_dropped
    known = data.backend.zeros(data.shape) if data.cell_variance is None else data.cell_variance
    return replace(
        data,
        cell_variance=_at_censored(data, known, np.where(is_dropped, 0.0, variances)),
        limits=replace(data.limits, mean=new.mean, std=new.std),
        log_slope=constant / int(np.count_nonzero(~missing)),
    ).with_gaps(_at_censored(data, data.values, values), data.backend.asarray(missing, "bool"))


def _log_constant(cavities: TruncatedNormal, is_dropped: NDArray[np.bool_]) -> float:
    """Return EP's log normalising constant: the probability of the limits over the pseudo-observations' density."""
    values, variances = cavities.pseudo_observation()
    total = variances + cavities.std**2
    log_density = -(np.log(math.tau * total) + (values - cavities.mean) ** 2 / total) / 2
    return float(np.sum(cavities.log_mass - np.where(is_dropped, 0.0, log_density)))


def _missing(data: Data) -> NDArray[np.bool_]:
    return np.zeros(data.shape, dtype=bool) if data.missing is None else np.array(data.backend.to_numpy(data.missing))


def _at_censored(data: Data, field: Array, values: HostArray | float) -> Array:
    assert data.limits is not None
    whole, backend = np.zeros(data.shape), data.backend
    whole.flat[data.limits.cells] = values
    return backend.xp.where(backend.asarray(data.censored, "bool"), backend.asarray(whole), field)
