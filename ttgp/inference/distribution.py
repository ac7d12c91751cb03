"""The posterior in the data's units, where that is not normal: under a transform, for directions, and beside limits.

Each class maps the Gaussian field f, with mean m and standard deviation s, to values in the data's units.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ttgp.inference.conditioned import Conditioned
from ttgp.kernels.factors import Grid
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.parts import Part
from ttgp.model.measurement.angle import Angle
from ttgp.model.measurement.censored import hidden_values
from ttgp.model.measurement.transform import Transform
from ttgp.model.measurement.truncated import TruncatedNormal
from ttgp.model.process import output_scale
from ttgp.protocols import Array, HostArray

Evaluate = Callable[[Callable[[Targets], list[Part]]], Array]
"""Such a function evaluates, at the targets and on the Gaussian scale, the parts that its argument builds."""

# This Gauss–Hermite rule gives a censored cell's moments to a few parts in a thousand.
_NODES = np.polynomial.hermite_e.hermegauss(24)


class Distribution:
    """The inverse of the data's transforms, applied to f. All results are plain arrays of the targets' shape."""

    def __init__(self, source: Conditioned, grid: Grid, mean: Array, std: Callable[[], Array], field: Evaluate) -> None:
        self._source, self._data, self._backend = source, source.problem.data, source.backend
        self._grid, self._m, self._s, self._field = grid, mean, std, field

    @property
    def mean(self) -> Array:
        """The expectation."""
        return self._moments[0, ...] if self._data.transforms else self._m

    @property
    def std(self) -> Array:
        """The standard deviation."""
        return self._moments[1, ...] if self._data.transforms else self._s()

    def quantile(self, probability: float, noise: Array | None = None) -> Array:
        """Return a quantile of the field; or of a measurement, given the standard deviation of its ``noise``."""
        z = NormalDist().inv_cdf(probability)
        return self._each(Transform.inverse, self._m + z * self._with_noise(noise) if z else 1.0 * self._m)

    def draws(self, deviations: Array) -> Array:
        """Return the samples that a batch of draws of f − m stand for."""
        return self._each(Transform.inverse, self._m + deviations)

    def near(self, values: Array) -> Array:
        """Return values on the branch nearest to `mean`, which changes only directions. Differences are then errors."""
        return values

    @cached_property
    def _moments(self) -> Array:
        def moments(transform: Transform, mean: Array, std: Array) -> Array:
            return self._backend.xp.stack(transform.moments(mean, std))

        return self._each(moments, self._m, self._s())

    def _with_noise(self, noise: Array | None) -> Array:
        return self._s() if noise is None else (self._s() ** 2 + noise**2) ** 0.5

    def _each(self, apply: Callable[..., Array], *arrays: Array) -> Array:
        return self._data.each_output(apply, *arrays, outputs=self._grid.points[-1][:, 0])


class Circular(Distribution):
    """A wrapped normal about the direction of the kriged vector, whose first component is f.

    Its width is that of the delta method, s over the vector's length. It is never wider than the uniform distribution.
    """

    @cached_property
    def mean(self) -> Array:
        return self._each(Angle.direction, self._m, self._second)

    @property
    def std(self) -> Array:
        return self._backend.xp.clip(self._s() * self._gain, max=self._period / math.sqrt(12))

    def quantile(self, probability: float, noise: Array | None = None) -> Array:
        if probability == 0.5:
            return 1.0 * self.mean
        turn, most = NormalDist().inv_cdf(probability) * self._with_noise(noise), abs(probability - 0.5) * self._period
        return self._each(Angle.wrapped, self.mean + self._backend.xp.clip(turn * self._gain, -most, most))

    def draws(self, deviations: Array) -> Array:
        return self._each(Angle.wrapped, self.mean + deviations * self._gain)

    def near(self, values: Array) -> Array:
        return self.mean + self._data.angles[0].difference(values, self.mean)

    @property
    def _period(self) -> float:
        return self._data.angles[0].period

    @cached_property
    def _second(self) -> Array:
        return self._backend.asarray(self._field(self._source.second_component.mean_parts))

    @cached_property
    def _gain(self) -> Array:
        """The change of direction, in the data's units, for a unit of error in f."""
        length = self._backend.xp.clip(self._backend.xp.hypot(self._m, self._second), min=self._backend.eps)
        return self._each(lambda angle, length: 1 / (angle.slope * length), length)


