"""The preconditioned covariance ``A = V' K V`` and its derivatives, as linear operators.

K is the covariance of the data, and V is the preconditioner's factor; see `ttgp.preconditioning.base`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ttgp.backend import Backend
from ttgp.protocols import Array, HostArray


@dataclass
class Meter:
    """Counts floating-point operations, so that limits on work give the same answer on any machine."""

    flops: float = 0.0


class Derivatives(Protocol):
    """The derivatives E of a covariance, one for each direction in its hyperparameters, as ``Ẽ = V' E V``."""

    def __len__(self) -> int: ...

    def traces(self) -> HostArray:
        """Return tr Ẽ for each direction."""

    def forms(self, left: Array, right: Array) -> HostArray:
        """Return ``left' Ẽ right`` for each vector and direction, shape (b, directions)."""

    def products(self, vector: Array) -> Array:
        """Return Ẽ times a single vector, given as a batch of one, for each direction."""


class Whitened(ABC):
    """Products with A, V and V' in one precision, with K in units of the noise variance.

    Attributes
    ----------
    shape : tuple of int
        The shape of one whitened vector.
    excess : (n_1, ..., n_D) or None
        The part of each cell's noise that V leaves out, and that A therefore has beside its unit diagonal.
    """

    backend: Backend
    meter: Meter
    shape: tuple[int, ...]
    excess: Array | None = None

    @abstractmethod
    def whiten(self, cells: Array) -> Array:
        """Return V' times each vector of a batch on the grid."""

    @abstractmethod
    def whiten_products(self, rows: Sequence[HostArray], axes: Sequence[tuple[int, ...]]) -> Array:
        """Return V' times b outer products, whose vectors over each group of axes are the (b, n_f) rows."""

    @abstractmethod
    def unwhiten(self, batch: Array) -> Array:
        """Return V times each vector, on the grid."""

    @abstractmethod
    def apply(self, batch: Array, excess_weight: float = 1.0) -> Array:
        """Return A times each vector, with the part from the excess weighted."""

    @abstractmethod
    def precision_diagonal(self) -> Array:
        """Return the diagonal of V V', on the grid."""

    def weights(self, batch: Array) -> tuple[Array, Sequence[HostArray] | None]:
        """Return V times each vector, as a tensor and the basis on each axis, if any, still to be applied to it."""
        return self.unwhiten(batch), None

    def from_cells(self, probes: Array) -> Array:
        """Rotate Hutchinson probes by the orthogonal matrix nearest to V', so that each entry stands for one cell."""
        return probes

    def squared_distance(self) -> float | None:
        """Return the squared Frobenius norm of A - I, where that is cheap."""
        return None
