"""Many kriging systems (K + sI) y = k at once, each solved at a small rank by alternating least squares.

K is the signal's covariance, s a noise variance and k one cell's covariance with the grid. AMEn drives down a residual,
which at a condition number of 1e10 takes high ranks. A posterior variance is a minimum, so it only feels the square of
the error in the energy norm, and ranks of a few are enough.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ttgp.backend import Backend, backend_of
from ttgp.engines.tt.system import extend_interface, mirrored
from ttgp.krylov.cg import batched, conjugate_gradients
from ttgp.operators.triangular import inverse_root
from ttgp.protocols import Array, HostArray

_LOCAL_STEPS = 40  # A local solve takes at most this many steps. One that is cut short only loosens an upper bound.


class KrigingSystems:
    """A batch of trains y that maximise the explained variance ``2 k'y - y'(K + sI)y``, by alternating least squares.

    Parameters
    ----------
    stacks : [axis] of (R, n_d, n_d)
        The factors of K.
    rows : [axis] of (b, R, n_d)
        Each k is the sum over terms of the outer product of these.
    shifts : (b,)
        Each system's s.
    start : [axis] of (b, n_d)
        A first guess of rank one.
    scales : (b, R)
        Each system's factor on each term, in both K and k.
    """

    def __init__(
        self,
        stacks: Sequence[Array],
        rows: Sequence[Array],
        shifts: HostArray,
        start: Sequence[Array],
        scales: HostArray,
    ) -> None:
        self._backend = backend_of(stacks[0])
        self._stacks, self._rows, self._shifts = list(stacks), list(rows), self._backend.asarray(shifts)
        self._cores = [vector[:, None, :, None] for vector in start]
        self._scales, self._reversed = self._backend.asarray(scales), False
        self._sides: list[tuple[Array, Array]] = []

    @property
    def cores(self) -> list[Array]:
        """The trains' cores, (b, r, n_d, r')."""
        return [mirrored(core) for core in self._cores[::-1]] if self._reversed else list(self._cores)

    def keep(self, systems: Sequence[int]) -> None:
        """Keep only some of the systems. `grow` must follow before the next sweep."""
        xp, chosen = self._backend.xp, self._backend.asarray(np.asarray(systems), "int64")
        self._cores = [xp.take(core, chosen, axis=0) for core in self._cores]
        self._rows = [xp.take(row, chosen, axis=0) for row in self._rows]
        self._shifts, self._scales = xp.take(self._shifts, chosen, axis=0), xp.take(self._scales, chosen, axis=0)

    def grow(self, rank: int, rng: np.random.Generator) -> None:
        """Raise the ranks with random directions that leave the trains as they are."""
        backend, xp = self._backend, self._backend.xp
        sizes = [core.shape[2] for core in self._cores]
        ranks = [min(rank, math.prod(sizes[:d]), math.prod(sizes[d:])) for d in range(len(sizes) + 1)]
        for d, core in enumerate(self._cores):
            batch, before, size, after = core.shape
            core = xp.concat([core, backend.zeros((batch, before, size, ranks[d + 1] - after))], axis=3)
            fresh = backend.asarray(rng.standard_normal((batch, ranks[d] - before, size, ranks[d + 1])))
            self._cores[d] = xp.concat([core, fresh], axis=1)
        edge = backend.ones((self._shifts.shape[0], self._stacks[0].shape[0], 1, 1))
        self._sides = [(self._scales[:, :, None, None], self._scales[:, :, None]), *[(edge, edge[..., 0])] * len(sizes)]
        self._mirror()
        for d in range(len(sizes) - 1):
            self._pass_on(d)
        self._mirror()

    def sweep(self, accuracy: HostArray) -> HostArray:
        """Improve every core once, each to about ``accuracy`` (b,), and return the explained variances."""
        for d in range(len(self._cores)):
            if d:
                self._pass_on(d - 1)
            explained = self._improve(d, accuracy)
        self._mirror()
        return explained

    def _mirror(self) -> None:
        self._cores = [mirrored(core) for core in self._cores[::-1]]
        self._stacks, self._rows, self._sides = self._stacks[::-1], self._rows[::-1], self._sides[::-1]
        self._reversed = not self._reversed

    def _pass_on(self, d: int) -> None:
        """Make core d orthonormal, and project the matrix and the right sides onto the cores up to it."""
        xp = self._backend.xp
        batch, before, size, after = self._cores[d].shape
        basis, triangle = self._backend.qr(xp.reshape(self._cores[d], (batch, before * size, after)))
        following = self._cores[d + 1]
        self._cores[d + 1] = xp.reshape(triangle @ xp.reshape(following, (batch, after, -1)), following.shape)
        self._cores[d] = core = xp.reshape(basis, (batch, before, size, after))
        matrix, vector = self._sides[d]
        opened = xp.reshape(vector @ xp.reshape(core, (batch, before, -1)), (batch, -1, size, after))
        vector = (self._rows[d][:, :, None, :] @ opened)[:, :, 0, :]
        self._sides[d + 1] = extend_interface(matrix, core, self._stacks[d]), vector

    def _improve(self, d: int, accuracy: HostArray) -> HostArray:
        backend, xp = self._backend, self._backend.xp
        batch, before, size, after = self._cores[d].shape
        (left, left_rows), (right, right_rows) = self._sides[d : d + 2]
        frame = before * after
        frames = xp.reshape(left[:, :, :, None, :, None] * right[:, :, None, :, None, :], (batch, -1, frame, frame))
        local = _LocalSystem(self._stacks[d], frames, self._shifts, backend)
        rhs = self._rows[d].mT @ xp.reshape(left_rows[:, :, :, None] * right_rows[:, :, None, :], (batch, -1, frame))
        guess = xp.reshape(xp.permute_dims(self._cores[d], (0, 2, 1, 3)), (batch, size, frame))
        solution = guess + local.solve(rhs - local.multiply(guess), accuracy)
        self._cores[d] = xp.permute_dims(xp.reshape(solution, (batch, size, before, after)), (0, 2, 1, 3))
        return np.asarray(backend.to_numpy(xp.sum(solution * (2 * rhs - local.multiply(solution)), axis=(1, 2))))


@dataclass(frozen=True)
class _LocalSystem:
    """For each system of a batch, Σ_r stack[r] ⊗ frames[r] + sI, acting on arrays (b, n, f)."""

    stack: Array
    frames: Array
    shifts: Array
    backend: Backend

    def multiply(self, x: Array) -> Array:
        terms = self.stack @ (x[:, None, :, :] @ self.frames)
        return self.backend.xp.sum(terms, axis=1) + self.shifts[:, None, None] * x

    def solve(self, rhs: Array, accuracy: HostArray) -> Array:
        """Solve by conjugate gradients, preconditioned by the blocks that the axis's own diagonal leaves."""
        backend, xp = self.backend, self.backend.xp
        batch, terms, frame, _ = self.frames.shape
        blocks = xp.linalg.diagonal(self.stack).mT @ xp.reshape(self.frames, (batch, terms, frame * frame))
        blocks = xp.reshape(blocks, (batch, -1, frame, frame)) + self.shifts[:, None, None, None] * backend.eye(frame)
        root = inverse_root(blocks)
        residual = (root @ rhs[..., None])[..., 0]

        def preconditioned(x: Array) -> Array:
            return (root @ self.multiply((root.mT @ x[..., None])[..., 0])[..., None])[..., 0]

        # The systems are scaled to a common target and solved as one, so the batch never has to be regrouped.
        units = backend.asarray(np.sqrt(accuracy))[:, None, None]
        run = conjugate_gradients(batched(preconditioned), (residual / units)[None, ...], 1.0, _LOCAL_STEPS)
        return units * (root.mT @ run.solutions[0, ...][..., None])[..., 0]
