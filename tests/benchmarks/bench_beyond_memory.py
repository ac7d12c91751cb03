"""The tensor-train engine on grids beyond memory, and rational Krylov on an ill-conditioned covariance.

python tests/benchmarks/bench_beyond_memory.py [reference everywhere differing honesty estimators orders study ...]
"""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np

import ttgp
from ttgp.engines import TTEngine
from ttgp.kernels import Matern32, Separable, SquaredExponential
from ttgp.krylov import funm_quadratic
from ttgp.tt import TensorTrain, TTOperator, cross

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.large_grids import Grid, borehole, ishigami, ishigami_indices
from support.measure import apart, peak_memory, row, timed
from support.trains import COVARIANCES, covariance_terms


def evaluated(grid):
    value, seconds = timed(lambda: grid.gp.evaluate(grid.y, grid.axes, engine="tt"))
    return value, seconds, peak_memory()


def compare(name, grid, value, informative, quadratic, other_stderr=0.0):
    stderr = 2 * value.stderr
    sigmas = abs(grid.informative(value) - informative) / np.hypot(stderr, other_stderr)
    row(f"{name}: log det, error in standard errors", sigmas, "≤ 3", sigmas <= 3)
    row(f"{name}: standard error / informative part", stderr / informative, "≤ 0.02", stderr <= 0.02 * informative)
    error = abs(value.quadratic / quadratic - 1)
    row(f"{name}: y'α, relative error", error, "≤ 1e-3", error <= 1e-3)


def reference():
    grid = Grid()
    value, seconds, memory = apart(evaluated, grid)
    compare("10^10 cells", grid, value, *grid.exact())
    exact = grid.exact()[0]
    error, share = abs(grid.informative(value) / exact - 1), 2 * value.stderr / exact
    row("10^10 cells: log det, error ± stderr", f"{error:.3%} ± {share:.3%}", "0.05%", max(error, share) <= 5e-4)
    row("10^10 cells: seconds, with the gradient", seconds, "≤ 10", seconds <= 10)
    row("10^10 cells: peak memory, GB", memory / 1e9, "≤ 2", memory <= 2e9)


def everywhere():
    """Evaluate on 10^10 cells or more, with terms that differ on every axis."""
    for name, grid in {
        "4^17": Grid.alike((1.5, 0.6, 0.35), 17, 4),
        "6^13": Grid.alike((1.2, 0.6, 0.25), 13, 6),
    }.items():
        (value, seconds, _), exact = evaluated(grid), grid.exact_alike()
        error, share = grid.informative(value) / exact - 1, 2 * value.stderr / exact
        met = max(abs(error), share) <= 1e-3 and seconds <= 30
        row(
            f"{name} cells: log det, error ± stderr",
            f"{error:+.3%} ± {share:.3%}, {seconds:.1f} s",
            "0.1% in 30 s",
            met,
        )
    for seed in range(2):
        value, seconds, _ = evaluated(grid := Grid.differing(10, 10, seed))
        share = 2 * value.stderr / grid.informative(value)
        met = share <= 1e-3 and seconds <= 30
        row("10^10 cells, random length scales: stderr", f"{share:.3%}, {seconds:.1f} s", "0.1% in 30 s", met)


def differing():
    grid = Grid.differing(6, 9)
    value, seconds, _ = evaluated(grid)
    full, full_seconds = timed(lambda: grid.gp.evaluate(grid.y, grid.axes, engine="kronecker", tolerance=10))
    compare("9^6 cells", grid, value, grid.informative(full), full.quadratic, 2 * full.stderr)
    sigmas = [
        abs(slope - full.gradient[name]) / np.hypot(value.gradient_stderr[name], full.gradient_stderr[name])
        for name, slope in value.gradient.items()
    ]
    row(f"9^6 cells: largest of {len(sigmas)} gradient errors, in theirs", max(sigmas))
    row("9^6 cells: seconds, tt and kronecker", f"{seconds:.1f}, {full_seconds:.1f}")


def honesty(seeds=20):
    rng = np.random.default_rng(5)
    grids = {
        "10^10, the reference": Grid(),
        "5^9, Matérn 3/2": Grid(rng.uniform(0.1, 2, (3, 4)), 5, 5, family=Matern32, noise_std=0.01),
        "11^7, length scales 0.08 to 4.5": Grid(np.exp(rng.uniform(-2.5, 1.5, (3, 3))), 4, 11, noise_std=0.003),
        "12^3, no shared kernel": Grid(shared=0, points=12, noise_std=1e-3),
    }
    for name, grid in grids.items():
        engine, exact = TTEngine(probe_kind="cells", probes=256), grid.exact()[0]
        values = [grid.gp.evaluate(0 * grid.y, grid.axes, engine=engine, seed=seed) for seed in range(seeds)]
        errors = np.array([(grid.informative(value) - exact) / (2 * value.stderr) for value in values])
        figure = f"{np.sqrt(np.mean(errors**2)):.2f}, {np.abs(errors).max():.2f}"
        row(f"{name}: error / stderr, rms and max", figure, "about 1, ≤ 3", np.abs(errors).max() <= 3)


