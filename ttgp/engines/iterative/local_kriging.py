"""Local kriging of the residual, which makes a sound prediction of any iterate of conjugate gradients.

With K the covariance of the data y, K* that of the targets with it, and L the weights of kriging each target from
some observations around it, any α gives the prediction

    K* α + L (y − K α) = L y − C α,    C = L K − K*.

At α = 0 that is local kriging, whose error variance V bounds the posterior's from above. At α = K⁻¹ y it is the
posterior mean, whose variance is V − C K⁻¹ C'. In between it is far better than K* α alone, since the errors that an
iteration leaves longest are local ones.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache, cached_property
from weakref import WeakKeyDictionary

from ttgp.backend import Backend, backend_of
from ttgp.engines.base import Weights
from ttgp.engines.iterative.neighbourhoods import Neighbourhoods
from ttgp.engines.workplace import threaded_workplace
from ttgp.heartbeat import beat
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.model.observations import Observations
from ttgp.operators.entries import Entries
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, by_chunks, weighted_sums
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.operator import VecchiaOperator
from ttgp.preconditioning.vecchia.ordering import filled, owning_slots
from ttgp.protocols import Array

_TRAFFIC = 400  # Gathering one number and summing its powers costs so many operations of a matrix product.


class Kriging:
    """What the local kriging of any targets shares: the search trees, and products with the covariance.

    Parameters
    ----------
    operators : list of VecchiaOperator
        Operators for the same covariance, whose products, entries and metric are reused.
    ignored : collection of int
        Terms that the weights take no account of. Their error still counts in V.
    """

    def __init__(
        self,
        data: Observations,
        covariance: Covariance,
        operators: Sequence[VecchiaOperator] = (),
        ignored: Collection[int] = (),
    ) -> None:
        self.data, self.covariance, self.ignored = data, covariance, list(ignored)
        self.kept = [r for r in range(len(covariance.terms)) if r not in ignored] or [0]
        self.precise = data.backend.with_dtype("float64")
        self.observed = operators[0].subset if operators else CellSubset(data.cells, covariance.shape, self.precise)
        self.noise = data.noise(covariance.noise_variance)
        self.accuracy = entry_accuracy(sum(covariance.mean_variances), float(self.noise.min()))
        self._metric = operators[0].metric if operators and not ignored else None
        self._blocks = operators[0].observed if self._metric else None
        self._signals = {operator.backend: operator.signal for operator in operators}
        self._known: WeakKeyDictionary[Targets, LocalKriging] = WeakKeyDictionary()

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        metric = self._metric or find_metric(self._part(self.kept), self.data.cells)
        return Neighbourhoods(metric, self.covariance.grid, self.data.cells)

    def blocks(self, terms: Sequence[int], reads: float) -> ObservedBlocks:
        """Return the covariance of some terms and the noise among the observed cells, for about so many entries."""
        if self._blocks is not None and len(terms) == len(self.covariance.terms):
            return self._blocks
        return ObservedBlocks(self._part(terms), self.data.cells, self.noise, self.precise, reads)

    def _part(self, terms: Sequence[int]) -> Covariance:
        """Return the covariance of some terms and the noise."""
        return replace(self.covariance, terms=[self.covariance.terms[r] for r in terms])

    def signal(self, backend: Backend) -> TermProduct:
        """Return the sum of the terms on the training grid, for batches on a backend."""
        if backend not in self._signals:
            self._signals[backend] = TermProduct(self.covariance.terms, self.covariance.grid, backend, self.accuracy)
        return self._signals[backend]

    def measured(self, field: Array, weights: Array) -> Array:
        """Return K α on the observed cells, from a batch of α on the grid and its noise-free product ``field``."""
        return self.observed.gather(field) + backend_of(weights).asarray(self.noise) * self.observed.gather(weights)

    def at(self, targets: Targets) -> "LocalKriging":
        """Return the weights for the wanted targets. They are kept for as long as the targets are."""
        if targets not in self._known:
            self._known[targets] = LocalKriging(self, targets)
        return self._known[targets]

    def field(self, targets: Targets, weights: Weights, terms: slice = slice(None)) -> Array:
        """Return the prediction of some terms in the targets' shape, with zero where it is not wanted."""
        with threaded_workplace(self.data):
            every = range(len(self.covariance.terms))
            local = self.at(targets) if every[terms] == every else LocalKriging(self, targets, every[terms])
            core = self.precise.asarray(weights.core)[None, ...]
            values = local.apply(self.precise.asarray(weights.residual)[None, :])
            if self.precise.xp.any(core != 0):  # A solve that took no step needs no product.
                values = values + local.fields(core)[1]
            return CellSubset(targets.cells, targets.shape, self.precise).scatter(values)[0, ...]


