"""A sample of the neighbours' regressions: an objective for training whose cost does not grow with the grid.

It is a composite likelihood (Stein, Chi and Welty 2004, "Approximating likelihoods for large spatial data sets").
Every level keeps about as many regressions, so the broad scales that fill a hole count as much as the finest one.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ttgp.engines.base import Effort, Evaluation, Solution, Traits
from ttgp.engines.least_squares import least_squares
from ttgp.kernels.factors import Factor, Grid, KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.operators.entries import AxisPairs, axis_pairs, cell_codes, even_slack
from ttgp.protocols import Array, HostArray
from ttgp.whitening.neighbours.factor import by_chunks, whiten_blocks
from ttgp.whitening.neighbours.metric import find_metric
from ttgp.whitening.neighbours.ordering import ABSENT, filled, regressions

_MEMBERS, _NEIGHBOURS = 16, 32  # any neighbours give consistent estimates, so training takes few


class _Pairs:
    """The distinct entries among some blocks: pairs of cells with equal lags, or equal coordinates, count once.

    Attributes
    ----------
    places : (B, s, s)
        Which of them each entry of the blocks is.
    """

    def __init__(self, pairs: list[AxisPairs], grid: Grid, cells: Indices) -> None:
        self._pairs, self._grid, size = pairs, grid, cells.shape[1]
        first, second = np.triu_indices(size)
        ours, theirs = (cell_codes(pairs, grid, cells, as_rows=as_rows) for as_rows in (True, False))
        # Either order of a pair would do, so take the one that makes opposite lags alike.
        codes = np.maximum(ours[:, first] + theirs[:, second], ours[:, second] + theirs[:, first])
        self._codes, which = np.unique(codes, return_inverse=True)
        self.count, self.places = len(self._codes), np.empty((len(cells), size, size), dtype=np.intp)
        self.places[:, first, second] = self.places[:, second, first] = which.reshape(codes.shape)
        self._within: dict[Any, tuple[Grid, Grid, Indices, Indices, Indices]] = {}

    def entries(self, factor: Factor) -> HostArray:
        """Return a factor at every pair, by evaluating it only at those that differ on its own axes."""
        assert isinstance(factor, KernelFactor)
        if factor.domain not in self._within:
            self._within[factor.domain] = self._distinct(factor.axes, factor.columns)
        rows, columns, first, second, which = self._within[factor.domain]
        return replace(factor, rows=rows, columns=columns).entries(first, second).take(which)

    def _distinct(self, axes: tuple[int, ...], grid: Grid) -> tuple[Grid, Grid, Indices, Indices, Indices]:
        sizes = [axis.size for axis in self._pairs]
        own = [code * (d in axes) for d, code in enumerate(np.unravel_index(self._codes, sizes))]
        distinct, which = np.unique(np.ravel_multi_index(own, sizes), return_inverse=True)
        indices = [
            np.divmod(c, len(a.columns)) for c, a in zip(np.unravel_index(distinct, sizes), self._pairs, strict=True)
        ]
        sides = []
        for side, points in enumerate(([a.rows for a in self._pairs], [a.columns for a in self._pairs])):
            whole = Grid(points, grid.places)
            cells, at = np.unique(np.ravel_multi_index([i[side] for i in indices], whole.shape), return_inverse=True)
            sides.append((whole.at(cells), at))
        return sides[0][0], sides[1][0], sides[0][1], sides[1][1], which


@dataclass(frozen=True, eq=False)
class SampledRegressions:
    """An engine for training alone. Every model meets the same regressions, so their values can be compared.

    Attributes
    ----------
    slots : (B, m + g)
        Each block's neighbours and then its ``size`` members, as flat indices of the grid.
    """

    slots: Indices
    size: int
    name: str = "kronecker"
    _pairs: dict[tuple[int, ...], _Pairs] = field(default_factory=dict, repr=False)

    @classmethod
    def draw(cls, data: Observations, covariance: Covariance, cells: int) -> "SampledRegressions":
        """Keep about so many cells' regressions, on neighbours that suit a covariance: all the far-reaching ones."""
        points = find_metric(covariance, data.cells).embed(covariance.grid, data.cells)
        levels = 2 + math.log2(max(1.0, data.count / cells) * 4)
        per_level = None if data.count <= cells else round(cells / _MEMBERS / levels)
        blocks = regressions(points, _MEMBERS, _NEIGHBOURS, per_level=per_level)
        slots = np.where(blocks.slots == ABSENT, ABSENT, data.cells[blocks.slots])
        return cls(slots, blocks.members.shape[1])

    traits = Traits(lazy_fields=())

    @property
    def count(self) -> int:
        """The cells that are regressed."""
        return int(np.count_nonzero(self.slots[:, -self.size :] != ABSENT))

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "_Solver":
        return _Solver(self, data)

    def pairs(self, covariance: Covariance) -> _Pairs:
        """Return the distinct entries. They are the same for all kernels that are stationary on the same axes."""
        grid, slack = covariance.grid, even_slack(sum(covariance.mean_variances), covariance.noise_variance)
        pairs = axis_pairs(covariance.terms, grid, grid, slack)
        if (key := tuple(axis.size for axis in pairs)) not in self._pairs:
            self._pairs[key] = _Pairs(pairs, grid, filled(self.slots))
        return self._pairs[key]


