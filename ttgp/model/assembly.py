"""A kernel matched to the axes of a grid, and evaluated on their coordinates.

The covariance of the cells is

    K = Σ_r a_r² (K_r1 ⊗ K_r2 ⊗ ...) + σ² I,

where a_r is the amplitude of term r, σ is ``noise_std``, and each K_rf is one kernel's matrix on one axis, or on the
several axes of a map. For Kronecker covariances, see Saatçi, Scalable inference for structured Gaussian process
models (2011).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ttgp.errors import ConvergenceError, InputError, Option, Wording
from ttgp.kernels import (
    ARD,
    Anisotropic,
    AxisKernel,
    Cosine,
    Isotropic,
    Kernel,
    Learned,
    Linear,
    Matern12,
    OnSphere,
    Periodic,
    Product,
    Stations,
)
from ttgp.kernels.base import Kind
from ttgp.kernels.factors import Domain, Grid, KernelFactor
from ttgp.kernels.maps import MapKernel
from ttgp.kernels.matrices import Covariance, Direction, Targets
from ttgp.kernels.separable import Separable
from ttgp.kernels.warped import Chordal, layers, plain
from ttgp.model.geography import Geography
from ttgp.protocols import HostArray

# A user's kernel is checked on this many consecutive points, and as many again across the whole axis.
_CHECKED_POINTS = 100
_INDEFINITE = 1e-6  # An eigenvalue may be negative by this fraction of the largest, as a kernel may compute in float32.


@dataclass(frozen=True)
class BoundKernel:
    """One kernel of a term, bound to the coordinates that it takes, which are its ``domain``.

    ``kernel`` is as the user gave it. ``closed`` is the one to evaluate: on a circular axis, it measures chords.
    For a hyperparameter of an `ARD` kernel, ``position`` says which of the length scales it belongs to.
    """

    kernel: AxisKernel
    closed: AxisKernel
    domain: Domain
    position: int | None = field(default=None, compare=False)

    @property
    def ard(self) -> ARD | None:
        return ard_of(self.kernel)

    @property
    def is_spherical(self) -> bool:
        return _is_spherical(self.kernel) or bool(self.ard and self.ard.centre and not self.position)

    def of(self, leaf: str) -> "BoundKernel":
        """Return it with the ``position`` of the hyperparameter named ``leaf``."""
        return self if self.ard is None else replace(self, position=self.ard.positions.get(leaf, 0))

    def units(self, geography: Geography) -> str:
        """Return the units of its length scales."""
        if self.is_spherical:
            return "km"
        if self.ard is None or self.position is None:
            return geography.units(self.domain)
        if self.ard.logarithmic[self.position]:
            return "logarithm"
        sources = (
            self.domain.sources[self.ard.columns(self.position)]
            if _station_coordinates(self.kernel)
            else self.domain.sources
        )
        return geography.units(replace(self.domain, sources=sources))

    def measured(self, grid: Grid) -> HostArray:
        """Return its sites in the units of its length scales."""
        if self.ard is not None:
            return self.ard.measured(grid.sites(self.domain), self.position or 0)
        sites = grid.sites(self.domain)[:, : 2 if _station_coordinates(self.kernel) else None]
        return OnSphere(Matern12()).warp(sites) if self.is_spherical else sites


@dataclass(frozen=True)
class Parameter:
    """One hyperparameter, with the term and the kernel (``member``) that own it. ``leaf`` is its name within that."""

    name: str
    value: float
    kind: Kind
    term: int | None = None
    member: BoundKernel | None = None
    leaf: str = ""

    @property
    def axis(self) -> int | None:
        """The first axis that its kernel spans."""
        return None if self.member is None else self.member.domain.axes[0]


class GridKernel:
    """A kernel and a noise level on the data's grid. Raises InputError if the kernel does not suit the grid.

    Attributes
    ----------
    members : [term] of list of BoundKernel
        Each term's kernels, in the order of their first axes.
    parameters : list of Parameter
        In the order of ``kernel.parameters``, with the noise last.
    grid : Grid
        The training coordinates.
    """

    def __init__(self, kernel: Kernel, noise_std: float, geography: Geography) -> None:
        self.noise_variance, self._geography = noise_std**2, geography
        self.variances = [term.amplitude**2 for term in kernel.terms]
        self.members: list[list[BoundKernel]] = []
        self.parameters: list[Parameter] = []
        for r, term in enumerate(kernel.terms):
            members = _bound_kernels(term, r, geography)
            self.members.append(sorted(members, key=lambda member: member.domain.axes))
            self.parameters.append(Parameter(f"term{r}.amplitude", term.amplitude, "amplitude", r))
            for label, member in zip(term.labels, members, strict=True):
                self.parameters += [
                    Parameter(f"term{r}.{label}.{leaf}", value, member.kernel.kind(leaf), r, member.of(leaf), leaf)
                    for leaf, value in member.kernel.parameters.items()
                ]
        self.parameters.append(Parameter("noise_std", noise_std, "noise"))
        self.grid = geography.training_grid(self.locations)

    @property
    def locations(self) -> tuple[str, ...]:
        """The coordinates that the kernel sees besides the axes."""
        sources = (source for row in self.members for member in row for source in member.domain.sources)
        return tuple(dict.fromkeys(source for source in sources if isinstance(source, str)))

    @property
    def has_maps(self) -> bool:
        """Whether any kernel spans several axes."""
        return any(len(member.domain.axes) > 1 for row in self.members for member in row)

    def covariance(self, *, gradient: bool = True) -> Covariance:
        """Return the covariance on the training grid; with ``gradient``, also one direction per parameter."""
        terms = self._factors(self.grid, self.grid)
        for term in terms:
            for factor in term:
                _check_covariance(factor)
        directions = []
        for parameter in self.parameters if gradient else ():
            if parameter.term is None or parameter.member is None:
                directions.append(Direction(parameter.name, parameter.term))
            else:
                position = self.members[parameter.term].index(parameter.member)
                slope = terms[parameter.term][position].slope(parameter.leaf)
                directions.append(Direction(parameter.name, parameter.term, position, slope))
        return Covariance(terms, self.noise_variance, directions)

    def locate(
        self, points: Sequence[HostArray], *, scattered: bool, locations: Mapping[str, HostArray] | None = None
    ) -> Grid:
        """Return a new grid, or scattered points, with the other coordinates that the kernel needs there."""
        if not scattered and not locations and all(map(np.array_equal, points, self.grid.points)):
            return self.grid
        sources = {source for row in self.members for member in row for source in member.domain.sources}
        if unknown := [d for d, x in enumerate(points) if d in sources and np.isnan(x).any()]:
            raise InputError(
                f"The kernel tells the data's {self._geography.axes[unknown[0]].name} apart by more than their "
                "coordinates, so it cannot predict from those alone. Give every term a kernel of the coordinates "
                "on that axis."
            )
        given = locations or {}
        found = {
            name: self._geography.location_at(name, points, scattered) for name in self.locations if name not in given
        }
        return Grid(points, {**given, **found}, scattered)

    def targets(self, new: Grid) -> Targets:
        """Return the prior covariances of new points: with the training grid, and among themselves."""
        terms = self._factors(new, self.grid)
        diagonals = [[factor.diagonal() for factor in term] for term in terms]
        return Targets(terms, diagonals, cache(partial(_priors, terms)), new.scattered)

    def _factors(self, rows: Grid, columns: Grid) -> list[list[KernelFactor]]:
        return [
            [KernelFactor(m.closed, m.domain, rows, columns, 1.0 if k else variance) for k, m in enumerate(row)]
            for row, variance in zip(self.members, self.variances, strict=True)
        ]


def _priors(terms: Sequence[Sequence[KernelFactor]]) -> list[list[HostArray]]:
    return [[replace(factor, columns=factor.rows).matrix for factor in term] for term in terms]


def ard_of(kernel: AxisKernel) -> ARD | None:
    """Return the `ARD` kernel that a kernel is or wraps, if there is one."""
    return next((layer for layer in layers(kernel) if isinstance(layer, ARD)), None)


def _is_spherical(kernel: AxisKernel) -> bool:
    return any(isinstance(layer, OnSphere) for factor in kernel.factors for layer in layers(factor))


def _station_coordinates(kernel: AxisKernel) -> tuple[str, ...]:
    return next((layer.places for layer in layers(kernel) if isinstance(layer, Stations)), ())


def _domain(key: tuple[str, ...], kernel: AxisKernel, geography: Geography) -> Domain | None:
    if not (locations := _station_coordinates(kernel)):
        return geography.domain(key, _is_spherical(kernel))
    others = [name for name in locations if (name,) != key]
    if absent := [name for name in others if name not in geography.locations or geography.locations[name].dims != key]:
        raise InputError(
            Option("kernel"), f" has {kernel!r} on {key[0]}, but the data has no coordinate {absent[0]} along that."
        )
    domain = geography.domain((*others, *key), False)
    # The axis itself comes last, to tell its points apart. It may also be one of their coordinates.
    return domain and replace(
        domain, sources=(*(name if name in others else domain.axes[0] for name in locations), domain.axes[0])
    )


def _bound_kernels(term: Separable, index: int, geography: Geography) -> list[BoundKernel]:
    """Return a term's kernels in its own order, each with the data's axes that it belongs to."""
    names = [axis.name for axis in geography.axes]
    if term.names is None and len(term.kernels) != len(names):
        raise InputError(
            Option("kernel"),
            f" term {index} has {len(term.kernels)} axis kernels, but the data has {len(names)} axes "
            f"({', '.join(names)}); expected one for each.",
        )
    aliases = {axis.attrs["alias"]: axis.name for axis in geography.axes if "alias" in axis.attrs}
    keys = [(key,) if isinstance(key, str) else key for key in term.names or names]
    keys = [tuple(name if name in names else aliases.get(name, name) for name in key) for key in keys]
    domains = [_domain(key, kernel, geography) for key, kernel in zip(keys, term.kernels, strict=True)]
    if None in domains or sorted(d for domain in domains if domain for d in domain.axes) != list(range(len(names))):
        raise InputError(
            Option("kernel"),
            f" term {index} names the axes {', '.join(name for key in keys for name in key)}, but the data's "
            f"axes are {', '.join(names)}. Give each axis one kernel; ",
            Wording("Constant()", '"constant"'),
            " suits one along which the term does not vary.",
        )
    pairs = zip(term.kernels, filter(None, domains), strict=True)
    return [BoundKernel(kernel, _adapted_to(kernel, domain, geography), domain) for kernel, domain in pairs]


def _adapted_to(kernel: AxisKernel, domain: Domain, geography: Geography) -> AxisKernel:
    """Return the kernel to use on a domain, whose axes may be circles; or refuse one that is not valid there."""
    axes = [geography.axes[source] for source in domain.sources if isinstance(source, int)]
    if isinstance(kernel, Learned):
        inner = replace(kernel, kernel=_adapted_to(kernel.kernel, domain, geography))
        if len(axes) != 1 or axes[0].width > 1 or (axes[0].kind == "label") != isinstance(kernel.sites[0], str):
            raise InputError(
                Option("kernel"), f" has {kernel!r} on an axis of another kind than the one that it was learned on."
            )
        return inner.numbered(axes[0].labels) if axes[0].kind == "label" else inner
    where = ", ".join(geography.axes[s].name if isinstance(s, int) else s for s in domain.sources)
    width = sum(axis.width for axis in axes) + len(domain.sources) - len(axes)
    is_on_map = any(isinstance(factor, MapKernel) for factor in kernel.factors)
    needs_distance = is_on_map or any(isinstance(f, Isotropic | Periodic | Cosine | Linear) for f in kernel.factors)
    if needs_distance and (labelled := [axis for axis in axes if axis.kind == "label"]):
        raise InputError(
            Option("kernel"),
            f" has {kernel!r} on the axis {labelled[0].name}, which holds labels; expected ",
            Wording(
                f"Coregion({len(labelled[0].labels)}), Stations(), White() or Constant().",
                "coregion, stations, white or constant, in the kernel file.",
            ),
        )
    if is_on_map and width != 2:
        raise InputError(
            Option("kernel"),
            f" has {kernel!r} on {where}, which gives it {width} coordinate{'s' * (width > 1)}; expected two. "
            'Give it a pair of axes, as in Separable({("y", "x"): ...}).',
        )
    if _is_spherical(kernel) and (units := geography.foreign_units(domain)):
        raise InputError(Option("kernel"), f" has {kernel!r} on {where}, which is in {units}; expected degrees.")
    if isinstance(kernel, ARD) and (width != kernel.width or any(a.kind == "label" or a.period for a in axes)):
        raise InputError(
            Option("kernel"), f" has {kernel!r} on {where}; expected {kernel.width} numbers that do not wrap there."
        )
    if all(axis.period is None for axis in axes):
        return kernel
    if width == 1:
        return kernel.on_circle(axes[0].period or 0.0)
    if any(isinstance(factor, Anisotropic) for factor in kernel.factors):
        raise InputError(
            Option("kernel"),
            f" has {kernel!r} on {where}, but it cannot be turned on an axis that wraps around. "
            "Use OnSphere, a kernel of distance alone, or ",
            Wording("circular=False.", "--circular AXIS=no."),
        )
    periods = tuple(
        period
        for source in domain.sources
        for period in (
            [None] if isinstance(source, str) else [geography.axes[source].period] * geography.axes[source].width
        )
    )
    closed = tuple(Chordal(f, periods) if isinstance(f, Isotropic) else f for f in kernel.factors)
    return Product(closed) if isinstance(kernel, Product) else closed[0]


def _check_covariance(factor: KernelFactor) -> None:
    """Refuse a user's kernel that is no covariance, as engines take negative eigenvalues for rounding errors.

    It may be valid at other hyperparameters, so the error is a ConvergenceError, after which training backtracks.
    """
    kernels = [plain(each) for each in factor.kernel.factors]
    if all(type(part).__module__.startswith("ttgp.kernels.") for kernel in kernels for part in kernel.factors):
        return
    x = factor.sites[0]
    count = min(len(x), _CHECKED_POINTS)
    x = x[np.union1d(np.arange(count), np.arange(count) * len(x) // count)]
    part = factor.block(x, x)
    values = np.linalg.eigvalsh(part)
    if max(-values[0], np.abs(part - part.T).max()) > _INDEFINITE * np.abs(values).max():
        raise ConvergenceError(
            f"The kernel {factor.kernel!r} is not symmetric and positive semidefinite on these coordinates.",
            "Correct its matrix method, or bound its parameters to where it is a covariance.",
        )
