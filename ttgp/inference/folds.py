"""Which observed cells each round of a cross-validation hides. Masks are on the sorted grid."""

import math
from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ttgp.checks import check_count
from ttgp.errors import InputError, Message, Option
from ttgp.inference.conditioned import Conditioned
from ttgp.inference.gap_copies import Mask, hidden_cells
from ttgp.kernels.lattice import Indices
from ttgp.model.data import Data
from ttgp.model.matching import axis_named
from ttgp.model.measurement.covariates import on_grid, picked

_FOLDS = 10  # This is the default number of folds.
# Leaving out slices takes as many folds as keep the cells of all the solves within the first number, but no more than
# the second and no fewer than _FOLDS.
_SLICE_CELLS, _MOST_SLICES = 2_000_000, 200
_SMALL = 2000  # Complete data of at most this many cells is quick to solve ten times, so every cell is scored.
# With at most this many observed cells, one shifted copy of the gaps would score only a few dozen. This many copies are
# then tried in turn, which hide nearly all.
_TINY, _COPIES = 300, 30


class Fold(NamedTuple):
    """The cells that are scored, and all that are hidden meanwhile."""

    scored: Mask
    hidden: Mask


def folds_of(source: Conditioned, folds: Any, seed: int) -> tuple[Iterator[Fold], int]:
    """Return the folds that the argument of `Posterior.validate` stands for, and about how many they are."""
    data, rng = source.problem.data, np.random.default_rng([seed, 15])
    if not data.field.is_in_memory:
        raise InputError("validate needs the data as an array in memory. Condition on a part of it that is one.")
    if (measured := measured_cells(data)).sum() < 2:
        raise InputError("validate needs at least two observed cells: one to hide, and one to predict it from.")
    if folds is None and data.missing is not None and data.count <= _TINY:
        return _until_all_are_scored(source, rng), _COPIES
    if folds is None and (data.missing is not None or data.count > _SMALL or _lacks_slices(data)):
        return iter([split(source, seed)]), 1
    if folds is None or isinstance(folds, Integral):
        numbers = np.full(data.shape, -1)
        numbers[measured] = rng.permutation(measured.sum()) % check_count(
            _FOLDS if folds is None else folds, "folds", 2
        )
    else:
        numbers = _by_slice(source, folds, rng) if isinstance(folds, str) else _given(data, folds)
    numbers = np.where(measured, numbers, -1)
    distinct = np.unique(numbers[numbers >= 0])
    if not len(distinct) or (len(distinct) == 1 and (numbers[measured] >= 0).all()):
        raise InputError(
            Option("folds"), " must hide some of the observed cells, and leave others to predict them from."
        )
    return (_fold(source, numbers == number) for number in distinct), len(distinct)


def measured_cells(data: Data) -> Mask:
    """Return the cells that have a value to be scored against: neither gaps nor censored cells."""
    observed = np.ones(data.shape, dtype=bool) if data.missing is None else ~data.backend.to_numpy(data.missing)
    return observed if data.censored is None else observed & ~data.censored


def split(source: Conditioned, seed: int) -> Fold:
    """Return the cells under one shifted copy of the data's own gaps."""
    hidden = hidden_cells(source.problem, source.trend.output_axis, seed) & measured_cells(source.problem.data)
    return Fold(hidden, hidden)


def _lacks_slices(data: Data) -> bool:
    """Tell whether some slices are wholly missing. They are gaps too, though the data has dropped them."""
    return any(len(axis.order) < len(axis.values) for axis in data.axes)


def _until_all_are_scored(source: Conditioned, rng: np.random.Generator) -> Iterator[Fold]:
    """Yield shifted copies of the gaps, each scoring only new cells, and then one fold of the cells that are left."""
    left = measured_cells(source.problem.data)
    for seed in rng.integers(1 << 62, size=_COPIES).tolist():
        if ((hidden := split(source, seed).hidden) & left).any():
            yield Fold(hidden & left, hidden)
            left = left & ~hidden
    yield _fold(source, left)


def _fold(source: Conditioned, hidden: Mask) -> Fold:
    if (d := source.trend.output_axis) is not None and source.trend.regressors:  # Each output's mean needs some data.
        shown = measured_cells(source.problem.data) & ~hidden
        hidden = hidden & shown.any(axis=tuple(k for k in range(hidden.ndim) if k != d), keepdims=True)
    return Fold(hidden, hidden)


def _by_slice(source: Conditioned, name: str, rng: np.random.Generator) -> Indices:
    """Return a fold for each slice; or, where that would take long, for each of some random groups of them."""
    data = source.problem.data
    axis = axis_named(name, data.axes)
    if (d := data.axes.index(axis)) == source.trend.output_axis and source.trend.regressors:
        raise InputError(
            f"Each {axis.name} has a mean of its own, which cannot be estimated without any of its data. Give ",
            Option("folds"),
            " a number, or another axis.",
        )
    count = int(np.clip(_SLICE_CELLS // math.prod(data.shape), _FOLDS, _MOST_SLICES))
    # Replicates share a coordinate, and are hidden together.
    _, slices = np.unique(axis.points, axis=0, return_inverse=True)
    numbers = (rng.permutation(slices.max() + 1) % count)[slices.ravel()]
    return numbers.reshape([-1 if k == d else 1 for k in range(len(data.axes))])


def _given(data: Data, folds: Any) -> Indices:
    """Return one fold for a mask, and one for each number otherwise. Negative numbers and NaN are never hidden."""
    if np.ndim(folds) == 0:
        raise InputError(Option("folds"), f" must be a whole number, the name of an axis or a mask, but is {folds!r}.")
    given = on_grid(folds, data.axes, [axis.values for axis in data.axes], data.form, Message(Option("folds")))
    numbers = np.nan_to_num(picked(given, [axis.order for axis in data.axes]), nan=-1)
    if np.mod(numbers, 1).any():
        raise InputError(
            Option("folds"), " must hold True at the cells to hide, or each cell's fold as a whole number."
        )
    return np.asarray(np.where(numbers == 1, 0, -1) if numbers.max() <= 1 else numbers, dtype=np.intp)
