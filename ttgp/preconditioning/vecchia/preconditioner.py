"""Sets up the Vecchia preconditioner for a covariance, and estimates its cost.

Conditioning each observed cell on a few earlier neighbours (Vecchia, 1988) gives a sparse V with ``V V' ≈ K⁻¹``.
`metric` defines which cells are near, `ordering` chooses the order and the neighbours, `factor` computes V, and
`operator` applies ``A = V' K V``.
"""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.errors import ConvergenceError
from ttgp.heartbeat import seconds_left
from ttgp.kernels.factors import Grid, KernelFactor
from ttgp.kernels.matrices import Covariance
from ttgp.krylov.cg import conjugate_gradients
from ttgp.model.observations import VISIBLE_ROUNDING, Observations, default_tolerance
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import is_many_points
from ttgp.preconditioning.base import Preconditioner, Setup, ill_conditioned
from ttgp.preconditioning.iteration import attainable
from ttgp.preconditioning.probes import signs
from ttgp.preconditioning.system import System
from ttgp.preconditioning.vecchia.deflation import deflated
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, VecchiaFactor
from ttgp.preconditioning.vecchia.metric import Metric, find_metric
from ttgp.preconditioning.vecchia.operator import VecchiaDerivatives, VecchiaOperator
from ttgp.preconditioning.vecchia.ordering import Blocks, conditioning_sets, spaced

_MEMBERS = 24  # A block holds about this many cells.
# They share this many neighbours. On cloudy images, halving both numbers doubles the steps and saves a third of the
# set-up.
_NEIGHBOURS = 72
_SET_UP_FLOPS = 1.2e6  # The set-up costs this many operations of a matrix product for each cell.
_STEP_FLOPS = 2500  # One step of a solve costs this many for each cell.
_SOLVES = 3  # A cost estimate counts this many solves.
_FEWEST_STEPS = 12  # Each is taken to need at least this many steps.
_STEPS_PER_NAT = 1000  # It was seen to need about this many more for each nat of `screening_loss`.
_TRIAL_CELLS = 10_000  # `screening_loss` works on a box of at most this many cells, which takes half a second.
_TRIAL_BOXES = 5  # Of this many boxes, it takes the one with the median count of gaps.
_TRIAL_STEPS = 25  # Its solve takes at most this many steps.
# An alternative that costs this many times the least Vecchia cost loses, however weak the screening effect.
_HOPELESS = 30
SECONDS_PER_CELL = 1e-5  # Two ordinary cores take about this long for each cell of the set-up.
_HURRIED = 12  # A block has only this many neighbours if a deadline leaves no time for the usual set-up.
_ONE_BLOCK = 256  # Up to this many cells form a single block, whose factor is exact.


def has_coordinates(covariance: Covariance) -> bool:
    """Say whether the cells have coordinates, and hence neighbours. A covariance given as matrices has none."""
    return isinstance(covariance.terms[0][0], KernelFactor)


