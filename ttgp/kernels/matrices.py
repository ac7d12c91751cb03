"""A kernel evaluated on coordinates: the per-axis matrices that engines work from.

They are small, so they stay on the host in float64 whatever the backend.
Each term's variance is folded into its first factor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ttgp.protocols import HostArray


@dataclass(frozen=True)
class Direction:
    """The derivative of the covariance in the logarithm of one parameter.

    It is term ``term`` with the factor on ``axis`` replaced by ``matrix``. Without a matrix it is
    twice the term, which is the derivative in an amplitude. Without a term it is twice the noise.
    """

    name: str
    term: int | None = None
    axis: int = 0
    matrix: HostArray | None = None


@dataclass(frozen=True)
class Covariance:
    """The sum over r of the Kronecker product of ``factors[r]``, plus ``noise_variance`` times the identity."""

    factors: Sequence[Sequence[HostArray]]
    noise_variance: float
    directions: Sequence[Direction] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors[0])


@dataclass(frozen=True)
class Targets:
    """The places to predict at: a grid, or m scattered points with one row each in every matrix.

    Attributes
    ----------
    cross : [term][axis] of (m_d, n_d)
        Covariances between the targets and the training coordinates.
    diagonals : [term][axis] of (m_d,)
        Prior variances of the targets.
    prior : () -> [term][axis] of (m_d, m_d)
        Prior covariances among the targets, built on demand.
    """

    cross: Sequence[Sequence[HostArray]]
    diagonals: Sequence[Sequence[HostArray]]
    prior: Callable[[], Sequence[Sequence[HostArray]]]
    scattered: bool

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(len(factor) for factor in self.cross[0])
        return sizes[:1] if self.scattered else sizes
