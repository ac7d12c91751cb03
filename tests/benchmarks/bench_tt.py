"""Tensor trains: AMEn beside torchTT, the log-determinant beyond memory, and whether reported errors are honest.

A peer that is not installed is left out. Every error is measured by the same code, whoever made the train.
"""

import importlib
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.error_reports import random_cross, random_estimate
from support.large_grids import Grid
from support.linear_systems import cascade, convection_diffusion, helmholtz
from support.measure import line, section_parser, table, timed
from support.trains import kronecker_sum, laplacian, random_train, relative_error
from ttgp.engines import TTEngine
from ttgp.kernels import Matern32
from ttgp.tt import TensorTrain, amen_solve, cross, round_sum

ABSENT = "not installed"
TORCHTT_SETTINGS = {}, {"preconditioner": "c"}  # Its preconditioner "r" is slower than both.


def peer(name):
    with warnings.catch_warnings(action="ignore"):
        try:
            return importlib.import_module(name)
        except ImportError:
            return None


def to_torchtt(train):
    return peer("torchtt").TT([peer("torch").tensor(core) for core in train.cores])


def from_torchtt(train):
    return TensorTrain([core.numpy() for core in train.cores])


def poisson(points=64, order=16):
    return kronecker_sum([laplacian(points)] * order), TensorTrain.ones((points,) * order)


def solves(tiny):
    torchtt = peer("torchtt")
    table(
        "AMEn's time and true relative residual. torchTT is asked for 1e-6, with the quicker of its default and its "
        "Jacobi preconditioner, and ttgp for the residual that torchTT reached.",
        *("System", "ttgp", f"torchTT, {'Python' if torchtt and not torchtt.cpp_enabled() else 'C++'}"),
        *("Speed-up", "Target"),
    )
    systems = {"Convection–diffusion": convection_diffusion, "Cascade master equation": cascade}
    for name, system in {**systems, "Helmholtz, indefinite": helmholtz, "Poisson": poisson}.items():
        (A, b), runs = system(8, 3) if tiny else system(), []
        for options in TORCHTT_SETTINGS if torchtt else ():
            x, seconds = timed(
                partial(torchtt.solvers.amen_solve, to_torchtt(A), to_torchtt(b), eps=1e-6, **options), 2
            )
            runs.append((seconds, (A @ from_torchtt(x) - b).norm() / b.norm()))
        theirs, reached = min(runs, key=lambda run: (run[1] > 1e-6, run[0]), default=(None, 1e-6))
        result, ours = timed(partial(amen_solve, A, b, float(np.clip(reached, 1e-12, 1e-6))), 3)
        line(
            f"{name}, {b.shape[0]}^{b.ndim}",
            f"{(A @ result.value - b).norm() / b.norm():.0e} in {ours:.2f} s",
            *((f"{reached:.0e} in {theirs:.2f} s", f"{theirs / ours:.1f}") if theirs else (ABSENT, "")),
            6,
        )


def logdet(tiny):
    table(
        "The likelihood and its gradient on trains, with three squared-exponential terms. Errors are shares of "
        "log det K − N log σ². The exact value is known where the terms differ on few axes, or each is alike on all.",
        *("Cells", "The terms differ", "Error", "Standard error", "Seconds", "Target"),
    )
    cases = [("on 3 axes", Grid(shared=1, points=6), lambda grid: grid.exact()[0])]
    if not tiny:
        cases = [
            ("on every axis, at random", Grid.differing(10, 10), None),
            ("on every axis, alike", Grid.alike((1.5, 0.6, 0.35), 17, 4), Grid.exact_alike),
            ("on every axis, alike", Grid.alike((1.2, 0.6, 0.25), 13, 6), Grid.exact_alike),
            ("on 3 axes", Grid(), lambda grid: grid.exact()[0]),
        ]
    for name, grid, exact in cases:
        value, seconds = timed(partial(grid.gp.evaluate, grid.y, grid.axes, engine="tt"))
        found = grid.informative(value)
        error = f"{found / exact(grid) - 1:+.3%}" if exact else "not known"
        cells = f"{grid.points}^{len(grid.axes)}"
        line(cells, name, error, f"{2 * value.stderr / found:.3%}", f"{seconds:.1f}", "0.1% in 30 s")


