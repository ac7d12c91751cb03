"""Rerun both experiments of König, Pfeffer and Stoll (arXiv 2312.15305), and draw their figures.

"start" times one cost and gradient by the published method, "training" trains by it on one draw, "checks" tests its
trace estimate and gradient, and "engines" fits several draws with "auto" and "tt".
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measure import row, timed
from support.paper import krylov_sample, sample, start, waves
from support.paper_figures import draw_checks, draw_errors, draw_slices
from support.paper_runs import Curve, taylor_errors, trace_estimates, train
from ttgp.engines import TTEngine
from ttgp.tt import TensorTrain

SECONDS = {"auto": 10, "tt": 7}
TIMED_PROBES = 2


def at_start(options):
    experiment, gp = waves(options.seed, options.points), start(options.seed)

    def evaluate(**changes):
        engine = TTEngine.reference(probes=1, **changes)
        value, seconds = timed(lambda: gp.evaluate(experiment.y, experiment.axes, engine=engine, seed=options.seed))
        return np.array(list(value.gradient.values())), value.iterations, seconds

    one_run = evaluate(krylov="rational", gradient="one-run")[0]
    for krylov, limit in (("rational", 10), ("polynomial", 90)):
        gradient, steps, seconds = evaluate(krylov=krylov)
        row(f"Cost and block gradient, {krylov}: seconds, {steps} steps", seconds, f"≤ {limit}", seconds <= limit)
        gap = float(np.abs(gradient / one_run - 1).max())
        row("  largest relative difference from the one-run gradient", gap, "≤ 1e-3", gap <= 1e-3)


def trained(experiment, options, probes, bounded):
    """Train by the published method, print how it went, and return the posterior."""
    is_timed = probes == TIMED_PROBES and not bounded
    engine = TTEngine.reference(probes=probes, krylov="rational", gradient="block" if is_timed else options.gradient)
    y, axes, began = TensorTrain.from_dense(experiment.y, tol=1e-8), experiment.axes, time.process_time()
    run, seconds = timed(
        lambda: train(y, axes, start(options.seed), engine, options.evaluations, bounded=bounded, seed=options.seed)
    )
    processor, posterior = time.process_time() - began, run.gp.condition(experiment.y, axes)
    name = f"  {probes} probes, {engine.gradient}, {'with' if bounded else 'no'} bounds"
    row(f"{name}: test error, NLL", f"{experiment.error(posterior):.4g}, {posterior.likelihood.nll:.0f}")
    target = ("≤ 900", seconds <= 900) if is_timed else ()
    row("    seconds, and those of the processor", f"{seconds:.0f}, {processor:.0f}", *target)
    print(f"    {len(run.costs)} evaluations, {run.failures} failed, {'converged' if run.converged else 'stopped'}")
    print("    costs:", *(f"{cost:.0f}" for cost in run.costs))
    print("    parameters:", *(f"{value:.3g}" for value in run.gp.parameters.values()), flush=True)
    return posterior


def training(options):
    gp, curves = start(options.seed), []
    for number, make in enumerate((waves, krylov_sample), 1):
        experiment = make(options.seed, options.points)
        print(f"Experiment {number}")
        posteriors = {"start": gp.condition(experiment.y, experiment.axes)}
        posteriors["default engine"] = gp.fit(experiment.y, experiment.axes, fixed=["noise_std"])
        if experiment.truth is not None:
            posteriors["true parameters"] = experiment.truth.condition(experiment.y, experiment.axes)
        levels = {name: experiment.error(posterior) for name, posterior in posteriors.items()}
        for name, posterior in posteriors.items():
            row(f"  {name}: test error, NLL", f"{levels[name]:.4g}, {posterior.likelihood.nll:.0f}")
        if experiment.truth is None:
            row("  noise floor", levels.setdefault("noise floor", experiment.noise_floor))
        free = {count: trained(experiment, options, count, False) for count in sorted(options.probes)}
        bounded = {count: experiment.error(trained(experiment, options, count, True)) for count in options.bounded}
        errors = {count: experiment.error(posterior) for count, posterior in free.items()}
        curves.append(Curve(errors, bounded, levels, experiment.test_y, experiment.mean(free[max(free)])))
    draw_errors(options.output / "paper-errors.png", curves)
    draw_slices(options.output / "paper-slices.png", curves)


def checks(options):
    seed, gp, first, folder = options.seed, start(options.seed), waves(options.seed, options.points), options.output
    print("Checks at the start of experiment 1: rank-one probes, no whitening, rational Krylov, the block gradient.")
    traces, taylor = trace_estimates(first, gp, options.trace_probes, seed), taylor_errors(first, gp, seed)
    count = len(traces.plain)
    row("  log det K by the default engine", f"{traces.exact:.3f}")
    row(f"  from {count} probes", f"{traces.plain.mean():.0f} ± {traces.stderr:.0f}")
    row(f"  from {count} whitened probes", f"{traces.whitened[count]:.3f}")
    row("  the gradient's least error in the Taylor check", min(taylor.values()))
    draw_checks(folder / "paper-checks.png", traces, taylor)


def judged_fit(make, engine, seed, points):
    """Return the test error over the least to be expected, the NLL less that of the truth, and the time."""
    experiment = make(seed, points)
    fit, seconds = timed(partial(start(seed).fit, experiment.y, experiment.axes, engine=engine))
    if experiment.truth is None:
        return experiment.error(fit) / experiment.noise_floor, np.nan, seconds
    # One engine judges both models, so that the comparison does not rest on the engine under test.
    fitted, known = (gp.condition(experiment.y, experiment.axes) for gp in (fit.gp, experiment.truth))
    return experiment.error(fit) / experiment.error(known), fitted.likelihood.nll - known.likelihood.nll, seconds


def engines(options):
    for engine, draws in zip(SECONDS, options.draws, strict=True):
        for number, make, bound in ((1, waves, 1.03), (2, sample, 1.08)) if draws else ():
            results = [judged_fit(make, engine, options.seed + k, options.points) for k in range(draws)]
            ratio, excess, seconds = np.max(results, axis=0).tolist()
            print(f'Experiment {number} with engine="{engine}", the worst of {draws} draws')
            least = "the noise floor" if make is waves else "that of the true parameters"
            row(f"  test error over {least}", ratio, f"≤ {bound}", ratio <= bound)
            if make is sample:
                row("  NLL less that of the true parameters", excess, "≤ 0", excess <= 0)
            row("  seconds", seconds, f"≤ {SECONDS[engine]}", seconds <= SECONDS[engine])


def main(arguments=()):
    parts = {"start": at_start, "training": training, "checks": checks, "engines": engines}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, help="run only this part")
    parser.add_argument("--points", type=int, default=21, help="training points on each axis")
    parser.add_argument("--probes", type=int, nargs="+", default=[1, 2, 4], help="the numbers to train with")
    parser.add_argument("--bounded", type=int, nargs="*", default=[2], help="those to train with within bounds too")
    parser.add_argument("--evaluations", type=int, default=30, help="the most that a training may take")
    parser.add_argument("--gradient", choices=["block", "one-run"], default="block", help="of the untimed trainings")
    parser.add_argument("--trace-probes", type=int, nargs="+", default=[2, 5, 10, 20], help="for the checks")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--draws", type=int, nargs=2, default=[10, 2], metavar=("AUTO", "TT"), help="for each engine")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs/images", help="a folder")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    for name in [options.part] if options.part else parts:
        parts[name](options)


if __name__ == "__main__":
    main(sys.argv[1:])
