"""Tensor trains beside torchTT and teneva: AMEn, rounding and cross.

    python tests/benchmarks/bench_tt.py [poisson] [general] [covariance] [rounding] [sums] [cross] [reports]

A peer that is not installed is skipped. Every error is measured by the same code, whoever made the train.
"""

import importlib
import sys
import warnings
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.error_reports import random_cross, random_estimate
from support.linear_systems import cascade, convection_diffusion, helmholtz
from support.measure import row, timed
from support.trains import (
    COVARIANCES,
    apply_terms,
    covariance_terms,
    dense,
    draw_from,
    kronecker_sum,
    laplacian,
    random_train,
    relative_error,
)
from ttgp.tt import TensorTrain, TTOperator, amen_solve, cross, round_sum

POISSON_MEAN = 1.608352274402e-3
# torchTT's settings. Its preconditioner "r" takes more than twice as long as its defaults on both problems.
FOR_COVARIANCES = [{}, {"preconditioner": "c"}]
FOR_POISSON = [*FOR_COVARIANCES, {"kickrank": 2}, {"local_iterations": 15}, {"use_cpp": False}]


def peer(name):
    with warnings.catch_warnings(action="ignore"):
        try:
            return importlib.import_module(name)
        except ImportError:
            print(f"{name} is not installed, so it is left out.")
            return None


torchtt, teneva = peer("torchtt"), peer("teneva")


def to_torchtt(train):
    import torch

    return torchtt.TT([torch.tensor(core) for core in train.cores])


def from_torchtt(train):
    return TensorTrain([core.numpy() for core in train.cores])


def torchtt_solves(A, b, tol, settings, repeats=1):
    """Yield the name, solution and time of torchTT's solver with each of the settings."""
    if torchtt is None:
        return
    for options in settings:
        solve = partial(torchtt.solvers.amen_solve, eps=tol, **options)
        x, seconds = timed(partial(solve, to_torchtt(A), to_torchtt(b)), repeats)
        yield f"torchTT, {options or 'defaults'}", from_torchtt(x), seconds


def poisson():
    A, b = kronecker_sum([laplacian(64)] * 16), TensorTrain.ones((64,) * 16)
    result, seconds = timed(lambda: amen_solve(A, b, tol=1e-8))
    error = abs(result.value.mean() / POISSON_MEAN - 1)
    row("Poisson, tol 1e-8: error of the mean", f"{error:.1e} in {seconds:.2f} s", "1e-7", error < 1e-7)
    result, ours = timed(lambda: amen_solve(A, b, tol=1e-6), repeats=3)
    times = []
    for name, x, seconds in chain([("ttgp", result.value, ours)], torchtt_solves(A, b, 1e-6, FOR_POISSON)):
        residual = (A @ x - b).norm() / b.norm()
        row(f"Poisson, tol 1e-6: {name}", f"{residual:.1e} in {seconds:.2f} s", "1e-6", residual < 1e-6)
        times.append(seconds)
    if times[1:]:
        row("Poisson: speed-up over torchTT's fastest", min(times[1:]) / ours, "6", min(times[1:]) > 6 * ours)


def general():
    """Time torchTT at each setting, and then ttgp at the residual that the fastest of them truly reached."""
    systems = {
        "Convection-diffusion, 50^10": convection_diffusion,
        "Cascade, 32^12": cascade,
        "Helmholtz, 32^8": helmholtz,
    }
    for case, system in systems.items():
        (A, b), runs = system(), []
        for name, x, seconds in torchtt_solves(A, b, 1e-6, FOR_COVARIANCES, repeats=3):
            runs.append((seconds, (A @ x - b).norm() / b.norm()))
            row(f"{case}: {name}", f"{runs[-1][1]:.1e} in {seconds:.3f} s")
        theirs, tol = min((run for run in runs if run[1] <= 1e-6), default=(None, 1e-6))
        result, ours = timed(partial(amen_solve, A, b, tol), repeats=3)
        residual = (A @ result.value - b).norm() / b.norm()
        row(f"{case}: ttgp", f"{residual:.1e} in {ours:.3f} s", f"{tol:.1e}", residual <= tol)
        if theirs:
            row(f"{case}: speed-up", theirs / ours, 6, theirs >= 6 * ours)


def covariance():
    for case, lengthscales in COVARIANCES.items():
        terms = covariance_terms(lengthscales, 21)
        y = draw_from(terms)
        A, b = TTOperator.from_kronecker(terms), TensorTrain.from_dense(y, 1e-14)
        result, ours = timed(partial(amen_solve, A, b, tol=1e-6), repeats=3)
        for name, x, seconds in chain([("ttgp", result.value, ours)], torchtt_solves(A, b, 1e-6, FOR_COVARIANCES)):
            residual = relative_error(apply_terms(terms, dense(x)), y)
            met = residual < 1e-6 and seconds < 5
            row(f"{case}: {name}", f"{residual:.1e} in {seconds:.2f} s", "1e-6 in 5 s", met)


