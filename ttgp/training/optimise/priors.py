"""Priors on hyperparameters. Training finds the posterior mode of x = log θ, so a prior p(θ) adds the penalty

    −log p(eˣ) − x

to the negative log-likelihood. The last term is the Jacobian of the logarithm.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from ttgp.checks import positive
from ttgp.errors import InputError

_DIFFERENCE = 1e-4  # This step in the logarithm balances truncation and rounding in a second difference.


@runtime_checkable
class Prior(Protocol):
    """A distribution of a positive parameter, such as a frozen one of ``scipy.stats``."""

    def logpdf(self, value: float, /) -> Any:
        """Return the log density at a value in the parameter's own units."""


@dataclass(frozen=True)
class LogNormal:
    """A normal prior on the logarithm of a parameter.

    Parameters
    ----------
    median : float
        The most plausible value, in the parameter's units.
    sigma : float
        The standard deviation of the natural logarithm: 0.1 is about 10%, and 0.7 a factor of two.
    """

    median: float
    sigma: float = 1.0

    def __post_init__(self) -> None:
        for name in ("median", "sigma"):
            object.__setattr__(self, name, positive(getattr(self, name), f"LogNormal's {name}"))

    def logpdf(self, value: float, /) -> float:
        """Return the log density.

        Parameters
        ----------
        value : float
            Positive, in the parameter's units.

        Returns
        -------
        float
        """
        distance = math.log(value / self.median) / self.sigma
        return -(distance**2) / 2 - math.log(value * self.sigma * math.sqrt(2 * math.pi))


def support(prior: Prior) -> tuple[float, float]:
    """Return where a prior says that it has density, narrowed so that differences about a point stay inside."""
    lower, upper = prior.support() if hasattr(prior, "support") else (0.0, math.inf)
    return float(lower) * (1 + 3 * _DIFFERENCE), float(upper) * (1 - 3 * _DIFFERENCE)


def penalty(name: str, prior: Prior, logarithm: float) -> tuple[float, float, float]:
    """Return the negative log density of a parameter's logarithm, its slope, and its curvature if positive."""
    below, here, above = (
        -float(prior.logpdf(math.exp(x))) - x for x in (logarithm - _DIFFERENCE, logarithm, logarithm + _DIFFERENCE)
    )
    if not math.isfinite(below + here + above):
        raise InputError(
            f"priors: the prior on {name} has no density at {math.exp(logarithm):.4g}. "
            "Give bounds that keep the parameter inside its support."
        )
    return here, (above - below) / (2 * _DIFFERENCE), max((above - 2 * here + below) / _DIFFERENCE**2, 0.0)
