"""Checks of a finished fit, which suggest at most one option that the data plainly calls for."""

from dataclasses import replace

import numpy as np

from ttgp.engines.iterative.residuals import Residuals, local_residuals
from ttgp.errors import ConvergenceError, InputError, Message, Option
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.kernels.lattice import Indices
from ttgp.model.axes import Axis
from ttgp.model.process import output_scale
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.learning.spikes import find_spikes
from ttgp.training.subgrid import subgrid

_GROUPS, _GROUP_CELLS = 12, 40  # Residuals are compared in at most 12 groups, and 40 cells give a size to about 10%.
_TRIED_GAPS = 1000  # So many gaps are checked for negative fills, as their kriging takes a twentieth of a second.


def advice(source: Conditioned, *, tried_transforms: bool) -> str | None:
    """Return a note on the first of these: fills below zero, spikes, noise that grows with the values, uneven noise."""
    data = source.problem.data
    if data.angles or data.limits is not None:  # The residuals are then not those of measurements.
        return None
    if not data.field.is_in_memory or data.count > thresholds.COMPRESSIBLE_CELLS:
        return None
    try:
        return _first_note(source, Option("transform", (0, None) if tried_transforms else "auto"))
    except (ConvergenceError, InputError):  # The checks may fail, as on noise-free data, but the fit still stands.
        return None


def _first_note(source: Conditioned, transform: Option) -> str | None:
    data, xp = source.problem.data, source.backend.xp
    may_transform = not data.transforms and 0 <= float(xp.min(data.values)) < thresholds.NEAR_ZERO * float(
        xp.std(data.values)
    )
    if may_transform and (negative := _negative_fills(source)):
        return Message(f"{negative} of the filled values are negative, though no datum is. Try ", transform, ".")
    data_std = float(xp.std(data.values / source.backend.asarray(source.gp.output_scales or 1.0)))
    if data.count < _GROUP_CELLS or source.gp.noise_std < thresholds.NOISE_FREE * data_std:
        return None
    part, gp = subgrid(source.problem, thresholds.ADVICE_CELLS), source.gp
    observations, covariance = part.observations(gp), part.covariance(gp, gradient=False)
    residuals = local_residuals(
        observations, covariance, most=thresholds.ADVICE_CELLS, spike=thresholds.SPIKE, tuned=False
    )
    if not data.marks_outliers and (share := find_spikes(part, residuals).mean()) > thresholds.SPIKY:
        return Message(
            f"The residuals are heavy-tailed: {share:.1%} of the cells look like spikes. Try ",
            Option("outliers", True),
            ".",
        )
    levels = observations.at(part.data.values, residuals.cells) - residuals.errors * output_scale(
        gp.output_scales, residuals.cells
    )
    ratios = {axis.name: _ratio(residuals, groups) for axis, groups in _along_axes(part, residuals.cells)}
    name = max(ratios, key=ratios.__getitem__, default="")
    by_value = _ratio(residuals, _ranks(levels)) if may_transform and part.output_axis is None else 0.0
    if by_value >= max(thresholds.UNEVEN, ratios.get(name, 0.0)):
        return Message(
            f"The residuals differ {by_value:.0f}-fold in size between small and large values. Try ", transform, "."
        )
    if ratios.get(name, 0.0) >= thresholds.UNEVEN and name not in (gp.noise_levels or ()):
        return Message(
            f"The residuals differ {ratios[name]:.0f}-fold in size along {name}. Try ", Option("noise_by", [name]), "."
        )
    return None


def _negative_fills(source: Conditioned) -> str:
    """Return the number or share of negative fills as text, or '' if there are none. Wholly empty slices count too.

    Where each fill takes local kriging, a sample of the gaps stands for all.
    """
    problem, backend = source.problem, source.backend
    is_open = not problem.data.covariates and source.trend.output_axis is None
    points = [np.sort(a.encoded, axis=0) if is_open and a.width == 1 else a.points for a in problem.axes]
    gaps = np.ones(tuple(map(len, points)), dtype=bool)
    own = np.ix_(*(np.isin(x[:, 0], axis.points[:, 0]) for x, axis in zip(points, problem.axes, strict=True)))
    if gaps[own].shape != problem.data.shape:  # A repeated coordinate has an empty slice.
        return ""
    gaps[own] = False if problem.data.missing is None else backend.to_numpy(problem.data.missing)
    if not gaps.any():
        return ""
    cells = np.flatnonzero(gaps)
    tried = cells if source.weights.residual is None else cells[spaced(len(cells), _TRIED_GAPS)]
    targets = replace(source.targets(points, scattered=False), wanted=tried)
    parts = source.term_parts(targets) + source.trend_parts(points, source.coefficients)
    mean = backend.to_numpy(source.on_grid(parts, lazy=False)) * (source.gp.output_scales or 1.0) + source.gp.known_mean
    if not (count := int(np.count_nonzero(mean.take(tried) < 0))):
        return ""
    return f"{count:,}" if len(tried) == len(cells) else f"About {count / len(tried):.1%}"


def _along_axes(problem: Problem, cells: Indices) -> list[tuple[Axis, Indices]]:
    index = np.unravel_index(cells, problem.data.shape)
    return [
        (axis, _ranks(i) if problem.geography.is_ordered(d) else i)
        for d, (axis, i) in enumerate(zip(problem.axes, index, strict=True))
        if axis.width == 1
    ]


def _ranks(values: HostArray | Indices) -> Indices:
    count = max(1, min(_GROUPS, len(values) // (2 * _GROUP_CELLS)))
    return np.asarray(np.searchsorted(np.quantile(values, np.arange(1, count) / count), values))


def _ratio(residuals: Residuals, groups: Indices) -> float:
    """Return the residuals' mean size in a noisy group over that in a quiet one: the 95th and 5th percentiles."""
    counts = np.bincount(groups)
    sizes = (np.bincount(groups, np.abs(residuals.standardised)) / counts.clip(1))[counts >= _GROUP_CELLS]
    if len(sizes) < 2:
        return 0.0
    return float(np.quantile(sizes, 0.95, method="higher") / max(np.quantile(sizes, 0.05, method="lower"), 1e-12))