def rounding():
    x, *others = [random_train((32,) * 16, 50, seed) for seed in range(4)]
    compare_rounding("rank 50 and three small terms", [x, *(1e-8 * y for y in others)], 1e-6)
    compare_rounding("four multiples of one train", [x, 2 * x, 3 * x, 4 * x], 1e-6)
    compare_rounding("four independent terms, where nothing can be cut", [x, *others], 1e-6)


def compare_rounding(case, terms, tol):
    total = sum(terms)
    ways = {
        "ttgp, round": (lambda: TensorTrain(total.cores).round(tol), None),
        "ttgp, deterministic": (lambda: round_sum(terms, tol=tol, method="deterministic"), None),
        "ttgp, randomized": (lambda: round_sum(terms, tol=tol, method="randomized"), None),
    }
    if torchtt:
        ways["torchTT"] = partial(to_torchtt(total).round, tol), from_torchtt
    if teneva:
        ways["teneva"] = partial(teneva.truncate, total.cores, tol), TensorTrain
    print(f"Rounding at {tol:g}: {case}")
    times, norm = {}, total.norm()
    for name, (run, convert) in ways.items():
        rounded, times[name] = timed(run, repeats=2)
        rounded = convert(rounded) if convert else rounded
        error = (rounded - total).norm() / norm
        row(f"  {name}, rank {max(rounded.ranks)}", f"{error:.1e} in {times[name]:.3f} s", f"{tol:g}", error <= tol)
    if peers := [seconds for name, seconds in times.items() if not name.startswith("ttgp")]:
        for name, target in (("ttgp, round", 2), ("ttgp, randomized", 2)):
            gain = min(peers) / times[name]
            row(f"  {name}: speed-up over the faster peer", gain, target, gain >= target)


def sums():
    for case, ratio in (("of one size", 1), ("each 0.3 of the last", 0.3), ("each 0.1 of the last", 0.1)):
        terms = [ratio**k * random_train((32,) * 10, 10, k) for k in range(32)]
        total, cells = sum(terms), np.random.default_rng(0).integers(32, size=(5000, 10))
        print(f"Rounding at 1e-06: 32 independent terms of rank 10, {case}")
        ways = {
            "round": lambda total=total: TensorTrain(total.cores).round(1e-6),
            "round_sum, randomized": partial(round_sum, terms, tol=1e-6, method="randomized"),
        }
        times = []
        for name, run in ways.items():
            rounded, seconds = timed(run, repeats=2)
            error = relative_error(rounded.entries(cells), total.entries(cells))
            row(f"  {name}, rank {max(rounded.ranks)}", f"{error:.1e} in {seconds:.3f} s", "1e-06", error <= 1e-6)
            times.append(seconds)
        row("  speed-up", times[0] / times[1], 4, times[0] >= 4 * times[1])


def reports(crosses=1000, estimates=200):
    """Count the random problems with known answers on which an accuracy is claimed and not had."""
    results = [random_cross(seed) for seed in range(crosses)]
    returned = [result for result in results if result[2] is not None]
    wrong = [name for name, tol, _, error in returned if error > tol]
    row(f"{crosses} crosses: raised ConvergenceError", crosses - len(returned))
    row(
        f"{crosses} crosses: returned with an error above tol",
        f"{len(wrong)} {' '.join(wrong)}",
        "under 1%",
        len(wrong) < crosses / 100,
    )
    understated = sum(error > max(2 * reported, 1e-13) for _, _, reported, error in returned)
    row(f"{crosses} crosses: error above twice the reported one", understated, "under 1%", understated < crosses / 100)
    errors, stderrs = np.abs([random_estimate(seed) for seed in range(estimates)]).T
    beyond = int(np.sum(errors > 3 * stderrs))
    row(f"{estimates} sign-probe estimates: beyond 3 standard errors", beyond, "under 1%", beyond < estimates / 100)
    row(
        "  error / standard error: median and largest",
        f"{np.median(errors / stderrs):.2f}, {max(errors / stderrs):.2f}",
    )


def interpolation():
    shape, tol, calls = (20,) * 10, 1e-8, []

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
        name = f"Cross: {name}, {sum(calls):,} entries"
        row(name, f"{relative_error(x.entries(tests), function(tests)):.1e} in {seconds:.2f} s")


PARTS = {
    "poisson": poisson,
    "general": general,
    "covariance": covariance,
    "rounding": rounding,
    "sums": sums,
    "cross": interpolation,
    "reports": reports,
}


def main(parts=()):
    if torchtt:
        print(f"torchTT's C++ path is {'built' if torchtt.cpp_enabled() else 'not built'}.")
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
