"""The interface between the iterative engine and a preconditioner.

With K the covariance of the data, noise included, a preconditioner is a factor V with ``V V' ≈ K⁻¹``, such that

    A = V' K V

is near the identity and has a unit diagonal. Multiplying by V' is called whitening. Conjugate gradients on A take few
steps. By Hadamard's inequality ``log det A ≤ 0``, so ``-log det V V'`` is an upper bound on ``log det K``, and a few
Hutchinson probes estimate the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from ttgp.errors import ConvergenceError, Message, Option
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.preconditioning.operator import Derivatives
from ttgp.preconditioning.system import System


@dataclass(frozen=True)
class Setup:
    """A preconditioned system, ready to solve.

    Attributes
    ----------
    noise_unit : float
        The noise variance by which K has been divided.
    rounding : float
        The rounding error to expect in the log-likelihood, in nats.
    derivatives : callable
        Returns the whitened derivatives of the covariance.
    """

    system: System
    noise_unit: float
    rounding: float
    derivatives: Callable[[], Derivatives]


class Preconditioner(Protocol):
    """A preconditioner for one data set. It may keep work from one covariance to reuse for the next.

    ``is_local`` is true of the Vecchia preconditioner, whose solves may stop early and then krige their residual.
    """

    is_local: bool

    def __init__(self, data: Observations, max_steps: int) -> None: ...

    def cost(self, covariance: Covariance, rival: float) -> float:
        """Estimate the operations in the set-up and a few solves; infinity if the covariance is not supported.

        ``rival`` is the cost of the best alternative. Above it, an expensive estimate may be replaced by a rough one.
        """

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        """Return the system. With ``warm`` it may reuse earlier work, so the result can depend on earlier calls."""

    def set_up_solves(self, covariance: Covariance, count: int) -> Setup | None:
        """Return a system that is quicker for about ``count`` solves but gives no log-determinant, or None."""
        return None


def ill_conditioned(precision: str) -> ConvergenceError:
    """Return the error for a covariance that a precision cannot resolve."""
    remedy = Message(
        Message("Use ", Option("dtype", "float64"), ", or raise ") if precision == "float32" else "Raise ",
        Option("noise_std"),
        ".",
    )
    return ConvergenceError(
        f"The covariance is too ill-conditioned for {precision}: the noise is lost in rounding.", remedy
    )
