"""Pathwise draws: a draw from the prior, corrected by one solve, is a draw from the posterior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.engines.base import Weights
from ttgp.kernels.factors import Factor, KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.operators.kronecker import kron_apply, rows_apply
from ttgp.operators.low_rank import partial_root
from ttgp.operators.terms import TermProduct, entry_accuracy, ungrouped
from ttgp.parallel import map_tasks
from ttgp.protocols import Array, HostArray
from ttgp.whitening.neighbours.root import NeighbourRoot
from ttgp.whitening.probes import batch_slices

_BATCH_ENTRIES = 1 << 22  # in the draws that are made together
_LOW_RANK, _ROOT_ENTRIES, _LEFT_OUT = 400, 1 << 25, 1e-4  # the last is a share of the noise's variance
_TASKS = 8  # into which the draws are split, for an executor
_LARGEST_MATRIX = 1000, 2000  # sites of an axis and of a map, up to which a root comes from an eigendecomposition


def at_targets(factors: Sequence[Array], batch: Array, scattered: bool) -> Array:
    """Apply (m_d, n_d) factors to a batch, as a Kronecker product or row by row."""
    return rows_apply(factors, batch) if scattered else kron_apply(factors, batch)


@dataclass(frozen=True)
class _MatrixRoot:
    """A square root of one factor, jointly on the training sites and the targets'. The first may have fewer columns."""

    training: HostArray
    targets: HostArray

    @property
    def size(self) -> int:
        return int(self.targets.shape[1])


def _exact_root(factor: Factor, cross: Factor, prior: HostArray | None) -> _MatrixRoot:
    training = _root(factor.matrix, float(np.trace(factor.matrix)))
    lift = cross.matrix @ training / np.sum(training**2, axis=0).clip(np.finfo(float).tiny)
    if prior is None:
        return _MatrixRoot(training, lift)
    return _MatrixRoot(training, np.hstack([lift, _root(prior - lift @ lift.T, 100 * float(np.trace(prior)), least=0)]))


