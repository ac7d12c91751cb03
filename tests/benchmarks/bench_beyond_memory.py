"""The tensor-train engine on grids beyond memory, and rational Krylov on an ill-conditioned covariance.

python tests/benchmarks/bench_beyond_memory.py [reference differing honesty estimators orders borehole rational]
"""

import argparse
import sys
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
from support.large_grids import Grid, borehole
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
    row("10^10 cells: seconds, with the gradient", seconds, "≤ 120", seconds <= 120)
    row("10^10 cells: peak memory, GB", memory / 1e9, "≤ 2", memory <= 2e9)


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


def borehole_example():
    axes, points = [np.linspace(0, 1, 14)] * 8, np.random.default_rng(1).random((1000, 8))
    sampled = cross(lambda indices: borehole(indices / 13), (14,) * 8, tol=1e-8)
    row("borehole: evaluations, largest rank", f"{sampled.evaluations}, {max(sampled.value.ranks)}")
    kernel = Separable([SquaredExponential(0.5)] * 8, 50) + Separable([SquaredExponential(0.2)] * 8, 5)
    gp, errors = ttgp.GaussianProcess(kernel, noise_std=1.0, mean="constant"), {}
    for name, method in {"start": gp.condition, "gp.fit": gp.fit, "ttgp.fit": ttgp.fit}.items():
        posterior, seconds = timed(lambda method=method: method(sampled.value, axes))
        misses = np.abs(posterior.predict_at(points).mean - borehole(points))
        errors[name] = np.sqrt(np.mean(misses**2))
        figure = f"{errors[name]:.2g}, {np.median(misses):.2g}, {seconds:.0f} s"
        lower = errors[name] < errors["start"] if name == "gp.fit" else None
        row(f"borehole, {name}: rms and median error, time", figure, "lower" * (lower is not None), lower)
        std, seconds = timed(lambda posterior=posterior: posterior.predict_at(points[:10]).std)
        row("  at 10 points: median std, seconds a point", f"{np.median(std):.2g}, {seconds / 10:.2f}")
        if posterior.report:
            print(f"  {posterior.report.evaluations} evaluations: {posterior.report.reason}")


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
    "differing": differing,
    "honesty": honesty,
    "estimators": estimators,
    "orders": orders,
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
