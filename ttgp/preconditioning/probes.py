"""Hutchinson probes, and the allocation of work among estimators that use them.

A probe z is a vector of independent random signs. For any matrix M,

    E[z' M z] = tr M,

so the mean over a few probes estimates a trace from products with M alone (Hutchinson, 1989). For a symmetric M its
variance is twice the sum of the squared off-diagonal entries, over the number of probes.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ttgp.heartbeat import is_late
from ttgp.kernels.lattice import Indices
from ttgp.preconditioning.operator import Meter
from ttgp.protocols import HostArray

_GROWTH = 4  # A round multiplies the count of probes by at most this, since a variance from few probes is rough.
_MARGIN = 1.1  # This many times the probes that seem needed are taken, which usually saves a further round.
_LATTICES = 256  # This many random lattices are tried for a colouring. In three axes that is most of the distinct ones.


class Estimator(Protocol):
    """A Monte Carlo mean over Hutchinson probes, to which more can be added."""

    @property
    def count(self) -> int: ...

    @property
    def variance(self) -> float: ...

    def add(self, count: int) -> None: ...


def signs(rng: np.random.Generator, shape: Sequence[int]) -> NDArray[np.int8]:
    """Return Rademacher entries, as bytes so that the transfer to a device is small."""
    size = math.prod(shape)
    bits = np.unpackbits(np.frombuffer(rng.bytes(size // 8 + 1), dtype=np.uint8), count=size).view(np.int8)
    return np.asarray(2 * bits - 1, dtype=np.int8).reshape(shape)


def batch_sizes(count: int, largest: int) -> list[int]:
    """Split a count into nearly equal batches."""
    batches = -(-count // largest)
    return [count // batches + (index < count % batches) for index in range(batches)]


def batch_slices(count: int, largest: int) -> list[slice]:
    """Split a range into nearly equal batches."""
    return [slice(*ends) for ends in pairwise(accumulate(batch_sizes(count, largest), initial=0))]


def lattice_colours(
    cells: Indices, shape: tuple[int, ...], count: int, offsets: Indices, ties: HostArray, rng: np.random.Generator
) -> Indices:
    """Colour the cells by the lattice that leaves the least coupling between cells of one colour.

    ``ties`` gives the strength of the coupling at each of the (k, D) ``offsets`` between cells.
    """
    strides = rng.integers(count, size=(len(shape), _LATTICES))
    best = strides[:, np.argmin(ties @ (offsets @ strides % count == 0))]
    return np.asarray(best @ np.array(np.unravel_index(cells, shape)) % count)


class Allocation:
    """Distributes work among estimators whose variances add. Each starts with its ``first`` count of probes.

    Whatever the budget, the total work may grow to ``patience`` times the work done by the end of those first probes.
    """

    def __init__(
        self, estimators: Sequence[Estimator], first: Sequence[int], meter: Meter, patience: float = 1.0
    ) -> None:
        self._estimators, self._meter = estimators, meter
        self._began, self._costs = meter.flops, np.ones(len(estimators))
        for index, count in enumerate(first):
            if estimators[index].count:
                self._costs[index] = max(1.0, self._began / estimators[index].count)
            self._add(index, count - estimators[index].count)
        self._patience = patience * meter.flops - self._began

    @property
    def spent(self) -> float:
        """The work so far."""
        return self._meter.flops - self._began

    def needed(self, wanted: float) -> float:
        """Return about the least work after which the variances would sum to ``wanted``."""
        stds = np.sqrt([estimator.variance * estimator.count for estimator in self._estimators])
        return float(stds @ np.sqrt(self._costs)) ** 2 / wanted

    def reach(self, wanted: float, budget: float, instead: Callable[[], float] = lambda: math.inf) -> bool:
        """Add probes until the variances sum to at most ``wanted``; return False if work or time runs out first.

        Counts in proportion to a probe's standard deviation over the square root of its cost take the least work
        (Neyman allocation). Probing stops at ``budget`` flops, or once it has cost more than ``instead()``, which is
        the cost of another way to finish.
        """
        meter, costs = self._meter, self._costs
        limit = self._began + max(budget, self._patience)
        while (variances := np.array([estimator.variance for estimator in self._estimators])).sum() > wanted:
            counts = np.array([estimator.count for estimator in self._estimators])
            stds = np.sqrt(variances * counts)
            ideal = _MARGIN * stds / np.sqrt(costs) * (stds @ np.sqrt(costs)) / wanted
            affordable = ideal * min(1.0, (limit - meter.flops + counts @ costs) / (ideal @ costs))
            extra = np.ceil(np.clip(affordable - counts, 0, (_GROWTH - 1) * counts))
            if not extra.any() or meter.flops >= limit or instead() <= self.spent or is_late():
                return False
            for index, count in enumerate(extra):
                self._add(index, int(count))
        return True

    def _add(self, index: int, count: int) -> None:
        if count > 0:
            estimator = self._estimators[index]
            flops, probes = self._meter.flops, estimator.count
            estimator.add(count)
            self._costs[index] = max(1.0, (self._meter.flops - flops) / (estimator.count - probes))


class ColouredTrace:
    """The trace of an operator whose entries fall off with distance on the grid.

    Cells are coloured so that those of one colour lie far apart, and each probe has random signs on one
    colour. Only pairs of the same colour then add variance. Every colour is probed twice, for the standard error.

    Parameters
    ----------
    sample : (b, m) signs -> (b, k)
        Returns the probes' quadratic forms. Only the variance of the first decides how many probes are taken.
    cells : (m,)
        Flat indices into ``shape``.
    truncation : float
        The error that the samples' solves may leave, which counts even when every cell has its own colour.
    """

    def __init__(
        self,
        sample: Callable[[NDArray[np.int8]], HostArray],
        cells: NDArray[np.intp],
        shape: tuple[int, ...],
        rng: np.random.Generator,
        batch_size: int,
        truncation: float,
    ) -> None:
        self._truncation = truncation
        self._sample, self._cells, self._shape, self._rng, self._batch_size = sample, cells, shape, rng, batch_size
        self._rounds: list[tuple[float, HostArray, HostArray]] = []
        self.count = 0

    @property
    def variance(self) -> float:
        return float(self.estimates()[1][0])

    def estimates(self) -> tuple[HostArray, HostArray]:
        """Return the traces and their variances, each (k,)."""
        weights, means, variances = (np.array(column) for column in zip(*self._rounds, strict=True))
        weights = weights / weights.sum()
        return weights @ means, weights**2 @ variances + self._truncation**2

    def add(self, count: int) -> None:
        size = len(self._cells)
        # A round with fewer colours than the last would add little.
        colours = max(-(-count // 2), self.count // 8)
        if 2 * colours >= size:
            exact = self._forms(np.arange(size), size).sum(axis=0)
            self._rounds, self.count = [(1.0, exact, np.zeros_like(exact))], self.count + size
            return
        colouring = self._colouring(colours)
        first, second = self._forms(colouring, colours, repeats=2).reshape(2, colours, -1)
        # More colours help faster than more probes do. Fixed weights keep the estimate unbiased.
        self._rounds.append((colours**1.5, (first + second).sum(axis=0) / 2, np.sum((first - second) ** 2, axis=0) / 4))
        self.count += 2 * colours

    def _forms(self, colouring: NDArray[np.intp], colours: int, repeats: int = 1) -> HostArray:
        queue = np.tile(np.arange(colours), repeats)
        batches = np.array_split(queue, -(-len(queue) // self._batch_size))
        size = len(colouring)
        return np.concatenate(
            [self._sample(signs(self._rng, (len(b), size)) * (colouring == b[:, None])) for b in batches]
        )

    def _colouring(self, colours: int) -> NDArray[np.intp]:
        """Return a colouring in which near neighbours seldom match."""
        offsets = np.rint(self._rng.standard_cauchy((1024, len(self._shape))).clip(-1e6, 1e6)).astype(np.intp)
        offsets = offsets[np.all(np.abs(offsets) < self._shape, axis=1)]
        return lattice_colours(self._cells, self._shape, colours, offsets, np.ones(len(offsets)), self._rng)
