"""Inverses of Cholesky factors."""

from ttgp.backend import backend_of
from ttgp.protocols import Array


def inverse_root(matrices: Array) -> Array:
    """Return the inverse of the lower Cholesky factor of each matrix in a stack, or raise ConvergenceError."""
    return invert_lower(backend_of(matrices).cholesky(matrices))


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
