"""Products with the posterior covariance of a grid of targets, which is never formed.

With K the covariance of the data, K* that of the targets with it and K** that among the targets,

    Σ w = K** w − K* u,    u = K⁻¹ K*' w.

The u are the weights of block kriging: u' y predicts w' f. The two terms nearly cancel, so a plain solve has to be very
accurate. Under the Vecchia preconditioner it starts instead from u = L' w, where L is local kriging, and the residual
r = K*' w − K u that it leaves is kriged as the mean's is, which takes L r off the result. The error in w' Σ w is then
of second order, and each step of conjugate gradients says how much it took off (Hestenes and Stiefel, 1952).
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.base import Solution
from ttgp.engines.dense import CholeskySolution
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.engines.iterative.kriged import KrigedSolution
from ttgp.engines.iterative.solution import KroneckerSolution
from ttgp.engines.workplace import threaded_workplace, workplace
from ttgp.errors import AccuracyWarning
from ttgp.kernels.factors import KernelFactor
from ttgp.kernels.matrices import Covariance, Targets
from ttgp.krylov.cg import conjugate_gradients, inner_products
from ttgp.model.observations import Observations
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import TermProduct
from ttgp.preconditioning.iteration import attainable, squared_norms
from ttgp.protocols import Array, HostArray

ACCURACY = 1e-10  # Products that must cancel each other have entries that are right to this share of the largest.
_ROUGH, _FINEST = 1e-8, 1e-18  # A plain solve leaves between these shares of the squared norm of its right-hand side.
_GROWTH = 1.5  # The steps grow by this factor from one look at the gains to the next.
_SLOWEST = 0.6  # The gains are taken to fall at least by this ratio, as they do where the error goes as steps^-1.25.
_EXTRAPOLATED = 4  # Extrapolation leaves about one part in so many of the gains that are still to come.
_MOST_STEPS = 500  # A solve that has not settled by then ends with a warning.
_TYPICAL_STEPS = 15  # An iterative solve costs about so many products.


class CovarianceProduct:
    """Multiplies by Σ, with the trend's coefficients taken as known.

    Attributes
    ----------
    cost : float
        The approximate work for one vector, in cells that pass through a product with the kernel.
    stops_early : bool
        Whether the solves leave as much error as they may.
    """

    def __init__(self, solution: Solution, data: Observations, covariance: Covariance, targets: Targets) -> None:
        self.backend = backend = data.backend.with_dtype("float64")
        if not isinstance(solution, CholeskySolution | KroneckerSolution):  # It solves on a projection, or on trains.
            data = replace(data, values=data.backend.zeros(data.shape), trend=())
            solution = KroneckerEngine().prepare(data, 0).condition(covariance)
        self._solution, self._data, self._targets = solution, data, targets
        # Targets that are cells of the training grid are worked on there, where one product serves for all four.
        inside = targets.cells if targets.grid is covariance.grid else covariance.grid.find(targets.grid, targets.cells)
        self._wanted = self._worked = CellSubset(targets.cells, targets.shape, backend)
        if inside is not None and np.bincount(inside).max() == 1:
            self._worked = CellSubset(inside, data.shape, backend)
        self._is_own = self._worked is not self._wanted
        if self._is_own and isinstance(solution, KrigedSolution):
            self._signal = solution.kriging.signal(backend)
        else:
            self._signal = TermProduct(covariance.terms, covariance.grid, backend, ACCURACY)
        self._prior = self._cross = self._transposed = self._signal
        if not self._is_own:
            terms, grid = cast(Sequence[Sequence[KernelFactor]], targets.terms), targets.grid
            priors = [[replace(f, columns=f.rows) for f in term] for term in terms]
            transposes = [[replace(f, rows=f.columns, columns=f.rows) for f in term] for term in terms]
            self._prior, self._cross = (TermProduct(each, grid, backend, ACCURACY) for each in (priors, terms))
            self._transposed = TermProduct(transposes, covariance.grid, backend, ACCURACY)
        is_direct = isinstance(solution, CholeskySolution) or solution.whitened[0].diagonal
        self.stops_early = isinstance(solution, KrigedSolution)
        steps = (
            solution.steps / 3 if isinstance(solution, KrigedSolution) and solution.weights.residual is not None else 0
        )
        if isinstance(solution, KroneckerSolution) and solution.whitened[0].gaps is not None:
            steps = _TYPICAL_STEPS**2 / 2  # Each step has an inner solve for the gaps.
        self.cost = math.prod(targets.shape) + math.prod(data.shape) * (
            1.0 if is_direct else max(steps, _TYPICAL_STEPS)
        )

    def apply(self, batch: Array, share: float) -> Array:
        """Return Σ times each vector of a (b, *targets.shape) batch, which is zero at unwanted targets.

        Each w' Σ w is right to about this ``share``.
        """
        return self._wanted.scatter(
            self._worked.gather(self._product(self._worked.scatter(self._wanted.gather(batch)), share))
        )

    def _product(self, batch: Array, share: float) -> Array:
        solution = self._solution
        if isinstance(solution, KrigedSolution):
            with threaded_workplace(self._data):
                return self._kriged(solution, batch, share)
        with workplace(self._data):
            rhs = self._transposed.apply(batch)
            if isinstance(solution, CholeskySolution):
                return self._unexplained(batch, solution.solve(rhs))
            return self._solved(solution, batch, rhs, share)

    def _solved(self, solution: KroneckerSolution, batch: Array, rhs: Array, share: float) -> Array:
        """Solve roughly to see how small w' Σ w is, and go on until the error of first order is small beside it."""
        system, unit = solution.whitened
        rhs = system.precise.whiten(rhs)
        sizes = np.sqrt(squared_norms(rhs)).clip(np.finfo(float).tiny ** 0.5)
        rhs = rhs / (scales := self.backend.asarray(sizes.reshape(-1, *[1] * (rhs.ndim - 1))))
        wanted = np.full(len(sizes), _ROUGH)
        while True:
            solved = system.solve(system.project(1.0 * rhs, float(wanted.min())), wanted)[0]
            field = self._unexplained(batch, system.precise.unwhiten(solved * scales) / unit)
            needed = (share * unit * inner_products(batch, field) / sizes**2) ** 2
            if np.all(wanted <= np.maximum(needed, _FINEST)):
                return field
            wanted = np.minimum(wanted, (needed / 4).clip(_FINEST))

    def _unexplained(self, batch: Array, weights: Array) -> Array:
        """Return K** w − K* u."""
        if self._is_own:
            return self._signal.apply(batch - weights)
        return self._prior.apply(batch) - self._cross.apply(weights)

    def _kriged(self, solution: KrigedSolution, batch: Array, share: float) -> Array:
        kriging, backend, (system, unit) = solution.kriging, self.backend, solution.whitened
        local, observed = kriging.at(self._targets), kriging.observed
        wanted, noise = self._worked, backend.asarray(kriging.noise)

        def misfits(u: Array) -> tuple[Array, Array]:
            """Return K** w − K* u at the targets, and r at the observed cells."""
            field = self._unexplained(batch, weights := observed.scatter(u))
            seen = field if self._is_own else self._transposed.apply(batch) - self._signal.apply(weights)
            return field, observed.gather(seen) - noise * u

        u = local.apply_transpose(wanted.gather(batch))
        field, residual = misfits(u)
        bound = inner_products(batch, field) - inner_products(u, residual)
        # In units of the bound, float32 neither underflows nor loses the small vectors of the batch.
        sizes = backend.asarray(np.sqrt(unit * np.maximum(bound, np.finfo(float).tiny ** 0.5))[:, None])
        for operator in dict.fromkeys([system.fast, system.precise]):
            rhs = operator.whiten(operator.backend.asarray(observed.scatter(residual / sizes)))
            gains = _Gains(rhs, share)
            run = conjugate_gradients(operator.apply, *attainable(rhs, 1e-12), _MOST_STEPS, is_enough=gains.is_enough)
            if not run.indefinite:  # Rounding in float32 may have stopped it.
                break
        if run.steps == _MOST_STEPS:
            warnings.warn(
                f"The solve for an average had not settled in {_MOST_STEPS} steps, so its std may be too large.",
                AccuracyWarning,
                stacklevel=2,
            )
        solved = operator.unwhiten(gains.limit() if gains.is_settled else run.solutions)
        field, residual = misfits(u + backend.asarray(observed.gather(solved)) * sizes / unit)
        return field - wanted.scatter(local.apply(residual))


