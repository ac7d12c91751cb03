"""What the paper's figures show: fits against the number of probes, the trace estimate, and a Taylor check."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

import ttgp
from support.paper import NOISE_STD
from support.trains import covariance_terms
from ttgp.engines import TTEngine
from ttgp.krylov import estimate_trace
from ttgp.tt import TTOperator

BOUNDS = {"amplitude": (1e-3, 10.0), "lengthscale": (0.025, 10.0)}
"""From a tenth of the noise and a quarter of the grid's spacing, to well beyond the data's size and the grid's."""
TAYLOR_STEPS = np.logspace(-7, 0, 8)


def whitened(probes):
    return TTEngine(probes=probes, probe_kind="rank-one")


@dataclass(frozen=True)
class Training:
    """Where L-BFGS ended: the process with the lowest cost, all the costs, and the evaluations that raised."""

    gp: ttgp.GaussianProcess
    costs: list[float]
    failures: int
    converged: bool


class _OutOfEvaluationsError(Exception):
    pass


def train(y, axes, start, engine, evaluations, *, bounded=False, seed=0):
    """Minimise the cost at fixed probes by L-BFGS with a line search, in the logarithms, with the noise known."""
    names = [name for name in start.parameters if name != "noise_std"]
    tried = []

    def objective(position):
        if len(tried) == evaluations:
            raise _OutOfEvaluationsError
        try:
            gp = start.with_parameters(dict(zip(names, np.exp(position.clip(-700, 700)), strict=True)))
            value = gp.evaluate(y, axes, engine=engine, seed=seed)
            tried.append((value.nll, np.array([value.gradient[name] for name in names]), gp))
        except ttgp.ConvergenceError:
            if not tried:
                raise
            tried.append((tried[0][0] + abs(tried[0][0]), 0 * position, None))  # the line search then steps back
        unit = np.linalg.norm(tried[0][1])  # so that the first step has length one, with bounds or without
        return tried[-1][0] / unit, tried[-1][1] / unit

    position = np.log([start.parameters[name] for name in names])
    bounds = np.log([BOUNDS[name.rsplit(".", 1)[1]] for name in names]) if bounded else None
    try:
        converged = minimize(
            objective, position, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 1e-10}
        ).success
    except _OutOfEvaluationsError:
        converged = False
    best = min(tried, key=lambda point: point[0])[2]
    return Training(best, [cost for cost, _, _ in tried], sum(gp is None for _, _, gp in tried), converged)


@dataclass(frozen=True)
class Curve:
    """Test errors: after training with each number of probes, without bounds and with; and of other models, by name."""

    errors: dict[int, float]
    bounded: dict[int, float]
    levels: dict[str, float]
    test_y: np.ndarray
    mean: np.ndarray
    """The posterior mean after the unbounded training with the most probes."""


@dataclass(frozen=True)
class Traces:
    """Estimates of log det K: one from each plain probe, and one for each number of whitened probes."""

    exact: float
    plain: np.ndarray
    stderr: float
    whitened: dict[int, float]


def trace_estimates(experiment, gp, counts, seed):
    y, axes, terms = experiment.y, experiment.axes, gp.kernel.terms
    lengthscales = [[kernel.lengthscale for kernel in term.kernels] for term in terms]
    factors = covariance_terms(lengthscales, len(y), [term.amplitude for term in terms], NOISE_STD)
    plain = estimate_trace("log", TTOperator.from_kronecker(factors), max(counts), seed, krylov="rational")
    logdets = {count: gp.evaluate(y, axes, engine=whitened(count), seed=seed).logdet for count in counts}
    return Traces(gp.evaluate(y, axes, tolerance=1e-4).logdet, np.array(plain.samples), plain.stderr, logdets)


def taylor_errors(experiment, gp, seed):
    """Return the relative error of the gradient's slope in a random direction, against a step of each size."""
    engine = TTEngine.reference(probes=1, krylov="rational")
    names = [name for name in gp.parameters if name != "noise_std"]
    direction = np.random.default_rng(seed).standard_normal(len(names))
    direction /= np.linalg.norm(direction)

    def evaluate(step):
        moved = {name: gp.parameters[name] * np.exp(step * d) for name, d in zip(names, direction, strict=True)}
        return gp.with_parameters(moved).evaluate(experiment.y, experiment.axes, engine=engine, seed=seed)

    here = evaluate(0.0)
    slope = direction @ [here.gradient[name] for name in names]
    return {step: abs((evaluate(step).nll - here.nll) / (step * slope) - 1) for step in TAYLOR_STEPS.tolist()}
