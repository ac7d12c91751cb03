"""Products of full tensors with Kronecker and rank-one factors, all on one backend.

The product ``(K_1 ⊗ ... ⊗ K_D) x`` multiplies each axis d of the tensor x by K_d in turn. For n cells that takes
``2 n Σ n_d`` operations, where the full matrix would take ``2 n²``. A batch's first axis counts its tensors.
"""

import math
from collections.abc import Callable, Sequence

from ttgp.backend import backend_of
from ttgp.backend.threads import map_on_host
from ttgp.protocols import Array

_GROUP = 1 << 18  # A batch is handled in groups of about this many entries, which stay in cache.
_ROWS_BLOCK = 1 << 22  # The largest temporary of rows_apply has about this many entries.


def mode_apply(factor: Array, batch: Array, axis: int) -> Array:
    """Multiply axis ``axis`` of each tensor in a (b, n_1, ..., n_D) batch by an (m, n) matrix."""
    xp = backend_of(batch).xp
    before, size, after = batch.shape[: axis + 1], batch.shape[axis + 1], batch.shape[axis + 2 :]
    if math.prod(after) == 1:
        product = xp.reshape(batch, (math.prod(before), size)) @ factor.mT
    else:
        product = factor @ xp.reshape(batch, (math.prod(before), size, math.prod(after)))
    return xp.reshape(product, (*before, factor.shape[0], *after))


def cycle(factor: Array, batch: Array) -> Array:
    """Multiply the first axis of each tensor by a matrix and move it to the end. Gives (b, rest, m).

    This is one large matrix product for any axis, and D of them restore the order with no transposed copy.
    """
    count, size = batch.shape[0], factor.shape[1]
    matrices = backend_of(batch).xp.reshape(batch, (count, size, math.prod(batch.shape[1:]) // max(size, 1)))
    return matrices.mT @ factor.mT


def kron_apply(factors: Sequence[Array | None], batch: Array) -> Array:
    """Apply a Kronecker product to a batch: (b, n_1, ..., n_D) to (b, m_1, ..., m_D). None is an identity."""
    present = {axis: factor for axis, factor in enumerate(factors) if factor is not None}
    if len(present) == len(factors) and all(factor.shape[0] == factor.shape[1] for factor in present.values()):
        product = batch
        for factor in present.values():
            product = cycle(factor, product)
        return backend_of(batch).xp.reshape(product, batch.shape)
    # This order takes the fewest operations: axes that shrink go first.
    for axis in sorted(present, key=lambda d: 1 / max(present[d].shape[1], 1) - 1 / max(present[d].shape[0], 1)):
        batch = mode_apply(present[axis], batch, axis)
    return batch


def by_members(function: Callable[..., Array], *batches: Array, threads: bool = False) -> Array:
    """Map a function over parts of the batches that are small enough to stay in cache, and join the results."""
    count, backend = batches[0].shape[0], backend_of(batches[0])
    step = max(1, (_GROUP // 4 if threads else _GROUP) // math.prod(batches[0].shape[1:]))
    if count <= step:
        return function(*batches)
    groups = [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def of_group(group: slice) -> Array:
        return function(*(batch[group, ...] for batch in batches))

    parts = map_on_host(of_group, groups, backend.name) if threads else list(map(of_group, groups))
    return backend.xp.concat(parts, axis=0)


def rows_apply(factors: Sequence[Array], batch: Array) -> Array:
    """Contract a batch with m rank-one tensors, whose vectors are the rows of the (m, n_d) factors. Gives (b, m)."""
    xp = backend_of(batch).xp
    count, rows = batch.shape[0], factors[0].shape[0]
    split = _balanced_split(batch.shape[1:])
    matrices = xp.reshape(batch, (count, math.prod(batch.shape[1 : split + 1]), math.prod(batch.shape[split + 1 :])))
    step = max(1, _ROWS_BLOCK // max(matrices.shape[1], count * matrices.shape[2], 1))
    blocks = []
    for start in range(0, max(rows, 1), step):
        block = [factor[start : min(start + step, rows), :] for factor in factors]
        left, right = row_products(block[:split], block[0]), row_products(block[split:], block[0])
        blocks.append(xp.sum((left @ matrices) * right, axis=2))
    return xp.concat(blocks, axis=1)


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product of one vector per axis."""
    return outer_sum([vector[None, :] for vector in vectors])


def outer_sum(factors: Sequence[Array]) -> Array:
    """Return the sum of k rank-one tensors, whose vectors are the rows of the (k, n_d) factors."""
    shape = tuple(factor.shape[1] for factor in factors)
    split = _balanced_split(shape)
    product = row_products(factors[:split], factors[0]).mT @ row_products(factors[split:], factors[0])
    return backend_of(product).xp.reshape(product, shape)


def contract_others(factors: Sequence[Array], tensor: Array, axis: int) -> Array:
    """Contract a tensor with the rows of the (k, n_d) factors on every axis but one. Gives (k, n_axis)."""
    xp = backend_of(tensor).xp
    left, right = row_products(factors[:axis], factors[0]), row_products(factors[axis + 1 :], factors[0])
    (rows, before), size, after = left.shape, tensor.shape[axis], right.shape[1]
    if after >= before:
        partial = right @ xp.reshape(tensor, (before * size, after)).mT
        return (left[:, None, :] @ xp.reshape(partial, (rows, before, size)))[:, 0, :]
    partial = left @ xp.reshape(tensor, (before, size * after))
    return (xp.reshape(partial, (rows, size, after)) @ right[:, :, None])[:, :, 0]


def row_products(factors: Sequence[Array], like: Array | None = None) -> Array:
    """Return the Kronecker product of matching rows, (k, product of n_d). With no factors, ``like`` gives k."""
    like = factors[0] if like is None else like
    backend = backend_of(like)
    if not factors:
        return backend.ones((like.shape[0], 1))
    product = factors[0]
    for factor in factors[1:]:
        shape = (like.shape[0], product.shape[1] * factor.shape[1])
        product = backend.xp.reshape(product[:, :, None] * factor[:, None, :], shape)
    return product


def _balanced_split(shape: Sequence[int]) -> int:
    """Return where to cut the axes so that the two groups hold the fewest entries together."""
    return min(range(len(shape), 0, -1), key=lambda cut: math.prod(shape[:cut]) + math.prod(shape[cut:]))
