"""What the paper's figures show: fits against the number of probes, the trace estimate, and a Taylor check."""

from dataclasses import dataclass

import numpy as np

from support.paper import NOISE_STD
from support.trains import covariance_terms
from ttgp.engines import TTEngine
from ttgp.krylov import estimate_trace
from ttgp.tt import TensorTrain, TTOperator

EVALUATIONS = 19
"""With so few, a fit descends from the very start, as the paper's does, and compares no other starts."""
TAYLOR_STEPS = np.logspace(-7, 0, 8)


def whitened(probes):
    return TTEngine(probes=probes, probe_kind="rank-one")


@dataclass(frozen=True)
class Curve:
    """Test errors: after a fit with each number of probes, and of the models to compare with, by name."""

    errors: dict[int, float]
    levels: dict[str, float]
    test_y: np.ndarray
    mean: np.ndarray
    """The posterior mean after the fit with the most probes."""


def probe_curve(experiment, start, counts, seed):
    y, axes, errors = TensorTrain.from_dense(experiment.y, tol=1e-8), experiment.axes, {}
    for count in sorted(counts):
        fit = start.fit(y, axes, engine=whitened(count), fixed=["noise_std"], max_evaluations=EVALUATIONS, seed=seed)
        errors[count] = experiment.error(fit)
    levels = {"start": experiment.error(start.condition(y, axes, engine="tt"))}
    if experiment.truth is None:
        levels["noise floor"] = experiment.noise_floor
    else:
        levels["true parameters"] = experiment.error(experiment.truth.condition(y, axes, engine="tt"))
    return Curve(errors, levels, experiment.test_y, experiment.mean(fit))


@dataclass(frozen=True)
class Traces:
    """Estimates of log det K: one from each plain probe, and one for each number of whitened probes."""

    exact: float
    plain: np.ndarray
    whitened: dict[int, float]


def trace_estimates(experiment, gp, counts, seed):
    y, axes, terms = experiment.y, experiment.axes, gp.kernel.terms
    lengthscales = [[kernel.lengthscale for kernel in term.kernels] for term in terms]
    factors = covariance_terms(lengthscales, len(y), [term.amplitude for term in terms], NOISE_STD)
    plain = estimate_trace("log", TTOperator.from_kronecker(factors), max(counts), seed, krylov="rational")
    logdets = {count: gp.evaluate(y, axes, engine=whitened(count), seed=seed).logdet for count in counts}
    return Traces(gp.evaluate(y, axes, tolerance=1e-4).logdet, np.array(plain.samples), logdets)


def taylor_errors(experiment, gp, seed):
    """Return the relative error of the gradient's slope in a random direction, against a step of each size."""
    engine = TTEngine.reference(probes=1, krylov="rational", gradient="one-run")
    names = [name for name in gp.parameters if name != "noise_std"]
    direction = np.random.default_rng(seed).standard_normal(len(names))
    direction /= np.linalg.norm(direction)

    def evaluate(step):
        moved = {name: gp.parameters[name] * np.exp(step * d) for name, d in zip(names, direction, strict=True)}
        return gp.with_parameters(moved).evaluate(experiment.y, experiment.axes, engine=engine, seed=seed)

    here = evaluate(0.0)
    slope = direction @ [here.gradient[name] for name in names]
    return {step: abs((evaluate(step).nll - here.nll) / (step * slope) - 1) for step in TAYLOR_STEPS.tolist()}
