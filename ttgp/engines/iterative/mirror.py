"""Splits a complete grid into independent pieces, the even and odd parts along each axis with mirror symmetry.

Let J reverse an axis. A stationary kernel on evenly spaced points is centrosymmetric, ``J K J = K``, so

    (y + J y) / √2    and    (y - J y) / √2

are independent, and the log-likelihood is a sum over the pieces. Each takes a share of the memory, and the products
along a halved axis take half the work. Every regressor must be even or odd, so that it lies in one piece alone.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ttgp.backend import backend_of
from ttgp.engines.base import Evaluation
from ttgp.kernels.factors import MatrixFactor
from ttgp.kernels.matrices import Covariance, as_factors, spans_maps
from ttgp.model.observations import Observations
from ttgp.operators.kronecker import outer
from ttgp.preconditioning.kronecker.operator import product_flops
from ttgp.preconditioning.kronecker.preconditioner import bases_flops
from ttgp.protocols import Array

Signs: TypeAlias = tuple[int, ...]
"""Names a piece. For each axis: 1 for its even part, -1 for its odd part, or 0 for the whole."""

_LEAST_CELLS = 100_000  # A piece has at least this many cells, or else its set-up outweighs the gain.
_LEAST_LENGTH = 16  # A halved axis has at least this length.
_PRODUCTS = 50  # An evaluation takes about this many products. Each piece's own joint diagonalisation must cost less.
_ASYMMETRY = 1e-14  # Rounding the coordinates leaves this share of a matrix's largest entry.
_PARITY = 1e-13  # A regressor counts as even or odd if it departs from that by at most this share of its largest entry.


def pieces(data: Observations, covariance: Covariance) -> list[Signs]:
    """Return the pieces that are worth solving apart, which may be just the whole."""
    shape, terms = list(data.values.shape), len(covariance.terms)
    choices: list[Signs] = [(0,)] * len(shape)
    is_suited = terms > 1 and not data.irregularity and not spans_maps(covariance.terms)
    for axis in sorted(range(len(shape)), key=lambda d: -shape[d]) if is_suited else ():
        halved = (*shape[:axis], shape[axis] // 2, *shape[axis + 1 :])
        is_large = math.prod(halved) >= _LEAST_CELLS and halved[axis] >= _LEAST_LENGTH
        pays = is_large and bases_flops(halved, terms) <= _PRODUCTS * product_flops(halved)
        if pays and _separates(data, covariance, axis):
            shape, choices[axis] = list(halved), (1, -1)
    return list(itertools.product(*choices))


def piece_of_data(data: Observations, signs: Signs) -> Observations:
    """Return a piece of the values, with the regressors that lie in it."""
    if not any(signs):
        return data
    own = [column for column in data.trend if all(map(_has_parity, column, signs))]
    trend = [[_folded(vector, (sign,)) for vector, sign in zip(column, signs, strict=True)] for column in own]
    return Observations(_folded(data.values, signs), data.backend, trend=trend)


def piece_of_covariance(covariance: Covariance, signs: Signs) -> Covariance:
    """Return the covariance of a piece of the values."""
    if not any(signs):
        return covariance
    factors = [[_folded(f, (sign, sign)) for f, sign in zip(term, signs, strict=True)] for term in covariance.factors]
    directions = [
        d if d.matrix is None else replace(d, factor=MatrixFactor(_folded(d.matrix, (signs[d.axis],) * 2), d.axis))
        for d in covariance.directions
    ]
    return Covariance(as_factors(factors), covariance.noise_variance, directions)


def joined(values: Sequence[Evaluation]) -> Evaluation:
    """Return the sum of the pieces' likelihoods.

    A piece with one Hutchinson probe has no standard error for its gradient. The pieces are alike, so it borrows
    theirs.
    """
    scatters = [value.probes * value.gradient_stderr**2 for value in values if value.probes > 1]
    variances = [np.mean(scatters, axis=0) if value.probes == 1 else value.gradient_stderr**2 for value in values]
    informations = [value.information for value in values if value.information is not None]
    return Evaluation(
        count=sum(value.count for value in values),
        logdet=sum(value.logdet for value in values),
        quadratic=sum(value.quadratic for value in values),
        stderr=math.hypot(*(value.stderr for value in values)),
        gradient=np.sum([value.gradient for value in values], axis=0),
        gradient_stderr=np.sqrt(np.sum(variances, axis=0)),
        information=np.sum(informations, axis=0) if informations else None,
        probes=max(value.probes for value in values),
        iterations=max(value.iterations for value in values),
    )


def _separates(data: Observations, covariance: Covariance, axis: int) -> bool:
    """Say whether the covariance, its derivatives and the trend all have mirror symmetry along an axis."""
    slopes = (d.matrix for d in covariance.directions if d.axis == axis and d.matrix is not None)
    has_parity = (_has_parity(column[axis], 1) or _has_parity(column[axis], -1) for column in data.trend)
    matrices = [*(term[axis] for term in covariance.factors), *slopes]
    return all(has_parity) and all(np.abs(m - m[::-1, ::-1]).max() <= _ASYMMETRY * np.abs(m).max() for m in matrices)


def _has_parity(vector: Array, sign: int) -> bool:
    return not sign or bool(np.abs(vector - sign * vector[::-1]).max() <= _PARITY * np.abs(vector).max())


def _folded(array: Array, signs: Signs) -> Array:
    """Return an array's coordinates in orthonormal bases of even or odd vectors, by adding up its corners."""
    backend, weights, ends = backend_of(array), [], []
    for length, sign in zip(array.shape, signs, strict=True):
        size = (length + (sign > 0)) // 2 if sign else length
        is_middle = 2 * np.arange(size) + 1 == length  # Both halves hold the middle point of an odd length.
        weights.append(backend.asarray(np.where(is_middle, 0.5, math.sqrt(0.5)) ** abs(sign)))
        ends.append([(slice(0, size), 0), (slice(length - size, length), sign)][: 2 if sign else 1])
    total = backend.zeros([weight.shape[0] for weight in weights])
    for corner in itertools.product(*ends):
        spans, turns = zip(*corner, strict=True)
        part = backend.xp.flip(array[spans], axis=tuple(np.flatnonzero(turns).tolist())) if any(turns) else array[spans]
        if turns.count(-1) % 2:
            total -= part
        else:
            total += part
    total *= outer(weights)
    return total
