"""Splits the noise into a product over the axes, which is one more Kronecker term, and a remainder for each cell.

The product is a least-squares fit to the logarithm of the noise variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.model.observations import Observations
from ttgp.protocols import Array, HostArray

_SWEEPS = 4  # With gaps, the fit takes this many sweeps over the axes. Any levels are valid, so it need not converge.
_EVEN = 1e-11  # An excess this small is rounding error.


@dataclass(frozen=True)
class SplitNoise:
    """An observed cell's noise variance is ``unit``, times its level on each axis, times one plus its excess.

    Attributes
    ----------
    levels : [axis] of (n_d,)
        Each with a geometric mean of one.
    excess : (n_1, ..., n_D) or None
        Zero at the missing cells, in float64 on the backend.
    """

    unit: float
    levels: Sequence[HostArray]
    excess: Array | None


def split_noise(data: Observations, noise_variance: float) -> SplitNoise:
    """Return the data's noise as a unit, a level along each axis, and an excess."""
    logarithms = [np.log(level) for level in data.noise_levels or map(np.ones, data.values.shape)]
    centre, excess = math.log(noise_variance), None
    if data.cell_variance is not None:
        backend = data.backend.with_dtype("float64")
        xp, axes = backend.xp, range(len(logarithms))
        observed = backend.ones(data.values.shape) if data.missing is None else 1.0 - backend.asarray(data.missing)
        rest, centre = xp.log(data.noise_field(noise_variance, backend)) * observed, 0.0
        logarithms = [0.0 * each for each in logarithms]
        for axis in list(axes) * (1 if data.missing is None else _SWEEPS):
            others = tuple(d for d in axes if d != axis)
            means = xp.sum(rest, axis=others, keepdims=True) / xp.clip(
                xp.sum(observed, axis=others, keepdims=True), min=1.0
            )
            rest -= means * observed
            logarithms[axis] += backend.to_numpy(means).ravel()
        excess = xp.expm1(rest) if float(xp.max(xp.abs(rest))) > _EVEN else None
    unit = math.exp(centre + sum(each.mean() for each in logarithms))
    return SplitNoise(unit, [np.exp(each - each.mean()) for each in logarithms], excess)