def estimators():
    grid = Grid(shared=2, points=7)
    exact, zero = grid.exact()[0], 0 * grid.y
    signs = TTEngine(probes=8, krylov="rational", krylov_tol=1e-2)
    engines = {
        "8 rank-one probes": replace(signs, probe_kind="rank-one", whitening=False),
        "8 probes of rank 4": replace(signs, probe_kind="train", whitening=False),
        "1024 cells": TTEngine(probe_kind="cells"),
    }
    for name, engine in engines.items():
        value, seconds = timed(lambda engine=engine: grid.gp.evaluate(zero, grid.axes, engine=engine))
        error, stderr = grid.informative(value) / exact - 1, 2 * value.stderr / exact
        row(f"7^5 cells, {name}: error ± stderr, time", f"{error:+.2%} ± {stderr:.2%}, {seconds:.1f} s")
    system = grid.gp.condition(zero, grid.axes, engine=TTEngine(probe_kind="cells"))._source.solution.system
    row("7^5 cells, the bound alone: error", f"{system.diagonal.bound([])[0][0] / exact - 1:+.2%}")
    cells = system.diagonal.choose(64, np.random.default_rng(0))
    units = [TensorTrain.rank_one(list(np.eye(grid.points)[index])) for index in cells.indices.T]
    forms, seconds = timed(lambda: [funm_quadratic("log", system.operator, e, 1e-3, krylov="rational") for e in units])
    samples = len(units) * cells.weights * [form.value for form in forms] / exact
    figure = f"{samples.mean() - 1:+.2%} ± {samples.std(ddof=1) / len(units) ** 0.5:.2%}, {seconds:.1f} s"
    row("7^5 cells, TT-Krylov at 64 cells: error ± stderr, time", figure)


def one_order(order):
    grid = Grid(shared=order - 3, points=8, noise_std=1.0)
    value, seconds, _ = evaluated(grid)
    posterior, mean_seconds = timed(lambda: grid.gp.condition(grid.y, grid.axes, engine="tt"))
    rank, memory = max(posterior._source.weights.core.ranks), peak_memory()
    informative, quadratic = grid.exact()
    return (
        f"{order:>3} {value.count:>9.1e} {seconds:>11.1f} {mean_seconds:>12.1f} {memory / 1e6:>6.0f} {rank:>5} "
        f"{grid.informative(value) / informative - 1:>+9.2%} {2 * value.stderr / informative:>7.2%} "
        f"{abs(value.quadratic / quadratic - 1):>10.0e}"
    )


def orders():
    print("  D     cells  evaluate s  condition s     MB  rank   log det  stderr  y'α error")
    for order in range(4, 17, 2):
        print(apart(one_order, order), flush=True)


def study():
    x, (nodes, weights) = np.linspace(-np.pi, np.pi, 14), np.polynomial.legendre.leggauss(20)
    y = cross(lambda indices: ishigami(x[indices]), (14,) * 7).value
    kernel = Separable([SquaredExponential(scale) for scale in (2.5, 1.2, 2.5, 20, 20, 20, 20)], amplitude=30)
    posterior, seconds = timed(lambda: ttgp.GaussianProcess(kernel, 0.1, mean="constant").condition(y, [x] * 7))
    row("Ishigami, 14^7 cells: seconds to condition", seconds)
    prediction = posterior.predict([np.pi * nodes] * 7)
    indices, seconds = timed(lambda: prediction.sobol_indices(weights=[weights] * 7))
    found = np.array([list(indices.first.values()), list(indices.total.values())])
    row("  Sobol indices: largest error, seconds", f"{np.abs(found - ishigami_indices()).max():.1e}, {seconds:.2f}")
    compare_std(posterior, np.pi * nodes)
    row("  seconds for a sample", timed(lambda: prediction.sample(1)[0])[1])


