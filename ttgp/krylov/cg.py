"""Conjugate gradients on a batch, with the Lanczos quadrature that comes free with them."""

from dataclasses import dataclass
from typing import Any, Generic

import numpy as np
import scipy.linalg

from ttgp.heartbeat import beat
from ttgp.protocols import HostArray, Operator, T


@dataclass(frozen=True)
class Quadrature:
    """A Gauss rule: ``z' f(A) z`` is close to ``weights @ f(nodes)``."""

    nodes: HostArray
    weights: HostArray


@dataclass(frozen=True)
class CGRun(Generic[T]):
    """The outcome of conjugate gradients. ``indefinite`` says that a step met non-positive curvature."""

    solution: T
    squared_residuals: HostArray
    steps: int
    converged: bool
    indefinite: bool
    _initial: HostArray
    _alphas: HostArray
    _betas: HostArray

    def quadrature(self) -> list[Quadrature]:
        """Return each member's Gauss rule, for the preconditioned operator if there is a preconditioner."""
        rules = []
        for norm, alphas, betas in zip(self._initial, self._alphas.T, self._betas.T, strict=True):
            if not (alphas > 0).any():
                rules.append(Quadrature(np.empty(0), np.empty(0)))
                continue
            nodes, vectors = scipy.linalg.eigh_tridiagonal(*_tridiagonal(alphas, betas), check_finite=False)
            rules.append(Quadrature(nodes, norm * vectors[0] ** 2))
        return rules

    def extreme_ritz_values(self) -> HostArray:
        """Return the first member's least and largest Ritz values, which unlike its rule need no eigenvectors."""
        bands = _tridiagonal(self._alphas[:, 0], self._betas[:, 0])
        ends = (0, len(bands[0]) - 1)
        return np.concatenate([scipy.linalg.eigvalsh_tridiagonal(*bands, "i", (k, k)) for k in ends])


def _tridiagonal(alphas: HostArray, betas: HostArray) -> tuple[HostArray, HostArray]:
    """Return the diagonal of one member's Lanczos matrix, and the entries beside it."""
    alpha = alphas[alphas > 0]
    beta = betas[: len(alpha) - 1]
    diagonal = 1 / alpha
    diagonal[1:] += beta / alpha[:-1]
    return diagonal, np.sqrt(beta) / alpha[:-1]


def conjugate_gradients(
    operator: Operator[T],
    rhs: T,
    targets: HostArray | float,
    max_steps: int,
    *,
    preconditioner: Operator[T] | None = None,
    tol: float = 0.0,
) -> CGRun[T]:
    """Solve a symmetric positive definite system for each member of a batch, from zero.

    A member leaves the batch once its squared residual norm is at most its target. A step reads two
    vectors of scalars from the device, or three with a preconditioner. Failure is reported, not raised,
    because only the caller knows the remedy. A batch of more than one also needs `members` and `join`.
    """
    squared = rhs.inner(rhs)
    count = len(squared)
    wanted = np.broadcast_to(targets, (count,))

    def multiple(weight: float) -> Any:
        return type(rhs).combine([rhs], np.full((1, count), weight), tol)

    solution, residual = multiple(0.0), multiple(1.0)
    direction: Any = multiple(1.0) if preconditioner is None else preconditioner.apply(rhs, tol)
    initial = energy = squared.copy() if preconditioner is None else residual.inner(direction)

    active = np.arange(count)
    finished: list[tuple[list[int], Any]] = []
    alphas: list[Any] = [np.zeros(count)]
    betas: list[Any] = [np.zeros(count)]
    indefinite = False
    for _ in range(max_steps):
        done = squared[active] <= wanted[active]
        if done.all():
            break
        if done.any():
            leaving, staying = np.flatnonzero(done).tolist(), np.flatnonzero(~done).tolist()
            finished.append((active[leaving].tolist(), solution.members(leaving)))
            solution = solution.members(staying)
            residual = residual.members(staying)
            direction = direction.members(staying)
            active, energy = active[staying], energy[staying]

        beat()
        product = operator.apply(direction, tol)
        curvature = direction.inner(product)
        if not np.all(np.isfinite(curvature) & (curvature > 0) & (energy > 0)):
            indefinite = True
            break
        alpha = energy / curvature
        solution = solution.updated(None, direction, alpha, tol)
        residual = residual.updated(None, product, -alpha, tol)
        del product  # as large as the whole batch
        squared[active] = residual.inner(residual)
        alphas.append(np.bincount(active, alpha, count))
        if np.all(squared <= wanted):  # no direction follows, and the rule needs no last β
            betas.append(np.zeros(count))
            break
        search = residual if preconditioner is None else preconditioner.apply(residual, tol)
        previous, energy = energy, squared[active] if preconditioner is None else residual.inner(search)
        direction = direction.updated(energy / previous, search, None, tol)
        betas.append(np.bincount(active, energy / previous, count))

    del residual, direction
    if finished:  # put the members back in their first order
        places, batches = zip(*finished, (active.tolist(), solution), strict=True)
        solution = type(solution).join(batches).members(np.argsort(np.concatenate(places)).tolist())
    return CGRun(
        solution=solution,
        squared_residuals=squared,
        steps=len(alphas) - 1,
        converged=bool(np.all(squared <= wanted)),
        indefinite=indefinite,
        _initial=initial,
        _alphas=np.array(alphas)[1:],
        _betas=np.array(betas)[1:],
    )
