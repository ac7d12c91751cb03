"""From a covariance to its system, whitened by each cell's regression on its neighbours."""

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
from ttgp.operators.terms import is_cloud
from ttgp.preconditioning.base import Preconditioner, Setup, ill_conditioned
from ttgp.preconditioning.iteration import attainable
from ttgp.preconditioning.probes import signs
from ttgp.preconditioning.system import System
from ttgp.preconditioning.vecchia.deflation import deflated
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, VecchiaFactor
from ttgp.preconditioning.vecchia.metric import Metric, find_metric
from ttgp.preconditioning.vecchia.operator import VecchiaDerivatives, VecchiaOperator
from ttgp.preconditioning.vecchia.ordering import Blocks, regressions, spaced

_MEMBERS, _NEIGHBOURS = 24, 72  # on cloudy images, half of each takes twice the steps and a third less to set up
_SET_UP_FLOPS, _STEP_FLOPS = 1.2e6, 2500  # for each cell, measured in the time of a matrix product's operations
_SOLVES, _FEWEST_STEPS, _STEPS_PER_NAT = 3, 12, 1000  # steps were seen to grow about so with the screening loss
_TRIAL_CELLS, _TRIAL_BOXES, _TRIAL_STEPS = 10_000, 5, 25  # half a second's work, on the box with the median of gaps
_HOPELESS = 30  # times the least cost: a rival that needs more loses however poorly the neighbours screen
SECONDS_PER_CELL = 1e-5  # that two ordinary cores take to set up
_HURRIED = 12  # neighbours, where a deadline leaves no time for that
_ONE_BLOCK = 256  # cells; so few are regressed on all the others, which is exact


def has_coordinates(covariance: Covariance) -> bool:
    """Say whether cells can be near each other, which those of bare matrices cannot."""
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
        # Each residual variance is right to the rounding error of the entries that it is left from.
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
        if is_cloud(covariance.terms):
            return None
        return deflated(self._data, covariance, count, self._max_steps, partial(self.operator, covariance, warm=False))

    def operator(self, covariance: Covariance, regressed: Covariance | None = None, *, warm: bool) -> VecchiaOperator:
        """Return the whitened covariance in float64. The regressions may be those of a part of it."""
        data, backend = self._data, self._data.backend.with_dtype("float64")
        metric, blocks = self._last if warm and self._last is not None else self._blocks(regressed or covariance)
        self._last = (metric, blocks) if warm else self._last
        reads, noise = blocks.slots.size * blocks.slots.shape[1], data.noise(covariance.noise_variance)
        observed = ObservedBlocks(regressed or covariance, data.cells, noise, backend, reads)
        factor = VecchiaFactor.of(blocks, observed)
        subset = CellSubset(data.cells, covariance.shape, backend)
        return VecchiaOperator(covariance, observed, factor, subset, None if regressed else metric)

    def _blocks(self, covariance: Covariance) -> tuple[Metric | None, Blocks]:
        cells = self._data.cells
        if len(cells) <= _ONE_BLOCK:
            return None, Blocks(np.zeros((1, 0), dtype=np.intp), np.arange(len(cells))[None, :], np.zeros(1, np.intp))
        metric = find_metric(covariance, cells)
        neighbours = _NEIGHBOURS if seconds_left() > SECONDS_PER_CELL * len(cells) else _HURRIED
        return metric, regressions(metric.embed(covariance.grid, cells), _MEMBERS, neighbours)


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
    locations = {name: np.broadcast_to(place, grid.shape)[box] for name, place in grid.locations.items()}
    kept = {name: locations[name][tuple(slice(n) for n in grid.locations[name].shape)] for name in locations}
    part = Grid([x[span] for x, span in zip(grid.points, box, strict=True)], kept)
    terms = [[replace(cast(KernelFactor, f), rows=part, columns=part) for f in term] for term in covariance.terms]
    data = Observations(backend.zeros(sizes), backend, missing[box])
    try:
        operator = VecchiaPreconditioner(data, _TRIAL_STEPS).operator(Covariance(terms, noise), warm=False)
        probe = backend.asarray(signs(np.random.default_rng(0), (1, data.count)))
        run = conjugate_gradients(operator.apply, *attainable(probe, 1e-3 * data.count), _TRIAL_STEPS)
        rule = run.quadrature()[0]
    except ConvergenceError:  # too little noise for the regressions, which another preconditioner may cope with
        return math.inf
    return float(rule.weights @ (rule.nodes - 1 - np.log(rule.nodes))) / (2 * data.count)