def compare_std(posterior, x):
    order = len(posterior.shape)
    prediction, cells = posterior.predict([x] * order), np.random.default_rng(1).integers(len(x), size=(8, order))
    std, seconds = timed(lambda: prediction.std)
    gap = np.abs(std.entries(cells) / posterior.predict_at(x[cells]).std - 1).max()
    row(f"  std on {len(x)}^{order} cells: rank, seconds", f"{max(std.ranks)}, {seconds:.1f}")
    row(
        "  its largest gap from 8 solves, reported error", f"{gap:.2%}, {prediction.std_stderr.norm() / std.norm():.2%}"
    )


def borehole_example():
    axes, points = [np.linspace(0, 1, 14)] * 8, np.random.default_rng(1).random((1000, 8))
    sampled = cross(lambda indices: borehole(indices / 13), (14,) * 8, tol=1e-8)
    row("borehole: evaluations, largest rank", f"{sampled.evaluations}, {max(sampled.value.ranks)}")
    rows = {100: (1.2, 4, 10, 3, 4, 3, 1.5, 3), 0.3: (1, 0.15, 3, 3, 2, 3, 1.5, 3)}
    kernel = sum(Separable(list(map(SquaredExponential, scales)), size) for size, scales in rows.items())
    gp, near_well = ttgp.GaussianProcess(kernel, noise_std=0.8, mean="constant"), points[:, 1] < 1 / 13
    # The second input enters through its logarithm, so a sweep that is even in that is tried too.
    for name, warp in (("as given", lambda u: u), ("log of input 1", lambda u: np.log1p(499 * u) / np.log(500))):
        grid = [np.expm1(x * np.log(500)) / 499 if d == 1 and "log" in name else x for d, x in enumerate(axes)]
        y = cross(
            lambda i, grid=grid: borehole(np.column_stack([x[k] for x, k in zip(grid, i.T, strict=True)])), (14,) * 8
        ).value
        posterior, warped = gp.condition(y, axes), points.copy()
        warped[:, 1] = warp(points[:, 1])
        misses = posterior.predict_at(warped).mean - borehole(points)
        row(
            f"borehole, {name}: rms error near the well, elsewhere",
            f"{misses[near_well].std():.2g}, {misses[~near_well].std():.2g}",
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            worst = np.argmax(np.abs(misses))
            std = posterior.predict_at(warped[[worst]]).std[0]
        row("  the worst error, and its std", f"{abs(misses[worst]):.2g}, {std:.2g}")
        print(*(f"  {warning.message}" for warning in caught), sep="\n")


def rational():
    terms = covariance_terms(COVARIANCES["crossed"], 21)
    operator, probe = TTOperator.from_kronecker(terms), TensorTrain.random((21,) * 3, 1, distribution="rademacher")
    result, seconds = timed(lambda: funm_quadratic("log", operator, probe, tol=1e-6, krylov="rational"))
    error = abs(result.value / lanczos_form(terms, probe.to_dense()) - 1)
    row("crossed 21³, z' log(K) z: rational steps", result.iterations, "≤ 40", result.iterations <= 40)
    row("crossed 21³, z' log(K) z: relative error", error, "≤ 1e-6", error <= 1e-6)
    row("crossed 21³, z' log(K) z: seconds", seconds)


def lanczos_form(terms, start, steps=30_000):
    """Return z' log(K) z by plain Lanczos on full arrays, for so many steps that it no longer moves."""
    vector, previous, diagonal, beside = start / np.linalg.norm(start), 0.0, [], [0.0]
    for _ in range(steps):
        product = sum(reduce(lambda x, m: np.tensordot(x, m, (0, 1)), term, vector) for term in terms)
        diagonal.append(np.vdot(product, vector))
        product -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(np.linalg.norm(product))
        vector, previous = product / beside[-1], vector
    return np.vdot(start, start) * first_entry_of_log(np.array(diagonal), np.array(beside[1:-1]))


def first_entry_of_log(diagonal, beside):
    """Integrate the tridiagonal matrix's continued fraction: log t = ∫ 1 / (1 + s) - 1 / (t + s) ds."""
    shifts = np.exp(np.arange(-50, 50, 0.25))
    pivots = diagonal[-1] + shifts
    for entry, neighbour in zip(diagonal[-2::-1], beside[::-1], strict=True):
        pivots = entry + shifts - neighbour**2 / pivots
    return 0.25 * np.sum(shifts / (1 + shifts) - shifts / pivots)


PARTS = {
    "reference": reference,
    "everywhere": everywhere,
    "differing": differing,
    "honesty": honesty,
    "estimators": estimators,
    "orders": orders,
    "study": study,
    "borehole": borehole_example,
    "rational": rational,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    for part in parser.parse_args().parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main()
