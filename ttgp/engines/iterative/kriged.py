"""The posterior under the Vecchia preconditioner, at a bounded cost. Most data with gaps come here.

In the symbols of `local_kriging`, with ``α ≈ K⁻¹ y``, the mean and the variance at the targets are

    K* α + L (y − K α)    and    V − diag(C K⁻¹ C').

Conjugate gradients stop once the mean has settled (`early_stopping`), and the residual that they leave is kriged by the
local weights L. The variance comes from a few prior draws that go through the same solve (`drawn_variance`). On a small
field, or where the user gives a tolerance, the solves go on and Hutchinson probes give the variance instead.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from ttgp.backend.threads import map_on_host
from ttgp.engines.base import DEFAULT_STD_TOLERANCE, Weights
from ttgp.engines.iterative.drawn_variance import pooled_variance
from ttgp.engines.iterative.early_stopping import Iterate, Watch
from ttgp.engines.iterative.local_kriging import Kriging, LocalKriging
from ttgp.engines.iterative.local_predictor import local_estimate
from ttgp.engines.iterative.regression import Fit, Regression
from ttgp.engines.iterative.solution import KroneckerSolution, at_work, is_small
from ttgp.engines.iterative.variance import SOLVE_ERROR, FieldEstimate
from ttgp.engines.least_squares import least_squares
from ttgp.engines.sampling import Paths
from ttgp.engines.workplace import threaded_workplace
from ttgp.errors import AccuracyWarning, ConvergenceError, Message, Wording
from ttgp.heartbeat import is_late
from ttgp.kernels.matrices import Targets, own_targets
from ttgp.krylov.cg import conjugate_gradients, inner_products
from ttgp.operators.subset import CellSubset
from ttgp.operators.terms import is_many_points
from ttgp.parallel import map_tasks
from ttgp.preconditioning.iteration import attainable, squared_norms
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.vecchia.deflation import Deflated
from ttgp.preconditioning.vecchia.operator import VecchiaOperator
from ttgp.preconditioning.vecchia.ordering import spaced
from ttgp.protocols import Array, HostArray

_DRAW_ERROR = 0.2  # So many standard deviations may be left in a draw, whose error counts only by its square.
_TREND_ERROR = 0.4  # A regressor's squared relative residual may be this share of the mean's squared error.
_NOTICEABLE = 0.5  # An error of so many standard deviations adds an eighth to them.
_FREE_FLOPS = 1e10  # A solve goes on for this much work, a tenth of a second, even if the mean has settled.
_USUAL_FLOPS = 2.5e11  # The usual work is this much, which two cores do in 3 s, plus an amount for each cell.
_USUAL_FLOPS_PER_CELL = 9e5  # That amount takes 10 s for a million cells.
_PATIENCE = 2.0  # The data's solve stops at so many times the usual work, and so do those of all the draws together.
_DRAWS = 8, 16, 256  # These are the counts of prior draws: where they are expensive, as a rule, and at most.
_QUICK_FLOPS = 5e10  # More draws are added while they all fit within this work, which is half a second.
_LOOSE_BOUND = 0.25  # If the variance is below this share of V, the draws are solved again more accurately.
_TIGHTENINGS = 3  # That is repeated at most this many times.
_DRAW_STEPS = 0.4, 4  # A draw costs about this share of the data's steps, and so many more.
_BATCH, _BATCH_ENTRIES = 8, 1 << 22  # One thread solves for at most so many draws together, and so many cells.
_TREND_CELLS = 1500  # A trend from so many cells adds under a thousandth of the data's variance for each regressor.
_FEW_TARGETS = 16  # Up to this many targets get one solve each, in place of draws.
_SETTLED = 0.002  # Those solves stop once half as many steps again change the variance by at most this share.


class _Sums(NamedTuple):
    """A batch of draws: the sums of their squared errors and corrections, shape (2, k), and how their solve ended."""

    squares: HostArray
    size: int
    steps: int
    error: float


class KrigedSolution(KroneckerSolution):
    """A solution whose weights come with the residual that they leave, unless they were solved to a tolerance.

    Attributes
    ----------
    steps : int
        The steps of the data's solve, if it stopped early.
    error : float
        The estimated error that this left in the mean, in standard deviations.
    """

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in ("kriging", "_watch")}

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging(self._data, self._covariance, self._operators)

    @property
    def _operators(self) -> list[VecchiaOperator]:
        """The operator in float64 and the one for the iterations, both without any deflation."""
        both = self._system.precise, self._system.fast
        return [cast(VecchiaOperator, each.inner if isinstance(each, Deflated) else each) for each in both]

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self._system, self.kriging, self._unit)

    @property
    def _step_flops(self) -> float:
        """The cost of one step for one right-hand side."""
        operator = self._operators[1]
        products = operator.signal.flops * operator.signal.backend.itemsize / 4 + 2 * operator.factor.flops
        return products * (3 if isinstance(self._system.fast, Deflated) else 1)

    @property
    def _usual_steps(self) -> float:
        """The steps, summed over right-hand sides, that keep a fill within seconds. They grow with ``max_flops``."""
        usual = _USUAL_FLOPS + _USUAL_FLOPS_PER_CELL * math.prod(self._covariance.shape)
        return usual * self._work_scale / self._step_flops

    def _most_steps(self, count: int) -> int:
        return min(self._system.max_steps, math.ceil(_PATIENCE * self._usual_steps / count))

    def _solve(self, regression: Regression, has_tolerance: bool) -> Fit:
        """Solve for the data and the trend. A tolerance that the user gave is met, or else raises."""
        self.error, self.steps, self._is_exact = 0.0, self._system.max_steps, True
        if has_tolerance:
            return regression.solve()
        if is_many_points(
            self._covariance.terms
        ):  # No step is taken, so the mean and its variance are local kriging's.
            self.steps, self._is_exact = 0, False
            return self._with_sampled_trend(regression.finish(None))
        if is_small(self._data):
            with suppress(ConvergenceError):  # A kriged residual makes up for rounding, and for the limit of steps.
                return regression.solve()
        most = self._most_steps(min(len(regression.targets), 2))
        free = min(int(_FREE_FLOPS / self._step_flops / len(regression.targets)), most)
        targets = np.r_[regression.targets[0], _TREND_ERROR * self._mean_error**2 * squared_norms(regression.rhs)[1:]]
        with threaded_workplace(self._data):
            found = self._watch.run(regression.rhs, targets, self._mean_error, (free, most), watched=1)
            fit = regression.finish(found.solutions if found.steps else None)
        self.error, self.steps, self._is_exact = found.error, found.steps, False
        if found.error > _NOTICEABLE and not is_late():
            warnings.warn(
                Message(
                    f"The solve stopped at its limit of work, with an error in the mean of about {found.error:.1f} "
                    "standard deviations, which std includes.",
                    Wording(" KroneckerEngine(max_flops=) allows more work."),
                ),
                AccuracyWarning,
                stacklevel=2,
            )
        return fit

    def _with_sampled_trend(self, fit: Fit) -> Fit:
        """Return the fit with its trend estimated from a sample of the cells, if the sample determines it.

        On densely packed points, generalised least squares gives most weight to the few at the edges of clusters, where
        swaths and surveys have their artefacts. A sparse sample does not, and is precise enough for predictions.
        """
        data, sample = self._data, spaced(self._data.count, _TREND_CELLS)
        regressors = data.regressors_at(data.cells[sample])
        if not data.trend or np.linalg.matrix_rank(regressors) < len(data.trend):
            return fit
        root = self.kriging.blocks(range(len(self._covariance.terms)), len(sample) ** 2).whitened(sample[None, :])
        columns = np.column_stack(
            [data.at(data.values, data.cells[sample]) - regressors @ fit.coefficients, regressors]
        )
        whitened = data.backend.to_numpy(root[0, ...] @ self.kriging.precise.asarray(columns))
        _, change, covariance = least_squares(whitened.T @ whitened)
        return replace(fit, coefficients=fit.coefficients + change, coefficient_covariance=covariance)

    @at_work
    def solved_weights(self) -> Weights:
        """Return weights that need no residual, for leave-one-out: to a few thousandths of each cell's own error."""
        data, target = self._data, SOLVE_ERROR * self._data.count
        fit = Regression(self._system, data.values, data.trend, math.sqrt(self._unit), target).solve()
        return super()._kept_weights(fit)[0]

    def _kept_weights(self, fit: Fit) -> list[Weights]:
        weights = super()._kept_weights(fit)
        if self._is_exact:
            return weights
        data, kriging = self._data, self.kriging
        regressors = data.regressors_at(data.cells).T
        values = np.vstack([data.at(data.values, data.cells) - fit.coefficients @ regressors, regressors])
        cores = kriging.precise.xp.stack([each.core for each in weights])
        residuals = kriging.precise.asarray(values)
        if self.steps:
            with threaded_workplace(data):
                residuals = residuals - kriging.measured(kriging.signal(kriging.precise).apply(cores), cores)
        return [replace(each, residual=residuals[j, :]) for j, each in enumerate(weights)]

    @at_work
    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        if tolerance is not None:
            return super().variance(targets, tolerance)
        if self._is_exact and is_small(self._data) and not is_late():
            with suppress(ConvergenceError):  # The draws' solves cannot fail.
                return super().variance(targets, DEFAULT_STD_TOLERANCE)
        backend = self._data.backend
        with threaded_workplace(self._data):
            both = backend.asarray(np.stack(self._bounded_variance(targets)))
        both = CellSubset(targets.cells, targets.shape, backend).scatter(both)
        return both[0, ...], both[1, ...]

    @at_work
    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        if self._is_exact:
            return super().deviations(targets, seeds)
        paths = Paths(self._covariance, targets, self._system.fast.backend.asarray(self._noise()))
        batches = [seeds[rows] for rows in batch_slices(len(seeds), min(paths.batch_size, _BATCH))]
        sent = targets if self._executor is None else replace(targets, prior=list)  # A callable prior might not pickle.
        with threaded_workplace(self._data):
            draws = self._data.backend.xp.concat(
                map_tasks(partial(self._deviations, paths, sent), batches, self._executor)
            )
        return CellSubset(targets.cells, targets.shape, self._data.backend).scatter(self._data.backend.asarray(draws))

    def _deviations(self, paths: Paths, targets: Targets, seeds: Sequence[int]) -> Array:
        steps = self._most_steps(2)
        return self._drawn(paths, self.kriging.at(targets), targets, seeds, (self._mean_error, steps))[0]

    def _estimate(self, targets: Targets, wanted: CellSubset, tolerance: float, is_bounded: bool) -> FieldEstimate:
        fast, rng = self._system.fast, np.random.default_rng([self._seed, 2])
        ignored = fast.terms if isinstance(fast, Deflated) else ()
        kriging = Kriging(self._data, self._covariance, self._operators, ignored) if ignored else self.kriging
        return local_estimate(self._system, kriging, targets, self._unit, rng)

    def _bounded_variance(self, targets: Targets) -> tuple[HostArray, HostArray]:
        """Return the variance at the wanted targets, and its standard error."""
        local = self.kriging.at(targets)
        bound = self._data.backend.to_numpy(local.variance)
        if not self.steps:  # The mean is then that of local kriging.
            return bound, 0 * bound
        if is_late():
            return self._unsampled(bound)
        if len(bound) <= _FEW_TARGETS:
            return self._solved_variance(targets, local, bound)
        return self._drawn_variance(targets, local, bound)

    def _unsampled(self, bound: HostArray) -> tuple[HostArray, HostArray]:
        """Return the upper bound V, with half of it as its error, where a deadline leaves no time for draws."""
        return bound * (1 + self.error**2), bound / 2

    def _solved_variance(self, targets: Targets, local: LocalKriging, bound: HostArray) -> tuple[HostArray, HostArray]:
        """Return V − C K⁻¹ C' by one solve for each target. Every iterate gives an upper bound."""
        precise, kriging, gains = self._system.precise, self.kriging, [np.zeros(len(bound))]
        weights = kriging.observed.scatter(local.rows())
        measured = kriging.measured(kriging.signal(precise.backend).apply(weights), weights)
        crosses = precise.backend.xp.concat(list(self._cross_columns(targets, targets.cells)))
        rhs = precise.whiten(kriging.observed.scatter(measured)) / self._unit - crosses
        checks = {math.ceil(4 * 1.5**k) for k in range(30)}

        def is_enough(step: int, squares: HostArray, solutions: Callable[[], Array]) -> bool:
            if step not in checks:
                return is_late()
            gains.append(self._unit * inner_products(solutions(), rhs))
            return bool(np.all(gains[-1] - gains[-2] <= _SETTLED * (bound - gains[-1])))

        floors, most = _SETTLED**3 * bound / self._unit, self._most_steps(len(bound))
        run = conjugate_gradients(precise.apply, *attainable(rhs, floors), most, is_enough=is_enough)
        gain = self._unit * inner_products(run.solutions, rhs)
        left = 0 * gain if run.converged else np.abs(gain - gains[max(len(gains) - 2, 0)])
        return np.maximum(bound - gain, precise.backend.eps * bound) + self.error**2 * bound, left

    def _drawn_variance(self, targets: Targets, local: LocalKriging, bound: HostArray) -> tuple[HostArray, HostArray]:
        """Return the variance and its standard error, from the errors made in predicting draws from the prior."""
        backend, host = self._system.fast.backend, self._data.backend.to_numpy
        drawn = targets if local.inside is None else replace(own_targets(self._covariance), wanted=local.inside)
        paths = Paths(self._covariance, drawn, backend.asarray(self._noise()), joint=False)
        seeds = np.random.default_rng([self._seed, 2]).integers(1 << 62, size=_DRAWS[2]).tolist()
        is_expensive = (
            not self._is_exact and _DRAWS[1] * (_DRAW_STEPS[0] * self.steps + _DRAW_STEPS[1]) > self._usual_steps / 3
        )
        first, is_solved = _DRAWS[0 if is_expensive else 1], self.error <= _DRAW_ERROR
        # Draws that went further than a solve that was cut short would not show its error.
        limits = _DRAW_ERROR, self._most_steps(first) if is_solved else self.steps
        size = int(np.clip(_BATCH_ENTRIES // local.cells, 1, min(_BATCH, first // 2)))
        _ = self._watch  # It is built here, before the threads share it.

        def squares(batch: list[int]) -> _Sums:
            if is_late():
                return _Sums(np.zeros((2, len(bound))), 0, 0, 0.0)
            *fields, found = self._drawn(paths, local, drawn, batch, limits)
            sums = np.array([host(backend.xp.sum(each**2, axis=0)) for each in fields], dtype=np.float64)
            return _Sums(sums, len(batch), found.steps, found.error)

        def solved(start: int, end: int) -> list[_Sums]:
            batches = [seeds[i : min(i + size, end)] for i in range(start, end, size)]
            return map_on_host(squares, batches, backend.name)

        runs = solved(0, first)
        for _ in range(_TIGHTENINGS if is_solved else 0):
            # Where the variance is far below its bound, the draws must be solved more accurately to resolve it.
            share = float(np.mean(sum(run.squares[0] for run in runs) / bound)) / first
            if (
                share > _LOOSE_BOUND * (limits[0] / _DRAW_ERROR) ** 2
                or 2 * max(run.steps for run in runs) > limits[1]
                or is_late()
            ):
                break
            limits = _DRAW_ERROR * math.sqrt(share) / 2, limits[1]
            runs = solved(0, first)
        flops = 1.5 * (1 + max(run.steps for run in runs)) * self._step_flops + local.flops(backend)
        runs += solved(first, min(int(_QUICK_FLOPS / flops) // first * first, _DRAWS[2]))
        if (count := sum(run.size for run in runs)) < _DRAWS[0]:
            return self._unsampled(bound)
        errors, corrections = np.sum([run.squares for run in runs], axis=0) / count
        errors += host(paths.unseen_variance(drawn.cells)).clip(0)
        unsolved = self.error**2, sum(run.size * run.error**2 for run in runs) / count
        return pooled_variance(bound, errors, corrections, count, unsolved)

    def _drawn(
        self, paths: Paths, local: LocalKriging, drawn: Targets, seeds: Sequence[int], limits: tuple[float, int]
    ) -> tuple[Array, Array, Iterate]:
        """Predict prior draws, and return their errors and C α, each of shape (b, k), and how the solve ended.

        ``limits`` holds the error allowed and the most steps.
        """
        fast, scale = self._system.fast, math.sqrt(self._unit)
        data, truth = paths.prior(seeds)
        wanted = CellSubset(drawn.cells, drawn.shape, fast.backend)
        errors = wanted.gather(truth) - local.apply(self.kriging.observed.gather(data))
        if not self.steps and is_many_points(self._covariance.terms):
            return errors, 0 * errors, Iterate(None, 0, 0.0)
        # A slow solve can look settled when it is not, so the draws take at least a quarter of the data's steps.
        least = 0 if self._is_exact else min(self.steps // 4, limits[1])
        found = self._watch.run(fast.whiten(data) / scale, 0.0, limits[0], (least, limits[1]))
        correction = local.response(fast.unwhiten(fast.backend.asarray(found.solutions)) / scale)
        return errors + correction, correction, found
