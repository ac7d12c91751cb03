"""The tensor train: x[i_1, ..., i_D] = G_1[i_1] ⋯ G_D[i_D] (Oseledets, "Tensor-train decomposition", 2011).

Core G_d has the shape (r_{d-1}, n_d, r_d). The r_d are the ranks, and a bond is the index that two cores share.
"""

import math
import operator
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, Self

import numpy as np

from ttgp.backend import Backend, backend_of, resolve_backend
from ttgp.checks import check_choice, check_count
from ttgp.errors import InputError
from ttgp.protocols import Array, HostArray
from ttgp.tt import cores as arithmetic
from ttgp.tt import full_rank
from ttgp.tt.base import Train
from ttgp.tt.checks import as_list, check_accuracy, check_indices, check_shape, on_one_backend
from ttgp.tt.implicit import ImplicitSum, inner_product
from ttgp.tt.rounding import orthogonal_cores, round_implicit
from ttgp.tt.scaling import normalised, rescaled, to_float
from ttgp.tt.truncation import Truncation, frobenius, split_dense


class TensorTrain(Train):
    """A tensor whose entry (i_1, ..., i_D) is the product of the matrices ``cores[d][:, i_d, :]``.

    ``x + y``, ``x - y``, ``2 * x`` and the entrywise ``x * y`` are exact, so ranks grow until `round`.

    Parameters
    ----------
    cores : list of arrays (r_d, n_d, r_{d+1})
        The first and last ranks are 1. They are not copied, and float32 stays float32.

    Examples
    --------
    >>> t = np.linspace(0, 1, 8)
    >>> x = TensorTrain.from_dense(np.sin(t[:, None, None] + t[:, None] + t))
    >>> x.ranks, (x + x).ranks, (x + x).round().ranks
    ((1, 2, 2, 1), (1, 4, 4, 1), (1, 2, 2, 1))
    """

    _LAYOUT = ("r", "n", "r'")
    _full_core: Array | None = None  # At full ranks, this is the one core that is not an identity.

    @classmethod
    def from_dense(cls, array: Array, tol: float = 1e-8, max_rank: int | None = None) -> Self:
        """Compress a full array by TT-SVD.

        Parameters
        ----------
        array : (n_1, ..., n_D)
        tol, max_rank
            As in `round`.

        Returns
        -------
        TensorTrain
        """
        check_accuracy(tol, max_rank)
        (array,), backend = on_one_backend([array], ["array"])
        if array.ndim == 0:
            raise InputError("array must have at least one axis.")
        return cls._compressed(array, tol, max_rank, backend)

    @classmethod
    def _compressed(cls, array: Array, tol: float, max_rank: int | None, backend: Backend) -> Self:
        array, exponent = normalised(array, backend)
        truncation = Truncation(tol, max_rank, array.ndim - 1, backend)
        cores = split_dense(array if array.ndim > 1 else array * 1, array.shape, truncation, backend)
        return cls._of(rescaled(cores, exponent, backend, at=-1), backend, truncation.error)

    @classmethod
    def rank_one(cls, vectors: Sequence[Array]) -> Self:
        """Return the outer product of vectors.

        Parameters
        ----------
        vectors : list of (n_d,)

        Returns
        -------
        TensorTrain
            Of shape (n_1, ..., n_D).
        """
        listed = as_list(vectors, "vectors", "arrays of shape (n,)")
        arrays, backend = on_one_backend(listed, [f"vectors[{k}]" for k in range(len(listed))])
        if any(array.ndim != 1 for array in arrays):
            raise InputError(f"vectors must each have one axis, not the shapes {[tuple(a.shape) for a in arrays]}.")
        return cls._of([array[None, :, None] for array in arrays], backend)

    @classmethod
    def ones(cls, shape: Sequence[int], *, backend: Backend | None = None) -> Self:
        """Return the tensor of ones.

        Parameters
        ----------
        shape : tuple of int
            The lengths (n_1, ..., n_D).
        backend : Backend, optional
            By default the configured one.
        """
        backend = backend or resolve_backend()
        return cls._of([backend.ones((1, n, 1)) for n in check_shape(shape)], backend)

    @classmethod
    def zeros(cls, shape: Sequence[int], *, backend: Backend | None = None) -> Self:
        """Return the tensor of zeros.

        Parameters
        ----------
        shape : tuple of int
            The lengths (n_1, ..., n_D).
        backend : Backend, optional
            By default the configured one.
        """
        return cls.ones(shape, backend=backend) * 0.0

    @classmethod
    def random(
        cls,
        shape: Sequence[int],
        rank: int,
        *,
        seed: int | np.random.Generator = 0,
        distribution: Literal["normal", "rademacher"] = "normal",
        backend: Backend | None = None,
    ) -> Self:
        """Return a train with independent random cores, scaled so that its entries have the identity as covariance.

        Parameters
        ----------
        shape : tuple of int
            The lengths (n_1, ..., n_D).
        rank : int
            Of every bond.
        seed : int or numpy.random.Generator
        distribution : {"normal", "rademacher"}
            Of the cores' entries.
        backend : Backend, optional
            By default the configured one.
        """
        check_choice(distribution, "distribution", ("normal", "rademacher"))
        shape, backend, rng = check_shape(shape), backend or resolve_backend(), np.random.default_rng(seed)
        ranks = [1, *[check_count(rank, "rank")] * (len(shape) - 1), 1]
        sizes = [(r, n, s) for n, (r, s) in zip(shape, pairwise(ranks), strict=True)]
        arithmetic.require_entries(sum(map(math.prod, sizes)), "This random train", "Lower the rank.", backend)
        draws = (rng.normal(size=s) if distribution == "normal" else rng.choice([-1.0, 1.0], s) for s in sizes)
        return cls._of([backend.asarray(core / math.sqrt(core.shape[0])) for core in draws], backend)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the axes."""
        return self._modes

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._modes)

    @property
    def size(self) -> int:
        """The number of entries of the full tensor."""
        return math.prod(self.shape)

    def to_dense(self) -> Array:
        """Return the full array (n_1, ..., n_D), or raise TooLargeError if it would not fit in memory."""
        what = f"The dense form of a tensor train of shape {self.shape}"
        arithmetic.require_entries(self.size, what, "Slice the train first, or read its entries.", self._backend)
        flat = arithmetic.expanded(self._explicit.cores, self._explicit.exponent, self._backend)
        return self._backend.xp.reshape(flat, self.shape)

    def entries(self, indices: Array) -> Array:
        """Return some entries.

        Parameters
        ----------
        indices : (m, D) integers
            Negative ones count from the end.

        Returns
        -------
        (m,) array
        """
        explicit = self._explicit
        return arithmetic.gathered(explicit.cores, explicit.exponent, check_indices(indices, self.shape), self._backend)

    def __getitem__(self, key: Any) -> Any:
        """Index by integers, slices and ``...``. The result is a train, or a float if no axis is left."""
        backend, xp = self._backend, self._backend.xp
        kept: list[Array] = []
        carry, exponent = backend.ones((1, 1)), self._explicit.exponent
        for core, chosen in zip(self._explicit.cores, positions(key, self.shape), strict=True):
            if isinstance(chosen, int):
                carry, own = normalised(carry @ core[:, chosen, :], backend)
                exponent += own
            else:
                part = xp.take(core, backend.asarray(np.array(chosen), dtype=xp.int64), axis=1)
                kept.append(xp.tensordot(carry, part, axes=1))
                carry = backend.eye(core.shape[-1])
        if not kept:
            return to_float(float(carry[0, 0]), exponent)
        return self._of(rescaled([*kept[:-1], kept[-1] @ carry], exponent, backend), backend)

    def dot(self, other: Self) -> float:
        """Return the sum of the products of corresponding entries.

        Parameters
        ----------
        other : TensorTrain
            Of the same shape.

        Returns
        -------
        float
        """
        self._check_match(other, "other")
        if self._full_core is None and other._full_core is None:
            return to_float(*inner_product(self._explicit, other._explicit))
        return float(self._flat @ other._flat)

    def sum(self) -> float:
        """Return the sum of all entries."""
        return self.dot(self.ones(self.shape, backend=self._backend))

    def mean(self) -> float:
        """Return the mean of all entries."""
        return self.dot(self._of([self._backend.ones((1, n, 1)) / n for n in self.shape], self._backend))

    def __mul__(self, other: Self | float) -> Self:
        if not isinstance(other, TensorTrain):
            return super().__mul__(other)
        self._check_match(other, "The second factor")
        if other._full_core is not None:
            return self._of_full_ranks(self._as_full_core * other._full_core, self.shape, self._backend)
        first, second, backend = self._explicit, other._explicit, self._backend
        cores = arithmetic.hadamard(first.cores, second.cores, backend)
        return self._of(rescaled(cores, first.exponent + second.exponent, backend), backend)

    def transpose(self) -> Self:
        """Return the train with its axes in reverse order."""
        return self._of(arithmetic.mirrored(self._cores, self._backend), self._backend)

    def orthogonalize(self, center: int = -1) -> Self:
        """Return the same tensor with orthonormal cores on both sides of ``center``, which holds the norm.

        A norm too extreme for one core is distributed over all of them, as powers of two.

        Parameters
        ----------
        center : int
            An axis; by default the last.

        Returns
        -------
        TensorTrain
        """
        if not isinstance(center, int | np.integer) or not -self.ndim <= center < self.ndim:
            raise InputError(f"center must be an axis from {-self.ndim} to {self.ndim - 1}, not {center!r}.")
        backend, xp, center = self._backend, self._backend.xp, center % self.ndim
        cores, exponent = orthogonal_cores(self._total)
        for k in range(self.ndim - 1, center, -1):
            basis, triangle = backend.qr(xp.reshape(cores[k], (cores[k].shape[0], -1)).T)
            cores[k - 1 : k + 1] = cores[k - 1] @ triangle.T, xp.reshape(basis.T, (-1, *cores[k].shape[1:]))
        return self._of(rescaled(cores, exponent, backend, at=center), backend)

    # The rest is what the Krylov methods ask of a vector.

    @classmethod
    def _of_full_ranks(cls, core: Array, shape: tuple[int, ...], backend: Backend) -> Self:
        left, right = full_rank.identity_cores(shape, backend)
        train = cls._of([*left, core, *right], backend)
        train._full_core, train._modes = core, shape
        return train

    @classmethod
    def uncompressed(cls, array: Array) -> Self:
        """Return a full array (n_1, ..., n_D) of moderate scale at full ranks, where Krylov steps need no rounding."""
        backend, shape = backend_of(array), tuple(array.shape)
        return cls._of_full_ranks(backend.xp.reshape(array, full_rank.core_shape(shape)), shape, backend)

    @cached_property
    def _as_full_core(self) -> Array:
        """The core that holds the entries when the ranks are raised until they are full."""
        if self._full_core is not None:
            return self._full_core
        flat = arithmetic.expanded(self._explicit.cores, self._explicit.exponent, self._backend)
        return self._backend.xp.reshape(flat, full_rank.core_shape(self.shape))

    def norm(self) -> float:
        """Return the Frobenius norm. It is accurate for a small difference of large trains, and at any scale."""
        if self._full_core is None:
            return super().norm()
        core, exponent = normalised(self._full_core, self._backend)
        return to_float(frobenius(core, self._backend), exponent)

    @cached_property
    def _flat(self) -> Array:
        return self._backend.xp.reshape(self._as_full_core, (-1,))

    @classmethod
    def combine(cls, tensors: Sequence[Self], weights: HostArray, tol: float) -> Self:
        """Return the sum of ``weights[k] * tensors[k]``: rounded, unless a term's ranks are nearly full."""
        backend, shape, factors = tensors[0]._backend, tensors[0].shape, weights.tolist()
        if any(x._full_core is not None or full_rank.is_nearly_full(shape, x.ranks) for x in tensors):
            core = backend.zeros(full_rank.core_shape(shape))
            for weight, x in zip(factors, tensors, strict=True):
                # A train that hands its scale to an exponent may only fit in one core once it is weighted.
                extreme = x._full_core is None and x._explicit.exponent
                core += (weight * x)._as_full_core if extreme else weight * x._as_full_core
            return cls._of_full_ranks(core, shape, backend)
        total = ImplicitSum([x._explicit for x in tensors], factors)
        cores, error = round_implicit(total, max(max(x.ranks) for x in tensors), tol)
        return cls._of(cores, backend, error)

    def compressed(self, tol: float) -> Self:
        """Return a result of `combine`, rounded if it has not been."""
        return self if self._full_core is None else self.round(tol)


def positions(key: Any, shape: tuple[int, ...]) -> list[int | range]:
    """Return what a subscript selects on each axis."""
    keys = list(key) if isinstance(key, tuple) else [key]
    ellipses = [k for k, item in enumerate(keys) if item is Ellipsis]
    if len(ellipses) > 1 or len(keys) - len(ellipses) > len(shape):
        raise IndexError(f"Too many indices for a tensor train of {len(shape)} axes: {key!r}.")
    at = ellipses[0] if ellipses else len(keys)
    keys[at : at + 1] = [slice(None)] * (len(shape) - len(keys) + len(ellipses))
    chosen: list[int | range] = []
    for axis, (item, size) in enumerate(zip(keys, shape, strict=True)):
        try:
            chosen.append(range(size)[item] if isinstance(item, slice) else range(size)[operator.index(item)])
        except IndexError:
            raise IndexError(f"Index {item} is outside axis {axis}, of length {size}.") from None
        except TypeError:
            raise InputError(f"Index a tensor train by integers and slices, not {item!r}; see entries.") from None
        if chosen[-1] == range(0):
            raise InputError(f"The slice {item} leaves axis {axis} empty, which a tensor train cannot be.")
    return chosen
