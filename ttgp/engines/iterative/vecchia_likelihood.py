"""The Vecchia likelihood of a sample of the cells: an objective for training whose cost does not grow with the grid.

Cells are grouped in blocks, whose members are conditioned on some earlier cells, their neighbours. The objective is

    −Σ_blocks log p(y_members | y_neighbours),

a composite likelihood (Vecchia, 1988; Stein, Chi and Welty 2004, "Approximating likelihoods for large spatial data
sets"). Every level of the coarse-to-fine ordering keeps about as many blocks, so the long scales that fill a gap count
as much as the finest one.

With R the members' rows of a block's inverse Cholesky factor, a the solve with the neighbours alone, and b what the
members add to that, the derivative in the block's entries is (R'R − b b' − a b' − b a') / 2.
"""

import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ttgp.engines.base import Effort, Evaluation, Solution, Traits
from ttgp.engines.least_squares import least_squares
from ttgp.kernels.factors import Factor, Grid, KernelFactor
from ttgp.kernels.lattice import STORAGE_ERROR, Indices
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.operators.entries import AxisPairs, axis_pairs, cell_codes, even_slack
from ttgp.preconditioning.vecchia.factor import by_chunks, whiten_blocks
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.ordering import ABSENT, conditioning_sets, filled, spaced
from ttgp.protocols import Array, HostArray

_MEMBERS = 16  # A block holds about this many cells.
_NEIGHBOURS = 32  # They share this many neighbours. Any number gives consistent estimates, so training takes few.
_STEERING_BLOCKS = 60  # The information matrix comes from at least this many blocks.
_STEERING_SHARE = 5  # On a large sample, it comes from one block in this many.
_PAIRING = threading.Lock()  # Several optimisers may start at once, and this lets only one of them find the pairs.

_Values = list[list[HostArray]]
"""Each factor of each term at every pair."""


