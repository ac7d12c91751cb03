"""Quadratic forms v' L_f(A, E) v of the Fréchet derivative L_f(A, E) = d/dt f(A + tE) at t = 0.

For a symmetric A = Q diag(λ) Q', it is Q (F ∘ Q'EQ) Q', where F holds the divided differences of f at λ. For any A it
is the upper right block of f([[A, E], [0, A]]). See Higham, "Functions of Matrices" (2008), chapter 3.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from ttgp.checks import check_choice
from ttgp.errors import InputError
from ttgp.krylov.basis import ROUGH, combination, scaled
from ttgp.krylov.dense import DenseMatrix, as_matrix, as_vector, check_same_library, is_structured
from ttgp.krylov.frechet.block import BlockBasis, BlockProjection
from ttgp.krylov.frechet.chebyshev import chebyshev_forms
from ttgp.krylov.functions import Function, Scalar, as_function
from ttgp.krylov.funm import CANCELLATION, form_change, quadratic_form
from ttgp.krylov.iteration import Quantity, iterate, relative_change
from ttgp.krylov.options import Krylov, Options
from ttgp.krylov.projection import Projection
from ttgp.krylov.result import Result
from ttgp.protocols import HostArray, Matrix, Operand, V

Method: TypeAlias = Literal["one-run", "block"]


def frechet_quadratic(
    f: str | Scalar,
    A: Any,
    E: Any,
    v: Any,
    tol: float = 1e-8,
    *,
    method: Method = "one-run",
    krylov: Krylov = "polynomial",
    max_steps: int | None = None,
    rounding: float | None = None,
    max_rank: int | None = None,
) -> Result[Any]:
    """Return v' L_f(A, E) v, the derivative of v' f(A + tE) v at t = 0.

    Parameters
    ----------
    f : str or callable
    A : TTOperator, or array (n, n)
    E : TTOperator or array (n, n), or a list of them
        The direction, of the kind of A.
    v : TensorTrain, or array (n,)
    method : {"one-run", "block"}
        ``"one-run"`` serves every direction from one Lanczos run on A. ``"block"`` runs a Krylov method on
        ``[[A, E], [0, A]]`` for each direction; a nonsymmetric A always takes this way.
    tol, krylov, max_steps, rounding, max_rank
        As in `funm_multiply`, whose errors it raises too.

    Returns
    -------
    Result
        ``value`` is a float, or for a list of directions a NumPy array with one entry each.

    Examples
    --------
    >>> round(frechet_quadratic("log", np.diag([2.0, 4.0]), np.eye(2), np.ones(2), method="block").value, 6)
    0.75
    """
    function, options = as_function(f), Options(tol, krylov, max_steps, rounding, max_rank)
    check_choice(method, "method", get_args(Method))
    several = isinstance(E, list | tuple) and all(is_structured(e) or getattr(e, "ndim", 0) == 2 for e in E)
    given = {f"E[{k}]": e for k, e in enumerate(E)} if several else {"E": E}
    check_same_library(A=A, v=v, **given)
    matrix = as_matrix(A, "A", v)
    vector = as_vector(v, "v", matrix)
    directions = [_as_direction(e, name, matrix, vector) for name, e in given.items()]

    def shaped(values: Any) -> Any:
        return np.array(values, dtype=np.float64) if several else float(values[0])

    def along(u: Any) -> HostArray:
        return np.array([direction.forms([u], u)[0] for direction in directions])

    if vector.norm() == 0:
        return Result(shaped([0.0] * len(directions)), True, 0)
    if method == "one-run" and matrix.is_symmetric():
        return one_run(function, matrix, along, vector, options, lambda forms: shaped(forms[1:]))
    if matrix.is_symmetric() and function.slope is not None:
        # The form sees only the symmetric part of a direction.
        directions = [e if e.is_symmetric() else 0.5 * (e + e.T) for e in directions]
        return block_forms(function, matrix, directions, vector, options, lambda forms: shaped(forms[1:]))
    results = [_block_arnoldi(function, matrix, direction, vector, options) for direction in directions]
    return Result(shaped([result.value for result in results]), True, sum(result.iterations for result in results))


def one_run(
    function: Function,
    matrix: Matrix[V],
    along: Callable[[V], HostArray],
    v: V,
    options: Options,
    finish: Callable[[HostArray], Any] = np.asarray,
) -> Result[Any]:
    """Return what `block_forms` does from one Lanczos run, where ``along(u)`` gives u'Eu for each E.

    In the Ritz basis the derivative is ``F ∘ qq'``, with F the divided differences and q the operand's coordinates.
    That matrix has a low numerical rank, so a direction costs a few forms rather than one per pair of basis vectors.
    """
    run = iterate(function, matrix, v, Quantity(_derivative_change), options, symmetric=True)
    core, scales = _balanced_derivative(run.projection)
    if not np.isfinite(core).all():
        raise InputError(f"{function.name} has no finite derivative on the spectrum of A.")
    weights, mixtures = np.linalg.eigh(core)
    kept = np.flatnonzero(np.abs(weights) > max(options.tol / 100, matrix.eps) * np.abs(weights).max())
    coordinates = run.projection.eigenpairs[1] @ (scales[:, None] * mixtures[:, kept])
    vectors = (combination(run.basis.vectors, run.norm * column, run.basis.rounding) for column in coordinates.T)
    # The derivative of a constant keeps no vector.
    forms = np.array([along(u) for u in vectors]) if len(kept) else np.zeros((0, len(along(v))))
    return run.result(finish(np.r_[run.form, weights[kept] @ forms]))


def block_forms(
    function: Function,
    matrix: Matrix[V],
    directions: Sequence[Matrix[V]],
    v: V,
    options: Options,
    finish: Callable[[HostArray], Any] = np.asarray,
) -> Result[Any]:
    """Return v' f(A) v followed by ``[v, 0]' f([[A, E], [0, A]]) [0, v]`` for each E, passed through ``finish``.

    A and each E are symmetric, and v is not zero.
    """
    norm = v.norm()
    unit = scaled(v, 1 / norm)
    image = matrix.apply(unit, ROUGH)
    trials = [unit, scaled(image, 1 / size)] if (size := image.norm()) else [unit]
    scales = [max(direction.apply(x, ROUGH).norm() for x in trials) / (size or 1.0) for direction in directions]
    # The form is linear in E, and at the size of A nothing underflows.
    scales = [max(scale, 1e-300) if scale else 1.0 for scale in scales]
    corners = [(1 / scale) * direction for direction, scale in zip(directions, scales, strict=True)]
    units = norm * np.array([1.0, *scales])
    if options.krylov == "polynomial" and (long := chebyshev_forms(function, matrix, corners, unit, options)):
        return Result(finish(long[0] * units * norm), True, long[1])
    quantity = Quantity(_corner_change, order=2, space=partial(BlockBasis, corners))
    run = iterate(function, matrix, unit, quantity, options, symmetric=True)
    assert isinstance(run.projection, BlockProjection)
    if not np.isfinite(slopes := run.projection.derivatives[0]).all():
        raise InputError(f"{function.name} has no finite derivative on the spectrum of A.")
    return run.result(finish(np.r_[run.projection.column[0], slopes] * units * norm))


def _corner_change(new: Projection, old: Projection) -> float:
    assert isinstance(new, BlockProjection)
    assert isinstance(old, BlockProjection)
    rows = zip(*new.derivatives, old.derivatives[0], strict=True)
    changes = [relative_change(value, earlier, CANCELLATION * size) for value, size, earlier in rows if size]
    return max([form_change(new, old), *changes])


def _block_arnoldi(
    function: Function, matrix: Operand[V], direction: Operand[V], v: V, options: Options
) -> Result[float]:
    """Return ``[v, 0]' f([[A, E], [0, A]]) [0, v]`` for any A and any analytic f, and a vector that is not zero."""
    norm = v.norm()
    unit = scaled(v, 1 / norm)
    trials = [unit, matrix.probe(np.random.default_rng(0), 1)]
    own, other = (max(operator.apply(x, ROUGH).norm() / x.norm() for x in trials) for operator in (matrix, direction))
    # The form is linear in E. Keeping E well below A keeps the block's Ritz values near the spectrum of A.
    scale = 0.1 * own / other if own > 0 and other > 0 else 1.0
    block, upper = matrix.block_triangular(scale * direction), matrix.embed(unit, 0)
    overlap = cache(upper.dot)

    def form(projection: Projection) -> Any:
        with np.errstate(invalid="ignore"):
            return np.array([overlap(u) for u in projection.vectors]) @ projection.column

    def change(new: Projection, old: Projection) -> float:
        floor = CANCELLATION**2 * np.abs(new.column).max()
        # The form stays zero until the basis reaches E, so the whole vector must have settled too, if less closely.
        return max(relative_change(form(new), form(old), floor), relative_change(new.column, old.column) / 100)

    run = iterate(function, block, matrix.embed(unit, 1), Quantity(change), options, symmetric=False)
    if run.projection.ritz_values.real.min() <= 0 and matrix.is_symmetric():
        # Rounding splits a double negative eigenvalue into a complex pair that looks harmless. Lanczos can tell.
        quadratic_form(function, matrix, v, options, symmetric=True)
    return run.result(norm * float(form(run.projection).real) / scale * norm)


