"""The tensor-train operator: A[i_1...i_D, j_1...j_D] = G_1[i_1, j_1] ⋯ G_D[i_D, j_D] (Oseledets, 2011).

A sum of R Kronecker products is such an operator, with block-diagonal cores of rank R.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, Self, overload

import numpy as np

from ttgp.backend import Backend, resolve_backend
from ttgp.errors import InputError
from ttgp.protocols import Array, HostArray
from ttgp.tt import cores as arithmetic
from ttgp.tt import full_rank, spectrum
from ttgp.tt.amen.iteration import LinearSystem
from ttgp.tt.amen.local import LocalOperator
from ttgp.tt.amen.local_solver import LocalSolver
from ttgp.tt.amen.merging import merged
from ttgp.tt.base import Train
from ttgp.tt.checks import as_list, check_accuracy, check_shape, on_one_backend
from ttgp.tt.implicit import ImplicitProduct, ImplicitSum, inner_product
from ttgp.tt.rounding import relative_norm, round_implicit, stable_norm
from ttgp.tt.scaling import ldexp, normalised, rescaled, to_float
from ttgp.tt.tensor import TensorTrain
from ttgp.tt.truncation import frobenius

_SHIFTED_SWEEPS = 12  # A shifted solve takes at most this many sweeps, in which the ranks can reach several hundred.


class TTOperator(Train):
    """A matrix whose entry (i_1...i_D, j_1...j_D) is the product of the matrices ``cores[d][:, i_d, j_d, :]``.

    ``A @ x``, ``A @ B``, ``A + B``, ``A - B`` and ``2 * A`` are exact, so ranks grow until `round`.

    Parameters
    ----------
    cores : list of arrays (r_d, rows_d, columns_d, r_{d+1})
        The first and last ranks are 1. They are not copied, and float32 stays float32.

    Examples
    --------
    >>> A = TTOperator.from_kronecker([[2 * np.eye(3), np.eye(4)]])
    >>> A.shape, (A @ TensorTrain.ones((3, 4))).sum()
    ((12, 12), 24.0)
    """

    _LAYOUT = ("r", "rows", "columns", "r'")

    @classmethod
    def from_kronecker(cls, terms: Sequence[Sequence[Array]]) -> Self:
        """Return a sum of Kronecker products: ``[[A1, A2], [B1, B2]]`` is A1⊗A2 + B1⊗B2, in `numpy.kron` order.

        Parameters
        ----------
        terms : list of lists of (rows_d, columns_d)
            One matrix for each axis in every term.

        Returns
        -------
        TTOperator
            With the number of terms as its ranks.
        """
        listed = as_list(terms, "terms", "lists of matrices")
        listed = [as_list(term, f"terms[{r}]", "matrices") for r, term in enumerate(listed)]
        names = [f"terms[{r}][{d}]" for r, term in enumerate(listed) for d in range(len(term))]
        factors, backend = on_one_backend([factor for term in listed for factor in term], names)
        order = len(listed[0])
        if any(len(term) != order for term in listed):
            raise InputError(f"Every term needs one matrix per axis, but terms has {[len(t) for t in listed]} of them.")
        for k, (factor, name) in enumerate(zip(factors, names, strict=True)):
            if factor.ndim != 2 or factor.shape != factors[k % order].shape:
                expected = "a matrix, in a list for each term" if factor.ndim != 2 else tuple(factors[k % order].shape)
                raise InputError(f"{name} has shape {tuple(factor.shape)}; expected {expected}.")
        cores = [factor[None, :, :, None] for factor in factors]
        return cls._of(arithmetic.summed([cores[k : k + order] for k in range(0, len(cores), order)], backend), backend)

    @classmethod
    def identity(cls, shape: Sequence[int], *, backend: Backend | None = None) -> Self:
        """Return the identity on tensors of this shape.

        Parameters
        ----------
        shape : tuple of int
            The lengths (n_1, ..., n_D).
        backend : Backend, optional
            By default the configured one.
        """
        backend = backend or resolve_backend()
        return cls._of([backend.eye(n)[None, :, :, None] for n in check_shape(shape)], backend)

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of ``A @ x``."""
        return tuple(core.shape[1] for core in self._cores)

    @cached_property
    def column_shape(self) -> tuple[int, ...]:
        """The shape of the trains that it multiplies."""
        return tuple(core.shape[2] for core in self._cores)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the dense matrix."""
        return math.prod(self.row_shape), math.prod(self.column_shape)

    @property
    def T(self) -> Self:
        """The transpose."""
        return self._of([self._backend.xp.permute_dims(core, (0, 2, 1, 3)) for core in self._cores], self._backend)

    def to_dense(self) -> Array:
        """Return the full matrix, or raise TooLargeError if it would not fit in memory."""
        backend, xp = self._backend, self._backend.xp
        what = f"The dense form of an operator on the shape {self.column_shape}"
        arithmetic.require_entries(2 * math.prod(self.shape), what, "Apply it to trains instead.", backend)
        flat = arithmetic.expanded(self._explicit.cores, self._explicit.exponent, backend)
        # Axes of length 1 are left out, since array libraries limit the number of axes.
        axes = [(side, n) for pair in self._modes for side, n in enumerate(pair) if n > 1]
        rows_first = tuple(sorted(range(len(axes)), key=lambda k: axes[k][0]))
        return xp.reshape(xp.permute_dims(xp.reshape(flat, tuple(n for _, n in axes)), rows_first), self.shape)

    def diagonal(self) -> TensorTrain:
        """Return the diagonal as a train."""
        self._check_square()
        backend = self._backend
        cores = [backend.xp.sum(core * backend.eye(core.shape[1])[:, :, None], axis=2) for core in self._cores]
        return TensorTrain._of(cores, backend)

    def trace(self) -> float:
        """Return the sum of the diagonal."""
        return self.diagonal().sum()

    @overload
    def __matmul__(self, other: TensorTrain) -> TensorTrain: ...
    @overload
    def __matmul__(self, other: Self) -> Self: ...
    def __matmul__(self, other: Any) -> Any:
        kind = TTOperator if isinstance(other, TTOperator) else TensorTrain
        self._check_columns(other, "The right operand of @", kind)
        first, second, backend = self._explicit, other._explicit, self._backend
        cores = arithmetic.composed(first.cores, second.cores, backend)
        return kind._of(rescaled(cores, first.exponent + second.exponent, backend), backend)

    def apply(self, x: TensorTrain, tol: float = 1e-8) -> TensorTrain:
        """Return ``A @ x`` rounded to ``tol``, without forming the product.

        Parameters
        ----------
        x : TensorTrain
            Of `column_shape`.
        tol : float
            The relative error allowed.

        Returns
        -------
        TensorTrain
            Of `row_shape`.
        """
        self._check_columns(x, "x", TensorTrain)
        check_accuracy(tol, None)
        if x._full_core is not None and self._local is not None:
            return x._of_full_ranks(self._local(x._full_core), x.shape, self._backend)
        product = ImplicitProduct.applied(self._explicit, x._explicit)
        cores, error = round_implicit(ImplicitSum([product]), 2 * max(x.ranks), tol)
        return TensorTrain._of(cores, self._backend, error)

    def is_symmetric(self) -> bool:
        """Return whether the operator equals its transpose, to rounding error."""
        return self._symmetric

    @cached_property
    def _symmetric(self) -> bool:
        if self.row_shape != self.column_shape:
            return False
        transposed = self.T
        if all(bool(self._backend.xp.all(a == b)) for a, b in zip(self._cores, transposed._cores, strict=True)):
            return True
        norm, skew = stable_norm(self._total), ImplicitSum([self._explicit, transposed._explicit], [1.0, -1.0])
        # Well above the round-off of a rounded operator, and well below any asymmetry that matters.
        return not norm[0] or bool(relative_norm(skew, norm) <= self.eps**0.75)

    # The rest is what the matrix functions of ttgp.krylov ask of an operator.

    @property
    def eps(self) -> float:
        """The machine precision of the cores."""
        return self._backend.eps

    def check_operand(self, x: object, name: str) -> None:
        """Raise InputError unless the operator is square and x is a train that it can multiply."""
        self._check_square()
        self._check_columns(x, name, TensorTrain)

    def forms(self, left: Sequence[TensorTrain], right: TensorTrain) -> HostArray:
        """Return ``u' A right`` for each u in left, with no rounding."""
        if right._full_core is not None and self._local is not None:
            image = self.apply(right)
            return np.array([u.dot(image) for u in left])
        product = ImplicitProduct.applied(self._explicit, right._explicit)
        return np.array([to_float(*inner_product(u._explicit, product)) for u in left])

    def shifted_inverse(self, shift: float) -> Callable[[TensorTrain, float], TensorTrain]:
        """Return the map from b and a tolerance to ``(A + shift I)⁻¹ b`` by AMEn, or the best attempt at it.

        Its calls share the operator and, at full ranks, a preconditioner.
        """
        backend = self._backend
        operator = merged((self + shift * self.identity(self.row_shape, backend=backend) if shift else self)._explicit)
        local, solver = cache(partial(full_rank.local_operator, operator)), LocalSolver(self._symmetric, None, backend)

        def solve(b: TensorTrain, tol: float) -> TensorTrain:
            if b._full_core is not None and (system := local()) is not None:
                rhs, exponent = normalised(b._full_core, backend)
                core = solver.solve(system, rhs, tol * frobenius(rhs, backend))
                return b._of_full_ranks(ldexp(core, exponent), b.shape, backend)
            amen = LinearSystem(operator, b._explicit, tol, symmetric=self._symmetric)
            return TensorTrain._of(amen.solve(None, _SHIFTED_SWEEPS).solution.rescaled(), backend)

        return solve

    @cached_property
    def _local(self) -> LocalOperator | None:
        return full_rank.local_operator(self._explicit) if self.row_shape == self.column_shape else None

    def block_triangular(self, direction: Self) -> Self:
        """Return ``[[A, direction], [0, A]]``, with a new first axis of length 2."""
        self._check_match(direction, "E")
        backend = self._backend
        diagonal, corner = (
            self._of([backend.asarray(block[None, :, :, None])], backend) for block in (np.eye(2), np.eye(2, k=1))
        )
        return diagonal.kron(self) + corner.kron(direction)

    def embed(self, x: TensorTrain, half: int) -> TensorTrain:
        """Return the operand ``[x, 0]`` (half 0) or ``[0, x]`` (half 1) of the block operator."""
        return TensorTrain._of([self._backend.eye(2)[half : half + 1, :, None], *x._cores], self._backend)

    def probe(self, rng: np.random.Generator, rank: int | None) -> TensorTrain:
        """Return a random train with ``E[z z'] = I``: cores of signs at that rank, or for None a sign in each entry."""
        shape, backend = self.column_shape, self._backend
        if rank is not None:
            return TensorTrain.random(shape, rank, seed=rng, distribution="rademacher", backend=backend)
        arithmetic.require_entries(8 * self.shape[1], "A full probe", "Use probes of a fixed rank.", backend)
        return TensorTrain.uncompressed(backend.asarray(rng.choice([-1.0, 1.0], shape)))

    def probe_errors(
        self, function: Callable[[HostArray], HostArray], probes: Sequence[TensorTrain]
    ) -> HostArray | None:
        """Return each probe's error on a model with Kronecker eigenvectors, shape (probes,); None if none fits."""
        errors = spectrum.probe_errors(self, function, probes) if self._symmetric else None
        return errors if errors is not None and np.isfinite(errors).all() else None

    def _check_square(self) -> None:
        if self.row_shape != self.column_shape:
            raise InputError(f"The operator must be square, but it maps {self.column_shape} to {self.row_shape}.")

    def _check_columns(self, other: Any, name: str, kind: type[Train]) -> None:
        self._check_kind(other, name, kind)
        shape = tuple(core.shape[1] for core in other._cores)
        if shape != self.column_shape:
            raise InputError(f"Mismatched shapes: {name} has shape {shape}; the operator takes {self.column_shape}.")
