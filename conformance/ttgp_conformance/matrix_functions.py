"""Properties of the Krylov methods, against SciPy's dense matrix functions."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import scipy.linalg
from hypothesis import strategies
from numpy.random import Generator

from ttgp.backend import Backend
from ttgp.backend.backend import open_backend
from ttgp.krylov import estimate_trace, frechet_quadratic, funm_multiply, funm_quadratic
from ttgp_conformance.harness import by_precision, check, fetch, require, require_close, shapes, using
from ttgp_conformance.problems import (
    definite_operator,
    dense,
    kronecker_operator,
    random_train,
    representable,
    with_spectrum,
)

Shape = tuple[int, ...]
Space = Literal["polynomial", "rational"]

FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": scipy.linalg.logm,
    "sqrt": scipy.linalg.sqrtm,
    "invsqrt": lambda a: scipy.linalg.inv(scipy.linalg.sqrtm(a)),
    "inv": scipy.linalg.inv,
    "exp": scipy.linalg.expm,
}

functions = strategies.sampled_from(list(FUNCTIONS))
spaces = strategies.sampled_from(["polynomial", "rational"])
small_shapes = shapes((1, 3), (2, 3))

# A Krylov method stops on an estimate of its error, which is not a bound.
_SLACK = 10


def _tolerance(backend: Backend) -> float:
    return by_precision(backend, 1e-8, 1e-4)


@check(cost=2, name=functions, shape=small_shapes, krylov=spaces)
def check_matrix_functions_of_trains(backend: Backend, rng: Generator, name: str, shape: Shape, krylov: Space) -> None:
    """f(A) b and b' f(A) b match SciPy, in polynomial and in rational spaces."""
    (operator, matrix), (b, vector) = definite_operator(backend, rng, shape), random_train(backend, rng, shape, 2)
    expected, tol = (FUNCTIONS[name](matrix) @ vector.ravel()).reshape(shape), _tolerance(backend)
    product = funm_multiply(name, operator, b, tol=tol, krylov=krylov).value
    require_close(dense(backend, product), expected, _SLACK * tol, f"{name}(A) b")
    form = funm_quadratic(name, operator, b, tol=tol, krylov=krylov).value
    scale = float(np.linalg.norm(vector) * np.linalg.norm(expected))
    require_close(form, np.vdot(vector, expected), _SLACK * tol, f"b' {name}(A) b", scale)


@check(name=functions, size=strategies.integers(1, 30), krylov=spaces)
def check_matrix_functions_of_arrays(backend: Backend, rng: Generator, name: str, size: int, krylov: Space) -> None:
    """The same methods serve plain matrices and vectors."""
    matrix = representable(backend, with_spectrum(rng, np.geomspace(0.1, 3, size)))
    vector, tol = representable(backend, rng.standard_normal(size)), _tolerance(backend)
    product = funm_multiply(name, backend.asarray(matrix), backend.asarray(vector), tol=tol, krylov=krylov).value
    require_close(fetch(backend, product), FUNCTIONS[name](matrix) @ vector, _SLACK * tol, f"{name}(A) b")


@check(cost=3, shape=small_shapes)
def check_frechet_forms(backend: Backend, rng: Generator, shape: Shape) -> None:
    """Both Fréchet forms match the dense block logarithm, finite differences and each other."""
    (operator, a), (v, vector) = definite_operator(backend, rng, shape), random_train(backend, rng, shape, 1)
    direction, e = kronecker_operator(backend, [[with_spectrum(rng, rng.uniform(0.1, 1, size)) for size in shape]])
    z, size, step, tol = vector.ravel(), len(a), 1e-5, _tolerance(backend)
    block = scipy.linalg.logm(np.block([[a, e], [np.zeros_like(a), a]]))[:size, size:]
    difference = (scipy.linalg.logm(a + step * e) - scipy.linalg.logm(a - step * e)) / (2 * step)
    one_run = frechet_quadratic("log", operator, direction, v, tol=tol, method="one-run").value
    by_block = frechet_quadratic("log", operator, direction, v, tol=tol, method="block").value
    for what, value in (("the one-run form", one_run), ("the block form", by_block)):
        require_close(value, z @ block @ z, _SLACK * tol, f"{what}, against the block logarithm,")
        require_close(value, z @ difference @ z, _SLACK * tol + 1e-7, f"{what}, against finite differences,")
    require_close(one_run, by_block, _SLACK * tol, "the one-run form, against the block form,")


@check(cost=10, shape=shapes((2, 2), (2, 3)))
def check_trace_agrees_with_numpy(backend: Backend, rng: Generator, shape: Shape) -> None:
    """A seed gives the same trace estimate and standard error as on NumPy."""
    seed, tol, results = int(rng.integers(1000)), _tolerance(backend), []
    for where in (backend, open_backend("numpy", "cpu", "float64")):
        with using(where):
            operator = definite_operator(where, np.random.default_rng(seed), shape)[0]
            results.append(estimate_trace("sqrt", operator, probes=4, seed=seed, tol=tol))
    ours, reference = results
    require(reference.stderr > 0, "the standard error is zero")
    require_close([ours.value, ours.stderr], [reference.value, reference.stderr], _SLACK * tol, "the estimate")
