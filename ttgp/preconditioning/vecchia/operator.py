"""The covariance of the observed cells under the Vecchia preconditioner, ``A = V' K V``, and its derivatives.

V is the sparse factor of `factor`. K is applied in full, by products on the whole grid with zeros in the gaps. So the
Vecchia approximation affects how many steps a solve takes, and not what it converges to.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np

from ttgp.backend import backend_of
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy, is_many_points
from ttgp.preconditioning.operator import Meter, Whitened
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, VecchiaFactor
from ttgp.preconditioning.vecchia.metric import Metric
from ttgp.protocols import Array, HostArray

_STACK_ENTRIES = 1 << 22  # Traces are taken over stacks of blocks with about this many entries.
# The derivatives' factors are cached up to this many entries in all; larger ones are rebuilt for each use.
_KEPT_ENTRIES = 1 << 25
# A float32 product may have this relative error. Each round of refinement then gains about this factor.
_FLOAT32_ERROR = 1e-3
_LEEWAY = 20  # The error may be this many times larger if the iterations give no log-determinant.


class VecchiaOperator(Whitened):
    """A, on vectors with one entry for each observed cell.

    ``metric`` is the one that chose the neighbours, or None if it was not found from the whole covariance.
    """

    def __init__(
        self,
        covariance: Covariance,
        observed: ObservedBlocks,
        factor: VecchiaFactor,
        subset: CellSubset,
        metric: Metric | None = None,
    ) -> None:
        self.backend, self.meter, self.shape = observed.backend, Meter(), (subset.count,)
        self.observed, self.factor, self.subset, self.metric = observed, factor, subset, metric
        self.unit, self._grid = math.exp(float(np.mean(np.log(observed.noise)))), covariance.grid
        largest = max(observed.signal, sum(covariance.mean_variances))
        self.accuracy = entry_accuracy(largest, float(observed.noise.min()))
        self.signal = TermProduct(covariance.terms, covariance.grid, self.backend, self.accuracy)
        self._noise, self._is_cloud = self.backend.asarray(observed.noise), is_many_points(covariance.terms)

    def quicker(self, *, for_solves: bool) -> "VecchiaOperator":
        """Return the operator to iterate with: in float32 if that loses little, or with only its terms in float64.

        The terms' product cancels most, since a smooth kernel nearly annihilates the weights.
        """
        if (backend := backend_of(self.factor.rows)) == self.backend or self._is_cloud:
            return self
        single, probe = copy.copy(self), np.random.default_rng(0).standard_normal((1, *self.shape))
        single.backend, single._noise = backend, backend.asarray(self._noise)
        exact = backend.to_numpy(self.apply(self.backend.asarray(probe)))
        allowed = _FLOAT32_ERROR * (_LEEWAY if for_solves else 1) * np.linalg.norm(exact)
        for single.signal in (self.signal.on(backend), self.signal):
            with np.errstate(all="ignore"):
                if np.linalg.norm(backend.to_numpy(single.apply(backend.asarray(probe))) - exact) <= allowed:
                    return single
        return self

    def whiten(self, cells: Array) -> Array:
        self.meter.flops += cells.shape[0] * self.factor.flops
        return self.factor.apply(self.subset.gather(cells)) * math.sqrt(self.unit)

    def whiten_products(self, rows: Sequence[HostArray], axes: Sequence[tuple[int, ...]]) -> Array:
        sites = (self._grid.cell_sites(group, self.observed.cells) for group in axes)
        products = math.prod(row[:, index] for row, index in zip(rows, sites, strict=True))
        return self.factor.apply(self.backend.asarray(products)) * math.sqrt(self.unit)

    def unwhiten(self, batch: Array) -> Array:
        self.meter.flops += batch.shape[0] * self.factor.flops
        return self.subset.scatter(self.factor.apply_transpose(batch) * math.sqrt(self.unit))

    def apply(self, batch: Array, excess_weight: float = 1.0) -> Array:
        self.meter.flops += 2 * batch.shape[0] * self.factor.flops
        return self.factor.apply(self.colour(batch))

    def colour(self, batch: Array) -> Array:
        """Return K V times each vector, on the observed cells and in the data's units."""
        cells = self.factor.apply_transpose(batch)
        return self.multiply(self.signal, cells) + self._noise * cells

    def multiply(self, product: TermProduct, cells: Array) -> Array:
        """Return a sum of terms times each vector, from the observed cells to the observed cells."""
        self.meter.flops += cells.shape[0] * product.flops * product.backend.itemsize / 4
        return self.subset.gather(product.apply(self.subset.scatter(cells)))

    def precision_diagonal(self) -> Array:
        return self.subset.scatter(self.unit * self.factor.precision_diagonal()[None, :])[0, ...]


class VecchiaDerivatives:
    """The whitened derivatives of K. Each is one more Kronecker product, or the derivative of the noise."""

    def __init__(
        self, covariance: Covariance, data: Observations, precise: VecchiaOperator, fast: VecchiaOperator
    ) -> None:
        self._covariance, self._precise, self._fast = covariance, precise, fast
        self._noise_slope = precise.backend.asarray(data.noise_slope(covariance.noise_variance))
        self._kept: dict[int, TermProduct] = {}

    def __len__(self) -> int:
        return len(self._covariance.directions)

    def traces(self) -> HostArray:
        covariance, operator = self._covariance, self._precise
        by_noise = operator.backend.xp.sum(self._noise_slope * operator.factor.precision_diagonal())
        traces = np.full(len(self), float(by_noise))
        within = {i: covariance.along(each) for i, each in enumerate(covariance.directions) if each.term is not None}
        if within:
            weights, products = zip(*within.values(), strict=True)
            cells = operator.observed.cells[operator.backend.to_numpy(operator.factor.slots)]
            step = max(1, _STACK_ENTRIES // cells.shape[1] ** 2)
            chunks = (slice(i, min(i + step, len(cells))) for i in range(0, len(cells), step))
            stacks = ((cells[chunk], operator.backend.asarray(operator.factor.rows[chunk, ...])) for chunk in chunks)
            traces[list(within)] = weights * operator.observed.entries.contractions(products, stacks)
        return traces

    def forms(self, left: Array, right: Array) -> HostArray:
        backend, factor = self._fast.backend, self._fast.factor
        left, right = factor.apply_transpose(left), factor.apply_transpose(right)
        forms = [
            backend.to_numpy(left * self._derivative_times(i, right)).sum(axis=1, dtype=np.float64)
            for i in range(len(self))
        ]
        return np.reshape(forms, (len(self), left.shape[0])).T

    def products(self, vector: Array) -> Array:
        backend, factor = self._fast.backend, self._fast.factor
        cells = factor.apply_transpose(backend.asarray(vector))
        moved = [self._derivative_times(i, cells) for i in range(len(self))]
        return factor.apply(backend.xp.concat(moved, axis=0)) if moved else backend.zeros((0, *self._fast.shape))

    def _derivative_times(self, index: int, cells: Array) -> Array:
        """Return one derivative of K times each vector, on the observed cells."""
        covariance, operator = self._covariance, self._fast
        if (direction := covariance.directions[index]).term is None:
            return operator.backend.asarray(self._noise_slope) * cells
        weight, factors = covariance.along(direction)
        product = self._kept.get(index) or TermProduct(
            [factors], covariance.grid, operator.signal.backend, operator.accuracy
        )
        if product.stored * len(self) <= _KEPT_ENTRIES:
            self._kept[index] = product
        return weight * operator.multiply(product, cells)
