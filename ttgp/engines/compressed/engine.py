"""Solves smooth kernels on their joint numerical range, so that the cost follows its size and not the grid's.

Let Q be a Kronecker product of orthonormal bases that nearly spans the signal's covariance K, and σ² the noise
variance. Then the data y split into two nearly independent parts,

    Q' y ~ N(0, Q' K Q + σ² I),    and    (I - Q Q') y, which is noise alone.

Another engine solves the first, and the second has a closed form. `ttgp.operators.compression.ranges` finds Q, and
defines the leak, which bounds the error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ttgp.engines.base import (
    Competing,
    Effort,
    Engine,
    Evaluation,
    Route,
    Solution,
    Solver,
    Traits,
    route_of,
    traits_of,
)
from ttgp.engines.compressed.solution import CompressedSolution, outside_information
from ttgp.engines.iterative.engine import has_long_axis
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.fields.base import WORKING_COPIES, Field, has_room
from ttgp.model.observations import Observations, default_tolerance
from ttgp.operators.compression.projection import Projection
from ttgp.operators.compression.ranges import (
    SLOPE_STEP,
    AxisRange,
    Basis,
    axis_ranges,
    basis_sizes,
    numerical_ranks,
    restricted,
)

# Each effort allows this leak, in noise variances.
_LEAKS: dict[Effort, float] = {"screen": 1e-1, "train": 1e-2, "report": 1e-8, "full": 1e-8}
_PAYING_SHARE = 0.6  # A projection that keeps more than this share of the cells costs more than it saves.
_LEAST_CELLS = 1 << 14  # A grid is quick enough without a projection if it has fewer cells than this.
_LEAST_LENGTH = 512  # Its axes must also be shorter than this.
_EXACT_CELLS = 1 << 22  # A single term keeps its exact solve up to this many cells.
_EXACT_LENGTH = 1500  # Its axes must also be at most this long.
_WORKING_GROWTH = 1.08  # In training, each working basis is enlarged by this factor, to last for several steps.
_STORED_GROWTH = 1.5  # Each stored basis is enlarged by this one.
_OVERSIZE = 2.0  # A projection is kept, for its warm start, until it has this many times the cells that are needed.


@dataclass(frozen=True)
class CompressedEngine:
    """Another engine, run on a projection of the data whenever the kernels are smooth enough for that to pay."""

    inner: Competing

    @property
    def traits(self) -> Traits:
        return replace(traits_of(self.inner), lazy_fields=(Field,), projects=False)

    @property
    def name(self) -> str:
        return self.inner.name

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Return the inner engine's cost. The saving counts only for a tensor train, where it can change the choice."""
        whole = self.inner.cost(data, covariance, effort)
        is_open = data.field.fits_in_memory and not data.field.is_in_memory
        if not is_open or not _may_pay(data) or spans_maps(covariance.terms) or _is_cheaply_exact(data, covariance):
            return whole
        sizes = numerical_ranks(covariance)
        return self.inner.cost(Observations(np.broadcast_to(0.0, sizes), data.backend), covariance, effort)

    def route(self, data: Observations, covariance: Covariance) -> Route:
        """Return the inner engine's route. A projection is complete and evenly noisy, so has only one."""
        inner = route_of(self.inner, data, covariance)
        is_whole = spans_maps(covariance.terms) or _is_cheaply_exact(data, covariance)
        if is_whole or not (data.field.is_lazy or _may_pay(data)):
            return replace(inner, engine=replace(self, inner=cast(Competing, inner.engine)))
        return Route(self, f"{inner.solve}, on a projection of the data if the kernels are smooth", inner.variance)

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        if data.field.is_lazy and (cause := data.irregularity):
            raise InputError(f"Data that is streamed through a projection cannot have {cause}. Load it first.")
        if data.field.is_lazy or _may_pay(data):
            return CompressedSolver(self.inner, data, seed, executor)
        return self.inner.prepare(data.in_memory(), seed, executor)


def _may_pay(data: Observations) -> bool:
    is_small = data.count < _LEAST_CELLS and max(data.shape) < _LEAST_LENGTH
    return not (is_small or data.irregularity or has_long_axis(data.shape))


