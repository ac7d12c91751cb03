"""The posterior variance on a complete training grid whose noise N differs much from cell to cell.

With K the covariance of the data, noise included, the posterior covariance of the cells is

    N - N K⁻¹ N.

On a rough field it couples each cell to few others. Its diagonal is then estimated by Hutchinson probes that each cover
one colour of a lattice, whose cells lie far apart. That takes a tenth of the solves that posterior draws would.
"""

import numpy as np

from ttgp.engines.iterative.variance import FieldEstimate, Sampler
from ttgp.kernels.lattice import Indices
from ttgp.operators.subset import CellSubset
from ttgp.preconditioning.iteration import squared_norms
from ttgp.preconditioning.probes import batch_slices, lattice_colours, signs
from ttgp.preconditioning.system import System
from ttgp.protocols import Array

# The lattice has this many colours. A prime gives the most lattices; on real fields, half as many took twice the
# solves.
_COLOURS = 47
_FIRST_ROUNDS = 4  # At least this many rounds are taken, each with one probe of every colour.
_STEADY_ROUNDS = 16  # A tiny grid takes this many, which cost little and steady the standard error.
_TINY_GRID = 1 << 12  # A grid of up to this many cells is tiny.
_PILOTS = 4  # The lattice is chosen from the columns of this many of the noisiest cells, and as many random ones.
_TIES = 2000  # This many of the largest entries of each such column count.
# Those columns are solved to this squared relative residual, which resolves a variance of 1e-4 of the noise.
_PILOT_RESIDUAL = 1e-10
# A batch of probes holds about this many entries, so that it stays in cache through a long solve.
_CACHED_ENTRIES = 1 << 18


def coloured_estimate(
    system: System, noise: Array, cells: Indices, tolerance: float, rng: np.random.Generator
) -> FieldEstimate | None:
    """Return the variance at some cells, or None if couplings reach too far. ``noise`` is in the system's unit."""
    operator, backend, shape, every = system.precise, system.precise.backend, system.shape, np.arange(system.cells)
    wanted, size = CellSubset(cells, shape, backend), max(1, _CACHED_ENTRIES // system.cells)

    def covariance(probes: Array, residual: float) -> Array:
        rhs = operator.whiten(noise * probes)
        return noise * (probes - operator.unwhiten(system.solve(rhs, residual * squared_norms(rhs))[0]))

    levels = np.broadcast_to(backend.to_numpy(noise), shape).ravel()
    offsets, strengths, ties, cancellation = [], [], [], 1.0
    pilots = np.r_[cells[np.argsort(levels[cells])[-_PILOTS:]], rng.choice(cells, _PILOTS)]
    for cell in pilots:
        unit = backend.asarray((every == cell).reshape(1, *shape))
        column = backend.to_numpy(covariance(unit, _PILOT_RESIDUAL)).ravel()
        strongest = np.setdiff1d(np.argsort(np.abs(column))[-_TIES:], cell)
        offsets.append(np.transpose(np.unravel_index(strongest, shape)) - np.unravel_index(cell, shape))
        ties.append((column / column[cell]) ** 2 * (every != cell))
        cancellation = max(cancellation, levels[cell] / abs(column[cell]))
        strengths.append(ties[-1][strongest])
    colours = lattice_colours(every, shape, _COLOURS, np.vstack(offsets), np.hstack(strengths), rng)
    # The couplings within a colour give a round's relative variance. As many draws as colours would give 2 / _COLOURS.
    left = np.mean([tie[colours == colours[cell]].sum() for cell, tie in zip(pilots, ties, strict=True)])
    if not left < 1 / _COLOURS:
        return None
    first = _FIRST_ROUNDS if system.cells > _TINY_GRID else _STEADY_ROUNDS
    # Cancellation magnifies a solve's error. That error is a bias, so it must stay below the sampling error.
    residual = min(tolerance**2, left / first) / cancellation**2

    def one_round(count: int) -> Array:
        entries, total = signs(rng, every.shape), backend.zeros(shape)
        for group in batch_slices(_COLOURS, size):
            probes = backend.asarray((entries * (np.arange(_COLOURS)[group, None] == colours)).reshape(-1, *shape))
            total += backend.xp.sum(probes * covariance(probes, residual), axis=0)
        return wanted.gather(total[None, ...])

    return FieldEstimate(system, backend.zeros(len(cells)), [Sampler(one_round, 1, first)])
