"""Block kriging: averages W f of the field f, for a sparse matrix of weights W with a row for each average.

    E[W f] = W m,    Cov[W f] = W Σ W',

where m and Σ are the field's posterior mean and covariance (Cressie, Statistics for Spatial Data, 1993). On a grid Σ is
never formed, and each product with it costs one solve. The diagonal of W Σ W' comes from such products by probing (Tang
and Saad, 2012), helped by posterior draws where probing is too noisy.
"""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, diags_array

from ttgp.api.solved import OnGrid, Solved
from ttgp.api.source import Builder, Joint, Seeds
from ttgp.backend.threads import map_on_host
from ttgp.engines.base import DEFAULT_STD_TOLERANCE
from ttgp.engines.covariance_product import CovarianceProduct
from ttgp.engines.probed_diagonal import Multiply, probed_diagonal
from ttgp.errors import AccuracyWarning, InputError, Message, Option
from ttgp.inference.averages.skewed import MatchedMoments, remainder_variance, slopes
from ttgp.inference.averages.weights import Averaging
from ttgp.inference.distribution import Distribution
from ttgp.inference.problem import HOST
from ttgp.model.fields.kinds import field_of
from ttgp.model.names import listing
from ttgp.model.targets.layouts import OnAxes
from ttgp.preconditioning.probes import batch_slices
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.protocols import Array, HostArray

TOLERANCE = 0.005  # This is the default relative standard error of a std. With it, hardly one in a thousand is 2% off.
# Products with Σ work through this many cells in about a second, and in about half a minute.
_FREE_WORK, _USUAL_WORK = 2e7, 5e8
# This many solves are allowed however large the grid: enough for one round of probing, and then for a hundred regions.
_LEAST_SOLVES = 160
_WORK_FACTOR = 10  # A tolerance that the user gave multiplies the solves allowed by this factor.
_FIRST_DRAWS, _MOST_DRAWS = 16, 20_000  # Posterior draws are taken in rounds, from the first number up to the second.
_BATCH_ENTRIES = 1 << 22  # The fields that one thread works on together hold about this many cells.
_FIELDS_HELD = 30  # The weights and the solves need the memory of about this many fields.


