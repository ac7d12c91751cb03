"""One data set with the options for working on it: what training drives and a posterior keeps."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.checks import check_count, positive
from ttgp.engines.base import Effort, Engine, Solution, Traits, traits_of
from ttgp.engines.choice import ChosenSolver, choose_engine
from ttgp.engines.iterative.engine import has_long_axis
from ttgp.errors import ConvergenceError, InputError
from ttgp.inference.likelihood import Likelihood
from ttgp.kernels import Coregion
from ttgp.kernels.matrices import Covariance
from ttgp.model.assembly import GridKernel
from ttgp.model.data import Data
from ttgp.model.geography import Geography
from ttgp.model.measurement.noise import noise_levels
from ttgp.model.observations import Observations
from ttgp.model.process import Process
from ttgp.model.trend import Trend
from ttgp.operators.factors.hierarchical import DENSE_SITES
from ttgp.parallel import check_executor
from ttgp.protocols import HostArray

HOST = host_backend()


class Problem:
    """Checked data, an engine, a seed and a tolerance. It can be pickled, which drops the executor."""

    def __init__(
        self,
        data: Data,
        engine: str | Engine = "auto",
        seed: int = 0,
        tolerance: float | None = None,
        executor: Any = None,
    ) -> None:
        self.seed = check_count(seed, "seed", 0)
        self.tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        check_executor(executor)
        self._trends: dict[tuple[float | str, int | None], Trend] = {}
        self.engine, self.executor = engine, executor
        self.data, self.is_sample = data, False
        self.axes, self.backend, self.named = self.data.axes, self.data.backend, self.data.form.named
        self.output_axis = len(self.axes) - 1 if self.data.form.container == "dataset" else None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    def with_engine(self, engine: str | Engine) -> "Problem":
        """Return the same data for another engine, with no executor."""
        other = copy.copy(self)
        other.engine = engine
        return other

    def with_data(self, data: Data) -> "Problem":
        """Return the same options for other values on the same grid."""
        return Problem(data, self.engine, self.seed, self.tolerance, self.executor)

    @property
    def points(self) -> list[HostArray]:
        """The sorted coordinates, one (n_d, k_d) array per axis."""
        return [axis.points for axis in self.axes]

    @cached_property
    def geography(self) -> Geography:
        return Geography(self.axes, self.data.form.coordinates)

    @cached_property
    def has_long_axis(self) -> bool:
        """Whether an axis is so long that the Kronecker preconditioner would cost more than the Vecchia one."""
        return self.data.field.is_in_memory and has_long_axis(self.data.shape)

    @cached_property
    def output_scales(self) -> tuple[float, ...] | None:
        """The standard deviation of each variable of a Dataset, or one if it is constant; otherwise None."""
        if self.output_axis is None:
            return None
        xp, values = self.backend.xp, self.data.values
        # Missing cells hold their variable's average, so they add nothing to the squares.
        stds = self.backend.to_numpy(xp.std(values, axis=tuple(range(self.output_axis)))).astype(np.float64)
        sizes = self.backend.to_numpy(xp.max(xp.abs(values), axis=tuple(range(self.output_axis))))
        stds *= np.sqrt(math.prod(values.shape[:-1]) / self._output_counts)
        return tuple(np.where(stds > 100 * self.backend.eps * sizes, stds, 1.0).tolist())

    @cached_property
    def _output_counts(self) -> HostArray:
        shape, missing = self.data.shape, self.data.missing
        counts = np.full(shape[-1], float(math.prod(shape[:-1])))
        if missing is not None:
            counts -= self.backend.to_numpy(self.backend.xp.count_nonzero(missing, axis=tuple(range(len(shape) - 1))))
        return counts

    def is_irregular(self, gp: Process) -> bool:
        """Say whether gaps, known noise, a long axis or a kernel over a map make evaluations expensive."""
        return not self.data.is_regular or self.has_long_axis or self.bind(gp).has_maps

    def is_design(self, gp: Process) -> bool:
        """Say whether the data is one axis of points in three features or more, as in a computer experiment.

        The screening effect is weak there: a point's nearest neighbours do not make it independent of the rest.
        """
        ard = self.bind(gp).members[0][0].ard if len(self.axes) == 1 else None
        return ard is not None and not ard.horizontal and ard.width > 2

    def bind(self, gp: Process) -> GridKernel:
        """Return the process's kernel matched to the axes, or raise InputError if it does not suit them."""
        kernel = GridKernel(gp.kernel, gp.noise_std, self.geography)
        if gp.output_scales is not None and (self.output_axis is None or len(gp.output_scales) != len(self.points[-1])):
            raise InputError(
                f"output_scales has {len(gp.output_scales)} entries; expected one per variable of a Dataset."
            )
        return kernel

    def covariance(self, gp: Process, *, gradient: bool = True) -> Covariance:
        """Return the covariance; with ``gradient``, also its derivatives in the order of ``gp.parameters``."""
        return self.bind(gp).covariance(gradient=gradient)

    def trend(self, gp: Process) -> Trend:
        """Return the regressors of the process's mean, which differ between the outputs."""
        with_coregion = (
            member.domain.axes[0]
            for term in self.bind(gp).members
            for member in term
            if any(isinstance(factor, Coregion) for factor in member.kernel.factors)
        )
        key = gp.mean, next(with_coregion, None) if self.output_axis is None else self.output_axis
        if key not in self._trends:
            self._trends[key] = Trend(key[0], self.data, key[1], is_sample=self.is_sample)
        return self._trends[key]

    def observations(self, gp: Process | None = None) -> Observations:
        """Return the data as an engine takes it: as it is, or less a process's known mean and over its scales."""
        data = self.data
        if gp is None:
            return Observations(data.values, self.backend, data.missing, data.cell_variance)
        trend = self.trend(gp).columns(self.points)
        values, variance = data.field.shifted(-gp.known_mean) if gp.known_mean else data.values, data.cell_variance
        if gp.output_scales is not None:
            scales = self.backend.asarray(gp.output_scales)
            values, variance = values / scales, None if variance is None else variance / scales**2
        levels = [level**2 for level in noise_levels(gp, self.geography, self.points)]
        return Observations(values, self.backend, data.missing, variance, trend, noise_levels=levels or None)

    def engine_for(self, gp: Process, effort: Effort = "train", covariance: Covariance | None = None) -> Engine:
        """Return the engine for a process of this form. A covariance that is given shares its entries."""
        is_plain = not self.data.covariates and not noise_levels(gp, self.geography, self.points)
        data = self.observations(None if is_plain else gp)
        # The Vecchia preconditioner is poor on a design, so that gets a Cholesky factorisation while it fits in memory.
        is_dense = self.engine == "auto" and self.data.count <= DENSE_SITES and self.is_design(gp)
        return choose_engine(
            "cholesky" if is_dense and self.data.field.is_in_memory else self.engine,
            data,
            covariance or self.covariance(gp, gradient=False),
            effort,
        )

    def traits(self, gp: Process) -> Traits:
        """Return what the engine for a process says of itself."""
        return traits_of(self.engine_for(gp))

    def solver(self, gp: Process, engine: Engine | None = None) -> ChosenSolver:
        """Return a fresh solver, which serves every process with the same mean and output scales."""
        scaling = 0.0 if gp.output_scales is None else float(self._output_counts @ np.log(gp.output_scales))
        per_cell = 2 * (scaling / self.data.count - self.data.log_slope)
        return ChosenSolver(engine or self.engine_for(gp), self.observations(gp), self.seed, self.executor, per_cell)

    def solved(
        self, gp: Process, effort: Effort | None, engine: Engine | None = None
    ) -> tuple[Solution, Likelihood | None]:
        """Return the solve with the data and, given an effort, the likelihood. They share what they can."""
        solver, covariance = self.solver(gp, engine), self.covariance(gp)
        solution = solver.condition(covariance)
        if effort is None:
            return solution, None
        value = solver.evaluate(covariance, self.tolerance, effort)
        return solution, Likelihood.from_evaluation(value, list(gp.parameters), solver.name)

    def likelihood(self, gp: Process, *, brief: bool = False) -> Likelihood:
        """Evaluate the likelihood and its gradient to the tolerance.

        An engine that is quicker at this alone stands in, unless it fails or the user has set the tolerance.
        A ``brief`` one of irregular data takes few Hutchinson probes, and so has a larger standard error.
        """
        covariance = self.covariance(gp)
        effort: Effort = "report" if brief and not self.tolerance and self.is_irregular(gp) else "full"
        solver = self.solver(gp, self.engine_for(gp, "train" if self.tolerance else "full", covariance))
        try:
            value = solver.evaluate(covariance, self.tolerance, effort)
        except ConvergenceError:
            if self.engine_for(gp).name == solver.name:
                raise
            value = (solver := self.solver(gp)).evaluate(covariance, self.tolerance, effort)
        return Likelihood.from_evaluation(value, list(gp.parameters), solver.name)
