"""A factor of the gap system for contiguous gaps: a Vecchia approximation within each slice of the grid.

The gap system G is V V' on the missing cells (see `projection`). Within a slice, V V' is the precision of the slice
given all the others. That conditional covariance is close to a sum of the terms' kernels on the other axes, in which a
pattern common to all slices has next to no weight. Its Vecchia factor, with the missing cells ordered after the
observed ones, gives a triangular R with

    G ≈ R' R.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import cast

import numpy as np
from scipy.optimize import nnls

from ttgp.backend import Backend, backend_of
from ttgp.kernels.elementary import White
from ttgp.kernels.factors import KernelFactor
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.operators.triangular import invert_lower
from ttgp.preconditioning.gaps.layout import GapLayout
from ttgp.preconditioning.kronecker.operator import BasisOperator
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, VecchiaFactor
from ttgp.preconditioning.vecchia.metric import find_metric
from ttgp.preconditioning.vecchia.ordering import ABSENT, conditioning_sets, spaced
from ttgp.protocols import Array

# A block has between these numbers of slots. With fewer, a gap's first blocks miss one side of it; more gain little.
_SLOTS = 96, 256
_WEIGHTS = 1 << 24  # Between those limits, blocks are as large as this total number of weights allows.
_FITTED_MODES = 20_000  # The terms' weights are fitted to this many modes of a slice.
_APART = 1e4  # Slices are put this far apart in the metric, which is further than any neighbour.
_TRAFFIC = 150  # Gathering or scattering one number costs as much as this many operations of a matrix product.


@dataclass(frozen=True)
class SliceFactor:
    """Applies ``R⁻¹`` or its transpose to (b, m) batches, one stage of blocks at a time.

    Attributes
    ----------
    weights : (B, g, s)
        Give a block's members from its neighbours and from their own innovations.
    slots : (B, s)
        Where those stand in a vector that has a zero for the observed cells, then the cells that have dense blocks
        of their own and pass through unchanged, and then each block's members.
    stages : list of slice
        Of the blocks.
    sources, owners
        The missing cell at each position of that vector, and the position of each missing cell.
    """

    weights: Array
    slots: Array
    stages: Sequence[slice]
    sources: Array
    owners: Array
    logdet: float
    growth: float

    def on(self, backend: Backend) -> "SliceFactor":
        return replace(self, weights=backend.asarray(self.weights))

    @property
    def flops(self) -> float:
        """The cost of one product."""
        return float(math.prod(self.slots.shape) * (_TRAFFIC + 6 * self.weights.shape[1]))

    def apply(self, batch: Array, *, transpose: bool) -> Array:
        backend, size, count = backend_of(batch), self.weights.shape[1], batch.shape[0]
        xp = backend.xp
        x = xp.take(xp.concat([backend.zeros((1, count)), batch.mT]), self.sources, axis=0)
        first = x.shape[0] - size * self.weights.shape[0]
        for stage in self.stages if transpose else reversed(self.stages):
            own = slice(first + size * stage.start, first + size * stage.stop)
            if transpose:
                x[own, :] = xp.reshape(self.weights[stage, ...] @ backend.take(x, self.slots[stage, :]), (-1, count))
            else:
                shares = self.weights[stage, ...].mT @ xp.reshape(x[own, :], (-1, size, count))
                x[own, :] = 0.0
                x[: own.stop, :] += backend.scatter_add(
                    xp.reshape(shares, (-1, count)), xp.reshape(self.slots[stage, :], (-1,)), own.stop
                )
        return xp.take(x, self.owners, axis=0).mT


class Slices:
    """The missing cells' conditioning sets within the slices of one axis, chosen once under the first covariance."""

    def __init__(self, layout: GapLayout, covariance: Covariance, operator: BasisOperator, unit: float) -> None:
        missing, self._passed = layout.singles, len(layout.order) - len(layout.singles)
        observed = np.setdiff1d(np.arange(math.prod(layout.shape)), layout.order, assume_unique=True)
        self._cells, self._count = np.r_[missing, layout.order[: self._passed], observed], len(missing)
        self._axis = _loosest_axis(operator, missing)
        within = self._conditional(covariance, operator, unit)
        metric = find_metric(within, observed)
        points = metric.embed(within.grid, self._cells)
        if self._axis is not None:
            points = np.column_stack([points, _APART * within.grid.cell_sites([self._axis], self._cells)])
        slots = int(np.clip(_WEIGHTS // len(missing), *_SLOTS))
        self._blocks = conditioning_sets(
            points[: len(missing)], slots // 4, slots - slots // 4, staged=True, given=points[len(missing) :]
        )

    def factorise(self, covariance: Covariance, operator: BasisOperator, unit: float) -> SliceFactor:
        """Return the factor, in float64."""
        backend, xp, blocks, count = operator.backend, operator.backend.xp, self._blocks, self._count
        within, size = self._conditional(covariance, operator, unit), blocks.members.shape[1]
        reads = blocks.slots.size * blocks.slots.shape[1]
        noise = within.noise_variance * np.ravel(reduce(np.multiply.outer, operator.noise.levels))[self._cells]
        factor = VecchiaFactor.of(blocks, ObservedBlocks(within, self._cells, noise, backend, reads), backend)
        is_absent = backend.asarray(blocks.members == ABSENT)[:, :, None] * backend.eye(size)
        roots = invert_lower(factor.rows[:, :, -size:] + is_absent) - is_absent
        locations = np.zeros(len(self._cells) + 1, dtype=np.intp)  # Absent slots read the last.
        passed = self._passed
        locations[: count + passed] = 1 + np.r_[passed + backend.to_numpy(factor.owners), np.arange(passed)]
        slots = np.hstack([locations[blocks.neighbours], 1 + passed + np.arange(blocks.members.size).reshape(-1, size)])
        members = np.where(blocks.members == ABSENT, 0, 1 + passed + blocks.members)
        edges = np.flatnonzero(np.diff(blocks.stages, prepend=-1, append=-1)).tolist()
        return SliceFactor(
            weights=xp.concat([-(roots @ factor.rows[:, :, :-size]), roots], axis=2),
            slots=backend.asarray(slots, "int64"),
            stages=[slice(*ends) for ends in itertools.pairwise(edges)],
            sources=backend.asarray(np.r_[np.arange(1 + passed), members.ravel()], "int64"),
            owners=backend.asarray(np.roll(locations[: count + passed], passed), "int64"),
            logdet=-factor.logdet,
            growth=float(xp.max(xp.vecdot(roots, roots))),
        )

    def _conditional(self, covariance: Covariance, operator: BasisOperator, unit: float) -> Covariance:
        """Return about the covariance of each slice given all the others, in units of the noise."""
        backend, axis, diagonals = operator.backend, self._axis, operator.whitening.diagonals
        terms = cast(list[list[KernelFactor]], covariance.terms)
        if axis is None:
            return Covariance([[replace(first, scale=first.scale / unit), *rest] for first, *rest in terms], 1.0)
        precisions = backend.to_numpy(backend.xp.mean(operator.scale**2, axis=axis))
        modes = spaced(precisions.size, _FITTED_MODES)
        others = [diagonal for d, diagonal in enumerate(diagonals) if d != axis]
        spectra = np.prod(
            [d[:, i] for d, i in zip(others, np.unravel_index(modes, precisions.shape), strict=True)], axis=0
        )
        design = (spectra * precisions.ravel()[modes]).T
        norms = np.linalg.norm(design, axis=0).clip(1e-300)
        *weights, noise = nnls(design / norms, np.ones(len(modes)))[0] / norms
        sliced = [
            [
                replace(f, kernel=White(), scale=weight / (unit if axis else 1.0)) if d == axis else f
                for d, f in enumerate(term)
            ]
            for weight, term in zip(weights, terms, strict=True)
        ]
        return Covariance(sliced, max(float(noise), 1.0))


def _loosest_axis(operator: BasisOperator, missing: Indices) -> int | None:
    """Return the axis across whose slices V V' couples the gaps least; None if the slices would be lines."""
    if sum(size > 1 for size in operator.shape) < 3:
        return None
    backend, inverse = operator.backend, operator.scale**2
    ties, gaps = [], np.zeros(operator.shape, dtype=np.int8)
    gaps.flat[missing] = 1
    for axis, size in enumerate(operator.shape):
        # Slices are independent where the precision is the same in all of their axis's modes.
        means = backend.xp.mean(inverse, axis=axis, keepdims=True)
        tie = float(backend.xp.mean(backend.xp.log(means / inverse))) if size > 1 else math.inf
        # Coupling adds up along a run of missing cells, so slices should not cut through contiguous gaps.
        ties.append(tie / np.count_nonzero(np.diff(gaps, axis=axis, prepend=0) > 0))
    return int(np.argmin(ties))