class Averaged(Joint):
    """Averages by any weights, and averages of those. Arrays have the ``extent`` of the last step."""

    def __init__(self, base: Solved, steps: Sequence[Averaging]) -> None:
        self.base, self.steps, self._last = base, steps, steps[-1]
        layout = OnAxes(self._last.axes, [axis.values for axis in self._last.axes])
        super().__init__(base.conditioned, layout, self._last.form, base.std_tolerance)

    def check(self) -> None:
        """Refuse what cannot be done, before any work; and name the regions that hold no cell."""
        if not isinstance(self.base, OnGrid):
            self.base.require_covariance(
                "Averages of scattered targets need it. Predict on a grid, or at fewer points."
            )
        if self._is_empty.all():
            raise InputError("There is nothing to average: no predicted cell has a weight above zero.")
        if self._is_empty.any() and self.form.kind.is_factored:
            raise InputError("An average has no cell with a weight above zero, and a tensor train cannot hold NaN.")
        if (regions := self._last.regions) is not None:
            is_empty = np.moveaxis(self._is_empty, self._last.position, 0).reshape(len(regions.values), -1).all(axis=1)
            if is_empty.any():
                names = listing(regions.values[is_empty])
                logging.getLogger("ttgp").warning(
                    f"No predicted cell has a weight in {regions.name} {names}: it is NaN."
                )

    @cached_property
    def _matrix(self) -> csr_array:
        """W, on the cells that the base's arrays have."""
        base, cells = self.base, max(math.prod(self.base.layout.shape), math.prod(self.data.shape))
        remedy = Message(
            "Give ", Option("weights"), " and ", Option("by"), " along single axes, or work on a part of the data."
        )
        HOST.require_memory(8 * _FIELDS_HELD * cells, f"averaging {cells:,} cells one by one", remedy)
        matrix = self.steps[0].matrix(base.where)
        for step in self.steps[1:]:
            matrix = step.matrix(np.diff(matrix.indptr) > 0) @ matrix
        return matrix[:, np.flatnonzero(base.where)] if base.where is not None and base.grid.scattered else matrix

    @property
    def _is_empty(self) -> NDArray[np.bool_]:
        return np.asarray(np.diff(self._matrix.indptr) == 0).reshape(self._last.extent)

    @property
    def is_whole_grid(self) -> bool:
        return not self._is_empty.any()

    def placed(self, array: Any) -> Any:
        if not self.is_whole_grid:
            array = array + self.backend.asarray(np.where(self._is_empty, np.nan, 0.0))
        return self._last.squeezed(array)

    def field(self, build: Builder, *, compact: bool = False) -> Any:
        is_mean = build == self.conditioned.mean_parts  # The base may have that already.
        return self._shaped(self._matrix @ _flat(self.base.gaussian_mean if is_mean else self.base.field(build)))

    def noise_std(self) -> Array:
        noise = np.broadcast_to(self.backend.to_numpy(self.base.noise_std()), self.base.grid.shape).ravel()
        return self._shaped(np.sqrt(self._matrix.power(2) @ noise**2))

    def drawn(self, seeds: Seeds) -> Array:
        draws = (self.base.drawn(seeds[part]) for part in self._batches(len(seeds)))
        return self._shaped(np.vstack([_rows(each) @ self._matrix.T for each in draws]))

    def find_marginals(self) -> MatchedMoments:
        mean = self._shaped(self._matrix @ _flat(self.base.expectation))
        outputs = np.zeros(mean.shape[-1], dtype=np.intp)
        if len(self.data.transforms) > 1:
            outputs = self.base.layout.grid.points[-1][: len(outputs), 0].astype(np.intp)
        return MatchedMoments(mean, lambda: self.gaussian_std[0], self.data.transforms, outputs.tolist())

    def find_std(self) -> tuple[Array, Array]:
        """Return the standard deviation in the data's units, whether or not the field is normal in those."""
        kept = np.flatnonzero(~self._is_empty)
        matrix, tolerance = self._matrix[kept], self.std_tolerance or TOLERANCE
        if (marginals := cast(Distribution | None, self.base.marginals)) is None:
            variance, error = self._linear_variance(matrix, tolerance)
        else:
            slope = slopes(marginals, self.backend.asarray(self.base.gaussian_std[0]))
            variance, error = self._linear_variance(matrix @ diags_array(_flat(slope)), tolerance)
            variance, error = self._with_remainder(matrix, marginals, slope, (variance, error), tolerance)
        std, stderr = np.zeros((2, self._matrix.shape[0]))
        std[kept], stderr[kept] = np.sqrt(variance), np.sqrt(variance + error) - np.sqrt(variance)
        wanted = self.std_tolerance or DEFAULT_STD_TOLERANCE
        if (is_short := stderr > 1.5 * wanted * std).sum() > 0.05 * len(kept):
            warnings.warn(
                Message(
                    f"The standard deviation of {is_short.sum():,} of {len(kept):,} averages has a standard error "
                    f"above {wanted:.1%}, typically {np.median(stderr[is_short] / std[is_short]):.0%}. "
                    "Ask for fewer averages",
                    *(() if self.std_tolerance else (", or allow more work with ", Option("std_tolerance", ""))),
                    ".",
                ),
                AccuracyWarning,
                stacklevel=2,
            )
        return self._shaped(std), self._shaped(stderr)

    def covariance(self) -> Array:
        matrix = self._matrix[np.flatnonzero(~self._is_empty)]
        count = matrix.shape[0]
        HOST.require_memory(
            8 * 4 * count**2, f"the covariance of {count:,} averages", "Ask for fewer; std needs no matrix."
        )
        if not isinstance(self.base, OnGrid):
            return self.backend.asarray(matrix @ (matrix @ self.backend.to_numpy(self.base.covariance())).T)
        matrix = self._on_targets(matrix)
        modes = self._trend_modes(matrix)
        multiply = self._multiply(self._product(), matrix, TOLERANCE**2)
        covariance = np.array(list(multiply(diags_array(np.ones(count), format="csr")))) + modes.T @ modes
        return self.backend.asarray((covariance + covariance.T) / 2)

    def _linear_variance(self, matrix: csr_array, tolerance: float) -> tuple[HostArray, HostArray]:
        """Return the variance of some weighted sums of the Gaussian field, and its standard error."""
        if not isinstance(self.base, OnGrid):
            variance = (matrix * (matrix @ self.backend.to_numpy(self.base.covariance()))).sum(axis=1)
            return variance.clip(0), 0 * variance
        product, sorted_matrix, targets = self._product(), self._on_targets(matrix), self.base.sorted_targets
        sizes = abs(sorted_matrix).sum(axis=1) + np.finfo(float).tiny ** 0.25

        def positions() -> HostArray:
            covariance = self.conditioned.kernel.covariance(gradient=False)
            metric = find_metric(covariance, self.conditioned.problem.observations().cells)
            return np.asarray(
                abs(sorted_matrix)[:, targets.cells] @ metric.embed(targets.grid, targets.cells) / sizes[:, None]
            )

        most, rng = self._most_solves(product.cost), np.random.default_rng([self.conditioned.problem.seed, 12])
        guess = sorted_matrix.power(2).sum(axis=1) + np.finfo(float).tiny ** 0.5
        multiply, probes = self._multiply(product, sorted_matrix, tolerance), (_FREE_WORK / product.cost, most)
        variance, error = probed_diagonal(multiply, guess, positions, 2 * tolerance, probes, rng)
        error = np.hypot(error, 2 * tolerance * variance * product.stops_early)
        # A posterior variance is the difference of two numbers of the prior's size, and keeps their rounding errors.
        rounding = 4 * np.finfo(float).eps * sum(self.conditioned.kernel.variances) * sizes**2
        variance = np.maximum(variance, rounding) + np.sum(self._trend_modes(sorted_matrix) ** 2, axis=0)
        error = np.where(variance * tolerance < rounding, error + rounding, error)
        # Probing is noisy where errors are correlated over more averages than there were probing vectors. An estimate
        # from posterior draws is then blended in, by inverse-variance weighting.
        if np.mean(error > math.sqrt(2 / (count := int(min(most, _MOST_DRAWS)))) * variance) > 0.05:
            seeds = self._seeds(13, count)
            draws = (_rows(self.base.deviations(seeds[part])) @ matrix.T for part in self._batches(count))
            drawn = sum(np.sum(each**2, axis=0) for each in draws) / count
            weight = error**2 / (error**2 + 2 / count * drawn**2 + np.finfo(float).tiny)
            variance, error = variance + weight * (drawn - variance), np.sqrt(weight * 2 / count) * drawn
        return variance, error

    def _with_remainder(
        self,
        matrix: csr_array,
        marginals: Distribution,
        slope: Array,
        linear: tuple[HostArray, HostArray],
        tolerance: float,
    ) -> tuple[HostArray, HostArray]:
        """Add the variance of what is not linear in the Gaussian field, from as many draws as the tolerance needs."""
        base, cells = self.base, math.prod(self.base.grid.shape) + math.prod(self.data.shape)
        expected = matrix @ (_flat(marginals.std) ** 2 - _flat(slope * base.gaussian_std[0]) ** 2).clip(0)
        is_direct = self.conditioned.weights.residual is None
        most = int(
            min(
                self._most_solves(cells * (3 if is_direct else 30)),
                _MOST_DRAWS,
                8 * _BATCH_ENTRIES // len(expected) + _FIRST_DRAWS,
            )
        )
        seeds, sums, squares, done, count = self._seeds(14, most), [], [], 0, _FIRST_DRAWS
        while True:
            for part in self._batches(count - done):
                deviations = self.backend.asarray(field_of(base.deviations(seeds[done:][part])).whole())
                remainders = _rows(marginals.draws(deviations) - marginals.mean - slope * deviations)
                sums.append(remainders @ matrix.T)
                squares.append(remainders**2 @ matrix.T)
            extra, error = remainder_variance(np.vstack(sums), np.vstack(squares), expected)
            variance = linear[0] + extra
            excess = float(np.quantile(error / (2 * tolerance * variance + np.finfo(float).tiny), 0.99))
            if excess <= 1 or count == most:
                return variance, np.hypot(linear[1], error)
            done, count = count, min(most, math.ceil(count * np.clip(1.2 * excess**2, 2, 16)))

    def _most_solves(self, cost: float) -> float:
        """Return how many solves are allowed, if each works through ``cost`` cells."""
        return max(_LEAST_SOLVES, _USUAL_WORK / cost) * (_WORK_FACTOR if self.std_tolerance else 1)

    def _seeds(self, stream: int, count: int) -> Seeds:
        return np.random.SeedSequence([self.conditioned.problem.seed, stream]).spawn(count)

    def _product(self) -> CovarianceProduct:
        conditioned, targets = self.conditioned, cast(OnGrid, self.base).sorted_targets
        data, covariance = (
            conditioned.problem.observations(conditioned.gp),
            conditioned.kernel.covariance(gradient=False),
        )
        return CovarianceProduct(conditioned.solution, data, covariance, targets)

    def _on_targets(self, matrix: csr_array) -> csr_array:
        """Return W with its columns in the order of the sorted targets, and times the output scales."""
        base = cast(OnGrid, self.base)
        cells = np.ravel_multi_index(np.ix_(*base.positions), base.sorted_targets.shape).ravel()[matrix.indices]
        units = self.conditioned.units(base.grid.points)[matrix.indices % base.grid.shape[-1]]
        shape = matrix.shape[0], math.prod(base.sorted_targets.shape)
        return csr_array((matrix.data * units, cells, matrix.indptr.copy()), shape=shape)

    def _trend_modes(self, matrix: csr_array) -> HostArray:
        """Return the weighted sums of each of the base's `trend_modes`, shape (modes, averages)."""
        modes = self.base.trend_modes(cast(OnGrid, self.base).sorted_targets)
        return np.reshape([matrix @ _flat(mode) for mode in modes], (len(modes), matrix.shape[0]))

    def _multiply(self, product: CovarianceProduct, matrix: csr_array, tolerance: float) -> Multiply:
        """Return the product with W Σ W', for weights on the sorted targets."""
        shape, backend = cast(OnGrid, self.base).sorted_targets.shape, product.backend

        def apply(probes: csr_array) -> HostArray:
            fields = product.apply(backend.asarray((probes @ matrix).toarray().reshape(-1, *shape)), 2 * tolerance)
            return np.asarray(_rows(fields) @ matrix.T)

        def multiply(probes: csr_array) -> Iterator[HostArray]:
            batches = [probes[part] for part in self._batches(probes.shape[0])]
            for some in batch_slices(len(batches), 8):
                for rows in map_on_host(apply, batches[some], backend.name):
                    yield from rows

        return multiply

    def _batches(self, count: int) -> list[slice]:
        cells = max(math.prod(self.base.grid.shape), math.prod(self.data.shape))
        return batch_slices(count, max(1, _BATCH_ENTRIES // cells))

    def _shaped(self, values: HostArray) -> Array:
        return self.backend.asarray(values.reshape(*values.shape[:-1], *self._last.extent))


def _flat(field: Any) -> HostArray:
    """Return a field of any kind as one vector on the host."""
    return np.asarray(HOST.to_numpy(field_of(field).whole()), dtype=np.float64).ravel()


def _rows(batch: Any) -> HostArray:
    return _flat(batch).reshape(batch.shape[0], -1)
