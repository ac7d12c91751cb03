"""Rounding and norms of an implicit sum, deterministic or randomised, without forming the sum.

Both ways reduce everything to the right of each bond to a small frame, and then choose an
orthonormal core at a time from the left. The deterministic frames are square factors, which
lose nothing. The randomised ones are sketches by a random train (Al Daas et al., "Randomized
algorithms for rounding in the tensor-train format", 2023).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Literal, TypeAlias

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.implicit import Frame, ImplicitSum
from ttgp.tt.scaling import normalised, rescaled, to_float
from ttgp.tt.tall import square_factor
from ttgp.tt.truncation import Truncation, frobenius, truncate_left_orthogonal

Method: TypeAlias = Literal["auto", "deterministic", "randomized"]

_HELD_OUT = 8  # This many columns of a sketch test the range of the others.
_SKETCH_SHARE = 0.2  # Sketching may use this share of the tolerance by its own estimate, and twice that is set aside.
# Below this rank the calls cost more than the arithmetic, and a sketch makes more of them.
_SMALLEST_SKETCHED_RANK = 64

Rounded: TypeAlias = tuple[list[Array], float]
"""The cores of a rounded train, and its relative error (an estimate, if it was sketched)."""


class _NarrowSketchError(Exception):
    """A sketch misses too much of the range."""


def right_frames(total: ImplicitSum, compress: Callable[[int, Array], Array]) -> list[Frame]:
    """Return the frame to the right of each core. ``compress(bond, matrix)`` shortens a matrix's columns."""
    frames = [total.right_end]
    for k in range(total.order - 1, 0, -1):
        grown = total.grow_right(k, frames[-1])
        frames.append(total.reduced(k, grown, compress(k, grown.matrix)))
    return frames[::-1]


def _exact_frames(total: ImplicitSum) -> list[Frame]:
    def compress(bond: int, matrix: Array) -> Array:
        # The last frame only meets the first core. If that has few rows, their product is the cheaper one to factor.
        pays = matrix.shape[0] > matrix.shape[1] and (bond > 1 or total.shape[0] > matrix.shape[1])
        return square_factor(matrix, total.backend, economy=True) if pays else matrix

    return right_frames(total, compress)


def stable_norm(total: ImplicitSum, frames: list[Frame] | None = None) -> tuple[float, int]:
    """Return the norm as a mantissa and a binary exponent; with sketched frames, an estimate of it.

    Cancellation costs no more digits than in a dense sum.
    """
    grown = total.grow_left(0, total.left_end)
    right, exponent = total.aligned(1, grown, (frames or _exact_frames(total))[0])
    first, own = normalised(grown.matrix @ right.T, total.backend)
    return frobenius(first, total.backend), exponent + own


def relative_norm(total: ImplicitSum, reference: tuple[float, int], frames: list[Frame] | None = None) -> float:
    """Return the `stable_norm` divided by another, which is not zero."""
    norm, exponent = stable_norm(total, frames)
    return to_float(norm / reference[0], exponent - reference[1])


def round_off(left: Array, right: Array, backend: Backend) -> float:
    """Return the size of the floating-point error in ``left @ right.T``."""
    xp = backend.xp
    return 4 * backend.eps * math.sqrt(float(xp.sum(left * left, axis=0) @ xp.sum(right * right, axis=0)))


def project(
    total: ImplicitSum, frames: list[Frame], choose: Callable[[Array, Array], tuple[Array, Array]]
) -> tuple[list[Array], int]:
    """Project the sum on orthonormal cores; return them, the norm in the last, and a binary exponent.

    ``choose(left, right)`` gives a basis for the range of ``left @ right.T`` and ``basis.T @ left``.
    """
    reshape = total.backend.xp.reshape
    cores, left = [], total.left_end
    for k, size in enumerate(total.shape[:-1]):
        grown = total.grow_left(k, left)
        basis, rest = choose(grown.matrix, total.aligned(k + 1, grown, frames[k])[0])
        cores.append(reshape(basis, (-1, size, basis.shape[1])))
        left = total.reduced(k + 1, grown, rest)
    grown = total.grow_left(total.order - 1, left)
    right, exponent = total.aligned(total.order, grown, total.right_end)
    last, own = normalised(grown.matrix @ right.T, total.backend)
    return [*cores, reshape(last, (-1, total.shape[-1], 1))], exponent + own


