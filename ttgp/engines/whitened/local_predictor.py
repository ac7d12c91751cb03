"""Kriging each target from the observations around it: a predictor L whose error variance is known exactly.

That variance is an upper bound. The exact one is less by ``C K⁻¹ C'`` with ``C = L K - K*``, the variance of the
difference between the two predictions, which is small and so needs few probes.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.spatial import cKDTree

from ttgp.backend import Backend, backend_of
from ttgp.engines.whitened.variance import FIRST_PROBES, LOOSE_ERROR, FieldEstimate, Sampler, dear_probes
from ttgp.heartbeat import beat
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.model.observations import Observations
from ttgp.operators.entries import Entries
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy
from ttgp.operators.triangular import inverse_root
from ttgp.protocols import Array, HostArray
from ttgp.whitening.iteration import squared_norms
from ttgp.whitening.neighbours.deflation import Deflated
from ttgp.whitening.neighbours.factor import ObservedBlocks, by_chunks, weighted_sums
from ttgp.whitening.neighbours.metric import Metric, find_metric
from ttgp.whitening.neighbours.ordering import ABSENT, Pool, filled, first_distinct, spaced
from ttgp.whitening.probes import batch_sizes, batch_slices, signs
from ttgp.whitening.system import System

_TILE, _OBSERVATIONS = 64, 128  # targets at most that share observations: those among them, a ring, and some far ones
# Fewer share them while that costs less than whitening did: gaps at stations each need their own times' observations.
_SMALLEST_TILE, _FEWEST_TILES, _CELLS_PER_TILE = 4, 1500, 60
_TRAFFIC = 400  # what gathering one number and summing its powers costs, in the operations of a matrix product
_WITHIN_SLICE = 30.0  # stretches one factor's distances until the nearest cells all share its site
_FAR_RANK = 4  # how much less a far observation is worth than the near one of the same rank
_THINNINGS = 4, 8  # from one scale of observations to the next: in the metric itself, and within slices
_EVERY_MODE = 1e-3  # squared residual in all, of a probe that has unit energy in each mode
_LOOSELY_BOUND = 0.002  # of the targets: fewer than the poles of a globe at a quarter of a degree
_WIDELY_LOOSE = 0.25  # of the targets: the excess then lies in many modes, of which none matters alone
_UNSOLVED = 1e-2  # the squared residual, as a share of what taking A for the identity leaves
_CANCELLATION = 100.0  # of a variance by the patterns; float32 errs by about 2e-5 of what there was before
_BATCH_ENTRIES = 1 << 23  # in the probes that are handled together


def local_estimate(
    system: System, data: Observations, covariance: Covariance, targets: Targets, unit: float, rng: np.random.Generator
) -> FieldEstimate:
    """Return the variance at the wanted targets, in units of ``unit``: the local bound, less probes of its excess.

    Nearly all of the excess is already there with A as the identity, where a probe needs no solve. That fails under
    deflation: what is left of the patterns gives A large eigenvalues, in just the directions that hold the excess.
    """
    fast, target = system.fast, LOOSE_ERROR * system.cells
    local = _LocalKriging(data, covariance, targets, fast.backend, fast.terms if isinstance(fast, Deflated) else ())
    size = max(1, min(256, _BATCH_ENTRIES // local.cells))

    def probe(count: int, stream: np.random.Generator = rng) -> Array:
        return system.project_fast(fast.backend.asarray(signs(stream, (count, *system.shape))), target)

    def response(batch: Array) -> Array:
        system.meter.flops += batch.shape[0] * local.flops
        return local.response(fast.unwhiten(batch)) / unit

    def unsolved(count: int, stream: np.random.Generator = rng) -> Array:
        return -(response(probe(count, stream)) ** 2)

    def solved(control: float, count: int) -> Array:
        probes = probe(count)
        return response(probes) * response(control * probes - system.iterate(probes, target).solutions)

    if isinstance(fast, Deflated) and isinstance(system.precise, Deflated):
        local.add_patterns((fast, system.precise), size)
        # Where A is the identity but for those few directions, one step would meet the target and miss them all.
        departure = float(squared_norms(fast.apply(trial := probe(1)) - trial)[0])
        target = min(target, max(_EVERY_MODE, _UNSOLVED * departure))
        return FieldEstimate(system, local.variance / unit, [Sampler(partial(solved, 0.0), size, dear_probes(system))])
    # A loose solve misses single modes of A, which shows where the excess is most of the bound, as at a pole.
    host, pilot, bound = fast.backend.to_numpy, rng.spawn(1)[0], local.variance / unit
    excess = -sum(host(unsolved(count, pilot)).sum(axis=0) for count in batch_sizes(FIRST_PROBES, size))
    if _LOOSELY_BOUND < np.mean(excess / FIRST_PROBES > host(bound) / 2) < _WIDELY_LOOSE:
        target = min(target, _EVERY_MODE)
    samplers = [Sampler(unsolved, size), Sampler(partial(solved, 1.0), size, dear_probes(system))]
    return FieldEstimate(system, bound, samplers[: 1 if system.diagonal else 2])


class _LocalKriging:
    """L and C for the wanted targets.

    The weights ignore the terms listed in ``patterns``. A few observations would estimate those poorly, and leave much
    to the probes; ignored, they add a large error that has a low rank, which `add_patterns` takes off.

    Attributes
    ----------
    variance : (k,)
        The error variance of L, in float64.
    flops : float
        The cost of `response` for one member.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        targets: Targets,
        backend: Backend,
        patterns: Collection[int],
    ) -> None:
        precise, xp, cells = backend.with_dtype("float64"), backend.xp, targets.cells
        self.cells = max(math.prod(covariance.shape), math.prod(targets.shape))
        kept = [r for r in range(len(covariance.terms)) if r not in patterns] or [0]
        metric = find_metric(replace(covariance, terms=[covariance.terms[r] for r in kept]), data.cells)
        grouped = _tiles(metric.embed(targets.grid, cells), max(_FEWEST_TILES, data.count // _CELLS_PER_TILE))
        sets = _observations_around(metric, (covariance.grid, data.cells), (targets.grid, cells), filled(grouped))
        noise = data.noise(covariance.noise_variance)

        def blocks_of(terms: Collection[int]) -> tuple[ObservedBlocks, Entries]:
            part = replace(covariance, terms=[covariance.terms[r] for r in terms])
            among = ObservedBlocks(part, data.cells, noise, precise, sets.size * sets.shape[1])
            if targets.grid is covariance.grid:
                return among, among.entries
            crosses, reads = [targets.terms[r] for r in terms], grouped.size * sets.shape[1]
            return among, Entries(crosses, targets.grid, covariance.grid, precise, among.slack, reads)

        (observed, cross), ignored = blocks_of(kept), blocks_of(patterns) if patterns else None
        backend.require_memory(
            backend.itemsize * grouped.size * sets.shape[1],
            f"the spread at {len(cells):,} targets",
            "Predict on fewer at a time.",
        )
        self._weights, explained = backend.zeros((*grouped.shape, sets.shape[1])), precise.zeros(grouped.shape)

        def krige(chunk: slice) -> None:
            roots = observed.whitened(sets[chunk])
            ours, theirs = cells[filled(grouped[chunk])], data.cells[filled(sets[chunk])]
            whitened = cross.blocks(ours, theirs) @ roots.mT
            explained[chunk, :], weights = xp.vecdot(whitened, whitened), whitened @ roots
            self._weights[chunk, ...] = backend.asarray(weights)
            if ignored is not None:
                gained = 2 * ignored[1].blocks(ours, theirs) - weights @ ignored[0].entries.blocks(theirs, theirs)
                explained[chunk, :] += xp.vecdot(weights, gained)

        if len(patterns) < len(covariance.terms):  # or else there is only noise to krige, and the weights are zero
            by_chunks(krige, sets, precise)
        self._owners = backend.asarray(np.argsort(grouped, axis=None)[-len(cells) :], "int64")
        self.variance = precise.asarray(targets.variances(cells)) - xp.take(xp.reshape(explained, (-1,)), self._owners)
        self._slots, self._noise = backend.asarray(filled(sets), "int64"), precise.asarray(noise)
        self._observed = CellSubset(data.cells, covariance.shape, backend)
        # Where one grid holds the other, one product serves both.
        accuracy = entry_accuracy(sum(covariance.mean_variances), float(noise.min()))
        known, wanted = (covariance.terms, covariance.grid), (targets.terms, targets.grid)
        if (inside := covariance.grid.find(targets.grid, cells)) is not None:
            sides, self._picks = [known], (data.cells, inside)
        elif (inside := targets.grid.find(covariance.grid, data.cells)) is not None:
            sides, self._picks = [wanted], (inside, cells)
        else:
            sides, self._picks = [known, wanted], (data.cells, cells)
        self._products = cache(lambda on: [TermProduct(terms, grid, on, accuracy) for terms, grid in sides])
        products = sum(product.flops for product in self._products(backend)) * backend.itemsize / 4
        self.flops = products + 4.0 * math.prod(self._weights.shape) + _TRAFFIC * (sets.size + grouped.size)
        self._patterns: tuple[Deflated, Array] | None = None

    def add_patterns(self, precisions: Sequence[Deflated], batch_size: int) -> None:
        """Add to L the best predictor of its error from ``Z' y``, where Z are a deflation's leading directions.

        That is Galerkin's method, so it is exact however roughly Z stands for the patterns. The operator comes in
        rising ``precisions``, of which the first that can resolve the remaining variance is used.
        """
        precise, variance = backend_of(self.variance), self.variance
        for operator in precisions:
            backend, xp, batches = operator.backend, operator.backend.xp, batch_slices(operator.rank, batch_size)
            identity = backend.eye(operator.rank)
            gram = xp.concat([self._along(operator, operator.leading(identity[rows, :])) for rows in batches])
            root, variance = backend.asarray(inverse_root(precise.asarray(gram + gram.mT) / 2)), self.variance
            for rows in batches:  # a second pass, since the responses to all directions would not fit in memory
                responses = self._local_response(operator.leading(root[rows, :]))
                variance = variance - precise.asarray(xp.sum(responses**2, axis=0))
            if backend == precise or bool(precise.xp.all(self.variance < _CANCELLATION * variance)):
                break
        self.variance, self._patterns = variance, (precisions[0], precisions[0].backend.asarray(root.mT @ root))
        self.flops *= 2

    def response(self, weights: Array) -> Array:
        """Return C times each member of a batch on the training grid, shape (b, k)."""
        if self._patterns is not None:
            operator, inverse = self._patterns
            weights = weights - operator.leading(self._along(operator, weights) @ inverse)
        return self._local_response(weights)

    def _along(self, operator: Deflated, weights: Array) -> Array:
        """Return ``Z' K`` times each member."""
        beat()
        field = self._products(backend_of(weights))[0].apply(weights)
        return operator.along_leading(self._observed.scatter(self._measured(field, weights)))

    def _local_response(self, weights: Array) -> Array:
        beat()
        backend = backend_of(weights)
        fields = [product.apply(weights) for product in self._products(backend)]
        predicted = weighted_sums(backend.asarray(self._weights), self._slots, self._measured(fields[0], weights))
        return backend.xp.take(predicted, self._owners, axis=0).mT - _picked(fields[-1], self._picks[-1])

    def _measured(self, field: Array, weights: Array) -> Array:
        """Return K times each member on the observed cells, given the field that the terms make of it."""
        noise = backend_of(weights).asarray(self._noise)
        return _picked(field, self._picks[0]) + noise * self._observed.gather(weights)


def _picked(fields: Array, cells: Indices) -> Array:
    backend = backend_of(fields)
    return backend.xp.take(backend.xp.reshape(fields, (fields.shape[0], -1)), backend.asarray(cells, "int64"), axis=1)


def _tiles(points: HostArray, count: int) -> Indices:
    """Group the targets by the leaves of a k-d tree, which never cut through a slice to make up their numbers."""
    size = int(np.clip(1.5 * len(points) / count, _SMALLEST_TILE, _TILE))
    tree, leaves = cKDTree(points, leafsize=size), []
    nodes = [tree.tree]
    while nodes:
        if (node := nodes.pop()).split_dim >= 0:
            nodes += [node.greater, node.lesser]
        else:  # equal points make a leaf of any size
            leaves += np.array_split(node.indices, -(-len(node.indices) // size))
    sizes = np.array([len(leaf) for leaf in leaves])
    grouped = np.full((len(leaves), sizes.max()), ABSENT)
    grouped[np.arange(sizes.max()) < sizes[:, None]] = np.concatenate(leaves)
    return grouped


def _observations_around(
    metric: Metric, known: tuple[Grid, Indices], wanted: tuple[Grid, Indices], grouped: Indices
) -> Indices:
    """Return the observations for each group of targets: the nearest, and the nearest of ever fewer.

    The very nearest alone would all lie on one side of a hole, and say little of a broad term. Some are also sought
    within the targets' own slices, since a product of kernels reaches much further along those.
    """
    stretches = [1.0] if len(metric.scales) == 1 else [1.0, *(_WITHIN_SLICE ** np.eye(len(metric.scales)))]
    order, lists = cKDTree(metric.embed(*known)).indices, []
    asking = min(grouped.shape[1], _TILE // 5)
    far_rank = _FAR_RANK * (_TILE // 5) // asking
    for k, stretch in enumerate(stretches):
        stretched = replace(metric, scales=metric.scales * stretch)
        points, groups = stretched.embed(*known), stretched.embed(*wanted)[grouped]
        if k == 0:
            pool = Pool(points, order)
            lists += [
                (pool.nearest(groups, _TILE, 2), 0, 1),
                (pool.nearest(groups, asking, 2 * _OBSERVATIONS // asking), 2, 1),
            ]
        count = len(order) // (_THINNINGS[0] if k == 0 else 1)
        while count >= _FAR_RANK:
            found = Pool(points, order[spaced(len(order), count)]).nearest(groups, 2, _FAR_RANK + 1)
            lists.append((found, far_rank, far_rank))
            count //= _THINNINGS[k > 0]
    return first_distinct(lists, min(_OBSERVATIONS, len(order)))