class _Pairs:
    """The distinct entries among some blocks: pairs of cells with equal lags, or equal coordinates, count once.

    Attributes
    ----------
    locations : (B, s, s)
        Which of them each entry of the blocks is.
    steering, steering_pairs, steering_locations
        The blocks that give the information matrix, the pairs in them, and each entry's index among those.
    """

    def __init__(self, pairs: list[AxisPairs], grid: Grid, cells: Indices) -> None:
        self._pairs, self._grid, size = pairs, grid, cells.shape[1]
        first, second = np.triu_indices(size)
        ours, theirs = (cell_codes(pairs, grid, cells, as_rows=as_rows) for as_rows in (True, False))
        # Either order of a pair would do, so take the one that makes opposite lags alike.
        codes = np.maximum(ours[:, first] + theirs[:, second], ours[:, second] + theirs[:, first])
        self._codes, which = np.unique(codes, return_inverse=True)
        self.count, self.locations = len(self._codes), np.empty((len(cells), size, size), dtype=np.intp)
        self.locations[:, first, second] = self.locations[:, second, first] = which.reshape(codes.shape)
        # The information only steers the steps, so a few blocks from every level are enough for it.
        self.steering = spaced(len(cells), max(_STEERING_BLOCKS, len(cells) // _STEERING_SHARE))
        is_steering = np.zeros(self.count, dtype=bool)
        is_steering[self.locations[self.steering]] = True
        self.steering_pairs = np.flatnonzero(is_steering)
        self.steering_locations = (np.cumsum(is_steering) - 1)[self.locations[self.steering]]
        self._along: dict[int, Indices] = {}
        self._within: dict[Any, tuple[Grid, Grid, Indices, Indices, Indices]] = {}

    def own(self, factor: Factor) -> tuple[HostArray, Indices]:
        """Return a factor at the pairs that differ on its own axes, and which of those each pair is."""
        assert isinstance(factor, KernelFactor)
        axis = self._pairs[d := factor.axes[0]]
        if len(factor.axes) == 1 and axis.rows is self._grid.points[d] and axis.size <= self.count // 4:
            # A short axis has its whole matrix, whose derivatives the kernel gives all at once.
            if d not in self._along:
                self._along[d] = np.unravel_index(self._codes, [each.size for each in self._pairs])[d].copy()
            return factor.matrix.ravel(), self._along[d]
        if factor.domain not in self._within:
            self._within[factor.domain] = self._distinct(factor.axes, factor.columns)
        rows, columns, first, second, which = self._within[factor.domain]
        return replace(factor, rows=rows, columns=columns).entries(first, second), which

    def _distinct(self, axes: tuple[int, ...], grid: Grid) -> tuple[Grid, Grid, Indices, Indices, Indices]:
        sizes = [axis.size for axis in self._pairs]
        own = [code * (d in axes) for d, code in enumerate(np.unravel_index(self._codes, sizes))]
        distinct, which = np.unique(np.ravel_multi_index(own, sizes), return_inverse=True)
        indices = [
            np.divmod(c, len(a.columns)) for c, a in zip(np.unravel_index(distinct, sizes), self._pairs, strict=True)
        ]
        sides = []
        for side, points in enumerate(([a.rows for a in self._pairs], [a.columns for a in self._pairs])):
            whole = Grid(points, grid.locations)
            cells, at = np.unique(np.ravel_multi_index([i[side] for i in indices], whole.shape), return_inverse=True)
            sides.append((whole.at(cells), at))
        return sides[0][0], sides[1][0], sides[0][1], sides[1][1], which


@dataclass(frozen=True, eq=False)
class VecchiaLikelihood:
    """An engine for training alone. Every model uses the same conditioning sets, so their values can be compared.

    Attributes
    ----------
    slots : (B, m + g)
        Each block's neighbours and then its ``size`` members, as flat indices of the grid.
    """

    slots: Indices
    size: int
    name: str = "kronecker"
    _pairs: dict[Hashable, _Pairs] = field(default_factory=dict, repr=False)

    @classmethod
    def draw(cls, data: Observations, covariance: Covariance, cells: int) -> "VecchiaLikelihood":
        """Sample blocks with about this many ``cells`` in all, with neighbours chosen under a covariance.

        The coarse levels have few blocks, and are kept whole.
        """
        points = find_metric(covariance, data.cells).embed(covariance.grid, data.cells)
        levels = 2 + math.log2(max(1.0, data.count / cells) * 4)
        per_level = None if data.count <= cells else round(cells / _MEMBERS / levels)
        blocks = conditioning_sets(points, _MEMBERS, _NEIGHBOURS, per_level=per_level)
        slots = np.where(blocks.slots == ABSENT, ABSENT, data.cells[blocks.slots])
        return cls(slots, blocks.members.shape[1])

    def thinned(self, cells: int) -> "VecchiaLikelihood":
        """Return the likelihood of a subsample of about this many cells, taken from every level alike."""
        kept = spaced(len(self.slots), max(1, cells // self.size))
        return self if len(kept) == len(self.slots) else VecchiaLikelihood(self.slots[kept], self.size)

    traits = Traits(lazy_fields=(), largest_product=lambda data: 0.0)  # Its small blocks go to threads of our own.

    @property
    def count(self) -> int:
        """The number of cells whose conditional densities are summed."""
        return int(np.count_nonzero(self.slots[:, -self.size :] != ABSENT))

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "_Solver":
        return _Solver(self, data)

    def pairs(self, covariance: Covariance) -> _Pairs:
        """Return the distinct entries. They are the same for all kernels that are stationary on the same axes."""
        grid, slack = covariance.grid, even_slack(sum(covariance.mean_variances), covariance.noise_variance)
        slack = 10.0 ** math.floor(math.log10(slack / STORAGE_ERROR)) * STORAGE_ERROR  # Few values then occur.
        kinds = [(f.is_stationary(d), f.is_even(d), d) for term in covariance.terms for f in term for d in f.axes]
        with _PAIRING:  # Several optimisers may start at once.
            if (form := (slack, frozenset(kinds))) not in self._pairs:
                pairs = axis_pairs(covariance.terms, grid, grid, slack)
                if (sizes := tuple(axis.size for axis in pairs)) not in self._pairs:
                    self._pairs[sizes] = _Pairs(pairs, grid, filled(self.slots))
                self._pairs[form] = self._pairs[sizes]
        return self._pairs[form]


class _Solver:
    """The Vecchia likelihood on one data set, with its gradient and its average information."""

    def __init__(self, sample: VecchiaLikelihood, data: Observations) -> None:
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
        self._indices: dict[_Pairs, tuple[Array, Array]] = {}

    def _on_device(self, pairs: _Pairs) -> tuple[Array, Array]:
        """Return the pair of each entry of all blocks, and of the steering ones. They are sent to the device once."""
        if pairs not in self._indices:
            upload = self._backend.asarray
            self._indices[pairs] = upload(pairs.locations, "int64"), upload(pairs.steering_locations, "int64")
        return self._indices[pairs]

    def condition(self, covariance: Covariance) -> Solution:
        raise NotImplementedError("The Vecchia likelihood is for training only, and gives no posterior.")

    def residuals(self, covariance: Covariance) -> tuple[Indices, HostArray, HostArray]:
        """Return the sampled cells, their standardised residuals, and their conditional standard deviations."""
        pairs, size, host = self._sample.pairs(covariance), self._sample.size, self._backend.to_numpy
        roots, residuals, _ = self._factorised(covariance, pairs, _factors_at(covariance, pairs))
        live, pivots = self._live[:, -size:], host(self._backend.xp.linalg.diagonal(roots))[:, -size:]
        return self._sample.slots[:, -size:][live], host(residuals)[:, -size:, 0][live], 1 / pivots[live]

    def _factorised(self, covariance: Covariance, pairs: _Pairs, values: _Values) -> tuple[Array, Array, float]:
        """Return the blocks' inverse Cholesky factors, standardised residuals, and the members' sum of squares."""
        backend, xp, slots = self._backend, self._backend.xp, self._sample.slots
        table = backend.asarray(sum(math.prod(term[1:], start=term[0]) for term in values))
        signal, noise = sum(covariance.mean_variances), self._noise.variance(covariance.noise_variance)
        roots = backend.zeros((*slots.shape, slots.shape[1]))

        def factorise(chunk: slice) -> Array:
            blocks = backend.take(table, self._on_device(pairs)[0][chunk, ...])
            roots[chunk, ...] = whiten_blocks(blocks, noise[chunk], self._live[chunk], signal)
            return roots[chunk, ...] @ self._columns[chunk, ...]

        whitened = xp.concat(by_chunks(factorise, slots, backend))
        members = xp.reshape(whitened[:, -self._sample.size :, :], (-1, whitened.shape[2]))
        quadratic, coefficients, _ = least_squares(backend.to_numpy(members.mT @ members))
        return roots, whitened @ backend.asarray(np.r_[1.0, -coefficients][:, None]), quadratic

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        sample, backend, xp, size = self._sample, self._backend, self._backend.xp, self._sample.size
        pairs = sample.pairs(covariance)
        values = _factors_at(covariance, pairs)
        roots, residuals, quadratic = self._factorised(covariance, pairs, values)
        pivots = xp.linalg.diagonal(roots)[:, -size:] + backend.asarray(~self._live[:, -size:])
        logdet, count = -2 * float(xp.sum(xp.log(pivots))), len(covariance.directions)
        if not count:
            return Evaluation(sample.count, logdet, quadratic, 0.0, np.zeros(0), np.zeros(0), np.zeros((0, 0)))

        rows = roots[:, -size:, :]
        added, known = rows.mT @ residuals[:, -size:, :], roots[:, :-size, :].mT @ residuals[:, :-size, :]
        noise_slope = backend.asarray(self._noise.slope(covariance.noise_variance))

        def differentiate(chunk: slice) -> tuple[Array, Array]:
            left = xp.concat([rows[chunk, ...], added[chunk, ...].mT], axis=1)
            right = xp.concat([rows[chunk, ...], -(added[chunk, ...] + 2 * known[chunk, ...]).mT], axis=1)
            by_entry, locations = left.mT @ right, xp.reshape(self._on_device(pairs)[0][chunk, ...], (-1,))
            by_pair = backend.scatter_add(xp.reshape(by_entry, (-1, 1)), locations, pairs.count)
            return by_pair[:, 0], xp.sum(noise_slope[chunk, :] * xp.linalg.diagonal(by_entry))

        by_pair, by_noise = (
            sum(part) / 2 for part in zip(*by_chunks(differentiate, sample.slots, backend), strict=True)
        )
        gradient, slopes = _along_directions(covariance, pairs, values, backend.to_numpy(by_pair), float(by_noise))

        # This is the average information: of the kriging weights through `known`, and of the conditional variances
        # through `added`.
        probe = backend.take(known + added / math.sqrt(2), pairs.steering)
        locations = xp.reshape(self._on_device(pairs)[1], (-1, probe.shape[1]))
        weights = xp.reshape(xp.broadcast_to(probe.mT, pairs.steering_locations.shape), locations.shape)
        moved = xp.reshape(backend.gather_sum(backend.asarray(slopes), locations, weights), (*probe.shape[:2], count))
        is_noise = backend.asarray([float(direction.term is None) for direction in covariance.directions])
        moved += probe * backend.take(noise_slope, pairs.steering)[:, :, None] * is_noise
        moved = xp.reshape(backend.take(rows, pairs.steering) @ moved, (-1, count))
        information = backend.to_numpy(moved.mT @ moved) * (len(sample.slots) / len(pairs.steering))
        return Evaluation(sample.count, logdet, quadratic, 0.0, gradient, np.zeros(count), information)


def _factors_at(covariance: Covariance, pairs: _Pairs) -> _Values:
    return [[np.take(*pairs.own(factor)) for factor in term] for term in covariance.terms]


def _along_directions(
    covariance: Covariance, pairs: _Pairs, values: _Values, by_pair: HostArray, by_noise: float
) -> tuple[HostArray, HostArray]:
    """Return the gradient, from the derivatives in each pair and in the noise; and the steering pairs' slopes."""
    gradient = np.full(len(covariance.directions), by_noise)
    slopes = np.zeros((len(gradient), len(pairs.steering_pairs)))
    for i, direction in enumerate(covariance.directions):
        if direction.term is not None:
            term = values[direction.term]
            slope = 2 * term[direction.axis] if direction.factor is None else np.take(*pairs.own(direction.factor))
            for other in (*term[: direction.axis], *term[direction.axis + 1 :]):
                slope *= other
            gradient[i], slopes[i] = slope @ by_pair, slope.take(pairs.steering_pairs)
    return gradient, np.ascontiguousarray(slopes.T)
