"""Marginal means and Sobol indices of a field f on a grid, with its axes x₁, ..., x_D as independent inputs.

    first_d = Var E[f | x_d] / Var f,    total_d = 1 − Var E[f | every axis but d] / Var f.

See Sobol (2001). With f as a tensor train, each variance is an exact contraction of its cores.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ttgp.errors import InputError
from ttgp.inference.problem import HOST
from ttgp.model.fields.kinds import field_of
from ttgp.protocols import HostArray
from ttgp.tt import TensorTrain

_ROUND_OFF = 1e-13  # Variation below this share of the field's norm is taken to be rounding error.


@dataclass(frozen=True)
class SobolIndices:
    """The shares of a field's variance over its grid, with the axes as independent inputs (Sobol, 2001).

    Attributes
    ----------
    mean, variance : float
        Those of the field.
    first : {axis name: float}
        The share that each axis explains alone.
    second : {(axis name, axis name): float}
        The share that a pair explains together, beyond their first-order shares.
    total : {axis name: float}
        The share of each axis with all its interactions.
    """

    mean: float
    variance: float
    first: dict[str, float]
    second: dict[tuple[str, str], float]
    total: dict[str, float]


def axis_positions(axes: Any, names: Sequence[str], argument: str) -> list[int]:
    """Return the positions of one axis or several, each given by its name or its position."""
    positions = []
    for axis in [axes] if isinstance(axes, str) or not np.iterable(axes) else axes:
        if isinstance(axis, str) and axis in names:
            positions.append(names.index(axis))
        elif isinstance(axis, int | np.integer) and not isinstance(axis, bool) and -len(names) <= axis < len(names):
            positions.append(int(axis) % len(names))
        else:
            raise InputError(f"{argument} has {axis!r}, which is no axis; expected a position or one of {list(names)}.")
    if len(set(positions)) < len(positions):
        raise InputError(f"{argument} names an axis twice: {axes!r}.")
    return positions


def axis_weights(weights: Any, names: Sequence[str], shape: Sequence[int]) -> list[HostArray]:
    """Return each axis's weights (m_d,), which add up to one, from a list or a dict in which None is uniform."""
    if weights is not None and not isinstance(weights, Mapping):
        if not np.iterable(weights) or len(weights := list(weights)) != len(names):
            raise InputError(f"weights must be a dict by axis, or a list with an entry for each of {list(names)}.")
        weights = dict(enumerate(weights))
    given = dict(zip(axis_positions(list(weights or {}), names, "weights"), (weights or {}).values(), strict=True))
    checked = []
    for d, (name, size) in enumerate(zip(names, shape, strict=True)):
        problem = InputError(f"The weights of {name} must be {size} finite numbers, none negative and not all zero.")
        try:
            vector = np.ones(size) if given.get(d) is None else HOST.to_numpy(given[d]).astype(np.float64)
        except (TypeError, ValueError):
            raise problem from None
        if vector.shape != (size,) or not (np.all(vector >= 0) and 0 < vector.sum() < math.inf):
            raise problem
        checked.append(vector / vector.sum())
    return checked


def marginal_mean(field: Any, over: Sequence[int], weights: Sequence[HostArray]) -> Any:
    """Return a train or an array averaged over some axes: of the same kind, or a float if no axis is left."""
    axes = range(len(weights))
    averages = field_of(field).mapped([weights[d][None] if d in over else None for d in axes])
    mean = averages[tuple(0 if d in over else slice(None) for d in axes)]
    return mean if len(over) < len(weights) else float(mean)


def sobol_indices(field: Any, names: Sequence[str], weights: Sequence[HostArray]) -> SobolIndices:
    """Return the indices of a train or an array, from contractions of its cores: nothing is sampled."""
    field = field_of(field).as_train(_ROUND_OFF).to_backend(HOST)
    mean, roots = marginal_mean(field, range(field.ndim), weights), [np.sqrt(w) for w in weights]
    weighted = TensorTrain.unchecked([root[:, None] * core for root, core in zip(roots, field.cores, strict=True)])
    # With the mean taken off first, a large offset costs the squares below no digits.
    centred = (weighted - mean * TensorTrain.unchecked([root[None, :, None] for root in roots])).round(_ROUND_OFF)
    if (std := centred.norm()) <= _ROUND_OFF * abs(mean):
        raise InputError("The mean is constant over this grid, so it has no Sobol indices. Predict on a wider grid.")
    cores = (centred / std).cores
    averages = [np.tensordot(core, root, (1, 0)) for core, root in zip(cores, roots, strict=True)]
    varying = [core - root[:, None] * a[:, None, :] for core, root, a in zip(cores, roots, averages, strict=True)]
    constant = [average[:, None, :] for average in averages]

    def share(inside: Sequence[int], others: Sequence[HostArray]) -> float:
        gram = np.ones((1, 1))
        for d, other in enumerate(others):
            core = varying[d] if d in inside else other
            gram = np.tensordot(core, np.tensordot(gram, core, 1), ((0, 1), (0, 1)))
        return float(np.clip(gram[0, 0], 0, 1))

    pairs = itertools.combinations(range(len(names)), 2)
    return SobolIndices(
        mean=mean,
        variance=std**2,
        first={name: share([d], constant) for d, name in enumerate(names)},
        second={(names[d], names[e]): share([d, e], constant) for d, e in pairs},
        total={name: share([d], cores) for d, name in enumerate(names)},
    )
