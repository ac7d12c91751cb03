"""The likelihood's gradient in every entry of some factors, from the data and a few draws from the prior.

With ``α = K⁻¹ y``, the gradient of the negative log-likelihood in a factor is

    (M - S) / 2.

S contracts ``α α'`` with the term's other factors, and M is the expectation of S under the model, which the prior draws
estimate. Data and draws go through the same loose solve, so its error does not bias their difference (Lin, Padhy,
Mlodozeniec, Antorán and Hernández-Lobato, arXiv 2405.18457).
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ttgp.engines.base import Evaluation
from ttgp.engines.iterative.engine import average_information
from ttgp.engines.iterative.residuals import less_trend
from ttgp.engines.sampling import Paths
from ttgp.kernels.factors import MatrixFactor
from ttgp.kernels.matrices import Covariance, own_targets
from ttgp.krylov.cg import conjugate_gradients
from ttgp.model.observations import Observations
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy
from ttgp.preconditioning.base import Preconditioner, Setup
from ttgp.preconditioning.choice import bounded_preconditioner, or_else_vecchia
from ttgp.preconditioning.iteration import attainable, converged
from ttgp.protocols import Array, HostArray

Slot: TypeAlias = tuple[int, int]
"""A factor on one axis, by its term and its position there."""

_SOLVE_ERROR = 2e-3  # Solves stop at this squared residual for each cell, far below the scatter between prior draws.
_MOST_STEPS = 60  # One solve takes at most this many steps, which bounds the time of a round.


def moments(
    data: Observations, covariance: Covariance, slots: Sequence[Slot], seeds: Sequence[int]
) -> tuple[Evaluation, list[HostArray]]:
    """Return an evaluation that holds only derivatives, and for each slot S of the data and of each prior draw.

    Each slot's result has shape (1 + len(seeds), n, n).
    """
    backend = data.backend.with_dtype("float64")
    draws = Paths(covariance, own_targets(covariance), data.noise_field(covariance.noise_variance, backend)).prior(
        seeds
    )[0]
    values = CellSubset(data.cells, covariance.shape, backend).scatter(backend.asarray(less_trend(data)[None, :]))
    fields = backend.xp.concat([values, draws], axis=0)
    solve = partial(_solved, covariance=covariance, fields=fields, target=_SOLVE_ERROR * data.count)
    first = bounded_preconditioner(data, covariance, _MOST_STEPS, is_loose=True)
    setup, solutions = or_else_vecchia(solve, first, data, covariance, _MOST_STEPS)
    system = setup.system
    derivatives = setup.derivatives()
    forms = derivatives.forms(solutions, solutions)
    gradient, errors = (forms[1:].mean(axis=0) - forms[0]) / 2, forms[1:].std(axis=0, ddof=1) / (2 * len(seeds) ** 0.5)
    information = average_information(derivatives, solutions[1:2, ...])
    alpha = backend.asarray(system.fast.unwhiten(solutions)) / math.sqrt(setup.noise_unit)
    if data.missing is not None:
        alpha = backend.xp.where(data.missing, 0.0, alpha)
    evaluation = Evaluation(data.count, 0.0, 0.0, 0.0, gradient, errors, information, probes=len(seeds))
    return evaluation, [_contracted(alpha, covariance, slot, data) for slot in slots]


def _solved(
    preconditioner: Preconditioner, covariance: Covariance, fields: Array, target: float
) -> tuple[Setup, Array]:
    """Return the loose whitened solves of a batch on the grid. Under the Vecchia preconditioner they may stop short."""
    setup = preconditioner.set_up_solves(covariance, fields.shape[0]) or preconditioner.set_up(
        covariance, warm=False, tolerance=None
    )
    system = setup.system
    rhs = system.project(system.precise.whiten(fields / math.sqrt(setup.noise_unit)), target)
    if not preconditioner.is_local:
        return setup, system.iterate(rhs, target).solutions
    run = conjugate_gradients(system.fast.apply, *attainable(system.fast.backend.asarray(rhs), target), _MOST_STEPS)
    return setup, (converged(run, "the covariance") if run.indefinite else run).solutions


def _contracted(alpha: Array, covariance: Covariance, slot: Slot, data: Observations) -> HostArray:
    """Return S for one factor, for each α of a batch."""
    backend, factors = data.backend.with_dtype("float64"), list(covariance.terms[slot[0]])
    (axis,), size = factors[slot[1]].axes, factors[slot[1]].shape[0]
    factors[slot[1]] = MatrixFactor(np.eye(size), axis)
    accuracy = entry_accuracy(sum(covariance.mean_variances), covariance.noise_variance)
    moved = TermProduct([factors], covariance.grid, backend, accuracy).apply(alpha)
    left, right = (
        backend.xp.reshape(backend.xp.moveaxis(x, axis + 1, 1), (alpha.shape[0], size, -1)) for x in (alpha, moved)
    )
    products = backend.to_numpy(left @ right.mT)
    return np.asarray((products + products.mT) / 2)
