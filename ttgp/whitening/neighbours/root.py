"""A square root of a factor that is too large for an eigendecomposition, to draw from its prior."""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import Chebyshev

from ttgp.backend import Backend
from ttgp.kernels.factors import Domain, Grid, KernelFactor
from ttgp.kernels.matrices import Covariance
from ttgp.krylov.cg import conjugate_gradients
from ttgp.model.observations import Observations
from ttgp.protocols import Array
from ttgp.whitening.iteration import attainable, converged
from ttgp.whitening.neighbours.whitener import NeighbourWhitener

_JITTER = 1e-4  # of the noise's variance, added to every site so that a smooth kernel can be whitened
_ERROR = 1e-4  # relative, of the polynomial that stands in for the inverse root
_MAX_STEPS = 5000  # a draw is made once, so it may take longer than a solve in training


class NeighbourRoot:
    """``K V A^-½``, on the distinct sites among a factor's rows and columns. Times its transpose it is K.

    Parameters
    ----------
    noise : float
        The data's noise variance over the term's variance.

    Attributes
    ----------
    size : int
        The distinct sites.
    training, targets
        Which of them the columns and the rows are, on the backend.
    """

    def __init__(self, cross: KernelFactor, noise: float, backend: Backend) -> None:
        sites, which = np.unique(np.vstack(cross.sites), axis=0, return_inverse=True)
        self.size, self._backend, grid = len(sites), backend, Grid([sites])
        self.targets, self.training = (
            backend.asarray(part, "int64") for part in np.split(which.ravel(), cross.shape[:1])
        )
        factor = replace(cross, domain=Domain((0,), (0,)), rows=grid, columns=grid)
        jitter = _JITTER * min(noise, 1.0) * factor.mean_variance()
        whitener = NeighbourWhitener(Observations(backend.zeros(self.size), backend), _MAX_STEPS)
        self._operator = whitener.operator(Covariance([[factor]], jitter), warm=False)
        # A probe's solve to a small residual has seen both ends of the spectrum.
        probe = backend.asarray(np.random.default_rng(0).standard_normal((1, self.size)))
        run = conjugate_gradients(self._operator.apply, *attainable(probe, 1e-4), _MAX_STEPS)
        nodes = converged(run, "a draw from the prior").quadrature()[0].nodes
        self._ends = 0.8 * nodes.min(), 1.1 * nodes.max()
        degree = math.ceil(math.sqrt(self._ends[1] / self._ends[0]) * math.log(2 / _ERROR) / 2)
        self._coefficients = Chebyshev.interpolate(lambda x: x**-0.5, degree, self._ends).coef.tolist()

    def apply(self, normals: Array, axis: int) -> Array:
        """Turn independent normals along one dimension into a draw with the factor's covariance."""
        xp, (low, high) = self._backend.xp, self._ends
        moved = xp.moveaxis(normals, axis, -1)
        z = xp.reshape(moved, (-1, self.size))

        def shifted(x: Array) -> Array:
            return (2 * self._operator.apply(x) - (high + low) * x) / (high - low)

        last, current = z, shifted(z)
        total = self._coefficients[0] * last + self._coefficients[1] * current
        for coefficient in self._coefficients[2:]:
            last, current = current, 2 * shifted(current) - last
            total += coefficient * current
        return xp.moveaxis(xp.reshape(self._operator.colour(total), moved.shape), -1, axis)
