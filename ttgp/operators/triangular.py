"""Inverses of Cholesky factors."""

import math

from ttgp.backend import backend_of
from ttgp.protocols import Array

_PANEL = 12  # A substitution takes this many columns at once. On stacks of 96 × 96, twice as many are a third slower.


def inverse_root(matrices: Array, rows: int | None = None) -> Array:
    """Return the inverse of the lower Cholesky factor of each matrix in a stack, or only so many of its last rows."""
    backend = backend_of(matrices)
    roots, size = backend.cholesky(matrices.mT), matrices.shape[-1]  # Transposed, they lie in LAPACK's order.
    if rows is None or rows == size:
        return invert_lower(roots)
    width, inverse = math.gcd(size - rows, _PANEL), backend.zeros((*roots.shape[:-2], rows, size))
    panels = [slice(start, start + width) for start in range(0, size - rows, width)]
    pivots = invert_lower(backend.xp.stack([roots[..., panel, panel] for panel in panels]))
    inverse[..., -rows:] = invert_lower(roots[..., -rows:, -rows:])
    for j, panel in reversed(list(enumerate(panels))):
        inverse[..., panel] = -(inverse[..., panel.stop :] @ roots[..., panel.stop :, panel]) @ pivots[j, ...]
    return inverse


def invert_lower(roots: Array) -> Array:
    """Invert lower triangular matrices, shape (..., n, n), by halving them: nearly all the work is then in products."""
    backend = backend_of(roots)
    size, half = roots.shape[-1], roots.shape[-1] // 2
    if size <= 1:
        return 1 / roots
    head, tail = slice(0, half), slice(half, 2 * half)
    # Both halves go through the recursion as one stack, so that the calls grow with the logarithm of the size.
    halves = invert_lower(backend.xp.stack([roots[..., head, head], roots[..., tail, tail]]))
    inverse = backend.zeros(roots.shape)
    inverse[..., head, head], inverse[..., tail, tail] = halves[0, ...], halves[1, ...]
    inverse[..., tail, head] = -(halves[1, ...] @ (roots[..., tail, head] @ halves[0, ...]))
    if size % 2:
        inverse[..., -1:, :-1] = -(roots[..., -1:, :-1] @ inverse[..., :-1, :-1]) / roots[..., -1:, -1:]
        inverse[..., -1, -1] = 1 / roots[..., -1, -1]
    return inverse
