"""The whiteners, and the choice among them. A new one is a class with the `Whitener` protocol, listed here."""

import math

from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.whitening.base import Whitener
from ttgp.whitening.bases.whitener import BasisWhitener
from ttgp.whitening.neighbours.whitener import NeighbourWhitener

WHITENERS: list[type[Whitener]] = [BasisWhitener, NeighbourWhitener]


def choose_whitener(data: Observations, covariance: Covariance, max_steps: int = 1) -> tuple[Whitener, float]:
    """Return the whitener that expects the least work, and that work."""
    chosen: tuple[Whitener, float] | None = None
    for method in WHITENERS:
        whitener, least = method(data, max_steps), math.inf if chosen is None else chosen[1]
        if (cost := whitener.cost(covariance, least)) < least or chosen is None:
            chosen = whitener, cost
    assert chosen is not None
    return chosen
