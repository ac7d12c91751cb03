"""A result on a grid as a sum of Tucker tensors, expanded at once or chunk by chunk.

    result = Σ_p (M_p1 ⊗ ... ⊗ M_pD) core_p,

where part p has a small core, and a matrix M_pd that carries it to the targets on axis d.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.backend.selection import host_backend
from ttgp.errors import Message, Option
from ttgp.model.fields.blocks import lazy_blocks
from ttgp.operators.kronecker import kron_apply
from ttgp.protocols import Array, HostArray

Part: TypeAlias = tuple[Any, Sequence[Any]]
"""A core (k_1, ..., k_D), and the (m_d, k_d) matrices that carry it to the targets.

None is an identity, and a core that is there already needs no matrices at all.
"""

_SLAB_ENTRIES = 1 << 22  # A temporary has about this many entries, so it stays far smaller than a large result.


def shape_of(part: Part) -> tuple[int, ...]:
    """Return the shape that a part expands to."""
    core, factors = part
    pairs = zip(core.shape, factors or [None] * core.ndim, strict=True)
    return tuple(size if factor is None else len(factor) for size, factor in pairs)


def require_grids(shape: Sequence[int], count: int, backend: Backend) -> None:
    """Raise TooLargeError unless so many arrays of this shape fit in memory."""
    backend.require_memory(
        count * math.prod(shape) * backend.itemsize,
        f"the prediction on a {' × '.join(map(str, shape))} grid",
        Message("Predict on a smaller grid, or at scattered points with ", Option("predict_at"), "."),
    )


def full_grid(parts: Sequence[Part], backend: Backend) -> Array:
    """Return the sum of the parts as an array of a backend."""
    shape = shape_of(parts[0])
    require_grids(shape, 1, backend)
    total, step = backend.zeros(shape), max(1, _SLAB_ENTRIES // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        slab = (slice(start, min(start + step, shape[0])), *[slice(None)] * (len(shape) - 1))
        for part in parts:
            total[slab] += backend.asarray(_expanded(*part, slab))
    return total


def lazy_grid(parts: Sequence[Part], chunks: Any = None) -> Any:
    """Return the sum of the parts as a Dask array of float64."""
    on_host = [(host_backend().asarray(core), factors) for core, factors in parts]
    return lazy_blocks(partial(expand_block, on_host), shape_of(parts[0]), chunks)


def expand_block(parts: Sequence[Part], slices: Sequence[slice]) -> HostArray:
    """Return one block of the sum of the parts, which are on the host."""
    blocks = (_expanded(*part, slices) for part in parts)
    total = next(blocks)
    for block in blocks:
        total += block
    return np.asarray(total)


def _expanded(core: Array, factors: Sequence[HostArray | None], slices: Sequence[slice]) -> Array:
    """Return one block of a part, in its core's precision."""
    if all(factor is None for factor in factors):
        return 1.0 * core[tuple(slices)]  # a copy, as it may be added to
    pairs = list(zip(factors, slices, strict=True))
    window = core[tuple(rows if factor is None else slice(None) for factor, rows in pairs)]
    matrices = [None if factor is None else backend_of(core).asarray(factor[rows]) for factor, rows in pairs]
    return kron_apply(matrices, window[None, ...])[0, ...]
