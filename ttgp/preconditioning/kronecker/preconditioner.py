"""Sets up the Kronecker preconditioner for a covariance, with checks on memory and precision.

A joint diagonalisation (`axes`) gives a basis W that is a Kronecker product, and the diagonal λ of ``W' K W``. The
preconditioner's factor is ``V = W λ^-½`` (`operator`). Missing cells are removed by a projection (`gaps.projection`).
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ttgp.backend import Backend
from ttgp.backend.selection import host_backend
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.krylov.cg import conjugate_gradients
from ttgp.model.observations import VISIBLE_ROUNDING, Observations, default_tolerance
from ttgp.preconditioning.base import Preconditioner, Setup, ill_conditioned
from ttgp.preconditioning.gaps.plan import GapPlan
from ttgp.preconditioning.iteration import converged, squared_norms
from ttgp.preconditioning.kronecker.axes import (
    Whitening,
    eigenvectors,
    full_grid_weights,
    orthogonal_bases,
    refine,
    rotate,
    stack_terms,
)
from ttgp.preconditioning.kronecker.derivatives import BasisDerivatives
from ttgp.preconditioning.kronecker.noise import split_noise
from ttgp.preconditioning.kronecker.operator import BasisOperator, product_flops, spectrum
from ttgp.preconditioning.operator import Meter
from ttgp.preconditioning.probes import signs
from ttgp.preconditioning.system import System
from ttgp.protocols import HostArray

_FLOAT32_CELLS = 5000  # Below this many cells, float32 iterations save too little to pay for iterative refinement.
_FLOAT32_RANGE = 1e15  # The spectrum must stay below this for its square to fit in float32.
_FLOAT32_GROWTH = 1e7  # If the gaps' factor magnifies by more than this, float32 rounding grows too large.
_FLOAT32_EXCESS = 1e4  # Above this excess noise, the float32 rounding error of the noisiest cells swamps the others.
# Above this excess noise, Lanczos quadrature fails. The Vecchia preconditioner just ignores such a cell.
_LARGEST_EXCESS = 1e6
# A GPU library may make this many more copies: of a product's transposed side, and of a permuted array that is
# reshaped.
_DEVICE_COPIES = 2
_SOLVE_PRODUCTS = 30  # A few solves take about this many products with A.
# Each unit of standard deviation in the log noise adds this many times those products, mostly for more probes.
_UNEVEN_NOISE = 30
# An axis is refined while a step gains this many nats, at a tolerance of one. Less would save no probe and mislead no
# search.
_LEAST_GAIN = 0.1
_TRIAL_RESIDUAL = 1e-6  # A trial solve must reach this squared residual for each cell.
_REFINEMENT_FLOPS = 2e12  # The joint diagonalisation gets at most this work, or it could take hours on very long axes.


class KroneckerPreconditioner(Preconditioner):
    """The Kronecker preconditioner of one data set. It keeps the last bases, from which the next ones start.

    It raises ConvergenceError at once if it is for ``only_scattered`` gaps and meets contiguous ones, or if a solve on
    the complete grid takes over ``trial_steps``. With gaps, each step would cost several of those.
    """

    is_local = False

    def __init__(
        self, data: Observations, max_steps: int, *, only_scattered: bool = False, trial_steps: int = 0
    ) -> None:
        self._trial_steps = trial_steps
        self._data, self._max_steps, self._only_scattered = data, max_steps, only_scattered
        self._shape = tuple(data.values.shape)
        self._last: Whitening | None = None
        self.count = data.count

    @cached_property
    def _gaps(self) -> GapPlan | None:
        return None if self._data.missing is None else GapPlan(self._data, self._max_steps, self._only_scattered)

    def cost(self, covariance: Covariance, rival: float) -> float:
        if spans_maps(covariance.terms):
            return math.inf
        terms, products = len(covariance.terms), float(_SOLVE_PRODUCTS)
        bases = bases_flops(self._shape, terms)
        if (excess := split_noise(self._data, covariance.noise_variance).excess) is not None:
            xp = self._data.backend.xp
            if float(xp.max(excess)) > _LARGEST_EXCESS:
                return math.inf
            products *= 1 + _UNEVEN_NOISE * math.sqrt(float(xp.sum(xp.log1p(excess) ** 2)) / self.count)
        if self._gaps is None:
            return bases + products * (terms + 1) * product_flops(self._shape)
        return bases + self._gaps.flops + products * (terms + 1 + 3 * self._gaps.steps) * product_flops(self._shape)

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        self._check_memory(covariance, warm)
        noise = split_noise(self._data, covariance.noise_variance)
        unit, excess, roots = noise.unit, noise.excess, [level**-0.5 for level in noise.levels]
        stacks = stack_terms(covariance.factors, unit)
        for stack, root in zip(stacks, roots, strict=True):  # The bases are sought after scaling the noise to be even.
            stack[:-1] *= np.outer(root, root)
        largest = sum(math.prod(float(np.trace(stack[term])) for stack in stacks) for term in range(len(stacks[0])))
        if not largest < 1e100:
            raise ill_conditioned("float64")
        cells = math.prod(self._shape)
        single = cells >= _FLOAT32_CELLS or self._data.backend.dtype_name == "float32"
        single &= excess is None or float(self._data.backend.xp.max(excess)) < _FLOAT32_EXCESS
        fast = self._data.backend.with_dtype("float32" if single and largest < _FLOAT32_RANGE else "float64")

        diagonal = len(covariance.factors) == 1 or sum(size > 1 for size in self._shape) <= 1
        whitening = (
            rotate(stacks, _exact_bases(stacks)) if diagonal else self._diagonalise(stacks, fast, warm, tolerance)
        )
        whitening = replace(
            whitening, bases=[root[:, None] * w for root, w in zip(roots, whitening.bases, strict=True)]
        )
        scale = spectrum(whitening, precise := fast.with_dtype("float64"))
        smallest, bound = (
            float(precise.xp.min(scale)),
            float(precise.xp.sum(precise.xp.log(scale))) - whitening.volume(),
        )
        scale **= -0.5
        operator = BasisOperator(whitening, scale, noise, precise, Meter())
        rounding = self._rounding(operator, smallest, unit, max(tolerance or 0.0, default_tolerance(self.count)))

        def in_precision(backend: Backend) -> BasisOperator:
            return operator if backend == precise else BasisOperator(whitening, scale, noise, backend, operator.meter)

        quick, gaps = in_precision(fast), None
        if self._trial_steps and not diagonal:
            probe = fast.asarray(signs(np.random.default_rng(0), (1, *self._shape)))
            converged(
                conjugate_gradients(quick.apply, probe, _TRIAL_RESIDUAL * cells, self._trial_steps), "the covariance"
            )
        if self._gaps is not None:
            gaps = self._gaps.systems(covariance, operator, quick, unit, _FLOAT32_GROWTH * smallest)
            quick, bound = gaps[1].operator, bound + gaps[0].factor.logdet
        system = System(
            operator, quick, bound, gaps=gaps, diagonal=diagonal and excess is None, max_steps=self._max_steps
        )
        return Setup(system, unit, rounding, partial(BasisDerivatives, covariance, self._data, operator, quick))

    def _diagonalise(self, stacks: list[HostArray], backend: Backend, warm: bool, tolerance: float | None) -> Whitening:
        start = rotate(stacks, self._last.bases if warm and self._last is not None else orthogonal_bases(stacks))
        sweep_flops = sum(8.0 * stack.size * stack.shape[1] for stack in stacks)
        sweeps = int(np.clip(_REFINEMENT_FLOPS / sweep_flops, 1, 12))
        enough = _LEAST_GAIN * max(default_tolerance(math.prod(self._shape)) ** 2, (tolerance or 0.0) * warm)
        whitening = refine(stacks, start, full_grid_weights(backend), sweeps=sweeps, enough=enough)
        if warm:
            self._last = whitening
        return whitening

    def _rounding(self, operator: BasisOperator, smallest: float, unit: float, allowed: float) -> float:
        """Return the first-order effect of rounding on the likelihood where it is visible, or refuse."""
        backend, diagonals = self._data.backend, operator.whitening.diagonals
        # Each rotated factor is right to eps times its largest entry, which reaches λ through the other axes.
        largest = sum(math.prod(float(d[term].max()) for d in diagonals) for term in range(len(diagonals[0])))
        eps, error = float(np.finfo(float).eps), 0.0
        if eps * largest / smallest * math.sqrt(math.prod(self._shape)) > VISIBLE_ROUNDING:
            weigh = full_grid_weights(operator.backend)
            changes = [eps * d.max(axis=1) @ weigh(diagonals, axis) for axis, d in enumerate(diagonals)]
            error = float(np.linalg.norm(np.concatenate(changes))) / 2
        if error > allowed:
            raise ill_conditioned("float64")
        if backend.dtype_name == "float32":
            norm = math.sqrt(squared_norms(self._data.values[None, ...])[0])
            whitened = (
                backend.eps
                * norm
                / math.sqrt(unit * smallest * math.prod(level.min() for level in operator.noise.levels))
            )
            if not whitened <= min(allowed, 1e-3 * math.sqrt(math.prod(self._shape))):
                raise ill_conditioned("float32")
            error = math.hypot(error, whitened)
        return error if error > VISIBLE_ROUNDING else 0.0

    def _check_memory(self, covariance: Covariance, training: bool) -> None:
        data, cells, terms = self._data, math.prod(self._shape), len(covariance.factors) + 1
        tensors = 10 + 7 * len(data.trend) + (len(covariance.directions) / 2 if training else 0)
        tensors += 3 * (self._gaps is not None) + 4 * (data.cell_variance is not None)
        tensors += _DEVICE_COPIES * (data.backend.device_name != "cpu")
        blocks = 0 if self._gaps is None else self._gaps.layout.memory
        remedy = "Use a coarser grid or smoother kernels, or give the data as a TensorTrain."
        data.backend.require_memory(8 * tensors * cells + blocks, f"the kronecker engine on {cells:,} cells", remedy)
        matrices = sum(8 * size**2 * (4 * terms + 4) for size in self._shape)
        what = f"the Kronecker preconditioner on an axis of {max(self._shape):,} points"
        host_backend().require_memory(matrices, what, "Use fewer terms, or fewer points on that axis.")


def bases_flops(shape: tuple[int, ...], terms: int) -> float:
    """Return about the cost of finding the bases: one eigendecomposition an axis for one term, and sweeps for more."""
    return (10 if terms == 1 else 60 * terms) * sum(float(size) ** 3 for size in shape)


def _exact_bases(stacks: list[HostArray]) -> list[HostArray]:
    """Return bases that diagonalise the sum, for one term or for one axis that is longer than a point."""
    scales = np.prod([stack[:-1, 0, 0] for stack in stacks if stack.shape[1] == 1], axis=0)
    weights = np.ones(1) if len(stacks[0]) == 2 else scales * np.ones(len(stacks[0]) - 1)
    return [eigenvectors(np.tensordot(weights, stack[:-1], 1)) for stack in stacks]
