"""Square roots for drawing from the prior, where a factor is too large for an eigendecomposition.

If ``R R' = K`` and z is standard normal, then ``R z`` has covariance K. Three such R are here: circulant embedding
(Dietrich and Newsam, 1997), sequential Gaussian simulation, and a polynomial in the Vecchia-preconditioned K. A site is
one of the points at which a factor of the kernel is evaluated.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import Chebyshev

from ttgp.backend import Backend
from ttgp.kernels.factors import Domain, Factor, Grid, KernelFactor
from ttgp.kernels.isotropic import SquaredExponential
from ttgp.kernels.lattice import Indices
from ttgp.kernels.matrices import Covariance
from ttgp.kernels.warped import layers
from ttgp.krylov.cg import conjugate_gradients
from ttgp.model.observations import Observations
from ttgp.operators.factors.lags import LagProduct
from ttgp.operators.triangular import invert_lower
from ttgp.preconditioning.iteration import attainable, converged
from ttgp.preconditioning.vecchia.factor import ObservedBlocks, by_chunks
from ttgp.preconditioning.vecchia.ordering import ABSENT, Blocks, conditioning_sets, filled, owning_slots
from ttgp.preconditioning.vecchia.preconditioner import VecchiaPreconditioner
from ttgp.protocols import Array

_JITTER = 1e-4  # This share of the noise variance is added at every site, so that a smooth kernel can be factorised.
_ROUGH_JITTER = 1e-2  # Sequential simulation, which is approximate anyway, adds this share instead.
_LEAST_JITTER = 1e-12  # It adds at least this share of the signal variance, against rounding.
_BLOCK = (12, 24)  # These are the cells in a block of sequential simulation, and their neighbours.
_SMOOTH_BLOCK = (24, 96)  # A smooth kernel needs these larger numbers.
_ERROR = 1e-4  # This is the relative error of the Chebyshev polynomial that approximates the inverse square root.
# The solve that finds the spectrum may take this many steps, more than in training, as it is done once.
_MAX_STEPS = 5000


def is_smooth(factor: Factor) -> bool:
    """Say whether a factor's spectrum falls so steeply that a few neighbours do not screen off the other sites."""
    kernels = factor.kernel.factors if isinstance(factor, KernelFactor) else ()
    return any(isinstance(layer, SquaredExponential) for kernel in kernels for layer in layers(kernel))


class SiteRoot(ABC):
    """A root on the distinct sites among a factor's rows and columns.

    Attributes
    ----------
    size, sites : int
        The number of standard normals in one draw, and the number of distinct sites.
    training, targets
        The site of each column and of each row; None if the columns and rows are the sites themselves.
    """

    def __init__(self, crosses: Sequence[KernelFactor], backend: Backend) -> None:
        first, self._backend = crosses[0], backend
        self.training: Indices | None = None
        self.targets: Indices | None = None
        if np.array_equal(*first.sites):  # The grid's own coordinates keep their tables of lags.
            own, domain = first.columns, first.domain
            points = [x if d in first.axes else x[:1] for d, x in enumerate(own.points)]
            grid = Grid(points, {name: values for name, values in own.locations.items() if name in domain.sources})
        else:
            sites, which = np.unique(np.vstack(first.sites), axis=0, return_inverse=True)
            self.targets, self.training = np.split(which.ravel(), first.shape[:1])
            grid, domain = Grid([sites]), Domain((0,), (0,))
        self._factors = [replace(cross, domain=domain, rows=grid, columns=grid) for cross in crosses]
        self.size = self.sites = self._factors[0].shape[0]

    def apply(self, normals: Array, axis: int) -> Array:
        """Turn independent normals along one dimension into a draw with the factor's covariance."""
        xp = self._backend.xp
        moved = xp.moveaxis(normals, axis, -1)
        drawn = self._coloured(xp.reshape(moved, (-1, self.size)))
        return xp.moveaxis(xp.reshape(drawn, (*moved.shape[:-1], self.sites)), -1, axis)

    @abstractmethod
    def _coloured(self, normals: Array) -> Array:
        """Turn a (b, size) batch of independent normals into draws, shape (b, sites)."""


class CirculantRoot(SiteRoot):
    """The root of a circulant embedding, on evenly spaced sites. It ``exists`` only for a kernel that decays."""

    def __init__(self, cross: KernelFactor, noise: float, backend: Backend) -> None:
        super().__init__([cross], backend)
        found = LagProduct.root(self._factors[0], backend, _JITTER * min(noise, 1.0) * self._factors[0].mean_variance())
        self.exists = found is not None
        if found is not None:
            self._product, self.size = found

    def _coloured(self, normals: Array) -> Array:
        return self._product.along(normals, 1)


