"""The tensor-train engine: its presets, and the data that it takes."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from ttgp.engines.base import Effort, Solver, Traits, product_along_an_axis
from ttgp.engines.tt.options import TTOptions
from ttgp.engines.tt.solver import TTSolver
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.fields.base import EXPANDABLE_CELLS
from ttgp.model.observations import Observations
from ttgp.tt import TensorTrain

# Fitted to the times of tests/benchmarks/bench_engines.py, in the units of the kronecker engine's cost.
_FIXED_FLOPS, _CORE_PRODUCTS = 3e11, 8e5
_ADDED_RANK = 20  # that the solution has beyond the data's, if there are several terms
_RANK_GROWTH = 4  # from the data's train to a solution's


def _on_cores(data: Observations) -> float:
    if not isinstance(data.values, TensorTrain):
        return product_along_an_axis(data)
    return float(max(math.prod(core.shape) * core.shape[0] for core in data.values.cores) * _RANK_GROWTH**3)


@dataclass(frozen=True, kw_only=True)
class TTEngine(TTOptions):
    """The engine in which data, covariance and solutions stay tensor trains.

    Parameters
    ----------
    probes : int, optional
        How many probes estimate the log-determinant. By default they are added until the tolerance is met.
    probe_kind : {"auto", "cells", "rank-one", "train", "full"}
        ``"cells"`` draws cells by importance and corrects the whitening bound at them: the only kind that is
        accurate on large grids. The others are random signs: in the cores of a train of rank one or of
        ``probe_rank``, or in every cell. ``"auto"`` takes full probes on small grids, and else cells.
    probe_rank : int, optional
        For ``"train"`` probes; by default one less than the number of axes, and at least 2.
    krylov : {"polynomial", "rational"}
        The Krylov space of each probe of signs.
    gradient : {"one-run", "block"}
        One Lanczos run per probe of signs for all parameters, or one run on a block operator for each.
    whitening : bool
        Whether to change the basis of each axis so that the covariance is nearly diagonal.
    krylov_tol, amen_tol, rounding_tol : float, optional
        The relative errors allowed in each probe's form, in the residual of each solve, and in rounding the data
        and the Krylov vectors. By default they follow from the accuracy that the likelihood needs.
    quadratic_tol : float
        The relative error allowed in the likelihood's quadratic form y'α, unless ``amen_tol`` is set.
    max_rank : int, optional
        A solution or Krylov vector that needs more ends in ConvergenceError. By default 256, or twice the data's.
    max_steps : int, optional
        The limit on each Krylov run.

    Examples
    --------
    >>> import numpy as np, ttgp
    >>> from ttgp.kernels import Matern32, Separable
    >>> gp = ttgp.GaussianProcess(Separable([Matern32(2.0)] * 2), noise_std=0.1)
    >>> gp.evaluate(np.ones((4, 5)), engine=TTEngine.reference(probes=2)).engine
    'tt-reference'
    """

    @classmethod
    def reference(cls, **changes: Any) -> Self:
        """Return the preset ``"tt-reference"``, the method of König, Pfeffer and Stoll, with any options changed."""
        preset = cls(
            probes=10, probe_kind="rank-one", gradient="block", whitening=False, krylov_tol=1e-6, amen_tol=1e-6
        )
        return replace(preset, **changes)

    @property
    def name(self) -> str:
        """``"tt-reference"`` for the published method, with any number of probes and any tolerances; else ``"tt"``."""
        method = (self.probe_kind, self.krylov, self.gradient, self.whitening)
        return "tt-reference" if method == ("rank-one", "polynomial", "block", False) else "tt"

    @property
    def traits(self) -> Traits:
        return Traits(is_general=False, minimises_its_estimate=self.minimises_its_estimate, largest_product=_on_cores)

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Return about the operations in the solve with a train, which outweighs the rest.

        Up to `EXPANDABLE_CELLS` it offers a likelihood alone: the full array allows less noise and a sharper mean.
        """
        if not isinstance(train := data.values, TensorTrain) or spans_maps(covariance.terms):
            return math.inf
        if data.field.fits_in_memory and (data.irregularity or (effort != "full" and data.count <= EXPANDABLE_CELLS)):
            return math.inf
        added = _ADDED_RANK if len(covariance.terms) > 1 else 0
        ranks = [1, *(rank + added for rank in train.ranks[1:-1]), 1]
        cores = zip(ranks, train.shape, ranks[1:], strict=False)
        return _FIXED_FLOPS + _CORE_PRODUCTS * sum(a * n * b * (n + max(a, b)) for a, n, b in cores)

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        """Return a solver for a train or a full array, or raise InputError for what a train cannot hold."""
        if cause := data.irregularity:
            raise InputError(
                f"The {self.name} engine cannot take {cause}: it needs a complete grid with one noise for all cells "
                'and a separable mean. Use engine="kronecker" or "cholesky" on a full array.'
            )
        return TTSolver(self, data, seed, executor)