def _large_root(cross: KernelFactor, noise: float, backend: Backend) -> _MatrixRoot | NeighbourRoot:
    """Neighbours are slow on just the factors that have a low rank, such as a cycle's."""
    x, z = cross.sites
    if len(cross.axes) == 1:
        sites, tolerance = z if x is z else np.vstack([x, z]), _LEFT_OUT * min(noise, 1.0)
        root, left = partial_root(cross, sites, min(_LOW_RANK, _ROOT_ENTRIES // len(sites)), tolerance)
        if left <= tolerance:
            return _MatrixRoot(root[-len(z) :], root[: len(x)])
    return NeighbourRoot(cross, noise, backend)


class Paths:
    """Draws the error of the posterior mean at the targets.

    With ``joint``, on a grid only, the draws are exact. Without it, for kernels axis by axis, they leave out the part
    of each term that the training grid does not determine. That is independent of the rest, with `unseen_variance`.
    ``noise`` is the data's noise variance; it broadcasts to the training grid, and sets the backend.
    """

    def __init__(self, covariance: Covariance, targets: Targets, noise: Array, *, joint: bool = True) -> None:
        backend = backend_of(noise)
        self._noise_std, least = backend.xp.sqrt(noise), float(backend.xp.min(noise))
        self._targets = replace(targets, prior=list)  # which need not pickle
        self._backend, self._grid = backend, covariance.grid
        self._accuracy = entry_accuracy(sum(covariance.mean_variances), least)
        self._roots: list[list[_MatrixRoot | NeighbourRoot]] = []
        for r, (factors, crosses) in enumerate(zip(covariance.terms, targets.terms, strict=True)):
            floor = least / (covariance.mean_variances[r] or 1.0)
            self._roots.append(
                [
                    _large_root(cross, floor, backend)
                    if joint
                    and isinstance(cross, KernelFactor)
                    and max(cross.shape) > _LARGEST_MATRIX[len(cross.axes) > 1]
                    else _exact_root(factor, cross, _prior(targets, r, k) if joint else None)
                    for k, (factor, cross) in enumerate(zip(factors, crosses, strict=True))
                ]
            )
        latent = max(math.prod(root.size for root in roots) for roots in self._roots)
        largest = max(latent, math.prod(covariance.shape), math.prod(targets.shape))
        self.batch_size = max(1, min(256, _BATCH_ENTRIES // largest))
        backend.require_memory(8 * (3 * latent + 4 * largest), "a posterior draw", "Predict on a smaller grid.")

    def unseen_variance(self, cells: Indices) -> Array:
        """Return what the draws lack of the variance at some targets."""
        seen = [[np.sum(root.targets**2, axis=1) for root in roots] for roots in self._roots]
        return self._backend.asarray(
            self._targets.variances(cells) - replace(self._targets, diagonals=seen).variances(cells)
        )

    def prior(self, seeds: Sequence[int]) -> tuple[Array, Array]:
        """Return one draw from the prior per seed: with noise on the training grid, and without it at the targets."""
        backend, targets = self._backend, self._targets
        generators = [np.random.default_rng(seed) for seed in seeds]

        def normal(shape: Sequence[int]) -> Array:
            return backend.asarray(np.stack([rng.standard_normal(tuple(shape)) for rng in generators]))

        data, errors = normal(self._grid.shape) * self._noise_std, backend.zeros((len(seeds), *targets.shape))
        for roots, factors in zip(self._roots, targets.terms, strict=True):
            seen = wanted = normal([root.size for root in roots])
            for position, root in enumerate(roots, 1):
                if isinstance(root, NeighbourRoot):
                    seen = wanted = root.apply(seen, position)
            for position, root in enumerate(roots, 1):
                if isinstance(root, NeighbourRoot):
                    seen, wanted = (
                        backend.xp.take(x, i, axis=position) for x, i in ((seen, root.training), (wanted, root.targets))
                    )
                else:
                    seen = seen[(*(slice(None),) * position, slice(0, root.training.shape[1]), ...)]
            matrices = [
                (backend.asarray(r.training), backend.asarray(r.targets))
                if isinstance(r, _MatrixRoot)
                else (None, None)
                for r in roots
            ]
            data += ungrouped(kron_apply([pair[0] for pair in matrices], seen), factors, self._grid)
            wanted = at_targets([pair[1] for pair in matrices], wanted, targets.scattered)
            errors += wanted if targets.scattered else ungrouped(wanted, factors, targets.grid)
        return data, errors

    def draw(self, seeds: Sequence[int], solve: Callable[[Array], Weights]) -> Array:
        """Return one draw per seed, shape (len(seeds), *targets.shape)."""
        backend, targets, (data, errors) = self._backend, self._targets, self.prior(seeds)
        solved = solve(data)
        if solved.bases is None:
            return errors - TermProduct(targets.terms, targets.grid, backend, self._accuracy).apply(solved.core)
        for crosses in targets.cross:
            carried = [backend.asarray(k @ basis) for k, basis in zip(crosses, solved.bases, strict=True)]
            errors -= at_targets(carried, solved.core, targets.scattered)
        return errors


def _prior(targets: Targets, term: int, position: int) -> HostArray:
    cross = targets.terms[term][position]
    return (
        replace(cross, columns=cross.rows).matrix
        if isinstance(cross, KernelFactor)
        else targets.prior()[term][position]
    )


def pathwise_deviations(
    covariance: Covariance,
    targets: Targets,
    seeds: Sequence[int],
    noise: Array,
    solve: Callable[[Array], Weights],
    executor: Any = None,
) -> Array:
    """Return one joint posterior draw about the mean per seed, on a grid of targets.

    ``solve`` takes a batch on the training grid, and ignores its missing cells.
    """
    paths = Paths(covariance, targets, noise)
    # The batches do not depend on the executor, so neither does the result.
    size = min(paths.batch_size, max(4, math.ceil(len(seeds) / _TASKS)))
    batches = [seeds[rows] for rows in batch_slices(len(seeds), size)]
    draws = map_tasks(partial(paths.draw, solve=solve), batches, executor)
    return backend_of(noise).xp.concat(draws, axis=0)


def _root(matrix: HostArray, size: float, least: int = 1) -> HostArray:
    """Return R with orthogonal columns and ``R R' = matrix``, less what is rounding error beside ``size``."""
    values, vectors = np.linalg.eigh(matrix)
    dropped = min(int(np.sum(values <= 4 * np.finfo(float).eps * size)), len(values) - least)
    return np.asarray(vectors[:, dropped:] * np.sqrt(values[dropped:].clip(0)))