def _is_cheaply_exact(data: Observations, covariance: Covariance) -> bool:
    is_modest = data.count <= _EXACT_CELLS and max(data.shape) <= _EXACT_LENGTH
    return len(covariance.terms) == 1 and is_modest and not data.field.is_lazy


@dataclass(frozen=True)
class _Stage:
    """A projection of the data, and the solver set up for it."""

    projection: Projection
    solver: Solver


class CompressedSolver:
    """Keeps two projections: a large one that is expensive to make, and a smaller one, cut from it, to work on."""

    def __init__(self, engine: Engine, data: Observations, seed: int, executor: Any) -> None:
        self._engine, self._data, self._seed, self._executor = engine, data, seed, executor
        self._field, self._shape, self._count = data.field, data.shape, data.count
        self._stored: Projection | None = None
        self._stage: _Stage | None = None
        self._whole: Solver | None = None

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        if spans_maps(covariance.terms) or (effort == "full" and _is_cheaply_exact(self._data, covariance)):
            return self._uncompressed().evaluate(covariance, tolerance, effort)
        wanted = default_tolerance(self._count) if tolerance is None else tolerance
        ranges = axis_ranges(covariance, self._data.separable_trend, min(_LEAKS[effort], (wanted / 20) ** 2))
        if (stage := self._stage_for(covariance, ranges, effort)) is None:
            return self._uncompressed().evaluate(covariance, tolerance, effort)
        projection = stage.projection
        inner = stage.solver.evaluate(restricted(covariance, projection.bases), 0.95 * wanted, effort)
        leak = sum(axis.leak(basis) for axis, basis in zip(ranges, projection.bases, strict=True))
        value = _with_outside(inner, covariance, projection, leak)
        if (
            effort == "full"
            and inner.stderr <= wanted < value.stderr
            and not self._field.is_lazy
            and has_room(self._count, self._data.backend)
        ):
            return self._uncompressed().evaluate(covariance, tolerance, effort)
        return value

    def condition(self, covariance: Covariance) -> Solution:
        if spans_maps(covariance.terms) or _is_cheaply_exact(self._data, covariance):
            return self._uncompressed().condition(covariance)
        ranges = axis_ranges(covariance, self._data.separable_trend, _LEAKS["full"])
        if (stage := self._stage_for(covariance, ranges, "full")) is None:
            return self._uncompressed().condition(covariance)
        projection = stage.projection
        inner = stage.solver.condition(restricted(covariance, projection.bases))
        return CompressedSolution(inner, covariance, projection, self._data.backend, self._field.is_lazy)

    def _stage_for(self, covariance: Covariance, ranges: Sequence[AxisRange], effort: Effort) -> _Stage | None:
        """Return a stage that spans the ranges, or None where the whole data should be solved."""
        if not self._field.has_cells and (saved := self._field.overview):
            return self._saved_stage(saved, covariance)
        tight = [axis.basis() for axis in ranges]
        sizes = basis_sizes(tight, self._shape)
        if math.prod(sizes) > _PAYING_SHARE * self._count:
            if self._whole is None and not self._field.is_in_memory:
                _require_memory(self._shape, self._data)
            return None
        held = self._stage and self._stage.projection
        if held and _spans(held, ranges) and math.prod(held.core.shape) <= _OVERSIZE * math.prod(sizes):
            return self._stage
        self._stage = None  # Its memory is needed below.
        _require_memory(sizes, self._data)
        rougher = None if effort == "full" else axis_ranges(covariance, (), _LEAKS["full"], roughen=True)
        stored = self._store(ranges, tight, rougher)
        self._stage = self._prepare(stored.narrowed(_bases(ranges, stored.bases, rougher, _WORKING_GROWTH)))
        return self._stage

    def _store(
        self, ranges: Sequence[AxisRange], tight: Sequence[Basis], rougher: Sequence[AxisRange] | None
    ) -> Projection:
        """Return a projection that spans the ranges, reading the data only if none at hand does."""
        self._stored = self._stored or self._field.overview
        if self._stored is None or not _spans(self._stored, ranges):
            bases = _bases(ranges, [None] * len(ranges), rougher, _STORED_GROWTH)
            cells = math.prod(basis_sizes(bases, self._shape))
            if cells > self._count / 4 or not has_room(cells, self._data.backend):
                bases = list(tight) if self._field.is_lazy else _bases(ranges, bases, rougher, _WORKING_GROWTH)
            self._stored = None  # Its memory is needed for the next projection.
            self._stored = self._field.project(bases, self._data.backend)
        return self._stored

    def _saved_stage(self, projection: Projection, covariance: Covariance) -> _Stage:
        if not _spans(
            projection, axis_ranges(replace(covariance, directions=()), self._data.separable_trend, _LEAKS["train"])
        ):
            raise InputError(
                "This model holds only a projection of its training data, made for other kernels. "
                "Condition it on the data again."
            )
        self._stage = self._stage or self._prepare(projection)
        return self._stage

    def _prepare(self, projection: Projection) -> _Stage:
        backend = self._data.backend
        trend = [
            [
                vector if basis is None else basis.T @ vector
                for vector, basis in zip(column, projection.bases, strict=True)
            ]
            for column in self._data.trend
        ]
        data = Observations(backend.asarray(projection.coordinates()), backend, trend=trend)
        return _Stage(projection, self._engine.prepare(data, self._seed, self._executor))

    def _uncompressed(self) -> Solver:
        if self._whole is None:
            self._whole = self._engine.prepare(self._data.in_memory(), self._seed, self._executor)
        return self._whole


