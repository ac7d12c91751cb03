"""The exact log-determinant of I + Σ_r w_r A_r^{⊗D}, whose terms commute on no axis.

Such a matrix commutes with the permutations of the axes. By Schur-Weyl duality it therefore splits into one small block
for each partition of D, repeated once for each standard tableau of that shape. On evenly spaced points each A_r also
splits into an even and an odd part, which keeps the blocks to about a thousand rows on 6^13 cells.
"""

import math
from itertools import product

import numpy as np


def irreducible_blocks(matrices, order):
    """Return, for each power up to ``order``, pairs of a multiplicity and a block (R, m, m) of the matrices' powers."""
    size = matrices.shape[1]
    units = np.eye(size * size).reshape(size, size, size, size)
    level = {(0,) * size: (1, np.ones((len(matrices), 1, 1)), np.zeros((size, size, 1, 1)))}
    levels = [level]
    for _ in range(order):
        previous, level = level, {}
        for shape, (count, blocks, generators) in previous.items():
            # The Jucys-Murphy element has, as its eigenvalue on each new block, the content of the box that is added.
            contents, vectors = np.linalg.eigh(
                sum(np.kron(generators[i, j], units[j, i]) for i, j in np.ndindex(size, size))
            )
            for row in range(size):
                basis = vectors[:, np.abs(contents - (shape[row] - row)) < 0.5]
                grown = tuple(length + (k == row) for k, length in enumerate(shape))
                if grown in level:
                    level[grown] = (level[grown][0] + count, *level[grown][1:])
                elif list(grown) == sorted(grown, reverse=True):
                    powers = np.array([np.kron(block, matrix) for block, matrix in zip(blocks, matrices, strict=True)])
                    sums = np.kron(generators, np.eye(size)) + np.kron(np.eye(blocks.shape[1]), units)
                    level[grown] = (count, basis.T @ powers @ basis, basis.T @ sums @ basis)
        levels.append(level)
    return [[entry[:2] for entry in level.values()] for level in levels]


def logdet_of_powers(matrices, weights, order):
    """Return log det (I + Σ_r weights[r] matrices[r]^{⊗order}), for symmetric Toeplitz matrices of an even size."""
    half = matrices.shape[1] // 2
    near, far = matrices[:, :half, :half], matrices[:, :half, : half - 1 : -1]
    even, odd = irreducible_blocks(near + far, order), irreducible_blocks(near - far, order)
    total = 0.0
    for k in range(order + 1):
        for (first_count, first), (second_count, second) in product(even[k], odd[order - k]):
            block = sum(weight * np.kron(a, b) for weight, a, b in zip(weights, first, second, strict=True))
            logdet = np.linalg.slogdet(block + np.eye(len(block)))[1]
            total += math.comb(order, k) * first_count * second_count * logdet
    return total
