"""The posterior under the Vecchia preconditioner, at a bounded cost: the route of data with gaps.

Conjugate gradients stop once the mean has settled, and the residual that they leave is kriged (`local_kriging`).
The variance comes from a few prior draws that go through the same solve (`drawn_variance`). Where more accuracy costs
next to nothing, or the user gives a tolerance, the solves go on and Hutchinson probes give the variance instead.
"""

import math
import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np

from ttgp.backend.threads import map_on_host
from ttgp.engines.base import DEFAULT_STD_TOLERANCE, Weights
from ttgp.engines.sampling import Paths
from ttgp.engines.whitened.drawn_variance import pooled_variance
from ttgp.engines.whitened.early_stopping import Watch
from ttgp.engines.whitened.local_kriging import Kriging
from ttgp.engines.whitened.local_predictor import local_estimate
from ttgp.engines.whitened.regression import Fit, Regression
from ttgp.engines.whitened.solution import KroneckerSolution, at_work
from ttgp.engines.whitened.variance import FieldEstimate
from ttgp.engines.workplace import threaded_workplace
from ttgp.errors import AccuracyWarning, ConvergenceError
from ttgp.heartbeat import is_late
from ttgp.kernels.matrices import Targets, own_targets
from ttgp.operators.subset import CellSubset
from ttgp.protocols import Array, HostArray
from ttgp.whitening.neighbours.deflation import Deflated
from ttgp.whitening.neighbours.operator import NeighbourOperator

# What may be left in the predictions, in standard deviations: of the data, and of a draw, where it counts squared.
_MEAN_ERROR, _DRAW_ERROR = 0.04, 0.15
_NOTICEABLE = 0.5  # An error of so many standard deviations adds an eighth to them.
_SMALL_CELLS = 3000  # Up to so many observed cells, solves to rounding and probes to 2% take about a second.
_FREE_FLOPS = 1e10  # A tenth of a second, for which a solve goes on however little is left.
_MOST_FLOPS, _FLOPS_PER_CELL = 5e11, 3e6  # The work at which one right side's solve stops: seconds, and more by size.
_DRAWS, _MOST_DRAWS, _QUICK_FLOPS = 16, 256, 1e11  # More than the fewest draws are taken while that is about a second.
_BATCH, _BATCH_ENTRIES = 8, 1 << 22  # The most draws that one thread solves for together, and their most cells.


