"""A complete, evenly noisy field that stands in for data with gaps or with noise that differs by cell.

An evaluation on such data costs several times more. The stand-in is one draw of what a complete grid would
have shown, given the data and a model, as in stochastic expectation maximisation. A posterior mean in its
place would be too smooth, and would drag the noise level down. A stand-in only ever suggests parameters:
every result comes from the observed cells.
"""

import math
from dataclasses import replace

import numpy as np

from ttgp.engines import KroneckerEngine
from ttgp.errors import ConvergenceError, TooLargeError
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.problem import Problem
from ttgp.model.process import Process
from ttgp.operators.kronecker import kron_apply
from ttgp.protocols import Array
from ttgp.tt import TensorTrain

_STREAM = 7  # keeps these draws apart from the probes and from the user's samples
_ROUGH = KroneckerEngine(solve_tol=0.01)


def is_irregular(problem: Problem) -> bool:
    """Say whether the data has gaps, or noise that is given by cell."""
    return problem.data.missing is not None or problem.data.cell_variance is not None


def stand_in(problem: Problem, gp: Process) -> Problem | None:
    """Return the problem completed under a process; None if it needs no stand-in, or the process cannot give one."""
    data, backend, xp = problem.data, problem.backend, problem.backend.xp
    if not is_irregular(problem) or isinstance(data.values, TensorTrain):
        return None
    rng = np.random.default_rng([problem.seed, _STREAM])
    try:
        field = _posterior_draw(problem, gp, int(rng.integers(1 << 62)))
    except (ConvergenceError, TooLargeError):
        return None
    given, units = problem.observations(gp), backend.asarray(gp.output_scales or 1.0)
    observed = backend.ones(field.shape) if data.missing is None else backend.asarray(~data.missing)
    own = gp.noise_std**2 + (backend.zeros(field.shape) if given.cell_variance is None else given.cell_variance)
    even = (
        gp.noise_std**2 if given.cell_variance is None else math.exp(float(xp.sum(observed * xp.log(own))) / data.count)
    )
    # Each cell keeps as much of its own residual as the even noise level allows, and fresh noise makes up the rest.
    kept = observed * xp.clip(even / own, max=1.0)
    fresh = xp.sqrt(xp.clip(even - kept**2 * own, min=0.0)) * backend.asarray(rng.standard_normal(field.shape))
    values = (field + kept * (given.values - field) + fresh) * units + gp.known_mean
    variance = None
    if given.cell_variance is not None:
        variance = backend.ones(field.shape) * units**2 * max(even - gp.noise_std**2, 0.0)
    complete = replace(data, values=values, missing=None, cell_variance=variance)
    result = Problem(complete, engine="auto" if variance is None else "kronecker", seed=problem.seed)
    result.output_scales = problem.output_scales
    return result


def _posterior_draw(problem: Problem, gp: Process, seed: int) -> Array:
    """Return a noise-free draw on the training grid, less the known mean and over the output scales."""
    if problem.engine_for(gp).name == _ROUGH.name:
        problem = Problem(problem.data, engine=_ROUGH, seed=problem.seed)
    backend, source = problem.backend, Conditioned(gp, problem, None)
    targets = source.targets(problem.points, scattered=False)
    field = source.solution.deviations(targets, [seed])
    for core, factors in (*source.term_parts(targets), *source.trend_parts(problem.points, source.coefficients)):
        precise = backend.with_dtype("float64")
        part = kron_apply([precise.asarray(factor) for factor in factors], precise.asarray(core)[None, ...])
        field = field + backend.asarray(part)
    return field[0, ...]
