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

# The stencil factor is given up if a solve for the gaps takes more steps than this. The slice factor takes a quarter as
# many, and costs about this many to make.
_SLOW_STEPS = 60
_SCATTERED_STEPS = 5  # A projection typically takes this many steps with scattered gaps.
_SLICE_STEPS = 8  # It takes this many with the slice factor.
# On a single map the slice factor is no better than the Vecchia preconditioner, which this count of steps lets win.
_UNSLICED_STEPS = 500
_CLEAR = 0.3  # Below this share of observed cells the steps grow, since each gap is then coupled to many others.
_SLICE_FLOPS = 1.5e6  # The slice factor costs this much for each missing cell, to find its neighbours and its weights.


class GapPlan:
    """Chooses a sparse factor on a stencil for scattered gaps, and one by slices for clouds or if the first is slow.

    A plan that is ``only_scattered`` raises ConvergenceError where it would need the factor by slices.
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
        """The approximate cost of making a factor."""
        return self.layout.flops + self.is_cloudy * _SLICE_FLOPS * len(self.layout.singles)

    @property
    def steps(self) -> int:
        """The approximate number of steps in a projection."""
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
        """Return the gap system in float64, and one for iterating, also float64 if the factor exceeds ``growth``."""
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
            del singles, factor, gaps  # Their memory is needed for the next factor.
            return self.systems(covariance, precise, fast, unit, growth)
        return Gaps(precise, self._index, factor, self._max_steps), gaps
