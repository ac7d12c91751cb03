"""The action f(A) b ≈ ‖b‖ V f(H) e₁ of a matrix function, and its quadratic form b' f(A) b ≈ ‖b‖² e₁' f(H) e₁.

V is an orthonormal Krylov basis that starts from b, and H = V'AV. For a symmetric A the second is Lanczos quadrature
(Golub and Meurant, "Matrices, Moments and Quadrature with Applications", 2010).
"""

from typing import Any

import numpy as np

from ttgp.krylov.basis import combination, scaled
from ttgp.krylov.dense import as_given, as_matrix, as_vector, check_same_library
from ttgp.krylov.functions import Function, Scalar, as_function
from ttgp.krylov.iteration import Quantity, iterate, relative_change
from ttgp.krylov.options import Krylov, Options
from ttgp.krylov.projection import Projection
from ttgp.krylov.result import Result
from ttgp.protocols import Matrix, V

CANCELLATION = 1e-3  # A form smaller than this share of its terms need only be accurate relative to that share.


def funm_multiply(
    f: str | Scalar,
    A: Any,
    b: Any,
    tol: float = 1e-8,
    *,
    krylov: Krylov = "polynomial",
    max_steps: int | None = None,
    rounding: float | None = None,
    max_rank: int | None = None,
) -> Result[Any]:
    """Return f(A) b, by Lanczos if A is symmetric and by Arnoldi if not.

    Parameters
    ----------
    f : {"log", "sqrt", "invsqrt", "inv", "exp"} or callable
        A callable maps a NumPy array of eigenvalues, complex unless A is symmetric, to its values.
    A : TTOperator, or array (n, n)
    b : TensorTrain, or array (n,)
    tol : float
        The relative error wanted. Less than 25 times the machine precision counts as that.
    krylov : {"polynomial", "rational"}
        A polynomial step is one product, and about √cond(A) are needed. A rational step is one shifted
        solve, with its pole chosen automatically, and about log cond(A) are needed.
    max_steps : int, optional
        By default 500 polynomial or 80 rational steps.
    rounding : float, optional
        The relative error of each rounded basis vector. By default it follows from ``tol`` and the spectrum.
    max_rank : int, optional
        Give up when a basis vector needs a higher rank.

    Returns
    -------
    Result
        ``value`` is of the kind of b, and ``iterations`` is the dimension of the Krylov space.

    Raises
    ------
    InputError
        If the arguments do not match, or f is not real on the spectrum of A.
    ConvergenceError
        With the last approximation as its ``result``.

    Examples
    --------
    >>> funm_multiply("sqrt", np.diag([4.0, 9.0]), np.ones(2)).value.round(6)
    array([2., 3.])
    """
    function, options = as_function(f), Options(tol, krylov, max_steps, rounding, max_rank)
    check_same_library(A=A, b=b)
    matrix = as_matrix(A, "A", b)
    vector = as_vector(b, "b", matrix)
    if vector.norm() == 0:
        return Result(as_given(scaled(vector, 0.0).compressed(0.0)), True, 0)
    run = iterate(function, matrix, vector, Quantity(_column_change), options, symmetric=matrix.is_symmetric())
    product = combination(run.basis.vectors, run.norm * run.projection.column.real, tol / 2)
    return run.result(as_given(product.compressed(tol / 2)))


def funm_quadratic(
    f: str | Scalar,
    A: Any,
    v: Any,
    tol: float = 1e-8,
    *,
    krylov: Krylov = "polynomial",
    max_steps: int | None = None,
    rounding: float | None = None,
    max_rank: int | None = None,
) -> Result[float]:
    """Return v' f(A) v, which for a symmetric A takes half the steps of f(A) v.

    Parameters
    ----------
    f : str or callable
    A : TTOperator, or array (n, n)
    v : TensorTrain, or array (n,)
    tol, krylov, max_steps, rounding, max_rank
        As in `funm_multiply`, whose errors it raises too.

    Returns
    -------
    Result
        ``value`` is a float.

    Examples
    --------
    >>> round(funm_quadratic("inv", np.diag([2.0, 4.0]), np.ones(2)).value, 6)
    0.75
    """
    function, options = as_function(f), Options(tol, krylov, max_steps, rounding, max_rank)
    check_same_library(A=A, v=v)
    matrix = as_matrix(A, "A", v)
    return quadratic_form(function, matrix, as_vector(v, "v", matrix), options, symmetric=matrix.is_symmetric())


def quadratic_form(function: Function, matrix: Matrix[V], v: V, options: Options, *, symmetric: bool) -> Result[float]:
    """Return v' f(A) v for arguments that are already checked."""
    if v.norm() == 0:
        return Result(0.0, True, 0)
    quantity = Quantity(form_change, order=2 if symmetric else 1)
    run = iterate(function, matrix, v, quantity, options, symmetric=symmetric)
    return run.result(run.form)


def form_change(new: Projection, old: Projection) -> float:
    """Return the relative change in the quadratic form."""
    # Without symmetry the form can rest for many steps while the vector f(A) v still moves.
    if not (new.symmetric and new.column.any()):
        return _column_change(new, old)
    return relative_change(new.column[0], old.column[0], CANCELLATION * np.abs(new.column).max())


def _column_change(new: Projection, old: Projection) -> float:
    return 2 * relative_change(new.column, old.column)  # The final rounding gets the other half of the tolerance.