class _Gains:
    """Tracks how far conjugate gradients lower each w' Σ w, in units of its bound, and extrapolates to the limit.

    The gains between checks fall about as a geometric series. Each is linear in the solution, so lengthening the last
    change in the solution sums the series, for every average that shares the solve (Aitken's process).
    """

    def __init__(self, rhs: Array, share: float) -> None:
        self._rhs, self._share, self._checked = rhs, share, 0
        self._solutions = self._change = 0.0 * rhs
        self._total, self._gain, self._tail = np.zeros((3, rhs.shape[0]))
        self.is_settled = False

    def is_enough(self, step: int, squares: HostArray, solutions: Callable[[], Array]) -> bool:
        if step < max(1, _GROWTH * self._checked):
            return False
        self._change, self._solutions, self._checked = solutions() - self._solutions, 1.0 * solutions(), step
        gain = inner_products(self._change, self._rhs)
        ratio = np.clip(gain / np.maximum(self._gain, np.finfo(float).eps), 0.0, _SLOWEST)
        self._total, self._gain, self._tail = self._total + gain, gain, ratio / (1 - ratio)
        left = np.maximum(gain * np.maximum(self._tail, 0.5), squares)
        self.is_settled = step > 1 and bool(np.all(left <= _EXTRAPOLATED * self._share * (1 - self._total)))
        return self.is_settled

    def limit(self) -> Array:
        tail = backend_of(self._rhs).asarray(self._tail[:, None])
        return self._solutions + tail * self._change