class Censored(Distribution):
    """The posterior with detection limits. At a censored cell it is EP's cavity, truncated at the cell's limits."""

    @cached_property
    def mean(self) -> Array:
        return self._put(super().mean, self._hidden_moments[0])

    @cached_property
    def std(self) -> Array:
        return self._put(super().std, self._hidden_moments[1])

    def quantile(self, probability: float, noise: Array | None = None) -> Array:
        return self._put(super().quantile(probability, noise), self._hidden(NormalDist().inv_cdf(probability)))

    def draws(self, deviations: Array) -> Array:
        """Each hidden value takes the quantile that the draw of f has there, which keeps their correlations."""
        is_hidden, host = self._rows >= 0, self._backend.to_numpy
        z = host(deviations)[:, is_hidden] / host(self._s())[is_hidden].clip(np.finfo(np.float32).tiny)
        return self._put(super().draws(deviations), self._hidden(z.astype(np.float64)))

    @cached_property
    def _rows(self) -> Indices:
        """Each target's position among the censored cells, or -1."""
        assert self._data.limits is not None
        cells = self._data.limits.cells
        rows = np.full([n + 1 for n in self._data.shape], -1)  # Index -1 is for targets off the data's grid.
        rows[np.unravel_index(cells, self._data.shape)] = np.arange(len(cells))
        slices = [_own_slices(self._source, self._grid, d) for d in range(rows.ndim)]
        return np.asarray(rows[tuple(slices) if self._grid.scattered else np.ix_(*slices)])

    @cached_property
    def _truncated(self) -> TruncatedNormal:
        """The hidden values' posterior. A stored cavity saw only a block, so its mean is taken anew from m."""
        assert self._data.limits is not None
        gp, rows = self._source.gp, self._rows[self._rows >= 0]
        cells, local = self._data.limits.cells[rows], hidden_values(self._data)[rows]
        levels = self._source.problem.observations(gp).noise_at(cells).levels
        noise = levels * (gp.noise_std * output_scale(gp.output_scales, cells)) ** 2
        value, variance = local.pseudo_observation()
        # The cell's own pseudo-observation has pulled m this share of the way towards itself.
        pull = (local.std**2 - noise).clip(0) / (local.std**2 + variance)
        m = self._backend.to_numpy(self._m)[self._rows >= 0]
        # A lone limit only ever pushes a value away from itself, whatever error the solve has left in m.
        pushed = np.clip(
            m - value, np.where(np.isinf(local.lower), 0, -np.inf), np.where(np.isinf(local.upper), 0, np.inf)
        )
        return replace(local, mean=m + pushed * pull / (1 - pull))

    def _hidden(self, z: HostArray | float) -> HostArray:
        """Return the hidden values at the probability Φ(z), in the data's units."""
        limits, rows = self._data.limits, self._rows[self._rows >= 0]
        assert limits is not None
        values = self._truncated.quantile(z)
        if len(rows):
            values = self._data.each_output(
                Transform.inverse, values, outputs=limits.cells[rows] % self._data.shape[-1]
            )
        return np.asarray(np.clip(values, limits.lower[rows], limits.upper[rows]))

    @cached_property
    def _hidden_moments(self) -> tuple[HostArray, HostArray]:
        median = self._hidden(0.0)
        first, second = np.zeros((2, len(median)))
        for z, weight in zip(_NODES[0], _NODES[1] / _NODES[1].sum(), strict=True):
            change = self._hidden(z) - median
            first, second = first + weight * change, second + weight * change**2
        return median + first, np.sqrt((second - first**2).clip(0))

    def _put(self, field: Array, hidden: HostArray) -> Array:
        whole, backend = np.zeros(field.shape), self._backend
        whole[..., self._rows >= 0] = hidden
        return backend.xp.where(backend.asarray(self._rows >= 0, "bool"), backend.asarray(whole), field)


def _own_slices(source: Conditioned, grid: Grid, d: int) -> Indices:
    """Return the slice of the sorted data at each of the targets' coordinates along an axis, or -1.

    Replicates share a coordinate, so are told apart only where the targets are the data's own whole axis.
    """
    axis, ours, theirs = source.problem.axes[d], source.problem.axes[d].points, grid.points[d]
    if np.array_equal(theirs, axis.encoded):
        return np.bincount(axis.order, np.arange(1, len(ours) + 1), len(theirs)).astype(np.intp) - 1
    if np.array_equal(theirs, ours):
        return np.arange(len(ours))
    own = {name: x.ravel() for name, x in source.kernel.grid.locations.items() if x.size == x.shape[d] == len(ours)}
    if np.isnan(theirs).all() and own and all(np.size(grid.locations.get(name, ())) == len(theirs) for name in own):
        # Points that are given by their locations alone may be the data's own.
        ours, theirs = (np.column_stack([np.ravel(each[name]) for name in own]) for each in (own, grid.locations))
    which = np.unique(np.vstack([ours, theirs]), axis=0, return_inverse=True)[1].ravel()
    positions = np.full(len(which), -1)
    positions[which[: len(ours)]] = np.arange(len(ours))
    positions[np.bincount(which[: len(ours)], minlength=len(which)) > 1] = -1
    return positions[which[len(ours) :]]


def distribution(
    source: Conditioned, grid: Grid, mean: Array, std: Callable[[], Array], field: Evaluate
) -> Distribution:
    """Return the posterior at the targets of a grid, given m, a way to get s, and a way to evaluate other means."""
    data = source.problem.data
    kind = Circular if data.angles else Distribution if data.limits is None else Censored
    return kind(source, grid, mean, std, field)
