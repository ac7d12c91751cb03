"""The covariance of the observed cells, whitened by their regressions and applied exactly."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ttgp.backend import Backend
from ttgp.backend.selection import host_backend
from ttgp.errors import ConvergenceError
from ttgp.kernels.factors import Grid, KernelFactor
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import VISIBLE_ROUNDING, Observations, default_tolerance
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct, entry_accuracy
from ttgp.protocols import Array, HostArray
from ttgp.whitening.base import Setup, ill_conditioned
from ttgp.whitening.iteration import attempt
from ttgp.whitening.neighbours.factor import NeighbourFactor, ObservedBlocks
from ttgp.whitening.neighbours.metric import find_metric
from ttgp.whitening.neighbours.ordering import Blocks, regressions, spaced
from ttgp.whitening.operator import Meter, Whitened
from ttgp.whitening.probes import signs
from ttgp.whitening.system import System

_MEMBERS, _NEIGHBOURS = 24, 72  # on cloudy images, half of each takes twice the steps and a third less to set up
_SET_UP_FLOPS, _STEP_FLOPS = 1.2e6, 2500  # for each cell, measured in the time of a matrix product's operations
_SOLVES, _FEWEST_STEPS, _STEPS_PER_NAT = 3, 12, 1000  # steps were seen to grow about so with the screening loss
_TRIAL_CELLS, _TRIAL_BOXES, _TRIAL_STEPS = 10_000, 5, 25  # half a second's work, on the box with the median of gaps
_HOPELESS = 30  # times the least cost: a rival that needs more loses however poorly the neighbours screen
_STACK_ENTRIES = 1 << 22  # of the blocks whose traces are taken at once
_KEPT_ENTRIES = 1 << 25  # of the directions' factors; larger ones are made again for each use
_ONE_BLOCK = 256  # cells; so few are regressed on all the others, which is exact
_FLOAT32_CELLS = 5000  # below this, float32 iterations save too little to be worth a correction
_FLOAT32_ERROR = 1e-3  # in one product; each round of refinement then still gains about this factor


class NeighbourWhitener:
    """It takes any kernel and any gaps, and suits fields whose cells are well predicted by those around them."""

    def __init__(self, data: Observations, max_steps: int) -> None:
        self._data, self._max_steps = data, max_steps
        self._last: Blocks | None = None

    def cost(self, covariance: Covariance, rival: float) -> float:
        count = self._data.count
        step = _STEP_FLOPS * count + _STEP_FLOPS / 5 * len(covariance.terms) * math.prod(covariance.shape)
        least = _SET_UP_FLOPS * count + _SOLVES * _FEWEST_STEPS * step
        if not isinstance(covariance.terms[0][0], KernelFactor):  # bare matrices have no places to be near in
            return math.inf
        if not least < rival < _HOPELESS * least:
            return least
        return least + _SOLVES * _STEPS_PER_NAT * screening_loss(covariance, self._data) * step

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        count, noise = self._data.count, float(self._data.noise(covariance.noise_variance).min())
        # Each residual variance is right to the rounding error of the entries that it is left from.
        rounding = float(np.finfo(float).eps) * sum(covariance.mean_variances) / noise * math.sqrt(count)
        if rounding > max(tolerance or 0.0, default_tolerance(count)):
            raise ill_conditioned("float64")
        fast = self.quicker(precise := self.operator(covariance, warm=warm))
        bound, is_exact = precise.factor.logdet - count * math.log(precise.unit), count <= _ONE_BLOCK
        system = System(precise, fast, bound, diagonal=is_exact, max_steps=self._max_steps)
        derivatives = partial(NeighbourDerivatives, covariance, self._data, precise, fast)
        return Setup(system, precise.unit, rounding if rounding > VISIBLE_ROUNDING else 0.0, derivatives)

    def quicker(self, precise: "NeighbourOperator") -> "NeighbourOperator":
        """Return the operator to iterate with."""
        is_single = self._data.count >= _FLOAT32_CELLS and _agree(single := precise.in_float32(), precise)
        return single if is_single else precise

    def operator(
        self, covariance: Covariance, *, warm: bool, regressed: Covariance | None = None
    ) -> "NeighbourOperator":
        """Return the whitened covariance in float64. The regressions may be those of a part of it."""
        data, backend = self._data, self._data.backend.with_dtype("float64")
        blocks = self._last if warm and self._last is not None else self._blocks(regressed or covariance)
        self._last = blocks if warm else self._last
        reads = blocks.slots.size * blocks.slots.shape[1]
        observed = ObservedBlocks(
            regressed or covariance, data.cells, data.noise(covariance.noise_variance), backend, reads
        )
        factor, subset = (
            NeighbourFactor.of(blocks, observed, data.count),
            CellSubset(data.cells, covariance.shape, backend),
        )
        return NeighbourOperator(covariance, observed, factor, subset, backend, Meter())

    def _blocks(self, covariance: Covariance) -> Blocks:
        cells = self._data.cells
        if len(cells) <= _ONE_BLOCK:
            return Blocks(np.zeros((1, 0), dtype=np.intp), np.arange(len(cells))[None, :], np.zeros(1, np.intp))
        return regressions(find_metric(covariance, cells).embed(covariance.grid, cells), _MEMBERS, _NEIGHBOURS)


def screening_loss(covariance: Covariance, whole: Observations) -> float:
    """Return the nats a cell by which the neighbours' bound exceeds the likelihood, on a small box of the grid.

    Little is lost where the nearest cells screen off the rest. A fixed pattern under weather is the opposite case:
    a neighbour tells little until its own pattern is known.
    """
    grid, backend, observed = covariance.grid, host_backend(), whole.cells
    noise = float(np.median(whole.noise(covariance.noise_variance)))
    sizes, index = list(grid.shape), np.array(np.unravel_index(observed, grid.shape))
    while math.prod(sizes) > _TRIAL_CELLS:
        sizes[int(np.argmax(sizes))] = max(sizes) * 9 // 10
    centres = index[:, spaced(len(observed), _TRIAL_BOXES)].T
    corners = np.clip(centres - np.array(sizes) // 2, 0, np.subtract(grid.shape, sizes))
    missing = np.ones(grid.shape, dtype=bool)
    missing.flat[observed] = False
    boxes = [tuple(slice(i, i + size) for i, size in zip(corner, sizes, strict=True)) for corner in corners]
    box = sorted(boxes, key=lambda box: missing[box].sum())[len(boxes) // 2]
    places = {name: np.broadcast_to(place, grid.shape)[box] for name, place in grid.places.items()}
    kept = {name: places[name][tuple(slice(n) for n in grid.places[name].shape)] for name in places}
    part = Grid([x[span] for x, span in zip(grid.points, box, strict=True)], kept)
    terms = [[replace(cast(KernelFactor, f), rows=part, columns=part) for f in term] for term in covariance.terms]
    data = Observations(backend.zeros(sizes), backend, missing[box])
    try:
        operator = NeighbourWhitener(data, _TRIAL_STEPS).operator(Covariance(terms, noise), warm=False)
        probe = backend.asarray(signs(np.random.default_rng(0), (1, data.count)))
        rule = attempt(operator.apply, probe, 1e-3 * data.count, _TRIAL_STEPS).quadrature()[0]
    except ConvergenceError:  # too little noise for the regressions, which another whitener may cope with
        return math.inf
    return float(rule.weights @ (rule.nodes - 1 - np.log(rule.nodes))) / (2 * data.count)


class NeighbourOperator(Whitened):
    """Whitened vectors have one entry for each observed cell."""

    def __init__(
        self,
        covariance: Covariance,
        observed: ObservedBlocks,
        factor: NeighbourFactor,
        subset: CellSubset,
        backend: Backend,
        meter: Meter,
    ) -> None:
        self.backend, self.meter, self.shape = backend, meter, (subset.count,)
        self.observed, self.factor, self.subset, self._covariance = observed, factor.on(backend), subset, covariance
        self.unit = math.exp(float(np.mean(np.log(observed.noise))))
        self.accuracy, self._grid = (
            entry_accuracy(max(observed.signal, sum(covariance.mean_variances)), float(observed.noise.min())),
            covariance.grid,
        )
        self.signal = TermProduct(covariance.terms, covariance.grid, backend, self.accuracy)
        self._noise = backend.asarray(observed.noise)

    def in_float32(self) -> "NeighbourOperator":
        """Return the same in single precision."""
        single = self.backend.with_dtype("float32")
        return NeighbourOperator(self._covariance, self.observed, self.factor, self.subset, single, self.meter)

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
        """Return K V times each member, on the observed cells and in the data's units."""
        cells = self.factor.apply_transpose(batch)
        return self.multiply(self.signal, cells) + self._noise * cells

    def multiply(self, product: TermProduct, cells: Array) -> Array:
        """Return a sum of terms times each member, from the observed cells to the observed cells."""
        self.meter.flops += cells.shape[0] * product.flops * self.backend.itemsize / 4
        return self.subset.gather(product.apply(self.subset.scatter(cells)))

    def precision_diagonal(self) -> Array:
        return self.subset.scatter(self.unit * self.factor.precision_diagonal()[None, :])[0, ...]


