"""Pathwise draws: a draw from the prior, corrected by one solve, is a draw from the posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ttgp.backend import Backend
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.operators.kronecker import kron_apply, outer_sum, rows_apply
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.whitening.probes import batch_slices

_BATCH_ENTRIES = 1 << 22
_TASKS = 8


class Solved(Protocol):
    """A batch of solves, each ``core`` times the Kronecker product of the bases if there are any."""

    @property
    def core(self) -> Array: ...

    @property
    def bases(self) -> Sequence[HostArray] | None: ...


def at_targets(factors: Sequence[Array], batch: Array, scattered: bool) -> Array:
    """Apply (m_d, n_d) factors to a batch, as a Kronecker product or row by row."""
    return rows_apply(factors, batch) if scattered else kron_apply(factors, batch)


def sum_at_targets(terms: Sequence[Sequence[HostArray]], backend: Backend, scattered: bool) -> Array:
    """Return the sum over terms of the product over axes of (m_d,) vectors, at each target."""
    if scattered:
        return backend.asarray(sum(math.prod(term) for term in terms))
    return outer_sum([backend.asarray(np.stack(axis)) for axis in zip(*terms, strict=True)])


class Paths:
    """Draws the error of the posterior mean at the targets.

    With ``joint``, on a grid only, the draws are exact. Without it they leave out the part of each term that the
    training grid does not determine, which is independent of the rest and has the variance `unseen_variance`.
    """

    def __init__(self, covariance: Covariance, targets: Targets, backend: Backend, *, joint: bool) -> None:
        self._targets = replace(targets, prior=list)  # the priors are used here alone, and may not pickle
        self._backend, self._shape = backend, covariance.shape
        self._roots, self._lifts = [], []
        priors = targets.prior() if joint else None
        for term, (factors, crosses) in enumerate(zip(covariance.factors, targets.cross, strict=True)):
            roots = [_root(factor, float(np.trace(factor))) for factor in factors]
            lifts = [
                c @ r / np.sum(r**2, axis=0).clip(np.finfo(float).tiny) for c, r in zip(crosses, roots, strict=True)
            ]
            if priors is not None:
                pairs = zip(lifts, priors[term], strict=True)
                lifts = [np.hstack([t, _root(k - t @ t.T, 100 * float(np.trace(k)), least=0)]) for t, k in pairs]
            self._roots.append(roots)
            self._lifts.append(lifts)
        latent = max(math.prod(lift.shape[1] for lift in lifts) for lifts in self._lifts)
        largest = max(latent, math.prod(self._shape), math.prod(targets.shape))
        self.batch_size = max(1, min(256, _BATCH_ENTRIES // largest))
        backend.require_memory(8 * (3 * latent + 4 * largest), "a posterior draw", "Predict on a smaller grid.")

    def unseen_variance(self) -> Array:
        seen = [[np.sum(lift**2, axis=1) for lift in lifts] for lifts in self._lifts]
        scattered, backend = self._targets.scattered, self._backend
        return sum_at_targets(self._targets.diagonals, backend, scattered) - sum_at_targets(seen, backend, scattered)

    def draw(self, seeds: Sequence[int], noise_std: Array | float, solve: Callable[[Array], Solved]) -> Array:
        """Return one draw per seed, shape (len(seeds), *targets.shape)."""
        backend, scattered = self._backend, self._targets.scattered
        generators = [np.random.default_rng(seed) for seed in seeds]

        def normal(shape: Sequence[int]) -> Array:
            return backend.asarray(np.stack([rng.standard_normal(tuple(shape)) for rng in generators]))

        data, errors = normal(self._shape) * noise_std, backend.zeros((len(seeds), *self._targets.shape))
        for roots, lifts in zip(self._roots, self._lifts, strict=True):
            latent = normal([lift.shape[1] for lift in lifts])
            seen = latent[(slice(None), *(slice(0, root.shape[1]) for root in roots))]
            data += kron_apply([backend.asarray(root) for root in roots], seen)
            errors += at_targets([backend.asarray(lift) for lift in lifts], latent, scattered)
        solved = solve(data)
        for crosses in self._targets.cross:
            if solved.bases is not None:
                crosses = [cross @ basis for cross, basis in zip(crosses, solved.bases, strict=True)]
            errors -= at_targets([backend.asarray(cross) for cross in crosses], solved.core, scattered)
        return errors


def pathwise_deviations(
    covariance: Covariance,
    targets: Targets,
    seeds: Sequence[int],
    backend: Backend,
    noise_std: Array | float,
    solve: Callable[[Array], Solved],
    executor: Any = None,
) -> Array:
    """Return one joint posterior draw about the mean per seed, on a grid of targets.

    ``solve`` takes a batch on the training grid, and ignores its missing cells.
    """
    paths = Paths(covariance, targets, backend, joint=True)
    # The batches do not depend on the executor, so neither does the result.
    size = min(paths.batch_size, max(4, math.ceil(len(seeds) / _TASKS)))
    batches = [seeds[rows] for rows in batch_slices(len(seeds), size)]
    draws = map_tasks(partial(paths.draw, noise_std=noise_std, solve=solve), batches, executor)
    return backend.xp.concat(draws, axis=0)


def _root(matrix: HostArray, size: float, least: int = 1) -> HostArray:
    """Return R with orthogonal columns and ``R R' = matrix``, less what is rounding error beside ``size``."""
    values, vectors = np.linalg.eigh(matrix)
    dropped = min(int(np.sum(values <= 4 * np.finfo(float).eps * size)), len(values) - least)
    return np.asarray(vectors[:, dropped:] * np.sqrt(values[dropped:].clip(0)))