def refuse_rough_kernels(covariance: Covariance, data: Observations) -> None:
    """Raise TooLargeError, without reading a chunk, if streamed data cannot be solved with this covariance."""
    if data.field.is_lazy and not spans_maps(covariance.terms) and not data.irregularity:
        bases = [axis.basis() for axis in axis_ranges(covariance, data.separable_trend, _LEAKS["screen"])]
        _require_memory(basis_sizes(bases, covariance.shape), data)


def _require_memory(sizes: Sequence[int], data: Observations) -> None:
    data.backend.require_memory(
        WORKING_COPIES * data.backend.itemsize * math.prod(sizes),
        f"the kernels are too rough to compress into memory. They keep {' × '.join(map(str, sizes))} "
        f"of the grid's {' × '.join(map(str, data.shape))} directions, and solving that",
        "Use squared-exponential kernels with longer length scales, a coarser grid or a part of the data.",
    )


def _spans(projection: Projection, ranges: Sequence[AxisRange]) -> bool:
    return all(axis.is_within(basis) for axis, basis in zip(ranges, projection.bases, strict=True))


def _bases(
    ranges: Sequence[AxisRange], within: Sequence[Basis], rougher: Sequence[AxisRange] | None, growth: float
) -> list[Basis]:
    return [axis.basis(within[d], rougher[d] if rougher else None, growth) for d, axis in enumerate(ranges)]


def _with_outside(inner: Evaluation, covariance: Covariance, projection: Projection, leak: float) -> Evaluation:
    """Add the directions outside the bases, which hold noise alone, and the error of taking them so."""
    noise, count = covariance.noise_variance, math.prod(projection.shape)
    outside, discarded = count - inner.count, projection.discarded
    squares = discarded / noise
    is_noise = np.array([direction.term is None for direction in covariance.directions], dtype=float)
    # If the model is right, the leak shifts the likelihood by half itself at most, and scatters it by its root.
    # Data that is larger than the model expects, within the bases or outside, magnifies both.
    misfit = max(1.0, inner.quadratic / inner.count, squares / max(outside, 1))
    error = misfit * (math.sqrt(leak) + leak / 2) + projection.rounding / noise / 2
    information = inner.information
    return replace(
        inner,
        count=count,
        logdet=inner.logdet + outside * math.log(noise),
        quadratic=inner.quadratic + squares,
        stderr=math.hypot(inner.stderr, error),
        gradient=inner.gradient + (outside - squares) * is_noise,
        gradient_stderr=np.hypot(inner.gradient_stderr, error / SLOPE_STEP),
        information=None if information is None else information + outside_information(covariance, discarded),
    )
