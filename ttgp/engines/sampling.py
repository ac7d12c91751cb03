"""Draws from the prior, and from the posterior by pathwise conditioning (Matheron's rule).

Draw the field from the prior jointly at the targets, f*, and with noise at the data, ỹ. With K the covariance of the
data and K* that of the targets with them,

    f* - K* K⁻¹ ỹ

is a draw from the posterior less its mean (Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth, 2020). Each term of
the prior is drawn by applying a square root of each of its factors to standard normals.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.lapack import dpstrf

from ttgp.backend import backend_of
from ttgp.engines.base import Weights
from ttgp.heartbeat import beat
from ttgp.kernels.factors import Domain, Factor, KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.operators.factors.base import upload
from ttgp.operators.kronecker import kron_apply, rows_apply
from ttgp.operators.low_rank import partial_root
from ttgp.operators.terms import TermProduct, entry_accuracy, ungrouped
from ttgp.parallel import map_tasks
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.vecchia.ordering import Blocks
from ttgp.preconditioning.vecchia.root import CirculantRoot, SequentialRoot, SiteRoot, VecchiaRoot, is_smooth
from ttgp.protocols import Array, HostArray

_BATCH_ENTRIES = 1 << 22  # A batch of draws holds about this many entries.
_LOW_RANK = 400  # A low-rank root has at most this rank.
_ROOT_ENTRIES = 1 << 25  # It has at most this many entries.
_LEFT_OUT = 1e-4  # It may leave out this share of the noise variance.
_TASKS = 8  # The draws are split into about this many tasks for an executor.
_LARGEST_MATRIX = 1000, 2000  # Up to this many sites, on an axis and on a map, a root comes from a dense factorisation.
_QUICK_MATRIX = 400  # The limit is this instead where sequential simulation will do.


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
    if cross is factor:  # Pivoted Cholesky is ten times quicker than eigenvectors, which only other sites need.
        lower, order, rank, _ = dpstrf(factor.matrix, lower=True)
        training = np.tril(lower)[np.argsort(order), : max(rank, 1)]
        return _MatrixRoot(training, training)
    training = _root(factor.matrix, float(np.trace(factor.matrix)))
    lift = cross.matrix @ training / np.sum(training**2, axis=0).clip(np.finfo(float).tiny)
    if prior is None:
        return _MatrixRoot(training, lift)
    return _MatrixRoot(training, np.hstack([lift, _root(prior - lift @ lift.T, 100 * float(np.trace(prior)), least=0)]))


def _low_rank_root(cross: KernelFactor, noise: float) -> _MatrixRoot | None:
    """Return a pivoted Cholesky root, or None if the rank is too high. Vecchia roots are slow on low-rank factors."""
    x, z = cross.sites
    sites, tolerance = z if x is z else np.vstack([x, z]), _LEFT_OUT * min(noise, 1.0)
    root, left = partial_root(cross, sites, min(_LOW_RANK, _ROOT_ENTRIES // len(sites)), tolerance)
    return _MatrixRoot(root[-len(z) :], root[: len(x)]) if left <= tolerance else None


class Paths:
    """Draws from the prior, on the training grid and at the targets together.

    With ``joint``, on a grid only, the draws are exact. Without it they serve for variances alone: a large factor is
    drawn only to a few percent, and the part of each term that is independent of the training grid is left out.
    `unseen_variance` gives the variance of that part.

    ``noise`` is the data's noise variance; it broadcasts to the training grid, and sets the backend.
    """

    def __init__(self, covariance: Covariance, targets: Targets, noise: Array, *, joint: bool = True) -> None:
        backend = backend_of(noise)
        self._noise_std, least = backend.xp.sqrt(noise), float(backend.xp.min(noise))
        self._targets = replace(targets, prior=list)  # A callable prior might not pickle.
        self._backend, self._grid = backend, covariance.grid
        self._accuracy = entry_accuracy(sum(covariance.mean_variances), least)
        self._roots: dict[int, list[_MatrixRoot | SiteRoot]] = {}
        orders: dict[Hashable, Blocks] = {}
        wholes: dict[Domain, dict[int, KernelFactor]] = {}  # Terms of one factor each are simulated as their sum.
        for r, (factors, crosses) in enumerate(zip(covariance.terms, targets.terms, strict=True)):
            floor, roots = least / (covariance.mean_variances[r] or 1.0), self._roots.setdefault(r, [])
            for k, (factor, cross) in enumerate(zip(factors, crosses, strict=True)):
                is_map, sites = len(cross.axes) > 1, max(cross.shape) if joint else cross.shape[1]
                largest = _LARGEST_MATRIX[is_map] if joint or is_smooth(cross) else _QUICK_MATRIX
                if not isinstance(cross, KernelFactor) or sites <= largest:
                    roots.append(
                        _exact_root(factor, cross, _prior(targets, r, k) if joint and cross is not factor else None)
                    )
                elif (joint or is_smooth(cross)) and (embedded := CirculantRoot(cross, floor, backend)).exists:
                    roots.append(embedded)
                elif (not is_map or is_smooth(cross)) and (root := _low_rank_root(cross, floor)) is not None:
                    roots.append(root)
                elif joint:
                    roots.append(VecchiaRoot(cross, floor, backend))
                elif len(factors) > 1:
                    roots.append(SequentialRoot([cross], floor, backend, orders))
                else:
                    wholes.setdefault(cross.domain, {})[r] = cross
        for group in wholes.values():
            floor = least / (sum(covariance.mean_variances[r] for r in group) or 1.0)
            self._roots[min(group)] = [SequentialRoot([*group.values()], floor, backend, orders)]
        self._roots = {r: roots for r, roots in self._roots.items() if roots}
        latent = max(math.prod(root.size for root in roots) for roots in self._roots.values())
        largest = max(latent, math.prod(covariance.shape), math.prod(targets.shape))
        self.batch_size = max(1, min(256, _BATCH_ENTRIES // largest))
        backend.require_memory(8 * (3 * latent + 4 * largest), "a posterior draw", "Predict on a smaller grid.")

    def unseen_variance(self, cells: Indices) -> Array:
        """Return what the draws lack of the variance at some targets."""
        seen = [list(diagonals) for diagonals in self._targets.diagonals]
        for r, roots in self._roots.items():
            for k, root in enumerate(roots):
                seen[r][k] = np.sum(root.targets**2, axis=1) if isinstance(root, _MatrixRoot) else seen[r][k]
        return self._backend.asarray(
            self._targets.variances(cells) - replace(self._targets, diagonals=seen).variances(cells)
        )

    def prior(self, seeds: Sequence[int]) -> tuple[Array, Array]:
        """Return one draw from the prior per seed: with noise on the training grid, and without it at the targets."""
        backend, targets = self._backend, self._targets
        generators = [np.random.default_rng(seed) for seed in seeds]

        def normal(shape: Sequence[int]) -> Array:
            beat()
            return backend.xp.stack([backend.asarray(rng.standard_normal(tuple(shape))) for rng in generators])

        data, errors = normal(self._grid.shape) * self._noise_std, backend.zeros((len(seeds), *targets.shape))
        for r, roots in self._roots.items():
            latent, factors = normal([root.size for root in roots]), targets.terms[r]
            for position, root in enumerate(roots, 1):
                latent = root.apply(latent, position) if isinstance(root, SiteRoot) else latent
            seen = ungrouped(_on_grid(latent, roots, "training"), factors, self._grid)
            data += seen
            if targets.grid is self._grid:
                errors += seen
            elif targets.scattered:
                errors += _at_points(latent, roots, targets.shape[0])
            else:
                errors += ungrouped(_on_grid(latent, roots, "targets"), factors, targets.grid)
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


def _on_grid(latent: Array, roots: Sequence[_MatrixRoot | SiteRoot], side: str) -> Array:
    """Carry a batch with one dimension for each root to the sites of the ``"training"`` grid or the ``"targets"``."""
    backend, matrices = backend_of(latent), []
    for position, root in enumerate(roots, 1):
        rows = getattr(root, side)
        matrices.append(upload(backend, rows) if isinstance(root, _MatrixRoot) else None)
        if isinstance(root, _MatrixRoot):
            latent = latent[(*(slice(None),) * position, slice(0, rows.shape[1]), ...)]
        elif rows is not None:
            latent = backend.xp.take(latent, backend.asarray(rows, "int64"), axis=position)
    return kron_apply(matrices, latent)


def _at_points(latent: Array, roots: Sequence[_MatrixRoot | SiteRoot], count: int) -> Array:
    """Carry such a batch to ``count`` scattered targets, which gives (b, count)."""
    backend, xp = backend_of(latent), backend_of(latent).xp
    matrices = {k: backend.asarray(root.targets) for k, root in enumerate(roots, 1) if isinstance(root, _MatrixRoot)}
    large = {k: root for k, root in enumerate(roots, 1) if isinstance(root, SiteRoot)}
    if not large:
        return rows_apply([*matrices.values()], latent)
    indices = [np.arange(count) if root.targets is None else root.targets for root in large.values()]
    sites = np.ravel_multi_index(indices, [root.sites for root in large.values()])
    moved = xp.permute_dims(latent, (*large, 0, *matrices))
    moved, parts = xp.reshape(moved, (-1, *moved.shape[len(large) :])), []
    for rows in batch_slices(count, max(1, _BATCH_ENTRIES // math.prod(moved.shape[1:]))):
        part = backend.take(moved, sites[rows])
        for matrix in reversed(matrices.values()):
            part = xp.vecdot(part, xp.reshape(matrix[rows, :], (part.shape[0], *(1,) * (part.ndim - 2), -1)))
        parts.append(part)
    return xp.concat(parts, axis=0).mT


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