def orthogonal_cores(total: ImplicitSum) -> tuple[list[Array], int]:
    """Return left-orthogonal cores of the sum, with nothing cut, and a binary exponent."""
    frames = right_frames(total, lambda _, matrix: total.backend.ones((1, matrix.shape[1])))
    return project(total, frames, lambda left, _: total.backend.qr(left))


def round_deterministic(total: ImplicitSum, tol: float, max_rank: int | None) -> Rounded:
    """Round by singular value decompositions."""
    backend = total.backend
    truncation = Truncation(tol, max_rank, total.order - 1, backend)

    def choose(left: Array, right: Array) -> tuple[Array, Array]:
        return truncation.basis_of_product(left, right, round_off(left, right, backend))

    return rescaled(*project(total, _exact_frames(total), choose), backend, at=-1), truncation.error


class _RangeFinder:
    """Takes each basis from a sketch, and gives up when the sketch's last columns show it to be too narrow."""

    def __init__(self, budget: float, backend: Backend) -> None:
        self._budget, self._backend = budget, backend
        self.lost = 0.0

    def __call__(self, left: Array, right: Array) -> tuple[Array, Array]:
        backend, width = self._backend, right.shape[0]
        if min(left.shape) <= width:
            return backend.qr(left)
        basis, triangle = backend.qr(left @ right.T)
        missed = frobenius(triangle[-_HELD_OUT:, -_HELD_OUT:], backend) * math.sqrt(width / _HELD_OUT)
        if missed > 4 * round_off(left, right, backend):
            self.lost += (missed / frobenius(triangle, backend)) ** 2
        if not self.lost <= self._budget**2:
            raise _NarrowSketchError
        return basis, basis.T @ left


def sketch(matrix: Array, width: int, rng: np.random.Generator, backend: Backend) -> Array:
    """Return ``width`` random combinations of the rows, which keep squared norms in expectation."""
    # Uniform entries sketch as well as normal ones, and are several times quicker to draw.
    bound = math.sqrt(3 / width)
    return backend.asarray(rng.uniform(-bound, bound, (width, matrix.shape[0]))) @ matrix


def sketched_frames(total: ImplicitSum, width: int, rng: np.random.Generator) -> list[Frame]:
    """Return the frames of the sum's contractions with a random train."""
    return right_frames(total, lambda _, matrix: sketch(matrix, width, rng, total.backend))


def largest_possible_rank(total: ImplicitSum) -> int:
    """Return the largest rank that the terms and the shape allow."""
    before, size, largest = 1, math.prod(total.shape), 1
    for extent, rank in zip(total.shape, total.ranks[1:], strict=True):
        before *= extent
        largest = max(largest, min(before, size // before, rank))
    return largest


def round_implicit(
    total: ImplicitSum,
    expected_rank: int,
    tol: float,
    max_rank: int | None = None,
    method: Method = "auto",
    seed: int = 0,
) -> Rounded:
    """Round by sketches of growing width while they are cheaper than the deterministic way, then by that."""
    full = largest_possible_rank(total)
    widest = full - 1 if method == "randomized" else full // 2
    if method == "deterministic" or (method == "auto" and full < _SMALLEST_SKETCHED_RANK):
        widest = 0
    # A random train distorts norms by about exp(sqrt(order / width)), so long trains need wide sketches.
    width = max(min(expected_rank, max_rank or expected_rank), total.order, _HELD_OUT) + _HELD_OUT + 2
    # Twice the cap is oversampling enough: a wider sketch could not improve what the cap leaves.
    enough_for_cap = math.inf if max_rank is None else 2 * max_rank + _HELD_OUT
    rng = np.random.default_rng(seed)
    while width <= widest:
        finder = _RangeFinder(_SKETCH_SHARE * tol if width < enough_for_cap else math.inf, total.backend)
        with suppress(_NarrowSketchError):
            cores, exponent = project(total, sketched_frames(total, width, rng), finder)
            missed = math.sqrt(finder.lost)
            truncation = Truncation(max(tol - 2 * missed, tol / 2), max_rank, total.order - 1, total.backend)
            cores = truncate_left_orthogonal(cores, truncation, total.backend)
            return rescaled(cores, exponent, total.backend), math.hypot(missed, truncation.error)
        width = int(min(2 * width, enough_for_cap))
    return round_deterministic(total, tol, max_rank)