class _Solver:
    def __init__(self, sample: SampledRegressions, data: Observations) -> None:
        self._sample, self._backend = sample, data.backend.with_dtype("float64")
        backend, cells, self._live = self._backend, filled(sample.slots), sample.slots != ABSENT
        self._noise = data.noise_at(cells)
        columns = np.concatenate([data.at(data.values, cells)[..., None], data.regressors_at(cells)], axis=2)
        flat = columns.reshape(cells.size, -1)
        # A plain fit takes off any large offset, and shows which regressors the sample determines.
        basis, values, _ = np.linalg.svd(flat[:, 1:], full_matrices=False)
        basis = basis[:, values > 1e-8 * values.max(initial=0.0)]
        flat = np.column_stack([flat[:, 0] - basis @ (basis.T @ flat[:, 0]), basis])
        self._columns = backend.asarray(flat.reshape(*cells.shape, -1))

    def condition(self, covariance: Covariance) -> Solution:
        raise NotImplementedError("A sample of regressions only suggests parameters.")

    def residuals(self, covariance: Covariance) -> tuple[Indices, HostArray, HostArray]:
        """Return the regressed cells, their standardised residuals, and the deviations that those are in units of."""
        _, roots, residuals, _, _ = self._regressed(covariance)
        size, host, xp = self._sample.size, self._backend.to_numpy, self._backend.xp
        live, pivots = self._live[:, -size:], host(xp.linalg.diagonal(roots))[:, -size:]
        return self._sample.slots[:, -size:][live], host(residuals)[:, -size:, 0][live], 1 / pivots[live]

    def _regressed(self, covariance: Covariance) -> tuple[list[list[HostArray]], Array, Array, float, float]:
        """Return the factors' entries, the blocks' inverse roots and residuals, and the two parts of the likelihood."""
        sample, backend, xp = self._sample, self._backend, self._backend.xp
        pairs, size = sample.pairs(covariance), sample.size
        values = [[pairs.entries(factor) for factor in term] for term in covariance.terms]
        table = backend.asarray(sum(math.prod(term) for term in values))
        signal, noise = sum(covariance.mean_variances), self._noise.variance(covariance.noise_variance)

        def factorise(chunk: slice) -> tuple[Array, Array, Array]:
            live = self._live[chunk]
            roots = whiten_blocks(backend.take(table, pairs.places[chunk]), noise[chunk], live, signal)
            pivots = xp.linalg.diagonal(roots)[:, -size:] + backend.asarray(~live[:, -size:])
            return roots, roots @ self._columns[chunk, ...], -2 * xp.sum(xp.log(pivots), axis=1)

        roots, whitened, logdets = (
            xp.concat(part) for part in zip(*by_chunks(factorise, sample.slots, backend), strict=True)
        )
        members = whitened[:, -size:, :]
        quadratic, coefficients, _ = least_squares(backend.to_numpy(xp.sum(members.mT @ members, axis=0)))
        residuals = whitened @ backend.asarray(np.r_[1.0, -coefficients][:, None])
        return values, roots, residuals, float(xp.sum(logdets)), quadratic

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        sample, backend, xp = self._sample, self._backend, self._backend.xp
        pairs, size = sample.pairs(covariance), sample.size
        values, roots, residuals, logdet, quadratic = self._regressed(covariance)
        slopes = np.zeros((len(covariance.directions), pairs.count))
        for slope, direction in zip(slopes, covariance.directions, strict=True):
            if direction.term is not None:
                others = [v for k, v in enumerate(values[direction.term]) if k != direction.axis]
                own = 2 * values[direction.term][0] if direction.factor is None else pairs.entries(direction.factor)
                slope[:] = math.prod(others, start=own)
        slopes_table = backend.asarray(np.ascontiguousarray(slopes.T))
        is_noise = backend.asarray([float(d.term is None) for d in covariance.directions])
        noise_slope = backend.asarray(self._noise.slope(covariance.noise_variance))

        def differentiate(chunk: slice) -> tuple[Array, Array]:
            rows = roots[chunk, -size:, :]
            # The solve with the whole block is that with its neighbours alone, plus what its members add.
            added = rows.mT @ residuals[chunk, -size:, :]
            known = roots[chunk, :-size, :].mT @ residuals[chunk, :-size, :]
            sensitivity = xp.concat([rows.mT, added], axis=2) @ (
                0.5 * xp.concat([rows, -(added + 2 * known).mT], axis=1)
            )
            places = backend.asarray(pairs.places[chunk].reshape(-1, rows.shape[2]), "int64")
            by_entry = backend.scatter_add(xp.reshape(sensitivity, (-1, 1)), xp.reshape(places, (-1,)), pairs.count)
            by_noise = noise_slope[chunk, :]
            gradient = by_entry[:, 0] @ slopes_table + is_noise * xp.sum(by_noise * xp.linalg.diagonal(sensitivity))
            # The average information: of the regression's weights through `known`, and of its variance through `added`.
            probe = known + added / math.sqrt(2)
            spread = xp.reshape(xp.broadcast_to(probe.mT, sensitivity.shape), places.shape)
            moved = xp.reshape(backend.gather_sum(slopes_table, places, spread), (*probe.shape[:2], -1))
            moved += probe * by_noise[:, :, None] * is_noise
            moved = xp.reshape(rows @ moved, (-1, len(slopes)))
            return gradient, moved.mT @ moved

        gradient, information = np.zeros(len(slopes)), np.zeros((len(slopes),) * 2)
        for part, curvature in by_chunks(differentiate, sample.slots, backend) if len(slopes) else ():
            gradient, information = gradient + backend.to_numpy(part), information + backend.to_numpy(curvature)
        return Evaluation(sample.count, logdet, quadratic, 0.0, gradient, np.zeros_like(gradient), information)
