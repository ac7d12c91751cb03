"""The state of AMEn, and one sweep over its cores."""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ttgp.protocols import Array
from ttgp.tt.amen.local import LocalOperator, OperatorCore
from ttgp.tt.amen.local_solver import LocalSolver
from ttgp.tt.cores import mirrored, require_entries
from ttgp.tt.implicit import Explicit
from ttgp.tt.scaling import ldexp, normalised, to_float
from ttgp.tt.truncation import frobenius

_LEAST_ENRICHMENT = 4  # Dolgov and Savostyanov's choice
_FAR_SCALE = 30  # binary orders between the two sides, beyond which a start only adds round-off


class _Scaled(NamedTuple):
    """An array times ``2**exponent``."""

    array: Array
    exponent: int


@dataclass(frozen=True)
class _Interface:
    """One side of a bond, tested against an orthonormal train.

    ``operator`` (test, a, r) holds A times the solution's basis, and ``rhs`` (test, c) the right side.
    """

    operator: _Scaled
    rhs: _Scaled


class Sweeper:
    """Solves ``A x = b`` a core at a time, and widens x's bases by a train z that follows the residual.

    Every sweep runs from left to right and then mirrors the problem. Scales are kept as binary exponents.

    Attributes
    ----------
    local_residual : float
        The largest relative residual that the last sweep found in a local system, before solving it.
    seen_residual : float
        The part of the relative residual that z sees after the last sweep: a lower bound.
    """

    def __init__(
        self, operator: Explicit, rhs: Explicit, start: Explicit, *, symmetric: bool, seed: int, local_steps: int | None
    ) -> None:
        """Take a right side of norm about 2**exponent, and a start whose last core holds its norm."""
        backend = self._backend = operator.backend
        self._operator = [OperatorCore(core, backend) for core in operator.cores]
        self._other_way = [core.mirrored() for core in reversed(self._operator)]
        self._rhs, self._cores = rhs.cores, list(start.cores)
        self._offset = rhs.exponent - operator.exponent
        self._exponent = start.exponent - self._offset
        self._rhs_norm = frobenius(rhs.cores[-1], backend) or 1.0
        self._solver, self._rng = LocalSolver(symmetric, local_steps, backend), np.random.default_rng(seed)
        self._mirrored = False
        self.local_residual = self.seen_residual = math.inf
        end = _Interface(_Scaled(backend.ones((1, 1, 1)), 0), _Scaled(backend.ones((1, 1)), 0))
        self._by_x, self._by_z = [end] * (len(self._cores) + 1), [end] * (len(self._cores) + 1)
        for k, core in enumerate(self._cores[:-1]):
            random = self._random(self._by_z[k].rhs.array.shape[0] * core.shape[1], _LEAST_ENRICHMENT)
            self._advance(k, self._by_x, backend.xp.reshape(core, (-1, core.shape[2])))
            self._advance(k, self._by_z, backend.qr(random)[0])
        self._mirror()

    def solution(self) -> Explicit:
        """Return the present x."""
        cores = mirrored(self._cores, self._backend) if self._mirrored else self._cores
        return Explicit(cores, self._backend, self._exponent + self._offset)

    def sweep(self, tol: float, max_rank: int | None) -> None:
        """Update every core, to a relative local residual of ``tol``."""
        self.local_residual = 0.0
        last = len(self._cores) - 1
        for k in range(last + 1):
            operator, rhs = self._solve(k, tol)
            if k < last:
                self._split(k, *self._truncated(k, operator, rhs, tol, max_rank), max_rank)
        seen = self._residual(last, self._by_z[last], self._by_z[-1], self._cores[last])
        self.seen_residual = to_float(frobenius(seen.array, self._backend) / self._rhs_norm, seen.exponent)
        self._mirror()

    def trimmed(self, tol: float, max_rank: int | None) -> Explicit:
        """Return x after a last sweep, which has no enrichment."""
        for k in range(len(self._cores) - 1):
            self._pass_on(k, *self._truncated(k, *self._solve(k, tol), tol, max_rank))
        self._solve(len(self._cores) - 1, tol)
        return self.solution()

    def _system(self, k: int, left: _Interface, right: _Interface) -> tuple[LocalOperator, int, _Scaled]:
        """Return the local operator, its exponent and the local right side."""
        reshape, core = self._backend.xp.reshape, self._rhs[k]
        operator = LocalOperator(left.operator.array, self._operator[k], right.operator.array)
        partial = reshape(left.rhs.array @ reshape(core, (core.shape[0], -1)), (-1, core.shape[2]))
        rhs = reshape(partial @ right.rhs.array.T, (left.rhs.array.shape[0], core.shape[1], -1))
        exponent = left.operator.exponent + right.operator.exponent
        return operator, exponent, self._scaled(rhs, left.rhs.exponent + right.rhs.exponent)

    def _solve(self, k: int, tol: float) -> tuple[LocalOperator, Array]:
        """Update core k, and return the system that it now solves, in its own scale."""
        backend, core = self._backend, self._cores[k]
        copies = 64 + 2 * max(self._operator[k].array.shape[::3])  # GMRES's basis, and the two halves of a product
        require_entries(copies * math.prod(core.shape), "AMEn's local system", "Set a lower max_rank.", backend)
        operator, operator_exponent, (rhs, rhs_exponent) = self._system(k, self._by_x[k], self._by_x[k + 1])
        norm = frobenius(rhs, backend)
        if norm == 0:
            return operator, rhs
        exponent = rhs_exponent - operator_exponent
        product, own = normalised(operator(core), backend)
        if abs(own + self._exponent - exponent) < _FAR_SCALE:
            core = ldexp(core, self._exponent - exponent)
            residual = rhs - ldexp(product, own + self._exponent - exponent)
        else:  # so far off in scale that zero is the better start
            core, residual = backend.zeros(core.shape), rhs
        before = frobenius(residual, backend) / norm
        self.local_residual = max(self.local_residual, before)
        if before > tol:
            core = core + self._solver.solve(operator, residual, norm * max(tol / 2, backend.eps * before))
        self._cores[k], own = normalised(core, backend)
        self._exponent = exponent + own
        return operator, ldexp(rhs, -own)

    def _truncated(
        self, k: int, operator: LocalOperator, rhs: Array, tol: float, max_rank: int | None
    ) -> tuple[Array, Array]:
        """Factor core k at the lowest rank that keeps the local residual within the tolerance."""
        backend, core = self._backend, self._cores[k]
        left, values, right = backend.svd(backend.xp.reshape(core, (-1, core.shape[2])))
        right = values[:, None] * right
        product = operator.of_leading_terms(left, right)

        def residual(rank: int) -> float:
            return frobenius(backend.xp.reshape(rhs, (-1, core.shape[2])) - product(rank), backend)

        allowed = max(tol * frobenius(rhs, backend), 2 * residual(values.shape[0]))
        ranks = range(1, min(values.shape[0], max_rank or values.shape[0]))
        rank = 1 + bisect.bisect_left(ranks, True, key=lambda rank: residual(rank) <= allowed)
        return left[:, :rank], right[:rank, :]

    def _split(self, k: int, basis: Array, rest: Array, max_rank: int | None) -> None:
        """Make the basis, enriched up to ``max_rank``, core k, and pass the rest to the next core."""
        backend, xp, shape = self._backend, self._backend.xp, self._cores[k].shape
        core, (rows, rank) = xp.reshape(basis @ rest, shape), basis.shape
        room = min(rows, rows if max_rank is None else max_rank) - rank
        if room > 0:
            extra = self._unfolded_residual(k, self._by_x[k], core)
            extra = extra if extra.shape[1] <= room else backend.svd(extra)[0][:, :room]
            basis, triangle = backend.qr(xp.concat([basis, extra], axis=1))
            rest = triangle[:, :rank] @ rest
        # Where the last enrichment was all kept, the rank is still far from its goal: take longer strides.
        width = max(_LEAST_ENRICHMENT, rank // 2 if rank >= shape[2] - 1 else 0)
        z = self._unfolded_residual(k, self._by_z[k], core)
        if z.shape[1] < width:
            z = xp.concat([z, self._random(z.shape[0], width - z.shape[1])], axis=1)
        self._pass_on(k, basis, rest)
        self._advance(k, self._by_z, backend.qr(z)[0] if z.shape[1] == width else backend.svd(z)[0][:, :width])

    def _pass_on(self, k: int, basis: Array, rest: Array) -> None:
        reshape, following = self._backend.xp.reshape, self._cores[k + 1]
        self._cores[k] = reshape(basis, (*self._cores[k].shape[:2], -1))
        self._cores[k + 1] = reshape(rest @ reshape(following, (following.shape[0], -1)), (-1, *following.shape[1:]))
        self._advance(k, self._by_x, basis)

    def _residual(self, k: int, left: _Interface, right: _Interface, core: Array) -> _Scaled:
        operator, exponent, rhs = self._system(k, left, right)
        product = self._scaled(operator(core), exponent + self._exponent)
        top = max(rhs.exponent, product.exponent)
        return _Scaled(ldexp(rhs.array, rhs.exponent - top) - ldexp(product.array, product.exponent - top), top)

    def _unfolded_residual(self, k: int, left: _Interface, core: Array) -> Array:
        """Return the residual between ``left`` and z, with a column for each rank index of z."""
        residual = self._residual(k, left, self._by_z[k + 1], core).array
        return self._backend.xp.reshape(residual, (-1, residual.shape[2]))

    def _advance(self, k: int, interfaces: list[_Interface], test: Array) -> None:
        """Move an interface past core k of x and the unfolded core of its test train."""
        reshape, x, rhs = self._backend.xp.reshape, self._cores[k], self._rhs[k]
        left = interfaces[k]
        product = test.T @ self._operator[k].apply(left.operator.array, x)
        projected = test.T @ reshape(left.rhs.array @ reshape(rhs, (rhs.shape[0], -1)), (-1, rhs.shape[2]))
        interfaces[k + 1] = _Interface(
            self._scaled(reshape(product, (test.shape[1], -1, x.shape[2])), left.operator.exponent),
            self._scaled(projected, left.rhs.exponent),
        )

    def _mirror(self) -> None:
        self._rhs, self._cores = mirrored(self._rhs, self._backend), mirrored(self._cores, self._backend)
        self._operator, self._other_way = self._other_way, self._operator
        self._by_x.reverse()
        self._by_z.reverse()
        self._mirrored = not self._mirrored

    def _scaled(self, array: Array, exponent: int) -> _Scaled:
        array, own = normalised(array, self._backend)
        return _Scaled(array, exponent + own)

    def _random(self, rows: int, columns: int) -> Array:
        return self._backend.asarray(self._rng.standard_normal((rows, columns)))
