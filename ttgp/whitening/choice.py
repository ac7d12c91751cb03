"""The preconditioners, and the choice among them. A new one is a class with the `Whitener` protocol, listed here."""

import math
from collections.abc import Callable
from typing import TypeVar

from ttgp.errors import ConvergenceError
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.observations import Observations
from ttgp.whitening.base import Whitener
from ttgp.whitening.bases.whitener import BasisWhitener
from ttgp.whitening.gaps.layout import are_clouds
from ttgp.whitening.neighbours.whitener import NeighbourWhitener, has_coordinates

Value = TypeVar("Value")

WHITENERS: list[type[Whitener]] = [BasisWhitener, NeighbourWhitener]

_FEW_STEPS = 100  # Where the Kronecker preconditioner is quick, each nested solve takes a small part of these.
_FEW_GAPS, _FEW_GAPS_SHARE = 4000, 0.02  # So few missing cells are quick to solve for, even if they lie in clouds.
_TRIAL_STEPS = 30  # If the complete grid needs more, a close solve around the gaps would run out of those.


def choose_whitener(data: Observations, covariance: Covariance, max_steps: int = 1) -> Whitener:
    """Return the preconditioner that expects the least work."""
    chosen: tuple[Whitener, float] | None = None
    for method in WHITENERS:
        whitener, least = method(data, max_steps), math.inf if chosen is None else chosen[1]
        if (cost := whitener.cost(covariance, least)) < least or chosen is None:
            chosen = whitener, cost
    assert chosen is not None
    return chosen[0]


def bounded_whitener(data: Observations, covariance: Covariance, max_steps: int, *, is_loose: bool = False) -> Whitener:
    """Return one whose cost around gaps is bounded.

    That is Vecchia's, except where the gaps are few or scattered, so that solving for them takes few steps, and
    the neighbours screen poorly.
    The Kronecker preconditioner is then many times quicker; if not, it soon raises ConvergenceError.
    For a solve that ``is_loose``, it is quicker even where it converges slowly.
    """
    if data.missing is None:
        return choose_whitener(data, covariance, max_steps)
    vecchia = NeighbourWhitener(data, max_steps)
    missing = data.backend.to_numpy(data.missing)
    if spans_maps(covariance.terms) or missing.mean() > 0.5:
        return vecchia
    are_few = missing.sum() <= min(_FEW_GAPS, _FEW_GAPS_SHARE * missing.size)
    if not are_few and are_clouds(missing):
        return vecchia
    kronecker = BasisWhitener(
        data, min(max_steps, _FEW_STEPS), only_scattered=not are_few, trial_steps=0 if is_loose else _TRIAL_STEPS
    )
    cost = kronecker.cost(covariance, math.inf)
    return vecchia if cost == math.inf or vecchia.cost(covariance, cost) <= cost else kronecker


def or_else_vecchia(
    work: Callable[[Whitener], Value], first: Whitener, data: Observations, covariance: Covariance, max_steps: int
) -> Value:
    """Do some work under a preconditioner; and if gaps or uneven noise defeat it, under Vecchia's, which takes any."""
    try:
        return work(first)
    except ConvergenceError:
        if first.is_local or data.is_regular or not has_coordinates(covariance):
            raise
    return work(NeighbourWhitener(data, max_steps))
