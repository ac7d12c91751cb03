"""What the algorithms may ask of a tensor and of an operator."""

from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = Any
"""An array of any backend, on its device."""

HostArray: TypeAlias = NDArray[np.float64]
"""A small NumPy array on the host."""


class Tensor(Protocol):
    """A batch of b vectors that advance together. A tensor train is a batch of one.

    Scalars are host arrays with one entry per member. ``tol`` is the relative rounding error
    that a compressed format may commit; full tensors ignore it.
    """

    def inner(self, other: Self) -> HostArray:
        """Return the members' inner products, shape (b,)."""

    @classmethod
    def combine(cls, tensors: Sequence[Self], weights: HostArray, tol: float) -> Self:
        """Return a new tensor, the sum of ``weights[k] * tensors[k]``; weights has shape (k, b)."""

    def updated(self, own_weight: HostArray | None, other: Self, weight: HostArray | None, tol: float) -> Self:
        """Return ``own_weight * self + weight * other``, where None is one. May overwrite self."""


T = TypeVar("T", bound=Tensor)


class Operator(Protocol[T]):
    """A linear map, applied to each member of a batch."""

    def apply(self, x: T, tol: float) -> T:
        """Return the product as a new tensor, rounded to ``tol``."""
