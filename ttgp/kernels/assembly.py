"""A kernel matched to the axes of a grid, and evaluated on their coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ttgp.errors import ConvergenceError, InputError
from ttgp.kernels.base import AxisKernel, Kind
from ttgp.kernels.matrices import Covariance, Direction, Targets
from ttgp.kernels.separable import Kernel, Separable
from ttgp.protocols import HostArray

_CHECKED_POINTS = 100  # neighbours, and as many again along the whole axis
_INDEFINITE = 1e-6  # of the largest eigenvalue; it leaves room for a kernel that computes in float32


@dataclass(frozen=True)
class Parameter:
    """One parameter and its place. ``axis`` counts the data's axes; ``leaf`` is its name within its axis kernel."""

    name: str
    value: float
    kind: Kind
    term: int | None = None
    axis: int | None = None
    leaf: str = ""


class GridKernel:
    """A kernel and a noise level, with each term's axis kernels in the order of the data's axes.

    ``periods`` holds the circumference of each circular axis, and None for the others.
    Coordinates are lists of one (n_d, k_d) array per axis.

    Attributes
    ----------
    kernels : [term][axis] of AxisKernel
    parameters : list of Parameter
        In the order of ``kernel.parameters``, with the noise last.
    """

    def __init__(self, kernel: Kernel, noise_std: float, names: Sequence[str], periods: Sequence[float | None]) -> None:
        self.noise_variance = noise_std**2
        self.variances = [term.amplitude**2 for term in kernel.terms]
        self.kernels: list[list[AxisKernel]] = []
        self.parameters: list[Parameter] = []
        for r, term in enumerate(kernel.terms):
            positions = _positions(term, r, names)
            self.kernels.append([term.kernels[positions.index(d)] for d in range(len(names))])
            self.parameters.append(Parameter(f"term{r}.amplitude", term.amplitude, "amplitude", r))
            for label, member, d in zip(term.labels, term.kernels, positions, strict=True):
                self.parameters += [
                    Parameter(f"term{r}.{label}.{leaf}", value, member.kind(leaf), r, d, leaf)
                    for leaf, value in member.parameters.items()
                ]
        self.parameters.append(Parameter("noise_std", noise_std, "noise"))
        self._closed = [
            [
                member if period is None else member.on_circle(period)
                for member, period in zip(row, periods, strict=True)
            ]
            for row in self.kernels
        ]

    def covariance(self, coordinates: Sequence[HostArray], *, gradient: bool = True) -> Covariance:
        """Return the covariance on a grid; with ``gradient``, also one direction per parameter."""
        factors = self.matrices(coordinates, coordinates)
        for members, matrices in zip(self.kernels, factors, strict=True):
            for member, matrix in zip(members, matrices, strict=True):
                _check_covariance(member, matrix)
        return Covariance(factors, self.noise_variance, self._directions(coordinates) if gradient else ())

    def targets(self, coordinates: Sequence[HostArray], new: Sequence[HostArray], *, scattered: bool) -> Targets:
        """Return the covariances of a new grid, or of scattered points with one row in every array of ``new``."""
        diagonals = [
            [self._scaled(member.diagonal(new[d]), r, d, (len(new[d]),)) for d, member in enumerate(row)]
            for r, row in enumerate(self._closed)
        ]
        return Targets(self.matrices(new, coordinates), diagonals, cache(lambda: self.matrices(new, new)), scattered)

    def matrices(self, rows: Sequence[HostArray], columns: Sequence[HostArray]) -> list[list[HostArray]]:
        """Return the [term][axis] covariances between two sets of coordinates."""
        return [
            [
                self._scaled(member.matrix(x, z), r, d, (len(x), len(z)))
                for d, (member, x, z) in enumerate(zip(row, rows, columns, strict=True))
            ]
            for r, row in enumerate(self._closed)
        ]

    def _directions(self, coordinates: Sequence[HostArray]) -> list[Direction]:
        derivatives = [
            [member.derivatives(x) for member, x in zip(row, coordinates, strict=True)] for row in self._closed
        ]
        directions = []
        for parameter in self.parameters:
            r, d = parameter.term, parameter.axis
            if r is None or d is None:
                directions.append(Direction(parameter.name, r))
            else:
                matrix = self._scaled(derivatives[r][d].pop(parameter.leaf), r, d, (len(coordinates[d]),) * 2)
                directions.append(Direction(parameter.name, r, d, matrix))
        return directions

    def _scaled(self, values: HostArray, term: int, axis: int, shape: tuple[int, ...]) -> HostArray:
        """Check what an axis kernel returned, and fold the term's variance into its first factor."""
        values = np.asarray(values, dtype=np.float64)
        member = self.kernels[term][axis]
        if values.shape != shape:
            raise InputError(f"The kernel {member!r} returned shape {values.shape}; expected {shape}.")
        if not np.isfinite(values).all():
            raise InputError(f"The kernel {member!r} returned NaN or infinity on axis {axis}; expected finite values.")
        return values * self.variances[term] if axis == 0 else values


def _check_covariance(member: AxisKernel, matrix: HostArray) -> None:
    """Refuse a user's kernel that is no covariance, as engines take negative eigenvalues for rounding errors.

    It may be one at other parameters, so the error is of the kind that training steps back from.
    """
    if all(type(factor).__module__.startswith("ttgp.kernels.") for factor in member.factors):
        return
    count = min(len(matrix), _CHECKED_POINTS)
    kept = np.union1d(np.arange(count), np.arange(count) * len(matrix) // count)
    part = matrix[np.ix_(kept, kept)]
    values = np.linalg.eigvalsh(part)
    if max(-values[0], np.abs(part - part.T).max()) > _INDEFINITE * np.abs(values).max():
        raise ConvergenceError(
            f"The kernel {member!r} is not symmetric and positive semidefinite on these coordinates.",
            "Correct its matrix method, or bound its parameters to where it is a covariance.",
        )


def _positions(term: Separable, index: int, names: Sequence[str]) -> list[int]:
    """Return the data axis that each of a term's kernels belongs to."""
    if term.names is None:
        if len(term.kernels) != len(names):
            raise InputError(
                f"kernel term {index} has {len(term.kernels)} axis kernels, but the data has {len(names)} axes "
                f"({', '.join(names)}); expected one for each."
            )
        return list(range(len(names)))
    if sorted(term.names) != sorted(names):
        raise InputError(
            f"kernel term {index} names the axes {', '.join(term.names)}, but the data's axes are {', '.join(names)}. "
            "Give each axis a kernel; Constant() suits one along which the term does not vary."
        )
    return [names.index(name) for name in term.names]