class SequentialRoot(SiteRoot):
    """Sequential Gaussian simulation: each site is drawn given some earlier ones nearby, from coarse to fine.

    It is a root of Vecchia's approximation to a sum of factors, which is right to a few percent at every scale. That
    is enough for a variance from a few draws, and costs a small part of a `VecchiaRoot`.

    Parameters
    ----------
    noise : float
        The data's noise variance over the terms' variance.
    orders : dict
        A cache of orderings, which factors on the same sites share.
    """

    def __init__(
        self, crosses: Sequence[KernelFactor], noise: float, backend: Backend, orders: dict[Hashable, Blocks]
    ) -> None:
        super().__init__(crosses, backend)
        last, precise = self._factors[-1], backend.with_dtype("float64")
        sizes = _SMOOTH_BLOCK if any(map(is_smooth, crosses)) else _BLOCK
        if (key := (crosses[0].domain, sizes)) not in orders:
            orders[key] = conditioning_sets(last.kernel.warp(last.sites[0]), *sizes, staged=True)
        blocks, covariance = orders[key], Covariance([[factor] for factor in self._factors], 0.0)
        slots, size = blocks.slots, blocks.members.shape[1]
        jitter = max(_ROUGH_JITTER * min(noise, 1.0), _LEAST_JITTER) * sum(covariance.mean_variances)
        observed = ObservedBlocks(
            covariance, np.arange(self.size), np.array(jitter), precise, slots.size * slots.shape[1]
        )
        self._weights = backend.zeros((len(slots), size, slots.shape[1]))

        def fill(chunk: slice) -> None:
            rows, is_absent = observed.whitened(slots[chunk], size), precise.asarray(blocks.members[chunk] == ABSENT)
            root = invert_lower(rows[:, :, -size:] + is_absent[:, :, None] * precise.eye(size))
            self._weights[chunk, ...] = backend.asarray(precise.xp.concat([-root @ rows[:, :, :-size], root], axis=2))

        by_chunks(fill, slots, precise)
        # Sites are stored block by block, so each stage writes one slice. A site holds its normal until it is drawn.
        owners = owning_slots(blocks.members)
        self._slots = backend.asarray(owners[filled(slots)], "int64")
        self._owners, self._members = (backend.asarray(each, "int64") for each in (owners, filled(blocks.members)))
        self._stages = list(pairwise([0, *np.flatnonzero(np.diff(blocks.stages)) + 1, len(slots)]))

    def _coloured(self, normals: Array) -> Array:
        backend, xp, size = self._backend, self._backend.xp, self._weights.shape[1]
        values = xp.take(normals.mT, xp.reshape(self._members, (-1,)), axis=0)
        for start, end in ((int(start), int(end)) for start, end in self._stages):
            drawn = self._weights[start:end, ...] @ backend.take(values, self._slots[start:end, :])
            values[start * size : end * size, :] = xp.reshape(drawn, (-1, values.shape[1]))
        return xp.take(values, self._owners, axis=0).mT


class VecchiaRoot(SiteRoot):
    """The root ``R = K V A^-½``, where V is the Vecchia factor of K and ``A = V' K V``, so that ``R R' = K``.

    Parameters
    ----------
    noise : float
        The data's noise variance over the term's variance.
    """

    def __init__(self, cross: KernelFactor, noise: float, backend: Backend) -> None:
        super().__init__([cross], backend)
        grid = Grid([self._factors[0].sites[0]])
        factor = replace(cross, domain=Domain((0,), (0,)), rows=grid, columns=grid)
        jitter = _JITTER * min(noise, 1.0) * factor.mean_variance()
        preconditioner = VecchiaPreconditioner(Observations(backend.zeros(self.size), backend), _MAX_STEPS)
        self._operator = preconditioner.operator(Covariance([[factor]], jitter), warm=False)
        # The Ritz values of an accurate solve with a random vector find both ends of the spectrum.
        probe = backend.asarray(np.random.default_rng(0).standard_normal((1, self.size)))
        run = conjugate_gradients(self._operator.apply, *attainable(probe, 1e-4), _MAX_STEPS)
        nodes = converged(run, "a draw from the prior").quadrature()[0].nodes
        self._ends = 0.8 * nodes.min(), 1.1 * nodes.max()
        degree = math.ceil(math.sqrt(self._ends[1] / self._ends[0]) * math.log(2 / _ERROR) / 2)
        self._coefficients = Chebyshev.interpolate(lambda x: x**-0.5, degree, self._ends).coef.tolist()

    def _coloured(self, normals: Array) -> Array:
        low, high = self._ends

        def shifted(x: Array) -> Array:
            return (2 * self._operator.apply(x) - (high + low) * x) / (high - low)

        last, current = normals, shifted(normals)
        total = self._coefficients[0] * last + self._coefficients[1] * current
        for coefficient in self._coefficients[2:]:
            last, current = current, 2 * shifted(current) - last
            total += coefficient * current
        return self._operator.colour(total)
