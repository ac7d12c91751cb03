"""What the iterative engine asks of a preconditioner.

That is a factor V for which ``A = V' K V`` is near the identity and has a unit diagonal; V' whitens the data. Then
``-log det V V'`` is an upper bound on ``log det K``, solves take few steps, and a few Hutchinson probes estimate what
the bound leaves.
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
    """A whitened system, with the noise variance that is its unit and the rounding error to expect, in nats.

    ``derivatives`` whitens the covariance's directions.
    """

    system: System
    noise_unit: float
    rounding: float
    derivatives: Callable[[], Derivatives]


class Preconditioner(Protocol):
    """One way to whiten, at work on one data set. It keeps what the next covariance can start from.

    One that ``is_local`` regresses each cell on its neighbours. Its solves may stop early, and krige their residual.
    """

    is_local: bool

    def __init__(self, data: Observations, max_steps: int) -> None: ...

    def cost(self, covariance: Covariance, rival: float) -> float:
        """Return about the operations in setting up and a few solves; infinity for a covariance that it cannot take.

        Any figure above ``rival`` will do, where a true one would be dear to find.
        """

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        """Return the system. With ``warm``, it may start from the last one, so need not be repeatable alone."""

    def set_up_solves(self, covariance: Covariance, count: int) -> Setup | None:
        """Return a system that is quicker for about so many solves, but gives no log-determinant; if there is one."""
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
