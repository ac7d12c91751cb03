"""Conditioning on censored cells, by expectation propagation (EP) within small blocks of neighbours.

A censored measurement y = f + ε is known to lie between two limits. EP puts in place of that fact a pseudo-observation
μ̃ with the further noise variance σ̃², such that

    N(y; m, s²) N(μ̃; y, σ̃²)    has the mean and the variance of    N(y; m, s²), cut off at the limits.

N(m, s²) is the cavity: the posterior of y given everything but its own limits. Every engine takes the result as data
with known noise. With μ̃ and σ̃² held, the gradient of its likelihood is that of EP's. See Rasmussen and Williams
(2006), section 3.6, and Groot and Lucas, Gaussian process regression with censored data using EP (2012).

Each group of close censored cells gets its cavities from the censored cells around it and from measured ones, near and
far. So the cost is linear in their number. This is work on the host.
"""

import numpy as np

from ttgp.engines.iterative.neighbourhoods import Neighbourhoods
from ttgp.errors import InputError, Option
from ttgp.heartbeat import beat
from ttgp.inference.problem import HOST, Problem
from ttgp.model.measurement.censored import hidden_values, with_cavities
from ttgp.model.measurement.truncated import TruncatedNormal
from ttgp.model.process import Process, output_scale
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.vecchia.factor import ObservedBlocks
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.ordering import ABSENT, filled, first_distinct
from ttgp.protocols import HostArray

_GROUP, _AROUND = 32, 24  # A group has at most this many censored cells, and its block this many more from around it.
# EP makes this many sweeps. A further one moves the cavities by about a hundredth of their standard deviations.
_SWEEPS = 2
_JITTER = 1e-9  # This share of the prior variance keeps noise-free blocks positive definite, after rounding.
_BATCH = 256  # This many blocks are worked on together, in about 30 MB.


def check_engine(problem: Problem, gp: Process) -> None:
    """Refuse an engine that cannot take the pseudo-observations of the data's censored cells."""
    if problem.data.limits is not None and problem.engine != "auto" and not problem.traits(gp).is_general:
        raise InputError(
            f"The {problem.engine_for(gp).name} engine cannot take detection limits. Use ",
            Option("engine", "auto"),
            ".",
        )


def propagated(problem: Problem, gp: Process) -> Problem:
    """Return the problem with the pseudo-observations that suit a process."""
    if problem.data.limits is None:
        return problem
    new = problem.with_data(with_cavities(problem.data, cavities(problem, gp)))
    new.output_scales = problem.output_scales
    return new


def cavities(problem: Problem, gp: Process) -> TruncatedNormal:
    """Return the censored cells' cavities under a process, with their limits. The previous ones give the trend."""
    assert problem.data.limits is not None
    data, censored, last = problem.observations(gp), problem.data.limits.cells, hidden_values(problem.data)
    cells, covariance = np.union1d(data.cells, censored), problem.covariance(gp, gradient=False)
    is_censored = np.isin(cells, censored)
    units, measured = output_scale(gp.output_scales, censored), cells[~is_censored]

    # Engines see the values less a known mean, over the output scales. The trend is fitted by least squares.
    values, regressors = data.at(data.values, cells), data.regressors_at(cells)
    values[is_censored] = (last.mean + last.std * last.standard_moments()[0] - gp.known_mean) / units
    trend = regressors @ np.linalg.lstsq(regressors, values)[0]
    anomalies, origin = (values - trend)[~is_censored], gp.known_mean + units * trend[is_censored]
    lower, upper = (last.lower - origin) / units, (last.upper - origin) / units
    noise = data.noise_at(censored).levels * gp.noise_std**2

    metric = find_metric(covariance, cells, tuned=False)
    # Both kinds of cell are taken at every distance. Measured cells alone all lie on one side of the limit, a bias.
    (groups, sets), (_, around) = (
        Neighbourhoods(metric, covariance.grid, pool).sampled(covariance.grid, censored, _GROUP, len(censored))
        for pool in (measured, censored)
    )
    around = np.where((around[..., None] == groups[:, None, :]).any(axis=2), ABSENT, around)
    slots = np.hstack([first_distinct([(around[:, None, :], 0, 1)], _AROUND), groups])
    reads = len(slots) * (slots.shape[1] + sets.shape[1]) ** 2
    observed = ObservedBlocks(covariance, measured, data.noise_at(measured).variance(gp.noise_std**2), HOST, reads)

    noise = noise + _JITTER * observed.signal
    mean, std = np.empty((2, len(censored)))
    for batch in batch_slices(len(slots), _BATCH):
        beat()
        own, theirs, is_live = filled(slots[batch]), filled(sets[batch]), slots[batch] != ABSENT
        roots = observed.whitened(sets[batch])
        cross = observed.entries.blocks(censored[own], measured[theirs]) @ roots.mT
        prior = observed.entries.blocks(censored[own], censored[own]) - cross @ cross.mT
        prior += noise[own][:, :, None] * np.eye(own.shape[1])
        centres = (cross @ (roots @ anomalies[theirs][:, :, None]))[:, :, 0]
        found = _block_cavities(centres, prior, lower[own], upper[own], is_live, noise[own])
        is_present = groups[batch] != ABSENT
        own_cells = groups[batch][is_present]
        mean[own_cells], std[own_cells] = (each[:, -groups.shape[1] :][is_present] for each in found)
    return TruncatedNormal(origin + units * mean, units * std, last.lower, last.upper)


def _block_cavities(
    mean: HostArray, covariance: HostArray, lower: HostArray, upper: HostArray, is_live: HostArray, floor: HostArray
) -> tuple[HostArray, HostArray]:
    """Run sequential EP on B normal vectors of length g, and return the (B, g) cavities' means and standard deviations.

    Each update takes a term of rank one off the covariance. A sweep collects those, and subtracts them at its end.
    No cavity's variance is under its ``floor``, the noise, whatever rounding does.
    """
    precisions, values = np.zeros((2, *mean.shape))  # 1 / σ̃², and μ̃

    def cavity(variance: HostArray, i: int | slice) -> tuple[HostArray, HostArray]:
        kept = np.clip(1 - precisions[:, i] * variance, _JITTER, 1.0)
        centre = values[:, i] + (mean[:, i] - values[:, i]) / kept
        return centre, np.sqrt(np.maximum(variance / kept, floor[:, i]))

    for _ in range(_SWEEPS):
        columns, weights = np.zeros_like(covariance), np.zeros_like(mean)
        for i in range(mean.shape[1]):
            taken = (weights[:, :i] * columns[:, :i, i])[:, None, :] @ columns[:, :i, :]
            columns[:, i, :] = column = covariance[:, i, :] - taken[:, 0, :]
            variance = column[:, i].clip(0)
            value, noise = TruncatedNormal(*cavity(variance, i), lower[:, i], upper[:, i]).pseudo_observation()
            precision = is_live[:, i] / noise
            change = precision - precisions[:, i]
            pull = precision * (value - mean[:, i]) - precisions[:, i] * (values[:, i] - mean[:, i])
            weights[:, i] = change / (1 + change * variance)
            mean = mean + column * (pull / (1 + change * variance))[:, None]
            precisions[:, i], values[:, i] = precision, value
        covariance = covariance - (columns.mT * weights[:, None, :]) @ columns
    return cavity(np.diagonal(covariance, axis1=1, axis2=2).clip(0), slice(None))