def crosses(tiny):
    table(
        "Cross approximations of random functions (smooth, kinked, stepped and peaked), checked on every entry.",
        *("Crosses", "Raised `ConvergenceError`", "Returned an error above `tol`", "Target"),
    )
    results = [random_cross(seed) for seed in range(3 if tiny else 1000)]
    returned = [(tol, error) for _, tol, reported, error in results if reported is not None]
    line(len(results), len(results) - len(returned), sum(error > tol for tol, error in returned), "2 in 1,000")


def standard_errors(tiny):
    table("Errors of the log-determinant in its own standard errors.", "Estimates", "Count", "RMS", "Largest")
    grids = {
        "Cells, 10^10": Grid(),
        "Cells, 5^9, Matérn 3/2": Grid(((0.3, 1.5), (1.8, 0.2), (0.7, 0.9)), 7, 5, family=Matern32, noise_std=0.01),
        "Cells, 12^3": Grid(shared=0, points=12, noise_std=1e-3),
    }
    scores, engine = {}, TTEngine(probe_kind="cells", probes=256)
    for name, grid in grids.items():
        exact, seeds = grid.exact()[0], range(1 if tiny else 20)
        values = [grid.gp.evaluate(0 * grid.y, grid.axes, engine=engine, seed=seed) for seed in seeds]
        scores[name] = [(grid.informative(value) - exact) / (2 * value.stderr) for value in values]
    scores["Hutchinson probes"] = [np.divide(*random_estimate(seed)) for seed in range(2 if tiny else 200)]
    for name, found in scores.items():
        line(name, len(found), f"{np.sqrt(np.mean(np.square(found))):.2f}", f"{np.abs(found).max():.2f}")


def rounding(tiny):
    torchtt, teneva = peer("torchtt"), peer("teneva")
    table("Seconds to round a sum of four trains to 1e-6.", "Terms", "`round`", "Randomized", "torchTT", "teneva")
    x, *others = [random_train((6,) * 4 if tiny else (32,) * 16, 3 if tiny else 50, seed) for seed in range(4)]
    sums = {
        "One large and three small": [x, *(1e-8 * y for y in others)],
        "Multiples of one train": [x, 2 * x, 3 * x, 4 * x],
        "Independent": [x, *others],
    }
    for name, terms in sums.items():
        total = sum(terms)
        ways = [
            lambda total=total: TensorTrain(total.cores).round(1e-6),
            partial(round_sum, terms, tol=1e-6, method="randomized"),
            torchtt and partial(to_torchtt(total).round, 1e-6),
            teneva and partial(teneva.truncate, total.cores, 1e-6),
        ]
        line(name, *(f"{timed(way, 2)[1]:.2f}" if way else ABSENT for way in ways))


def interpolation(tiny):
    torchtt, teneva = peer("torchtt"), peer("teneva")
    shape, tol, calls = (20,) * (3 if tiny else 10), 1e-8, []
    table("Cross approximation of 1 / (1 + Σ i) to 1e-8.", "Library", "Entries read", "Error", "Seconds")

    def function(indices):
        calls.append(len(indices))
        return 1 / (1.0 + indices.sum(1))

    ways = {"ttgp": lambda: cross(function, shape, tol).value}
    if torchtt:
        dmrg_cross = partial(torchtt.interpolate.dmrg_cross, lambda i: function(i.double()), list(shape), eps=tol)
        ways["torchTT"] = lambda: from_torchtt(dmrg_cross())
    if teneva:
        ways["teneva"] = lambda: TensorTrain(teneva.cross(function, teneva.rand(shape, 1, seed=0), e=tol, nswp=30))
    tests = np.random.default_rng(1).integers(shape, size=(20_000, len(shape)))
    for name, run in ways.items():
        calls.clear()
        x, seconds = timed(run)
        line(name, f"{sum(calls):,}", f"{relative_error(x.entries(tests), function(tests)):.0e}", f"{seconds:.2f}")


def main():
    parts = {part.__name__: part for part in (solves, logdet, crosses, standard_errors, rounding, interpolation)}
    parser = section_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["solves", "logdet", "crosses"])
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.tiny)


if __name__ == "__main__":
    main()
