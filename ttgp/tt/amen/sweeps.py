"""One sweep of AMEn, the alternating minimal energy method for ``A x = b`` (Dolgov and Savostyanov, 2014).

With the other cores orthonormal, x = (U ⊗ I ⊗ V) x_k is linear in core k, which solves the Galerkin system

    (U ⊗ I ⊗ V)' A (U ⊗ I ⊗ V) x_k = (U ⊗ I ⊗ V)' b.

The core is then truncated by its singular values, and enriched from the residual (U ⊗ I ⊗ Z)' (b - A x). Here Z is a
narrow train, orthogonal to V, that the last sweep built to follow the residual outside the solution's bases.
"""

import bisect
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ttgp.protocols import Array
from ttgp.tt.amen.enrichment import enrichment, leading_outside
from ttgp.tt.amen.local import LocalOperator, OperatorCore
from ttgp.tt.amen.local_solver import LocalSolver
from ttgp.tt.cores import mirrored, require_entries
from ttgp.tt.implicit import Explicit
from ttgp.tt.scaling import ldexp, normalised, to_float
from ttgp.tt.truncation import frobenius

_LEAST_ENRICHMENT = 5  # A basis gains this many columns in a sweep, or half its rank if it kept all of the last ones.
_FORCING = 0.02  # A local solve cuts its residual by this factor, which is more than the bases let a sweep gain.
_TRUNCATION_SLACK = 1.1  # Truncation may raise the residual that a local solve left by this factor.
_NEGLIGIBLE = 10.0  # A residual of this many local tolerances needs no enrichment, as the sweep under way removes it.
_FAR_SCALE = 30  # A start that is this many binary orders from the right side's scale only adds round-off.


@dataclass(frozen=True)
class _Interface:
    """One side of a bond, tested against x's basis and then against z's, each array times a power of two.

    ``operator`` (r + w, a, r) holds A times x's basis, and ``rhs`` (r + w, c) the right side. An interface that is
    opened across the next core has a row for each test and each position on that core's axis.
    """

    operator: Array
    rhs: Array
    operator_exponent: int = 0
    rhs_exponent: int = 0

    def tests(self, rows: slice) -> Self:
        """Return the part that belongs to some of the tests."""
        return type(self)(self.operator[rows, ...], self.rhs[rows, :], self.operator_exponent, self.rhs_exponent)


