"""The value of the likelihood, with its gradient and its errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from ttgp.engines.base import Evaluation


@dataclass(frozen=True)
class Likelihood:
    """The negative log marginal likelihood of the observed cells, at the best coefficients of the mean.

    Attributes
    ----------
    nll : float
        ``(count · log 2π + logdet + quadratic) / 2``, in nats.
    stderr : float
        Its standard error; zero where it is exact.
    logdet, quadratic : float
        ``log det K`` and ``r' K⁻¹ r``, where K includes the noise and r is the data less its mean.
    gradient, gradient_stderr : {name: float}
        The derivative of ``nll`` in the logarithm of each hyperparameter, and its standard error.
    engine : str
        The engine that did the work.
    converged : bool
        Whether it met its tolerances.
    count, probes, iterations : int
        The observed cells, the Hutchinson probes and the solver's steps.
    """

    nll: float
    stderr: float
    logdet: float
    quadratic: float
    gradient: dict[str, float] = field(repr=False)
    gradient_stderr: dict[str, float] = field(repr=False)
    engine: str
    converged: bool
    count: int
    probes: int
    iterations: int

    @classmethod
    def from_evaluation(cls, value: Evaluation, names: Sequence[str], engine: str) -> Self:
        """Name an engine's results."""
        return cls(
            nll=float(value.count * math.log(2 * math.pi) + value.logdet + value.quadratic) / 2,
            stderr=float(value.stderr),
            logdet=float(value.logdet),
            quadratic=float(value.quadratic),
            gradient=dict(zip(names, map(float, value.gradient), strict=True)),
            gradient_stderr=dict(zip(names, map(float, value.gradient_stderr), strict=True)),
            engine=engine,
            converged=bool(value.converged),
            count=int(value.count),
            probes=int(value.probes),
            iterations=int(value.iterations),
        )
