"""The choice of a factor for the gap system, and what one covariance's factor keeps for the next."""

import math

from ttgp.errors import ConvergenceError, Message, Option
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.operators.subset import CellSubset
from ttgp.preconditioning.gaps.layout import lay_out
from ttgp.preconditioning.gaps.preconditioner import factorise_gaps
from ttgp.preconditioning.gaps.projection import Gaps
from ttgp.preconditioning.gaps.slices import SliceFactor, Slices
from ttgp.preconditioning.gaps.sparse_factor import SparseFactor, factorise_sparse
from ttgp.preconditioning.gaps.stencil import SparsePattern, choose_pattern
from ttgp.preconditioning.kronecker.operator import BasisOperator

_SLOW_STEPS = 60  # of a solve for the gaps; the slices' factor takes a quarter of that, and is made in about as many
_SCATTERED_STEPS, _SLICE_STEPS = 5, 8  # typical, in a projection
_UNSLICED_STEPS = 500  # on one map the factor is no better than neighbours on their own, so let those win
_CLEAR = 0.3  # the share of observed cells below which those steps grow, since each gap then reaches many others
_SLICE_FLOPS = 1.5e6  # for each missing cell, to find its neighbours and regress it


class GapPlan:
    """Scattered gaps get a sparse factor on a stencil. Clouds, and whatever that is slow on, get one by slices.

    A plan that is ``only_scattered`` raises ConvergenceError in place of that.
    """

    def __init__(self, data: Observations, max_steps: int, only_scattered: bool = False) -> None:
        self._only_scattered = only_scattered
        self.layout, self._max_steps = lay_out(data.backend.to_numpy(data.missing)), max_steps
        self._index = CellSubset(self.layout.order, self.layout.shape, data.backend)
        self._observed_share = data.count / math.prod(self.layout.shape)
        self._pattern: SparsePattern | None = None
        self._slices: Slices | None = None
        self.is_cloudy = self.layout.is_cloudy

    @property
    def flops(self) -> float:
        """About the cost of a factor."""
        return self.layout.flops + self.is_cloudy * _SLICE_FLOPS * len(self.layout.singles)

    @property
    def steps(self) -> int:
        """About the steps in a projection."""
        if not self.is_cloudy:
            return _SCATTERED_STEPS
        return (
            round(_SLICE_STEPS * max(1.0, _CLEAR / self._observed_share) ** 2)
            if sum(size > 1 for size in self.layout.shape) > 2
            else _UNSLICED_STEPS
        )

    def systems(
        self, covariance: Covariance, precise: BasisOperator, fast: BasisOperator, unit: float, growth: float
    ) -> tuple[Gaps, Gaps]:
        """Return the gap system in float64 and for iterating. That is float64 too if the factor exceeds ``growth``."""
        singles: SparseFactor | SliceFactor | None = None
        if self.is_cloudy and self._only_scattered:
            raise ConvergenceError(
                "The missing cells are too closely tied to solve for quickly.",
                Message("Raise ", Option("noise_std"), "."),
            )
        if self.is_cloudy:
            self._slices = self._slices or Slices(self.layout, covariance, precise, unit)
            singles = self._slices.factorise(covariance, precise, unit)
        elif len(self.layout.singles):
            self._pattern = choose_pattern(precise, self.layout, self._pattern)
            singles = factorise_sparse(precise, self._pattern)
        factor = factorise_gaps(precise, self.layout, singles)
        quick = precise if factor.growth > growth else fast
        gaps = Gaps(quick, self._index, factor.on(quick.backend), self._max_steps)
        is_on_trial = isinstance(singles, SparseFactor)
        if (
            not gaps.calibrate(
                min(_SLOW_STEPS // (1 + self._only_scattered), self._max_steps) if is_on_trial else self._max_steps
            )
            and is_on_trial
        ):
            self.is_cloudy = True
            del singles, factor, gaps  # their memory is needed for the next
            return self.systems(covariance, precise, fast, unit, growth)
        return Gaps(precise, self._index, factor, self._max_steps), gaps