class LocalKriging:
    """The local kriging weights L for the k wanted targets. With ``terms``, they predict the sum of those alone.

    ``around`` gives the groups of targets and their observations, in place of the usual search neighbourhoods.

    Attributes
    ----------
    variance : (k,)
        The error variance V, in float64.
    """

    def __init__(
        self,
        kriging: Kriging,
        targets: Targets,
        terms: Sequence[int] | None = None,
        *,
        around: tuple[Indices, Indices] | None = None,
    ) -> None:
        data, covariance, precise, cells = kriging.data, kriging.covariance, kriging.precise, targets.cells
        xp = precise.xp
        grouped, sets = around or kriging.neighbourhoods.around(targets.grid, cells)
        what = f"local kriging at {len(cells):,} targets"
        precise.require_memory(8 * grouped.size * sets.shape[1], what, "Predict on fewer at a time.")

        def blocks_of(among: Sequence[int], towards: Sequence[int]) -> tuple[ObservedBlocks, Entries]:
            blocks = kriging.blocks(among, sets.size * sets.shape[1])
            if targets.grid is covariance.grid and among == towards:
                return blocks, blocks.entries
            crosses, reads = [targets.terms[r] for r in towards], grouped.size * sets.shape[1]
            return blocks, Entries(crosses, targets.grid, covariance.grid, precise, blocks.slack, reads)

        observed, cross = blocks_of(kriging.kept, terms or kriging.kept)
        ignored = blocks_of(kriging.ignored, kriging.ignored) if kriging.ignored else None
        backend = observed.precision(sets)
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

        if len(kriging.ignored) < len(covariance.terms):  # Or else there is only noise, and the weights are zero.
            by_chunks(krige, sets, precise)
        self._owners = backend.asarray(owning_slots(grouped), "int64")
        prior = precise.asarray(targets.variances(cells))
        # Rounding can make a smooth field's variance zero or negative beside its data, and a prior may be zero.
        floor = precise.eps * (prior + precise.eps * (float(xp.max(prior)) or 1.0))
        self.variance = xp.maximum(prior - xp.take(xp.reshape(explained, (-1,)), self._owners), floor)
        self._slots, self._kriging = backend.asarray(filled(sets), "int64"), kriging
        self.cells = max(math.prod(covariance.shape), math.prod(targets.shape))

        # Targets on the training grid are read off the product that the residual needs anyway.
        is_own = targets.grid is covariance.grid
        self.inside = None if terms else cells if is_own else covariance.grid.find(targets.grid, cells)
        self._picks = backend.asarray(cells if self.inside is None else self.inside, "int64")
        crosses, grid = [targets.terms[r] for r in terms or range(len(targets.terms))], targets.grid
        self._cross = cache(lambda on: TermProduct(crosses, grid, on, kriging.accuracy))

    def flops(self, backend: Backend) -> float:
        """Return the cost of `response` for one vector."""
        signal = self._kriging.signal(backend)
        products = signal.flops + (0 if self.inside is not None else self._cross(signal.backend).flops)
        blocks, size, count = self._weights.shape
        return float(products * signal.backend.itemsize / 4 + blocks * (4.0 * size * count + _TRAFFIC * (size + count)))

    def apply(self, values: Array) -> Array:
        """Return L times each vector of a batch on the observed cells, shape (b, k)."""
        return backend_of(values).xp.take(weighted_sums(self._weights, self._slots, values), self._owners, axis=0).mT

    def apply_transpose(self, values: Array) -> Array:
        """Return L' times each vector of a batch on the targets, shape (b, n)."""
        backend, (blocks, size, count) = backend_of(values), self._weights.shape
        grouped = backend.xp.reshape(backend.scatter_add(values.mT, self._owners, blocks * size), (blocks, size, -1))
        spent = backend.asarray(self._weights.mT @ backend_of(self._weights).asarray(grouped))
        slots = backend.xp.reshape(self._slots, (-1,))
        return backend.scatter_add(backend.xp.reshape(spent, (blocks * count, -1)), slots, self._kriging.data.count).mT

    def rows(self) -> Array:
        """Return L itself, shape (k, n), for a few targets."""
        backend, (_, size, count) = self._kriging.precise, self._weights.shape
        weights = backend.asarray(backend.take(backend.xp.reshape(self._weights, (-1, count)), self._owners))
        slots, observed = backend.take(self._slots, self._owners // size), self._kriging.data.count
        rows = (backend.scatter_add(weights[k, :, None], slots[k, :], observed) for k in range(slots.shape[0]))
        return backend.xp.concat(list(rows), axis=1).mT

    def fields(self, weights: Array) -> tuple[Array, Array]:
        """Return K α, shape (b, n), and K* α, shape (b, k), for a batch of α on the training grid."""
        beat()
        backend, kriging = backend_of(weights), self._kriging
        field = (signal := kriging.signal(backend)).apply(weights)
        wanted = field if self.inside is not None else self._cross(signal.backend).apply(weights)
        picked = backend.xp.take(backend.xp.reshape(wanted, (wanted.shape[0], -1)), self._picks, axis=1)
        return kriging.measured(field, weights), picked

    def response(self, weights: Array) -> Array:
        """Return C α, shape (b, k)."""
        measured, wanted = self.fields(weights)
        return self.apply(measured) - wanted
