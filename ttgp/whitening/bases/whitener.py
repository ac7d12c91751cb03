"""From a covariance to its whitened system: the bases, and the checks on memory and precision."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ttgp.backend import Backend
from ttgp.backend.selection import host_backend
from ttgp.errors import ConvergenceError
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import VISIBLE_ROUNDING, Observations, default_tolerance
from ttgp.protocols import Array, HostArray
from ttgp.whitening.bases.axes import (
    Parts,
    Whitening,
    eigenvectors,
    full_grid_weights,
    mirror_parts,
    orthogonal_bases,
    refine,
    rotate,
    stack_terms,
)
from ttgp.whitening.gaps.layout import GapLayout, lay_out
from ttgp.whitening.gaps.projection import GapIndex, Gaps
from ttgp.whitening.iteration import squared_norms
from ttgp.whitening.system import System

_FLOAT32_CELLS = 5000  # below this, float32 iterations save too little to be worth a correction
_FLOAT32_RANGE = 1e15
_QUICK_STEPS = 10  # of a solve for the gaps
_REFINEMENT_FLOPS = 2e12  # keeps the bases of very long axes from taking hours


@dataclass(frozen=True)
class Setup:
    """A whitened system, the noise variance that is its unit, and the rounding error to expect, in nats."""

    system: System
    noise_unit: float
    rounding: float


class Whitener:
    """What depends on the data alone, and the last bases, from which the next ones start."""

    def __init__(self, data: Observations, max_steps: int) -> None:
        self._data, self._max_steps = data, max_steps
        self._shape = tuple(data.values.shape)
        self._last: Whitening | None = None
        self._index = None
        if data.missing is not None:
            self._index = GapIndex(lay_out(data.backend.to_numpy(data.missing)), data.backend)
        self.count = math.prod(self._shape) - (0 if self._index is None else self._index.count)

    def set_up(self, covariance: Covariance, *, warm: bool, tolerance: float | None) -> Setup:
        self._check_memory(covariance, warm)
        unit, excess = self._split_noise(covariance.noise_variance)
        stacks = stack_terms(covariance.factors, unit)
        largest = sum(math.prod(float(np.trace(stack[term])) for stack in stacks) for term in range(len(stacks[0])))
        if not largest < 1e100:
            raise _ill_conditioned("float64")
        cells = math.prod(self._shape)
        single = cells >= _FLOAT32_CELLS or self._data.backend.dtype_name == "float32"
        fast = self._data.backend.with_dtype("float32" if single and largest < _FLOAT32_RANGE else "float64")

        diagonal = len(covariance.factors) == 1 or sum(size > 1 for size in self._shape) <= 1
        parts = [
            mirror_parts(
                [*stack, *(d.matrix for d in covariance.directions if d.axis == axis and d.matrix is not None)]
            )
            for axis, stack in enumerate(stacks)
        ]
        if diagonal:
            whitening = rotate(stacks, _exact_bases(stacks, parts), parts)
        else:
            whitening = self._whiten(stacks, parts, fast, warm)
        system = System(whitening, excess, self._index, fast=fast, diagonal=diagonal, max_steps=self._max_steps)
        if system.gaps is not None and self._took_larger_blocks(system.gaps):
            del system  # its factors go before the larger ones are made
            system = System(whitening, excess, self._index, fast=fast, diagonal=diagonal, max_steps=self._max_steps)
        rounding = self._rounding(system, unit, max(tolerance or 0.0, default_tolerance(self.count)))
        return Setup(system, unit, rounding)

    @cached_property
    def _dear_layout(self) -> GapLayout:
        return lay_out(self._data.backend.to_numpy(self._data.missing), dear=True)

    def _took_larger_blocks(self, gaps: Gaps) -> bool:
        """Change to the dear layout if the solves for the gaps are so slow that it is the cheaper one."""
        if gaps.pilot.steps <= _QUICK_STEPS:
            return False
        backend, layout, dear = self._data.backend, gaps.index.layout, self._dear_layout
        if not layout.flops < dear.flops < gaps.pilot.flops or 2 * dear.memory > backend.free_memory():
            return False
        self._index = GapIndex(dear, backend)
        return True

    def _whiten(self, stacks: list[HostArray], parts: list[Parts], backend: Backend, warm: bool) -> Whitening:
        last = self._last if warm and self._last is not None and self._last.parts == parts else None
        start = rotate(stacks, orthogonal_bases(stacks, parts) if last is None else last.bases, parts)
        sweep_flops = sum(8.0 * stack.size * stack.shape[1] for stack in stacks)
        sweeps = int(np.clip(_REFINEMENT_FLOPS / sweep_flops, 1, 12))
        enough = 0.01 * default_tolerance(math.prod(self._shape)) ** 2
        whitening = refine(stacks, start, full_grid_weights(backend), sweeps=sweeps, enough=enough)
        if warm:
            self._last = whitening
        return whitening

    def _split_noise(self, noise_variance: float) -> tuple[float, Array | None]:
        """Return a typical cell's noise variance, and each cell's excess over it as a share."""
        if self._data.cell_variance is None:
            return noise_variance, None
        backend = self._data.backend.with_dtype("float64")
        xp, missing = backend.xp, self._data.missing
        logarithms = xp.log(backend.asarray(self._data.cell_variance) + noise_variance)
        observed = 1.0 if missing is None else 1.0 - backend.asarray(missing)
        centre = float(xp.sum(logarithms * observed)) / self.count
        excess = xp.expm1((logarithms - centre) * observed)
        return math.exp(centre), excess if float(xp.max(xp.abs(excess))) > 1e-14 else None

    def _rounding(self, system: System, unit: float, allowed: float) -> float:
        """Return the first-order effect of rounding on the likelihood where it is visible, or refuse."""
        backend, diagonals = self._data.backend, system.precise.whitening.diagonals
        # Each rotated factor is right to eps times its largest entry, which reaches λ through the other axes.
        largest = sum(math.prod(float(d[term].max()) for d in diagonals) for term in range(len(diagonals[0])))
        eps, error = float(np.finfo(float).eps), 0.0
        if eps * largest / system.smallest * math.sqrt(system.cells) > VISIBLE_ROUNDING:
            weigh = full_grid_weights(system.precise.backend)
            changes = [eps * d.max(axis=1) @ weigh(diagonals, axis) for axis, d in enumerate(diagonals)]
            error = float(np.linalg.norm(np.concatenate(changes))) / 2
        if error > allowed:
            raise _ill_conditioned("float64")
        if backend.dtype_name == "float32":
            norm = math.sqrt(squared_norms(self._data.values[None, ...])[0])
            whitened = backend.eps * norm / math.sqrt(unit * system.smallest)
            if not whitened <= min(allowed, 1e-3 * math.sqrt(system.cells)):
                raise _ill_conditioned("float32")
            error = math.hypot(error, whitened)
        return error if error > VISIBLE_ROUNDING else 0.0

    def _check_memory(self, covariance: Covariance, training: bool) -> None:
        data, cells, terms = self._data, math.prod(self._shape), len(covariance.factors) + 1
        tensors = 10 + 7 * len(data.trend) + (len(covariance.directions) / 2 if training else 0)
        tensors += 3 * (self._index is not None) + 4 * (data.cell_variance is not None)
        blocks = 0 if self._index is None else self._index.layout.memory
        remedy = "Use a coarser grid or smoother kernels, or give the data as a TensorTrain."
        data.backend.require_memory(8 * tensors * cells + blocks, f"the kronecker engine on {cells:,} cells", remedy)
        matrices = sum(8 * size**2 * (4 * terms + 4) for size in self._shape)
        what = f"whitening an axis of {max(self._shape):,} points"
        host_backend().require_memory(matrices, what, "Use fewer terms, or fewer points on that axis.")


def _exact_bases(stacks: list[HostArray], parts: list[Parts]) -> list[HostArray]:
    """Return bases that diagonalise the sum, for one term or for one axis that is longer than a point."""
    scales = np.prod([stack[:-1, 0, 0] for stack in stacks if stack.shape[1] == 1], axis=0)
    weights = np.ones(1) if len(stacks[0]) == 2 else scales * np.ones(len(stacks[0]) - 1)
    return [eigenvectors(np.tensordot(weights, s[:-1], 1), halves) for s, halves in zip(stacks, parts, strict=True)]


def _ill_conditioned(precision: str) -> ConvergenceError:
    remedy = 'Use dtype="float64", or raise noise_std.' if precision == "float32" else "Raise noise_std."
    return ConvergenceError(
        f"The covariance is too ill-conditioned for {precision}: the noise is lost in rounding.", remedy
    )
