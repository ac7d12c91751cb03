"""Block kriging with separable weights, W = W₁ ⊗ ... ⊗ W_D, where W_d averages along axis d.

A term of the kernel is a Kronecker product of one matrix K_d for each axis. So the averages W f have the covariance ⊗
W_d K_d with the data and the prior covariance ⊗ W_d K_d W_d', and an engine predicts them as it would any grid.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from ttgp.api.averages.general import TOLERANCE, Averaged
from ttgp.api.solved import OnGrid, drawn_deviations
from ttgp.api.source import Builder, Seeds
from ttgp.engines.base import DEFAULT_STD_TOLERANCE
from ttgp.engines.covariance_product import ACCURACY
from ttgp.engines.tt.posterior.variance import GridVariance
from ttgp.errors import InputError, Option
from ttgp.inference.averages.weights import Averaging
from ttgp.inference.problem import HOST
from ttgp.inference.trains import needs_trains, std_of_targets
from ttgp.kernels.matrices import Targets, as_factors
from ttgp.model.fields.chunked import SMALL_CELLS
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import Part
from ttgp.operators.factors import product_with
from ttgp.protocols import Array, HostArray


class AxisAverages(Averaged):
    """Averages by one matrix for each axis. The field is never formed, so it may be a train or far beyond memory."""

    def __init__(self, base: OnGrid, step: Averaging, matrices: Sequence[HostArray | None]) -> None:
        super().__init__(base, [step])
        self._matrices = matrices

    @property
    def is_whole_grid(self) -> bool:
        return True

    def placed(self, array: Any) -> Any:
        extent, axes = self._last.extent, len(self._matrices)
        if len(extent) > axes:
            array = self.backend.xp.reshape(
                self.backend.asarray(field_of(array).whole()), (*array.shape[:-axes], *extent)
            )
        return super().placed(array)

    @cached_property
    def trains(self) -> GridVariance | None:
        if not cast(OnGrid, self.base).has_plain_mean or not needs_trains(self.conditioned, self._last.extent):
            return None
        errors = [self._evaluated(parts, compact=True) for parts in self.base.trend_errors(self._base_targets)]
        return std_of_targets(self.conditioned, self._targets, errors, self.std_tolerance or DEFAULT_STD_TOLERANCE)

    def field(self, build: Builder, *, compact: bool = False) -> Any:
        compact = compact or self.form.kind.is_factored
        return self.base.rescaled(self._evaluated(build(self._base_targets), compact=compact), overwrite=True)

    def find_std(self) -> tuple[Array, Array]:
        variance, error = self.conditioned.solution.variance(self._targets, self.std_tolerance or TOLERANCE)
        variance, error, *modes = self.alike(variance, error, *self._modes())
        variance = (variance + abs(variance)) / 2 + sum(mode**2 for mode in modes)
        return self.base.rescaled(variance**0.5), self.base.rescaled((variance + error) ** 0.5 - variance**0.5)

    def drawn(self, seeds: Seeds) -> Array:
        deviations = self.base.rescaled(drawn_deviations(self, self._targets, self._modes(), seeds))
        deviations, mean = self.alike(deviations, self.gaussian_mean)
        return mean + deviations

    def noise_std(self) -> Array:
        variance = self.backend.to_numpy(self.base.noise_std()) ** 2
        variance = variance.reshape((1,) * (len(self._matrices) - variance.ndim) + variance.shape)
        for d, matrix in enumerate(self._matrices):
            if matrix is not None:
                squares = matrix**2 if variance.shape[d] > 1 else np.sum(matrix**2, axis=1, keepdims=True)
                variance = np.moveaxis(np.tensordot(variance, squares, (d, 1)), -1, d)
        if self.trains and np.ptp(variance) > 1e-9 * variance.max():
            raise InputError(Option("noise", True), " needs regions of one size, where averages are tensor trains.")
        return self.backend.asarray(np.sqrt(variance.max() if self.trains else variance))

    @cached_property
    def _base_targets(self) -> Targets:
        return cast(OnGrid, self.base).all_targets

    @cached_property
    def _targets(self) -> Targets:
        """The averages as the cells of a grid, with their own covariances along each axis."""
        whole, matrices = self._base_targets, self._matrices
        cross = [[k if w is None else w @ k for k, w in zip(term, matrices, strict=True)] for term in whole.cross]

        @cache
        def prior(r: int, d: int) -> HostArray:
            factor, w = cast(Any, whole.terms[r][d]), matrices[d]
            factor = replace(factor, columns=factor.rows)
            return np.asarray(factor.matrix if w is None else product_with(factor, HOST, ACCURACY).along(w, 1) @ w.T)

        diagonals = [
            [
                own if w is None else np.diagonal(prior(r, d))
                for d, (own, w) in enumerate(zip(term, matrices, strict=True))
            ]
            for r, term in enumerate(whole.diagonals)
        ]
        return Targets(
            as_factors(cross),
            diagonals,
            lambda: [[prior(r, d) for d in range(len(matrices))] for r in range(len(cross))],
            False,
        )

    def _modes(self) -> list[Array]:
        """Return the fields that, with independent standard normal weights, are the error of the estimated trend."""
        errors = self.alike(*map(self._evaluated, self.base.trend_errors(self._base_targets)))
        return [
            sum(float(w) * e for w, e in zip(row, errors, strict=True)) for row in self.conditioned.coefficient_root
        ]

    def _evaluated(self, parts: Sequence[Part], *, compact: bool = False) -> Any:
        """Return the averages of a field that is a sum of parts, each a core and one matrix for each axis."""
        reduced: list[Part] = []
        for core, factors in parts:
            pairs = zip(self._matrices, factors or [None] * len(self._matrices), strict=True)
            reduced.append((core, [f if w is None else w if f is None else w @ f for w, f in pairs]))
        return self.conditioned.on_grid(reduced, compact=compact, lazy=math.prod(self._last.extent) > SMALL_CELLS)
