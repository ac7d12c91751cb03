"""The preconditioners, and the choice among them. A new one follows `Preconditioner`, and is listed here."""

import math
from collections.abc import Callable
from typing import TypeVar

from ttgp.errors import ConvergenceError
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.observations import Observations
from ttgp.preconditioning.base import Preconditioner
from ttgp.preconditioning.gaps.layout import are_clouds
from ttgp.preconditioning.kronecker.preconditioner import KroneckerPreconditioner
from ttgp.preconditioning.vecchia.preconditioner import VecchiaPreconditioner, has_coordinates

Value = TypeVar("Value")

PRECONDITIONERS: list[type[Preconditioner]] = [KroneckerPreconditioner, VecchiaPreconditioner]

# This limits each solve under the Kronecker preconditioner. Where that suits the data, far fewer steps are needed.
_FEW_STEPS = 100
_FEW_GAPS = 4000  # Up to this many missing cells are quick to solve for, even if they are contiguous.
_FEW_GAPS_SHARE = 0.02  # They must also be at most this share of the grid.
# If a trial solve on the complete grid needs more steps than this, an accurate solve with gaps would exceed _FEW_STEPS.
_TRIAL_STEPS = 30


def choose_preconditioner(data: Observations, covariance: Covariance, max_steps: int = 1) -> Preconditioner:
    """Return the preconditioner that expects the least work."""
    chosen: tuple[Preconditioner, float] | None = None
    for method in PRECONDITIONERS:
        preconditioner, least = method(data, max_steps), math.inf if chosen is None else chosen[1]
        if (cost := preconditioner.cost(covariance, least)) < least or chosen is None:
            chosen = preconditioner, cost
    assert chosen is not None
    return chosen[0]


def bounded_preconditioner(
    data: Observations, covariance: Covariance, max_steps: int, *, is_loose: bool = False
) -> Preconditioner:
    """Return a preconditioner whose cost is bounded on data with gaps.

    That is usually the Vecchia preconditioner. The Kronecker preconditioner is many times quicker where the gaps are
    few or scattered and the screening effect is weak. It gets a low limit of steps, so that a wrong choice soon raises
    ConvergenceError. ``is_loose`` says that a rough solve will do, for which it is quicker even if it converges slowly.
    """
    if data.missing is None:
        return choose_preconditioner(data, covariance, max_steps)
    vecchia = VecchiaPreconditioner(data, max_steps)
    missing = data.backend.to_numpy(data.missing)
    if spans_maps(covariance.terms) or missing.mean() > 0.5:
        return vecchia
    are_few = missing.sum() <= min(_FEW_GAPS, _FEW_GAPS_SHARE * missing.size)
    if not are_few and are_clouds(missing):
        return vecchia
    kronecker = KroneckerPreconditioner(
        data, min(max_steps, _FEW_STEPS), only_scattered=not are_few, trial_steps=0 if is_loose else _TRIAL_STEPS
    )
    cost = kronecker.cost(covariance, math.inf)
    return vecchia if cost == math.inf or vecchia.cost(covariance, cost) <= cost else kronecker


def or_else_vecchia(
    work: Callable[[Preconditioner], Value],
    first: Preconditioner,
    data: Observations,
    covariance: Covariance,
    max_steps: int,
) -> Value:
    """Run ``work`` with the ``first`` preconditioner. If gaps or uneven noise make it fail, retry with Vecchia's."""
    try:
        return work(first)
    except ConvergenceError:
        if first.is_local or data.is_regular or not has_coordinates(covariance):
            raise
    return work(VecchiaPreconditioner(data, max_steps))
