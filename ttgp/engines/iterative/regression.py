"""The solve for the data, with a trend fitted by generalised least squares, as in universal kriging.

With y the data, K their covariance and X the q regressors of the trend,

    β = (X' K⁻¹ X)⁻¹ X' K⁻¹ y,    α = K⁻¹ (y - X β).

The data and the regressors are whitened by the preconditioner, and solved for in one batch.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.least_squares import UNDETERMINED, least_squares
from ttgp.errors import InputError
from ttgp.model.observations import Column
from ttgp.preconditioning.iteration import squared_norms
from ttgp.preconditioning.operator import Whitened
from ttgp.preconditioning.system import System
from ttgp.protocols import Array, HostArray

_STEP = 10.0  # `solve_checked` compares two solves whose residuals differ by this factor.
_MOST_STEPS = 4  # It makes at most this many solves.
_TREND_TARGET = 1e-6  # A regressor of unit norm is solved to this squared residual, or better.


def gram(left: Array, right: Array) -> HostArray:
    """Return the inner product of every vector of one batch with every vector of another."""
    backend = backend_of(left)
    rows, columns = (backend.xp.reshape(batch, (batch.shape[0], -1)) for batch in (left, right))
    return np.asarray(backend.to_numpy(rows @ columns.mT), dtype=np.float64)


def mix(matrix: HostArray, batch: Array) -> Array:
    """Return the k linear combinations of a batch's b vectors that a (k, b) matrix gives."""
    backend = backend_of(batch)
    product = backend.asarray(matrix) @ backend.xp.reshape(batch, (batch.shape[0], -1))
    return backend.xp.reshape(product, (len(matrix), *batch.shape[1:]))


@dataclass(frozen=True)
class Fit:
    """A solved regression, in the data's units.

    Attributes
    ----------
    solution : (1, n_1, ..., n_D)
        The whitened solve with the data less its trend.
    column_solutions : (q, n_1, ..., n_D)
        The whitened solves with an orthogonal basis of the trend; ``to_columns`` mixes them into its columns'.
    """

    quadratic: float
    solution: Array
    column_solutions: Array | None
    to_columns: HostArray
    coefficients: HostArray
    coefficient_covariance: HostArray


class Regression:
    """The whitened data and trend. ``noise_std`` is the unit of the system, and results are in the data's units.

    Attributes
    ----------
    rhs : (1 + q, n_1, ..., n_D)
        The data less a rough fit, which removes any large offset, then an orthogonal basis of the trend.
    targets : (1 + q,)
        The squared residual norms to reach.
    """

    def __init__(self, system: System, values: Array, trend: Sequence[Column], noise_std: float, target: float) -> None:
        self._system, self._noise_std = system, noise_std
        operator, backend = system.precise, system.precise.backend
        data = operator.whiten(backend.asarray(values)[None, ...])
        data /= noise_std
        self._to_basis, self._rough = np.zeros((0, 0)), np.zeros(0)
        self.targets = np.full(1 + len(trend), target)
        if not trend:
            self.rhs = system.project(data, target)
            return
        columns = backend.xp.concat([_whitened(operator, column) for column in trend], axis=0)
        # Projection removes most of a column's norm if the gaps are large, so normalise on both sides of it.
        before = _orthonormaliser(gram(columns, columns))
        # Projections serve a whole batch to its strictest target, so the columns are sized to share the data's.
        squared_size = max(1.0, target / _TREND_TARGET)
        columns = system.project(mix(before, columns), 1e-2 * target / squared_size)
        after = math.sqrt(squared_size) * _orthonormaliser(gram(columns, columns))
        columns = system.project(mix(after, columns), target)
        self._to_basis, self._rough = after @ before, gram(columns, data)[:, 0] / squared_size
        data -= mix(self._rough[None, :], columns)
        self.rhs = backend.xp.concat([system.project(data, target), columns], axis=0)

    def solve(self, first: Array | None = None) -> Fit:
        """Finish the solves, from the outcome of a first run if there was one."""
        return self._fit(*self._system.solve(self.rhs, self.targets, first))

    def solve_checked(self, effect: Callable[[Array], float]) -> Fit:
        """Solve until the error in the solution has an ``effect`` of at most about one.

        A residual does not say how far the mean is off, since a long-range term magnifies errors along its few modes.
        So the error is estimated from the change between two solves to successively smaller residuals.
        """
        targets, step, solved, last = self.targets * _STEP**2, _STEP, None, None
        for _ in range(_MOST_STEPS):
            solved = self._system.solve(self.rhs, targets, start=solved)
            fit = self._fit(*solved)
            left = _STEP if last is None else effect(fit.solution - last.solution) / step
            if left <= 1:
                break
            step, last = max(2 * left, 3.0) if last else _STEP, fit
            targets = np.minimum(targets, squared_norms(solved[1])) / step**2
        return fit

    def finish(self, solutions: Array | None) -> Fit:
        """Return the fit from solves that stopped early; or, with none, from the preconditioner alone."""
        precise = self._system.precise
        if solutions is None:
            fit, zero = self._fit(self.rhs, 0 * self.rhs), 0 * self.rhs
            return replace(fit, solution=zero[:1, ...], column_solutions=zero[1:, ...] if len(self._rough) else None)
        solutions = precise.backend.asarray(solutions)
        return self._fit(solutions, self.rhs - precise.apply(solutions))

    def _fit(self, solutions: Array, residuals: Array) -> Fit:
        # Adding the residuals' term makes the error of these quadratic forms second order.
        forms = gram(self.rhs, solutions) + gram(solutions, residuals)
        if len(forms) == 1:
            return Fit(float(forms[0, 0]), solutions, None, np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)))
        quadratic, correction, covariance = least_squares(forms)
        to_user = self._noise_std * self._to_basis.T
        return Fit(
            quadratic=quadratic,
            solution=mix(np.r_[1.0, -correction][None, :], solutions),
            column_solutions=solutions[1:, ...],
            to_columns=np.asarray(np.linalg.inv(self._to_basis) / self._noise_std, dtype=np.float64),
            coefficients=to_user @ (self._rough + correction),
            coefficient_covariance=to_user @ covariance @ to_user.T,
        )


def _whitened(operator: Whitened, column: Column) -> Array:
    if isinstance(column, np.ndarray):
        return operator.whiten(operator.backend.asarray(column[None]))
    return operator.whiten_products([vector[None, :] for vector in column], [(d,) for d in range(len(column))])


def _orthonormaliser(products: HostArray) -> HostArray:
    """Return the matrix that mixes vectors with these inner products into orthonormal ones."""
    norms = np.sqrt(np.diagonal(products))
    if norms.min() > 0:
        values, vectors = np.linalg.eigh(products / np.outer(norms, norms))
        if values[0] > 1e-13:
            return np.asarray((vectors / np.sqrt(values)).T / norms)
    raise InputError(UNDETERMINED)