class Sweeper:
    """The state of AMEn. Every sweep runs from left to right and then mirrors the problem.

    Scales are kept as binary exponents.

    Attributes
    ----------
    local_residual : float
        The largest relative residual that the last sweep found in a local system, before solving it.
    solver : LocalSolver
    expected_residual : float
        A rough forecast of the true relative residual after the last sweep, or zero after the first.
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
        self.solver, self._rng = LocalSolver(symmetric, local_steps, backend), np.random.default_rng(seed)
        self._mirrored = False
        self.local_residual = self.expected_residual = self._outside = math.inf
        self._interfaces = [_Interface(backend.ones((1, 1, 1)), backend.ones((1, 1)))] * (len(self._cores) + 1)
        for k, core in enumerate(self._cores[:-1]):
            basis = backend.xp.reshape(core, (-1, core.shape[2]))
            opened = self._opened(k, basis)
            image = backend.xp.reshape(opened.operator, (opened.rhs.shape[0], -1))
            sketches = [part @ self._random(part.shape[1], _LEAST_ENRICHMENT) for part in (image, opened.rhs)]
            self._close(k, opened, basis, backend.xp.concat(sketches, axis=1), _LEAST_ENRICHMENT)
        self._mirror()

    def solution(self) -> Explicit:
        """Return the present x."""
        cores = mirrored(self._cores, self._backend) if self._mirrored else self._cores
        return Explicit(cores, self._backend, self._exponent + self._offset)

    def sweep(self, tol: float, max_rank: int | None, *, always_enrich: bool = True) -> None:
        """Update every core, towards a relative local residual of ``tol``.

        Without ``always_enrich``, a basis whose residual is nearly small enough is only truncated.
        """
        self.local_residual, found, self._outside = 0.0, self._outside, 0.0
        last, sizes = len(self._cores) - 1, [core.shape[1] for core in self._cores]
        # At full ranks one exact local solve is the whole solution.
        full = [min(math.prod(sizes[:k]), math.prod(sizes[k:])) for k in range(last + 1)]
        forcing = _FORCING * any(core.shape[0] < rank for core, rank in zip(self._cores, full, strict=True))
        for k in range(last):
            self._move_on(k, self._solve(k, tol, forcing), tol, max_rank, 0.0 if always_enrich else _NEGLIGIBLE * tol)
        self._solve(last, tol, forcing)
        # What the cores found is about the residual that this sweep began with, which falls by the same factor again.
        self.expected_residual = self._outside * min(self._outside / found, 1.0) if found else self._outside
        self._mirror()

    def _solve(self, k: int, tol: float, forcing: float) -> LocalOperator:
        """Update core k from its Galerkin system, and return the operator of that system."""
        backend, reshape, core = self._backend, self._backend.xp.reshape, self._cores[k]
        copies = 84 + 2 * max(self._operator[k].array.shape[::3])  # GMRES's basis, and the two halves of a product
        require_entries(copies * math.prod(core.shape), "AMEn's local system", "Set a lower max_rank.", backend)
        left, right = (
            self._interfaces[k].tests(slice(core.shape[0])),
            self._interfaces[k + 1].tests(slice(core.shape[2])),
        )
        operator = LocalOperator(left.operator, self._operator[k], right.operator)
        rhs, own = normalised(reshape(self._opened_rhs(k, left) @ right.rhs.T, core.shape), backend)
        if (norm := frobenius(rhs, backend)) == 0:
            return operator
        exponent = own + left.rhs_exponent + right.rhs_exponent - left.operator_exponent - right.operator_exponent
        product, own = normalised(operator(core), backend)
        if abs(own + self._exponent - exponent) < _FAR_SCALE:
            core = ldexp(core, self._exponent - exponent)
            residual = rhs - ldexp(product, own + self._exponent - exponent)
        else:
            core, residual = backend.zeros(core.shape), rhs
        before = frobenius(residual, backend) / norm
        self.local_residual = max(self.local_residual, before)
        if before > tol:
            core = core + self.solver.solve(
                operator, residual, norm * max(tol / 1.5, forcing * min(before, 1.0), backend.eps * before)
            )
        self._cores[k], own = normalised(core, backend)
        self._exponent = exponent + own
        return operator

    def _move_on(self, k: int, local: LocalOperator, tol: float, max_rank: int | None, negligible: float) -> None:
        """Make core k an orthonormal basis, truncated and then enriched, and pass its weights to the next core."""
        backend, xp, (before, size, after) = self._backend, self._backend.xp, self._cores[k].shape
        rows, right = before * size, self._interfaces[k + 1]
        basis, values, weights = backend.svd(xp.reshape(self._cores[k], (rows, after)))
        weights, opened = values[:, None] * weights, self._opened(k, basis)
        rank = self._lowest_rank(opened.tests(slice(rows)), weights, right.tests(slice(after)), tol, max_rank)
        basis, weights, opened = (
            basis[:, :rank],
            weights[:rank, :],
            replace(opened, operator=opened.operator[..., :rank]),
        )

        width = max(_LEAST_ENRICHMENT, rank // 2 if rank >= after - 1 else 0)
        room = min(rows - rank, (max_rank or rows) - rank, width)
        by_z = right.tests(slice(after, None)) if right.rhs.shape[0] > after else right
        residual, exponent = self._residual(opened, weights, by_z)
        wanted, outside = [residual], self._relative(residual[:rows, :], exponent)
        self._outside = math.hypot(self._outside, outside)
        if room > 0 and outside >= negligible:
            extra = enrichment(basis, residual[:rows, :], room, partial(self._preconditioned, local), self._rng)
            image = self._opened(k, extra).operator
            opened = replace(opened, operator=xp.concat([opened.operator, image], axis=2))
            basis = xp.concat([basis, extra], axis=1)
            weights = xp.concat([weights, backend.zeros((extra.shape[1], after))], axis=0)
            # The next solve gives weight to the new columns, so z must follow their products with A as well.
            image = xp.reshape(image * xp.max(abs(right.operator), axis=(0, 2))[:, None], (image.shape[0], -1))
            wanted.append(image * (frobenius(residual, backend) / (frobenius(image, backend) or 1.0)))
        self._close(k, opened, basis, xp.concat(wanted, axis=1), width)
        following = self._cores[k + 1]
        self._cores[k] = xp.reshape(basis, (before, size, -1))
        self._cores[k + 1] = xp.reshape(weights @ xp.reshape(following, (after, -1)), (-1, *following.shape[1:]))

    def _lowest_rank(
        self, opened: _Interface, weights: Array, right: _Interface, tol: float, max_rank: int | None
    ) -> int:
        """Return how many singular vectors keep the local residual within the tolerance."""
        backend, reshape, count = self._backend, self._backend.xp.reshape, weights.shape[0]
        rhs, image, frame, _ = self._sides(opened, weights, right)

        def residual(rank: int) -> float:
            kept = frame * backend.asarray(np.arange(count) < rank)
            return frobenius(rhs - image @ reshape(kept, (frame.shape[0], -1)).T, backend)

        allowed = max(tol * frobenius(rhs, backend), _TRUNCATION_SLACK * residual(count))
        most = min(count, max_rank or count)
        if most == 1 or residual(most - 1) > allowed:
            return int(most)
        return 1 + bisect.bisect_left(range(1, most - 1), True, key=lambda rank: residual(rank) <= allowed)

    def _preconditioned(self, local: LocalOperator, columns: Array) -> Array:
        """Apply the local preconditioner to a core whose columns (r × n, r') are random mixes of these."""
        reshape, after = self._backend.xp.reshape, local.right.shape[0]
        core = reshape(columns @ self._random(columns.shape[1], after), (local.left.shape[0], -1, after))
        return reshape(self.solver.preconditioner(local)(core), (-1, after))

    def _opened(self, k: int, columns: Array) -> _Interface:
        """Carry an interface across core k, with the columns (r × n, m) in the place of x's core."""
        reshape, left, count = self._backend.xp.reshape, self._interfaces[k], columns.shape[1]
        image = self._operator[k].apply(left.operator, reshape(columns, (left.operator.shape[2], -1, count)))
        return replace(left, operator=reshape(image, (image.shape[0], -1, count)), rhs=self._opened_rhs(k, left))

    def _opened_rhs(self, k: int, left: _Interface) -> Array:
        reshape, core = self._backend.xp.reshape, self._rhs[k]
        return reshape(left.rhs @ reshape(core, (core.shape[0], -1)), (-1, core.shape[2]))

    def _close(self, k: int, opened: _Interface, basis: Array, wanted: Array, width: int) -> None:
        """Test an opened interface against x's new basis, and against z's: the part of ``wanted`` outside that."""
        backend, xp, (rows, rank) = self._backend, self._backend.xp, basis.shape
        padded = xp.concat([basis, backend.zeros((wanted.shape[0] - rows, rank))], axis=0)
        tests = xp.concat([padded, leading_outside(padded, wanted, width)], axis=1).T
        operator, operator_exponent = normalised(tests @ xp.reshape(opened.operator, (wanted.shape[0], -1)), backend)
        rhs, rhs_exponent = normalised(tests @ opened.rhs, backend)
        self._interfaces[k + 1] = _Interface(
            xp.reshape(operator, (tests.shape[0], -1, rank)),
            rhs,
            opened.operator_exponent + operator_exponent,
            opened.rhs_exponent + rhs_exponent,
        )

    def _sides(self, opened: _Interface, weights: Array, right: _Interface) -> tuple[Array, Array, Array, int]:
        """Return b and the two factors of A x, between an opened interface and one on its right, and their exponent.

        The factors are (test × n, b × r) and (test', b, r).
        """
        frame, own = normalised(right.operator @ weights.T, self._backend)
        of_rhs = opened.rhs_exponent + right.rhs_exponent
        of_product = opened.operator_exponent + right.operator_exponent + self._exponent + own
        top = max(of_rhs, of_product)
        rhs = opened.rhs @ ldexp(right.rhs, of_rhs - top).T
        return rhs, self._backend.xp.reshape(opened.operator, (rhs.shape[0], -1)), ldexp(frame, of_product - top), top

    def _residual(self, opened: _Interface, weights: Array, right: _Interface) -> tuple[Array, int]:
        """Return b - A x between an opened interface and one on its right, (test × n, test'), and its exponent."""
        rhs, image, frame, exponent = self._sides(opened, weights, right)
        return rhs - image @ self._backend.xp.reshape(frame, (frame.shape[0], -1)).T, exponent

    def _relative(self, residual: Array, exponent: int) -> float:
        return to_float(frobenius(residual, self._backend) / self._rhs_norm, exponent)

    def _mirror(self) -> None:
        self._rhs, self._cores = mirrored(self._rhs, self._backend), mirrored(self._cores, self._backend)
        self._operator, self._other_way = self._other_way, self._operator
        self._interfaces.reverse()
        self._mirrored = not self._mirrored

    def _random(self, rows: int, columns: int) -> Array:
        return self._backend.asarray(self._rng.uniform(-1, 1, (rows, columns)))