def _agree(single: NeighbourOperator, double: NeighbourOperator) -> bool:
    """Say whether float32 is good enough to iterate in. How much it loses depends on how the factors multiply."""
    probe = np.random.default_rng(0).standard_normal((1, *double.shape))
    with np.errstate(all="ignore"):
        rough, exact = (each.backend.to_numpy(each.apply(each.backend.asarray(probe))) for each in (single, double))
        return bool(np.linalg.norm(rough - exact) <= _FLOAT32_ERROR * np.linalg.norm(exact))


class NeighbourDerivatives:
    """Each direction is one more product of factors, or the noise."""

    def __init__(
        self, covariance: Covariance, data: Observations, precise: NeighbourOperator, fast: NeighbourOperator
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
            stacks = [(cells[chunk], operator.factor.rows[chunk, ...]) for chunk in chunks]
            traces[list(within)] = weights * operator.observed.entries.contractions(products, stacks)
        return traces

    def forms(self, left: Array, right: Array) -> HostArray:
        backend, factor = self._fast.backend, self._fast.factor
        left, right = factor.apply_transpose(left), factor.apply_transpose(right)
        forms = [backend.to_numpy(left * self._moved(i, right)).sum(axis=1, dtype=np.float64) for i in range(len(self))]
        return np.reshape(forms, (len(self), left.shape[0])).T

    def products(self, vector: Array) -> Array:
        backend, factor = self._fast.backend, self._fast.factor
        cells = factor.apply_transpose(backend.asarray(vector))
        moved = [self._moved(i, cells) for i in range(len(self))]
        return factor.apply(backend.xp.concat(moved, axis=0)) if moved else backend.zeros((0, *self._fast.shape))

    def _moved(self, index: int, cells: Array) -> Array:
        """Return one direction times each member, on the observed cells."""
        covariance, operator = self._covariance, self._fast
        if (direction := covariance.directions[index]).term is None:
            return operator.backend.asarray(self._noise_slope) * cells
        weight, factors = covariance.along(direction)
        product = self._kept.get(index) or TermProduct([factors], covariance.grid, operator.backend, operator.accuracy)
        if product.stored * len(self) <= _KEPT_ENTRIES:
            self._kept[index] = product
        return weight * operator.multiply(product, cells)
