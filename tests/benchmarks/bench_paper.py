"""Rerun both experiments of König, Pfeffer and Stoll (arXiv 2312.15305), and draw their figures.

The part "figures" follows the paper on one draw. The part "engines" fits several draws with "auto" and "tt".
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.measure import row, timed
from support.paper import krylov_sample, sample, start, waves
from support.paper_figures import draw_checks, draw_errors, draw_slices
from support.paper_runs import probe_curve, taylor_errors, trace_estimates

SECONDS = {"auto": 10, "tt": 300}


def figures(options):
    seed, gp, folder = options.seed, start(options.seed), options.output
    folder.mkdir(parents=True, exist_ok=True)
    first, second = waves(seed, options.points), krylov_sample(seed, options.points)
    print("Probe curves: rank-one probes, whitening, the one-run gradient.")
    curves = []
    for number, experiment in enumerate((first, second), 1):
        curves.append(curve := probe_curve(experiment, gp, options.probes, seed))
        errors = {**curve.levels, **{f"{count} probes": error for count, error in curve.errors.items()}}
        errors["the default engine"] = experiment.error(gp.fit(experiment.y, experiment.axes, fixed=["noise_std"]))
        for name, error in errors.items():
            row(f"  Experiment {number}, test error: {name}", error)
    draw_errors(folder / "paper-errors.png", curves)
    draw_slices(folder / "paper-slices.png", curves)

    print("Checks at the start of experiment 1: rank-one probes, no whitening, rational Krylov, the one-run gradient.")
    traces, taylor = trace_estimates(first, gp, options.probes, seed), taylor_errors(first, gp, seed)
    count = len(traces.plain)
    row("  log det K by the default engine", f"{traces.exact:.3f}")
    row(f"  from {count} probes", f"{traces.plain.mean():.0f} ± {traces.plain.std(ddof=1) / count**0.5:.0f}")
    row(f"  from {count} whitened probes", f"{traces.whitened[count]:.3f}")
    row("  the gradient's least error in the Taylor check", min(taylor.values()))
    draw_checks(folder / "paper-checks.png", traces, taylor)
    print(f"The figures are in {folder}.")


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
    parts = {"figures": figures, "engines": engines}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("part", nargs="?", choices=parts, help="run only this part")
    parser.add_argument("--points", type=int, default=21, help="training points on each axis")
    parser.add_argument("--probes", type=int, nargs="+", default=[2, 5, 10, 20], help="the numbers of probes")
    parser.add_argument("--seed", type=int, default=0, help="of the first draw")
    parser.add_argument("--draws", type=int, nargs=2, default=[10, 2], metavar=("AUTO", "TT"), help="for each engine")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[2] / "docs/images", help="a folder")
    options = parser.parse_args(arguments)
    for name in [options.part] if options.part else parts:
        parts[name](options)


if __name__ == "__main__":
    main(sys.argv[1:])
