"""What a descent minimises: the negative log-likelihood of all the data, or a cheaper stand-in for it.

The stand-ins are the exact likelihood of a subgrid or of some runs of a design, and the Vecchia likelihood

    −Σ_i log p(y_i | y_N(i)),

in which i runs over a sample of the observed cells, and N(i) is a few neighbours that precede cell i in some order
(Vecchia 1988, "Estimation and model identification for continuous spatial processes").
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ttgp.engines.iterative.vecchia_likelihood import VecchiaLikelihood
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.optimise.constraints import Constraints, Space
from ttgp.training.scales import Scales
from ttgp.training.subgrid import subgrid


@dataclass(frozen=True)
class Objective:
    """A likelihood with its constraints and scales, which is all that a worker needs to descend from a start.

    ``count`` is the number of cells in the likelihood. ``is_automatic`` says that the user has named no kernel family
    or kernel hyperparameter, so the search is free to choose.
    """

    problem: Problem
    constraints: Constraints
    scales: Scales
    count: int
    is_automatic: bool = False

    @property
    def is_vecchia(self) -> bool:
        """Whether it is a Vecchia likelihood, whose evaluations are small enough to run side by side."""
        return isinstance(self.problem.engine, VecchiaLikelihood)

    @property
    def is_large(self) -> bool:
        """Whether the data is so large that the search skips gains too small to show in any result."""
        if self.is_vecchia:
            return self.problem.data.count > thresholds.THOROUGH_CELLS[0]
        return self.is_automatic and self.problem.data.count > thresholds.THOROUGH_CELLS[1]

    @property
    def least_gain(self) -> float:
        """The gain, in nats, below which a descent in the search stops."""
        gain = thresholds.SEARCH_GAIN + thresholds.SEARCH_GAIN_PER_ROOT * math.sqrt(self.count)
        return max(gain, thresholds.SAMPLED_GAIN * self.count * self.is_large)

    def space(self, gp: Process) -> Space:
        """Return the free parameters of a process, and their bounds."""
        return self.constraints.space(gp, self.problem, self.scales)

    def sampled(self, gp: Process, part: Problem, cells: int) -> "Objective":
        """Return the objective on which models are compared: on a design's runs, a Vecchia sample, or the subgrid."""
        if self.problem.is_design(gp):
            return self.on_runs(cells)
        if self.problem.is_irregular(gp):
            return self.on_vecchia_sample(gp, cells)
        # A subgrid has smaller rounding errors, so its noise floor may be lower.
        least = min(self.scales.least_noise, thresholds.NOISE_FLOORS[1] * self.scales.std)
        return replace(self, problem=part, scales=replace(self.scales, least_noise=least), count=part.data.count)

    def on_runs(self, cells: int) -> "Objective":
        """Return the exact likelihood of some runs of a design, in place of the Vecchia one of so many cells."""
        runs, most = self.problem, max(thresholds.DENSE_SEARCH_CELLS, cells // thresholds.CELLS_PER_RUN)
        runs = (runs if runs.data.count <= most else subgrid(runs, most, smooth=True)).with_engine("cholesky")
        return replace(self, problem=runs, count=runs.data.count)

    def on_vecchia_sample(self, gp: Process, cells: int) -> "Objective":
        """Return the Vecchia likelihood of a sample, with neighbours chosen under the length scales of ``gp``.

        The sample has about ``cells`` cells, or more on very large data. Small data gets the exact likelihood.
        """
        problem = self.problem
        if self.count <= thresholds.DENSE_SEARCH_CELLS:
            return replace(self, problem=problem.with_engine("cholesky"))
        cells = round(cells * float(np.clip(problem.data.count / thresholds.MODEST_CELLS, 1, thresholds.MOST_GROWTH)))
        engine = VecchiaLikelihood.draw(problem.observations(), problem.covariance(gp, gradient=False), cells)
        return replace(self, problem=problem.with_engine(engine), count=engine.count)

    def rescaled(self, gp: Process) -> Process:
        """Return a process with its amplitudes and noise scaled by the maximum-likelihood factor, √(yᵀ C⁻¹ y / n)."""
        value = self.problem.solver(gp).evaluate(self.problem.covariance(gp, gradient=False), None, "screen")
        size, parameters = math.sqrt(value.quadratic / self.count) or 1.0, self.problem.bind(gp).parameters
        return gp.with_parameters({p.name: size * p.value for p in parameters if p.kind in ("amplitude", "noise")})

    def with_least_nugget(self, gp: Process) -> Process:
        """Raise free noise to a small share of the Vecchia conditional standard deviations, to condition the solves."""
        problem = self.problem
        if not isinstance(problem.engine, VecchiaLikelihood) or self.constraints.touch(["noise_std"]):
            return gp
        solver = problem.engine.prepare(problem.observations(gp), problem.seed)
        errors = solver.residuals(problem.covariance(gp, gradient=False))[2]
        return replace(gp, noise_std=max(gp.noise_std, thresholds.LEAST_NUGGET * float(np.quantile(errors, 0.25))))

    def resolvable(self, gp: Process) -> Process:
        """Raise the noise of a process fitted on a subgrid to the floor for all the data, unless the user limits it."""
        if self.constraints.limits("noise_std"):
            return gp
        return replace(gp, noise_std=max(gp.noise_std, self.scales.least_noise))
