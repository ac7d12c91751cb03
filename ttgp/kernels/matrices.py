"""A kernel on coordinates, as engines take it: for each term, factors that together span the axes.

    K = Σ_r (K_r1 ⊗ K_r2 ⊗ ...) + σ² I,

where K_rf is factor f of term r, and σ² is the noise variance.
A term's factors are in the order of their first axes, and its variance is folded into the first.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ttgp.backend.selection import host_backend
from ttgp.errors import InputError, Option
from ttgp.kernels.factors import Factor, Grid, MatrixFactor
from ttgp.kernels.lattice import Indices
from ttgp.protocols import HostArray

Terms: TypeAlias = Sequence[Sequence[Factor]]


def as_factors(terms: Sequence[Sequence[Any]]) -> Terms:
    """Return terms whose factors may be given as one plain matrix per axis."""
    return [[f if isinstance(f, Factor) else MatrixFactor(f, d) for d, f in enumerate(term)] for term in terms]


def spans_maps(terms: Terms) -> bool:
    """Say whether any factor spans several axes."""
    return any(len(factor.axes) > 1 for term in terms for factor in term)


def per_axis(terms: Terms) -> list[list[HostArray]]:
    """Return the [term][axis] matrices, or raise InputError if a factor spans a map."""
    if spans_maps(terms):
        raise InputError(
            "This engine needs one kernel per axis, but a term has one over a map. Use ",
            Option("engine", "kronecker"),
            " or ",
            Option("engine", "auto"),
            ".",
        )
    size = 8 * sum(math.prod(factor.shape) for term in terms for factor in term)
    host_backend().require_memory(
        size, "the kernel's matrices for the axes", "Shorten the longest axis or use fewer terms."
    )
    return [[factor.matrix for factor in term] for term in terms]


def entries(terms: Terms, grids: tuple[Grid, Grid], rows: Indices, columns: Indices) -> HostArray:
    """Return the sum of the terms between cells of two grids, given by flat indices that broadcast."""
    groups = {factor.axes for term in terms for factor in term}
    sites = {axes: (grids[0].cell_sites(axes, rows), grids[1].cell_sites(axes, columns)) for axes in groups}
    return np.asarray(sum(math.prod(factor.entries(*sites[factor.axes]) for factor in term) for term in terms))


@dataclass(frozen=True)
class Direction:
    """The derivative of the covariance in the logarithm of one parameter.

    It is term ``term`` with its factor at position ``axis`` replaced by ``factor``. Without a factor it is
    twice the term, which is the derivative in an amplitude. Without a term it is twice the noise.
    """

    name: str
    term: int | None = None
    axis: int = 0
    factor: Factor | None = None

    @property
    def matrix(self) -> HostArray | None:
        return None if self.factor is None else self.factor.matrix


@dataclass(frozen=True)
class Covariance:
    """The sum over r of the Kronecker product of ``terms[r]``, plus ``noise_variance`` times the identity."""

    terms: Terms
    noise_variance: float
    directions: Sequence[Direction] = ()

    @cached_property
    def factors(self) -> list[list[HostArray]]:
        """The [term][axis] matrices, for the methods that work axis by axis."""
        return per_axis(self.terms)

    @cached_property
    def grid(self) -> Grid:
        """The coordinates, or plain counts where the factors are bare matrices."""
        return _grid(self.terms, "columns", scattered=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @cached_property
    def mean_variances(self) -> list[float]:
        """Each term's variance, averaged over the grid."""
        return [math.prod(factor.mean_variance() for factor in term) for term in self.terms]

    def along(self, direction: Direction) -> tuple[float, list[Factor]]:
        """Return a weight and the factors whose product is the derivative along a direction within a term."""
        assert direction.term is not None
        factors = list(self.terms[direction.term])
        if direction.factor is None:
            return 2.0, factors
        factors[direction.axis] = direction.factor
        return 1.0, factors


@dataclass(frozen=True, eq=False)
class Targets:
    """The points to predict at: a grid, or m scattered points with one row each in every factor.

    Attributes
    ----------
    terms : [term][factor] of (m_f, n_f)
        Covariances between the targets and the training coordinates.
    diagonals : [term][factor] of (m_f,)
        Prior variances of the targets.
    prior : () -> [term][factor] of (m_f, m_f)
        Prior covariances among the targets, built on demand.
    wanted : (k,) or None
        The flat indices of the only targets whose variance will be read.
    covariates : {name: array} or None
        The mean's regressors at the targets; None on the training grid.
    """

    terms: Terms
    diagonals: Sequence[Sequence[HostArray]]
    prior: Callable[[], Sequence[Sequence[HostArray]]]
    scattered: bool
    wanted: Indices | None = None
    covariates: Mapping[str, HostArray] | None = None

    @cached_property
    def cross(self) -> list[list[HostArray]]:
        """The [term][axis] matrices, for the methods that work axis by axis."""
        return per_axis(self.terms)

    @cached_property
    def grid(self) -> Grid:
        return _grid(self.terms, "rows", self.scattered)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.shape

    @property
    def cells(self) -> Indices:
        """The flat indices of the targets whose variance will be read."""
        return np.arange(math.prod(self.shape)) if self.wanted is None else self.wanted

    def variances(self, cells: Indices) -> HostArray:
        """Return the prior variance of some targets."""
        terms = (zip(*pair, strict=True) for pair in zip(self.terms, self.diagonals, strict=True))
        return np.asarray(sum(math.prod(d[self.grid.cell_sites(f.axes, cells)] for f, d in term) for term in terms))


def own_targets(covariance: Covariance) -> Targets:
    """Return the training grid as targets."""
    diagonals = [[factor.diagonal() for factor in term] for term in covariance.terms]
    return Targets(covariance.terms, diagonals, lambda: [[f.matrix for f in term] for term in covariance.terms], False)


def _grid(terms: Terms, side: str, scattered: bool) -> Grid:
    counts = (np.arange(factor.shape[side == "columns"], dtype=float)[:, None] for factor in terms[0])
    return getattr(terms[0][0], side, None) or Grid(list(counts), scattered=scattered)