class VecchiaPreconditioner(Preconditioner):
    """It takes any kernel and any gaps, and suits fields whose cells are well predicted by those around them."""

    is_local = True

    def __init__(self, data: Observations, max_steps: int) -> None:
        self._data, self._max_steps = data, max_steps
        self._last: tuple[Metric | None, Blocks] | None = None

    def cost(self, covariance: Covariance, rival: float) -> float:
        count = self._data.count
        step = _STEP_FLOPS * count + _STEP_FLOPS / 5 * len(covariance.terms) * math.prod(covariance.shape)
        least = _SET_UP_FLOPS * count + _SOLVES * _FEWEST_STEPS * step
        if not has_coordinates(covariance):
            return math.inf
        if not least < rival < _HOPELESS * least:
            return least
        return least + _SOLVES * _STEPS_PER_NAT * screening_loss(covariance, self._data) * step

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        count, noise = self._data.count, float(self._data.noise(covariance.noise_variance).min())
        # Each conditional variance is a difference of covariances, and inherits their rounding error.
        rounding = float(np.finfo(float).eps) * sum(covariance.mean_variances) / noise * math.sqrt(count)
        if rounding > max(tolerance or 0.0, default_tolerance(count)):
            raise ill_conditioned("float64")
        precise = self.operator(covariance, warm=warm)
        fast = precise.quicker(for_solves=tolerance is None)
        bound, is_exact = precise.factor.logdet - count * math.log(precise.unit), count <= _ONE_BLOCK
        system = System(precise, fast, bound, diagonal=is_exact, max_steps=self._max_steps)
        derivatives = partial(VecchiaDerivatives, covariance, self._data, precise, fast)
        return Setup(system, precise.unit, rounding if rounding > VISIBLE_ROUNDING else 0.0, derivatives)

    def set_up_solves(self, covariance: Covariance, count: int) -> Setup | None:
        if is_many_points(covariance.terms):
            return None
        return deflated(self._data, covariance, count, self._max_steps, partial(self.operator, covariance, warm=False))

    def operator(
        self, covariance: Covariance, approximated: Covariance | None = None, *, warm: bool
    ) -> VecchiaOperator:
        """Return A in float64. If ``approximated`` is given, V is the Vecchia factor of that part of K alone."""
        data, backend = self._data, self._data.backend.with_dtype("float64")
        metric, blocks = self._last if warm and self._last is not None else self._blocks(approximated or covariance)
        self._last = (metric, blocks) if warm else self._last
        reads, noise = blocks.slots.size * blocks.slots.shape[1], data.noise(covariance.noise_variance)
        observed = ObservedBlocks(approximated or covariance, data.cells, noise, backend, reads)
        factor = VecchiaFactor.of(blocks, observed)
        subset = CellSubset(data.cells, covariance.shape, backend)
        return VecchiaOperator(covariance, observed, factor, subset, None if approximated else metric)

    def _blocks(self, covariance: Covariance) -> tuple[Metric | None, Blocks]:
        cells = self._data.cells
        if len(cells) <= _ONE_BLOCK:
            return None, Blocks(np.zeros((1, 0), dtype=np.intp), np.arange(len(cells))[None, :], np.zeros(1, np.intp))
        metric = find_metric(covariance, cells)
        neighbours = _NEIGHBOURS if seconds_left() > SECONDS_PER_CELL * len(cells) else _HURRIED
        return metric, conditioning_sets(metric.embed(covariance.grid, cells), _MEMBERS, neighbours)


def screening_loss(covariance: Covariance, whole: Observations) -> float:
    """Estimate how far the Vecchia bound exceeds ``log det K / 2``, in nats for each cell, on a box of the grid.

    The loss is small where the screening effect is strong: given its nearest cells, the others say little about a cell.
    A fixed spatial pattern under changing weather is the opposite case, since a neighbour says little until its own
    part of the pattern is known. The estimate is stochastic Lanczos quadrature with one probe.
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
    locations = {name: np.broadcast_to(values, grid.shape)[box] for name, values in grid.locations.items()}
    kept = {name: locations[name][tuple(slice(n) for n in grid.locations[name].shape)] for name in locations}
    part = Grid([x[span] for x, span in zip(grid.points, box, strict=True)], kept)
    terms = [[replace(cast(KernelFactor, f), rows=part, columns=part) for f in term] for term in covariance.terms]
    data = Observations(backend.zeros(sizes), backend, missing[box])
    try:
        operator = VecchiaPreconditioner(data, _TRIAL_STEPS).operator(Covariance(terms, noise), warm=False)
        probe = backend.asarray(signs(np.random.default_rng(0), (1, data.count)))
        run = conjugate_gradients(operator.apply, *attainable(probe, 1e-3 * data.count), _TRIAL_STEPS)
        rule = run.quadrature()[0]
    except ConvergenceError:  # The noise is too small for the Vecchia factor. Another preconditioner may cope.
        return math.inf
    return float(rule.weights @ (rule.nodes - 1 - np.log(rule.nodes))) / (2 * data.count)