def _balanced_derivative(projection: Projection) -> tuple[HostArray, HostArray]:
    """Return C and d, where d C d is the derivative in the Ritz basis and d evens out the slopes of f."""
    values, vectors = projection.eigenpairs
    slopes = projection.function.divided_differences(values)
    with np.errstate(invalid="ignore"):
        largest = np.abs(slopes).max(axis=1)
        scales = np.sqrt(largest.clip(max(projection.eps * largest.max(), np.finfo(np.float64).tiny)))
        return slopes * np.outer(vectors[0] / scales, vectors[0] / scales), scales


def _derivative_change(new: Projection, old: Projection) -> float:
    (core, scales), (old_core, old_scales) = _balanced_derivative(new), _balanced_derivative(old)
    with np.errstate(invalid="ignore", over="ignore"):
        carry = new.eigenpairs[1][: len(old_core)].T @ old.eigenpairs[1] * old_scales / scales[:, None]
        carried = carry @ old_core @ carry.T
    return max(relative_change(core, carried), form_change(new, old))


def _as_direction(direction: Any, name: str, matrix: Operand[V], v: V) -> Operand[V]:
    if is_structured(direction) == isinstance(matrix, DenseMatrix):
        raise InputError(f"{name} must be of the kind of A, both dense or both TTOperators.")
    checked = as_matrix(direction, name, *([matrix.array] if isinstance(matrix, DenseMatrix) else []))
    try:
        checked.check_operand(v, "v")
    except InputError as error:
        raise InputError(f"{name} does not match A and v: {error}") from error
    return checked