class KrigedSolution(KroneckerSolution):
    """A solution whose weights come with the residual that they leave, unless they were solved to rounding."""

    @cached_property
    def kriging(self) -> Kriging:
        return Kriging(self._data, self._covariance, self._operator)

    @cached_property
    def _operator(self) -> NeighbourOperator:
        operator = self._system.precise
        operator = operator.inner if isinstance(operator, Deflated) else operator
        assert isinstance(operator, NeighbourOperator)
        return operator

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self._system, self.kriging, self._unit)

    @cached_property
    def _step_flops(self) -> float:
        operator = self._operator
        products = operator.signal.flops * self._system.fast.backend.itemsize / 4 + 2 * operator.factor.flops
        return products * (3 if isinstance(self._system.fast, Deflated) else 1)

    @property
    def _most_steps(self) -> int:
        budget = min(_MOST_FLOPS + _FLOPS_PER_CELL * math.prod(self._covariance.shape), self._budget)
        return min(self._system.max_steps, math.ceil(budget / self._step_flops))

    def _solve(self, regression: Regression, is_exact: bool) -> Fit:
        """Solve for the data and the trend. A tolerance that the user gave is met, or else raises."""
        self._error, self._steps, self._is_exact = 0.0, self._most_steps, True
        if is_exact:
            return regression.solve()
        if self._data.count <= _SMALL_CELLS:
            try:
                return regression.solve()
            except ConvergenceError:
                pass  # Rounding or the limit of steps stopped it, which a kriged residual makes up for.
        with threaded_workplace(self._data):
            free = min(int(_FREE_FLOPS / self._step_flops / len(regression.targets)), self._most_steps)
            found = self._watch.run(regression.rhs, regression.targets, _MEAN_ERROR, (free, self._most_steps), 1)
            self._error, self._steps, self._is_exact = found.error, found.steps, False
            if found.error > _NOTICEABLE and not is_late():
                warnings.warn(
                    f"The solve stopped at its limit of work, with an error in the mean of about {found.error:.1f} "
                    "standard deviations, which std includes. Raise noise_std, or give KroneckerEngine(solve_tol=).",
                    AccuracyWarning,
                    stacklevel=2,
                )
            return regression.finish(found.solutions if found.steps else None)

    def _kept_weights(self, fit: Fit) -> list[Weights]:
        weights = super()._kept_weights(fit)
        if self._is_exact:
            return weights
        data, kriging = self._data, self.kriging
        regressors = data.regressors_at(data.cells).T
        values = np.vstack([data.at(data.values, data.cells) - fit.coefficients @ regressors, regressors])
        cores = kriging.precise.xp.stack([each.core for each in weights])
        with threaded_workplace(data):
            measured = kriging.measured(kriging.signal(kriging.precise).apply(cores), cores)
        residuals = kriging.precise.asarray(values) - measured
        return [replace(each, residual=residuals[j, :]) for j, each in enumerate(weights)]

    @at_work
    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        if tolerance is not None:
            return super().variance(targets, tolerance)
        if self._is_exact and self._data.count <= _SMALL_CELLS and not is_late():
            try:
                return super().variance(targets, DEFAULT_STD_TOLERANCE)
            except ConvergenceError:
                pass  # The draws' solves cannot fail.
        with threaded_workplace(self._data):
            both = self._data.backend.asarray(np.stack(self._drawn_variance(targets)))
        both = CellSubset(targets.cells, targets.shape, self._data.backend).scatter(both)
        return both[0, ...], both[1, ...]

    def _estimate(self, targets: Targets, wanted: CellSubset, tolerance: float) -> FieldEstimate:
        fast, rng = self._system.fast, np.random.default_rng([self._seed, 2])
        ignored = fast.terms if isinstance(fast, Deflated) else ()
        kriging = Kriging(self._data, self._covariance, self._operator, ignored) if ignored else self.kriging
        return local_estimate(self._system, kriging, targets, self._unit, rng)

    def _drawn_variance(self, targets: Targets) -> tuple[HostArray, HostArray]:
        """Return the variance at the wanted targets, and its standard error."""
        local, fast, host = self.kriging.at(targets), self._system.fast, self._data.backend.to_numpy
        bound = host(local.variance)
        if not self._steps:  # The mean is then that of local kriging.
            return bound, 0 * bound
        if is_late():
            return bound, bound * (1 - np.exp(-(self._error**2))) + bound / 4
        drawn = targets if local.inside is None else replace(own_targets(self._covariance), wanted=local.inside)
        paths = Paths(self._covariance, drawn, fast.backend.asarray(self._noise()), joint=False)
        picks, is_solved = fast.backend.asarray(drawn.cells, "int64"), self._error <= _DRAW_ERROR
        watch, xp = self._watch, fast.backend.xp

        def squares(seeds: list[int]) -> tuple[HostArray, int, float]:
            data, truth = paths.prior(seeds)
            rhs = fast.whiten(data) / math.sqrt(self._unit)
            found = watch.run(rhs, 0.0, _DRAW_ERROR, (0, self._most_steps if is_solved else self._steps))
            correction = local.response(fast.unwhiten(found.solutions) / math.sqrt(self._unit))
            truth = xp.take(xp.reshape(truth, (len(seeds), -1)), picks, axis=1)
            error = local.apply(self.kriging.observed.gather(data)) - correction - truth
            sums = [host(xp.sum(each**2, axis=0)) for each in (error, correction)]
            return np.array(sums, dtype=np.float64), found.steps, found.error

        size = int(np.clip(_BATCH_ENTRIES // local.cells, 1, _BATCH))
        seeds = np.random.default_rng([self._seed, 2]).integers(1 << 62, size=_MOST_DRAWS).tolist()

        def solved(start: int, end: int) -> list[tuple[HostArray, int, float]]:
            return map_on_host(
                squares, [seeds[i : min(i + size, end)] for i in range(start, end, size)], fast.backend.name
            )

        found = solved(0, _DRAWS)
        flops = 1.5 * (1 + max(steps for _, steps, _ in found)) * self._step_flops + local.flops(fast.backend)
        count = _DRAWS if is_late() else int(np.clip(_QUICK_FLOPS / flops // _DRAWS * _DRAWS, _DRAWS, _MOST_DRAWS))
        found += solved(_DRAWS, count)
        errors, corrections = sum(sums for sums, _, _ in found) / count
        errors = errors + host(paths.unseen_variance(drawn.cells)).clip(0)
        is_solved &= all(error <= _DRAW_ERROR for _, _, error in found)
        self.debug = (bound, errors, corrections, count, [f[1] for f in found])
        return pooled_variance(bound, errors, corrections, count, is_solved=is_solved)
