"""Properties of tensor trains, against dense NumPy arithmetic."""

import numpy as np
from hypothesis import strategies
from numpy.random import Generator

from ttgp.backend import Backend
from ttgp.errors import ConvergenceError
from ttgp.tt import TensorTrain, amen_solve, amen_sum, cross
from ttgp_conformance.harness import by_precision, check, fetch, require, require_close, shapes
from ttgp_conformance.problems import definite_operator, dense, kronecker_operator, random_train

Shape = tuple[int, ...]

ranks = strategies.integers(1, 6)
# A share of the digits that the precision can hold, so that one strategy serves both precisions.
accuracies = strategies.floats(0.02, 0.7)


@check(shape=shapes(), rank=ranks)
def check_arithmetic(backend: Backend, rng: Generator, shape: Shape, rank: int) -> None:
    """Sums, scaling, Hadamard and inner products and norms equal their dense counterparts."""
    (x, a), (y, b) = random_train(backend, rng, shape, rank), random_train(backend, rng, shape, 2)
    tolerance, sizes = 1000 * backend.eps, (float(np.linalg.norm(a)), float(np.linalg.norm(b)))
    require_close(fetch(backend, x.to_dense()), a, tolerance, "to_dense")
    require_close(dense(backend, x + y), a + b, tolerance, "x + y", sum(sizes))
    require_close(dense(backend, x - 2 * y), a - 2 * b, tolerance, "x - 2 y", sum(sizes))
    require_close(dense(backend, x * y), a * b, tolerance, "x * y", sizes[0] * sizes[1])
    require_close(float(x.dot(y)), np.vdot(a, b), tolerance, "dot", sizes[0] * sizes[1])
    require_close(float(x.norm()), sizes[0], tolerance, "norm")


@check(shape=shapes((1, 3), (1, 4)), rank=ranks)
def check_operator_products(backend: Backend, rng: Generator, shape: Shape, rank: int) -> None:
    """Rectangular operators act as their matrices do, in the order of numpy.kron."""
    rows = rng.integers(1, 5, len(shape))
    terms = [[rng.standard_normal(pair) for pair in zip(rows, shape, strict=True)] for _ in range(2)]
    (operator, matrix), (x, a) = kronecker_operator(backend, terms), random_train(backend, rng, shape, rank)
    tolerance, scale = 1000 * backend.eps, float(np.linalg.norm(matrix) * np.linalg.norm(a))
    require_close(dense(backend, operator @ x), (matrix @ a.ravel()).reshape(rows), tolerance, "A @ x", scale)
    doubled = (operator + operator).round(tol=100 * backend.eps)
    require_close(fetch(backend, doubled.to_dense()), 2 * matrix, tolerance, "A + A, rounded")


@check(shape=shapes((1, 5), (2, 5)), rank=ranks, accuracy=accuracies, decay=strategies.sampled_from([1.0, 0.3, 0.02]))
def check_rounding(backend: Backend, rng: Generator, shape: Shape, rank: int, accuracy: float, decay: float) -> None:
    """Rounding and TT-SVD stay within their tolerance, and rounding never raises a rank."""
    (x, a), tol = random_train(backend, rng, shape, rank, decay), backend.eps**accuracy
    rounded = x.round(tol=tol)
    require_close(dense(backend, rounded), a, tol + 30 * backend.eps, "the rounded train")
    require(np.all(np.less_equal(rounded.ranks, x.ranks)), f"ranks grew from {x.ranks} to {rounded.ranks}")
    decomposed = TensorTrain.from_dense(backend.asarray(a), tol=tol)
    require_close(dense(backend, decomposed), a, tol + 30 * backend.eps, "the TT-SVD")


@check(shape=shapes((2, 5), (3, 5)), rank=strategies.integers(1, 3))
def check_rounding_twice(backend: Backend, rng: Generator, shape: Shape, rank: int) -> None:
    """Rounding finds the ranks under a small perturbation, and a second rounding changes nothing."""
    (x, a), (noise, b) = random_train(backend, rng, shape, rank), random_train(backend, rng, shape, 3)
    tol = by_precision(backend, 1e-9, 3e-5)
    once = (x + x + float(0.01 * tol * np.linalg.norm(a) / np.linalg.norm(b)) * noise).round(tol=tol)
    require(np.all(np.less_equal(once.ranks, x.ranks)), f"ranks are {once.ranks}, where {x.ranks} would do")
    twice = TensorTrain(once.cores).round(tol=tol)  # a new train, which cannot know that it is rounded
    require(twice.ranks == once.ranks, f"a second rounding took the ranks from {once.ranks} to {twice.ranks}")
    require_close(dense(backend, twice), dense(backend, once), 100 * backend.eps, "the train rounded twice")


@check(cost=2, shape=shapes((1, 4), (2, 4)), skew=strategies.sampled_from([0.0, 0.5]), capped=strategies.booleans())
def check_amen_residual(backend: Backend, rng: Generator, shape: Shape, skew: float, capped: bool) -> None:
    """AMEn reports the true residual, and claims convergence only when that is within the tolerance."""
    (operator, matrix), (b, rhs) = definite_operator(backend, rng, shape, skew), random_train(backend, rng, shape, 2)
    tol = by_precision(backend, 1e-8, 1e-4)
    try:
        result = amen_solve(operator, b, tol=tol, max_rank=1 if capped else None)
    except ConvergenceError as error:
        require(capped, f"AMEn failed with no cap on the rank: {error}")
        result = error.result
    residual = np.linalg.norm(matrix @ dense(backend, result.value).ravel() - rhs.ravel()) / np.linalg.norm(rhs)
    rounding = 100 * backend.eps
    require_close(result.residual, residual, 1.0, "the reported residual", 1e-3 * float(residual) + rounding)
    require(result.converged == (result.residual <= tol), f"converged is wrong for a residual of {residual:.3g}")


@check(cost=2, shape=shapes((1, 4), (2, 5)), count=strategies.integers(1, 5))
def check_amen_sum(backend: Backend, rng: Generator, shape: Shape, count: int) -> None:
    """The alternating sum is within its tolerance of the dense one."""
    trains, arrays = zip(*(random_train(backend, rng, shape, 2) for _ in range(count)), strict=True)
    coefficients, tol = rng.uniform(0.5, 2, count), by_precision(backend, 1e-8, 1e-4)
    result = amen_sum(trains, coefficients.tolist(), tol=tol)
    require_close(dense(backend, result.value), np.tensordot(coefficients, arrays, axes=1), tol, "the sum")


@check(cost=3, shape=shapes((1, 4), (2, 5)))
def check_cross(backend: Backend, rng: Generator, shape: Shape) -> None:
    """Cross approximation recovers a tensor of low rank from its entries."""
    array, tol = random_train(backend, rng, shape, 2)[1], by_precision(backend, 1e-8, 1e-4)
    result = cross(lambda indices: array[tuple(backend.to_numpy(indices).T)], shape, tol=tol)
    require_close(dense(backend, result.value), array, 10 * tol, "the cross approximation")
