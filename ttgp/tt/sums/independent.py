"""Sums of independent trains, from which rounding can cut nothing.

No sketch helps there, but proving it is cheap. The Gram matrices on each side of a bond follow from the terms' small
cores alone, and they show whether the least singular value is above the tolerance. If so at every bond, the sum's own
cores are the answer.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt.cores import block_diagonal, mirrored
from ttgp.tt.implicit import Explicit, ImplicitSum
from ttgp.tt.rounding import largest_possible_rank
from ttgp.tt.scaling import ldexp, normalised, rescaled
from ttgp.tt.tall import exceeds

_FEWEST_TERMS = 4  # With fewer terms than this, a proof that fails costs too large a share of the rounding.
_LEAST_RANK = 64  # Below this rank, rounding takes only milliseconds.
_MOST_PADDING = 2  # Padding the terms to one rank may multiply the sum's rank by at most this.


def cores_if_minimal(total: ImplicitSum, tol: float, max_rank: int | None) -> list[Array] | None:
    """Return the cores of a sum of stored trains if no rank can be lowered within ``tol``, and else None."""
    backend, shape, ranks, order = total.backend, total.shape, total.ranks, total.order
    trains = [train for train in total.terms if isinstance(train, Explicit)]
    padded = len(trains) * max(max(train.ranks) for train in trains)
    if len(trains) < _FEWEST_TERMS or padded > _MOST_PADDING * max(ranks):
        return None
    # Near the ends the unfoldings have fewer rows or columns than the ranks add up to.
    wide = [k for k in range(1, order) if min(math.prod(shape[:k]), math.prod(shape[k:])) > ranks[k]]
    if not wide or wide[-1] - wide[0] >= len(wide):
        return None
    if not _LEAST_RANK <= largest_possible_rank(total) <= (max_rank or math.inf):
        return None
    first, last = wide[0] - 1, wide[-1]
    terms, exponent = _weighted(trains, total.weights, backend)
    flipped = [mirrored(term, backend) for term in terms]
    starts, ends = _unfolded_ends(terms, first + 1, backend), _unfolded_ends(flipped, order - last, backend)
    rights: list[Array] = []
    for bond, right in zip(range(order - 1, 0, -1), _grams(flipped, backend), strict=True):
        if first < bond <= last and not _is_regular(right, backend):
            return None
        rights.insert(0, right)
    for bond, left, right in zip(range(1, order), _grams(terms, backend), rights, strict=True):
        # Each entry of a Gram matrix sums many products, so its error is well above eps.
        noise = backend.eps**0.75 * float(backend.xp.sum(abs(left * right)))
        if bond <= first:
            side, other = starts[bond - 1], right
        elif bond > last:
            side, other = ends[order - bond - 1], left
        else:
            side, other = backend.cholesky(right).T, left
        squares = side @ other @ side.T
        # The explicit sides are not scaled as the Gram matrices are, so the threshold is set as a share.
        share = max(tol**2, noise / max(float(backend.xp.sum(left * right)), 1e-300))
        if not share < 1 or not exceeds(squares, share * float(backend.xp.linalg.trace(squares)), backend):
            return None
    cores = [
        *_end_cores(starts[-1], shape[: first + 1], backend),
        *block_diagonal([term[first + 1 : last] for term in terms], backend),
        *mirrored(_end_cores(ends[-1], shape[: last - 1 : -1], backend), backend),
    ]
    return rescaled(cores, exponent, backend)


def _is_regular(gram: Array, backend: Backend) -> bool:
    """Return whether the vectors behind a Gram matrix are independent by more than round-off."""
    norms = abs(backend.xp.linalg.diagonal(gram)) ** 0.5
    return float(backend.xp.min(norms)) > 0 and exceeds(gram / norms / norms[:, None], backend.eps**0.5, backend)


def _weighted(trains: Sequence[Explicit], weights: Sequence[float], backend: Backend) -> tuple[list[list[Array]], int]:
    """Return the terms with cores of moderate size, their weights in the first, and a common binary exponent."""
    terms, exponents = [], []
    for train, weight in zip(trains, weights, strict=True):
        cores, own = zip(*(normalised(core, backend) for core in train.cores), strict=True)
        mantissa, exponent = math.frexp(weight)
        terms.append([mantissa * cores[0], *cores[1:]])
        exponents.append(train.exponent + exponent + sum(own))
    top = max(exponents)
    return [[ldexp(term[0], own - top), *term[1:]] for term, own in zip(terms, exponents, strict=True)], top


def _unfolded_ends(terms: Sequence[Sequence[Array]], count: int, backend: Backend) -> list[Array]:
    """Return the terms' first cores multiplied out and side by side, (n_1 ⋯ n_k, R), for k up to ``count``."""
    reshape, blocks, sides = backend.xp.reshape, [backend.ones((1, 1))] * len(terms), []
    for k in range(count):
        pairs = zip(blocks, (term[k] for term in terms), strict=True)
        blocks = [reshape(block @ reshape(core, (core.shape[0], -1)), (-1, core.shape[2])) for block, core in pairs]
        sides.append(backend.xp.concat(blocks, axis=1))
    return sides


def _end_cores(side: Array, shape: Sequence[int], backend: Backend) -> list[Array]:
    """Return identity cores for all axes of an explicit side but the last, and a core that holds it."""
    reshape = backend.xp.reshape
    identities = [reshape(backend.eye(r := math.prod(shape[: k + 1])), (-1, n, r)) for k, n in enumerate(shape[:-1])]
    return [*identities, reshape(side, (-1, shape[-1], side.shape[1]))]


def _grams(terms: Sequence[Sequence[Array]], backend: Backend) -> Iterator[Array]:
    """Yield, up to a factor, the Gram matrix (R, R) of what lies to the left of each bond."""
    xp, count = backend.xp, len(terms)
    gram = backend.ones((count, count))
    for cores in list(zip(*terms, strict=True))[:-1]:
        (before, size, after), widths = np.max([core.shape for core in cores], axis=0).tolist(), []
        stack = backend.zeros((count, before, size, after))
        for t, core in enumerate(cores):
            stack[t, : core.shape[0], :, : core.shape[2]] = core
            widths.append(t * after + np.arange(core.shape[2]))
        tall, lower = xp.reshape(stack, (count, -1, after)), backend.zeros((count * after, count * after))
        for t in range(count):  # Each block column is taken from the diagonal down.
            opened = gram[t * before :, t * before : (t + 1) * before] @ xp.reshape(stack[t, ...], (before, -1))
            blocks = tall[t:, ...].mT @ xp.reshape(opened, (count - t, -1, after))
            lower[t * after :, t * after : (t + 1) * after] = xp.reshape(blocks, (-1, after))
        gram = normalised(xp.tril(lower) + xp.tril(lower, k=-1).T, backend)[0]
        real = backend.asarray(np.concatenate(widths), "int64")
        yield gram if real.shape[0] == gram.shape[0] else xp.take(xp.take(gram, real, axis=0), real, axis=1)
