"""Conjugate gradients on a batch, with the Lanczos quadrature that comes free with them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from ttgp.backend import Backend, backend_of
from ttgp.heartbeat import beat
from ttgp.protocols import Array, HostArray

LinearMap: TypeAlias = Callable[[Array], Array]

_BLOCK = 1 << 19  # entries per update, so that temporaries stay in cache


@dataclass(frozen=True)
class Quadrature:
    """A Gauss rule: ``z' f(A) z`` is close to ``weights @ f(nodes)``."""

    nodes: HostArray
    weights: HostArray


@dataclass(frozen=True)
class CGRun:
    """The outcome of conjugate gradients. ``indefinite`` says that a step met non-positive curvature."""

    solutions: Array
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
            if not len(alpha := alphas[alphas > 0]):
                rules.append(Quadrature(np.empty(0), np.empty(0)))
                continue
            beta = betas[: len(alpha) - 1]
            diagonal = 1 / alpha + np.r_[0.0, beta / alpha[:-1]]
            nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1], check_finite=False)
            rules.append(Quadrature(nodes, norm * vectors[0] ** 2))
        return rules


def conjugate_gradients(
    multiply: LinearMap,
    rhs: Array,
    targets: HostArray | float,
    max_steps: int,
    *,
    precondition: LinearMap | None = None,
    is_enough: Callable[[int, HostArray, Callable[[], Array]], bool] | None = None,
) -> CGRun:
    """Solve a symmetric positive definite system for each member of a batch (b, ...), from zero.

    A member leaves the batch once its squared residual norm is at most its target. A step reads two
    vectors of scalars from the device, or three with a preconditioner. Failure is reported, not raised,
    because only the caller knows the remedy. ``is_enough`` may end the run before any step: it is told the steps so
    far, the squared residuals, and a function that returns the present solutions.
    """
    backend, squared = backend_of(rhs), inner_products(rhs, rhs)
    count = len(squared)
    wanted = np.broadcast_to(targets, (count,))

    def members(batch: Array, indices: Any) -> Array:
        return backend.xp.take(batch, backend.asarray(indices, "int64"), axis=0)

    solutions, residual = 0.0 * rhs, 1.0 * rhs  # copies, since the steps work in place
    direction = 1.0 * rhs if precondition is None else precondition(rhs)
    initial = energy = squared.copy() if precondition is None else inner_products(residual, direction)

    active = np.arange(count)
    finished: list[tuple[Any, Array]] = []
    alphas: list[Any] = [np.zeros(count)]
    betas: list[Any] = [np.zeros(count)]
    indefinite = False

    def in_first_order() -> Array:
        if not finished:
            return solutions
        locations, batches = zip(*finished, (active, solutions), strict=True)
        return members(backend.xp.concat(batches, axis=0), np.argsort(np.concatenate(locations)))

    for step in range(max_steps):
        done = squared[active] <= wanted[active]
        if done.all() or (is_enough is not None and is_enough(step, squared, in_first_order)):
            break
        if done.any():
            leaving, staying = np.flatnonzero(done), np.flatnonzero(~done)
            finished.append((active[leaving], members(solutions, leaving)))
            solutions = members(solutions, staying)
            residual = members(residual, staying)
            direction = members(direction, staying)
            active, energy = active[staying], energy[staying]

        beat()
        product = multiply(direction)
        curvature = inner_products(direction, product)
        if not np.all(np.isfinite(curvature) & (curvature > 0) & (energy > 0)):
            indefinite = True
            break
        alpha = energy / curvature
        _add_multiples(solutions, alpha, direction, backend)
        _add_multiples(residual, -alpha, product, backend)
        del product  # as large as the whole batch
        squared[active] = inner_products(residual, residual)
        alphas.append(np.bincount(active, alpha, count))
        if np.all(squared <= wanted):  # no direction follows, and the rule needs no last β
            betas.append(np.zeros(count))
            break
        search = residual if precondition is None else precondition(residual)
        previous, energy = energy, squared[active] if precondition is None else inner_products(residual, search)
        direction *= _per_member(energy / previous, direction, backend)
        direction += search
        betas.append(np.bincount(active, energy / previous, count))

    del residual, direction
    return CGRun(
        solutions=in_first_order(),
        squared_residuals=squared,
        steps=len(alphas) - 1,
        converged=bool(np.all(squared <= wanted)),
        indefinite=indefinite,
        _initial=initial,
        _alphas=np.array(alphas)[1:],
        _betas=np.array(betas)[1:],
    )


def batched(function: LinearMap) -> LinearMap:
    """Return a map of one array as a map of a batch of one."""
    return lambda batch: function(batch[0, ...])[None, ...]


def inner_products(first: Array, second: Array) -> HostArray:
    """Return those of the members of two batches (b, ...), shape (b,)."""
    backend, shape = backend_of(first), first.shape
    # Short sums added in float64 keep float32 products of long vectors accurate.
    pieces = shape[1] if len(shape) > 2 and backend.itemsize < 8 else 1
    shape = (shape[0], pieces, math.prod(shape[1:]) // pieces)
    partial = backend.xp.vecdot(backend.xp.reshape(first, shape), backend.xp.reshape(second, shape))
    return np.asarray(backend.to_numpy(partial).sum(axis=1, dtype=np.float64))


def _add_multiples(batch: Array, weights: HostArray, other: Array, backend: Backend) -> None:
    """Add a multiple of each member of another batch, in place."""
    factors, shape = _per_member(weights, batch, backend), batch.shape
    if len(shape) < 3 or math.prod(shape) <= _BLOCK:
        batch += factors * other
        return
    step = max(1, _BLOCK * shape[1] // math.prod(shape))
    for start in range(0, shape[1], step):
        block = (slice(None), slice(start, min(start + step, shape[1])), ...)
        batch[block] += factors * other[block]


def _per_member(weights: HostArray, batch: Array, backend: Backend) -> Array:
    return backend.asarray(np.reshape(weights, (-1,) + (1,) * (batch.ndim - 1)))
