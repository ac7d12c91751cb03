"""Training on completed fields, as in stochastic expectation maximisation (Stroud, Stein and Lysen 2017).

An evaluation with gaps, or with noise that differs by cell, costs many times that of a complete grid. One draw of what
a complete grid would have shown, given the data and a model, costs one solve, and on average has the same gradient.
A posterior mean in its place would be too smooth, and would drag the noise level down.
"""

import math
from dataclasses import replace

import numpy as np

from ttgp.engines.whitened.engine import KroneckerEngine
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.training import thresholds
from ttgp.training.objective import Objective
from ttgp.training.optimise.descent import Trail, descend, with_enough_noise
from ttgp.training.optimise.trust_region import Stop
from ttgp.training.run import Run

_STREAM = 7  # keeps these draws apart from the probes and from the user's samples


class Imputer:
    """Completes one problem again and again, under processes of one form."""

    def __init__(self, problem: Problem, gp: Process) -> None:
        self._problem = problem.with_engine(KroneckerEngine(solve_tol=thresholds.IMPUTATION_ERROR))
        self._solver = self._problem.solver(gp)

    def completed(self, gp: Process) -> Problem:
        """Return the problem with a complete field, whose noise follows the levels. It is repeatable."""
        problem, data, backend, xp = self._problem, self._problem.data, self._problem.backend, self._problem.backend.xp
        rng = np.random.default_rng([problem.seed, _STREAM])
        source = Conditioned(gp, problem, solution=self._solver.condition(problem.covariance(gp, gradient=False)))
        targets = source.targets(problem.points, scattered=False)
        parts = source.term_parts(targets) + source.trend_parts(problem.points, source.coefficients)
        field = (
            source.on_grid(parts, lazy=False)
            + source.solution.deviations(targets, [int(rng.integers(1 << 62))])[0, ...]
        )
        given, units = problem.observations(gp), backend.asarray(gp.output_scales or 1.0)
        observed = backend.ones(field.shape) if data.missing is None else backend.asarray(~data.missing)
        own = given.noise_field(gp.noise_std**2, backend)
        levels = replace(given, cell_variance=None).noise_field(1.0, backend)
        typical = gp.noise_std**2
        if given.cell_variance is not None:
            typical = math.exp(float(xp.sum(observed * xp.log(own / levels))) / data.count)
        even = typical * levels
        # Each cell keeps as much of its own residual as the even noise level allows, and fresh noise makes up the rest.
        kept = observed * xp.clip(even / own, max=1.0)
        fresh = xp.sqrt(xp.clip(even - kept**2 * own, min=0.0)) * backend.asarray(rng.standard_normal(field.shape))
        values = (field + kept * (given.values - field) + fresh) * units + gp.known_mean
        variance = None
        if given.cell_variance is not None:
            variance = backend.ones(field.shape) * units**2 * levels * max(typical - gp.noise_std**2, 0.0)
        complete = replace(data, values=values, missing=None, cell_variance=variance)
        result = Problem(complete, engine="auto" if variance is None else "kronecker", seed=problem.seed)
        result.output_scales = problem.output_scales
        return result


def on_completed_fields(run: Run, objective: Objective, gp: Process, tolerance: float) -> tuple[Process, Stop]:
    """Descend on completed fields, each drawn under the process that the last one gave."""
    part, space = objective.problem, run.space
    assert space is not None
    count, imputer = part.data.count, Imputer(part, gp)
    share, enough = count / math.prod(part.data.shape), thresholds.NEAR_OPTIMUM * count
    for _ in range(thresholds.IMPUTATIONS):
        gp, complete = with_enough_noise(space, gp, imputer.completed)
        report = run.reporter("screen", objective.count / complete.data.count)
        settings = run.settings(max(tolerance, enough / 10))
        outcome = descend(
            replace(objective, problem=complete), settings, gp, Trail(space, complete.solver(gp, "screen"), report)
        )
        gp = outcome.gp
        if not outcome.stop.converged or run.evaluations >= run.budget:
            return gp, Stop.BUDGET if outcome.stop.converged else outcome.stop
        # The drawn cells agree with the start, and hold the descent back by their share of the way.
        if (1 - share) ** 2 * outcome.gained < enough:
            step = min(1 / share - 1, 1.0) * ((end := space.position(gp)) - space.position(outcome.start))
            return space.process(end + step / max(1.0, np.abs(step).max() / thresholds.FURTHEST_LEAP)), Stop.SETTLED
    return gp, Stop.UNSETTLED
