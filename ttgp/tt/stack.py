"""Many trains along a new first axis. Their ranks would add up, so each is only built when it is read."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ttgp.backend import Backend
from ttgp.protocols import Array
from ttgp.tt import cores as arithmetic
from ttgp.tt.base import Train
from ttgp.tt.checks import check_indices
from ttgp.tt.tensor import TensorTrain, positions


class Stack(TensorTrain):
    """The train whose slice k is ``build(k)``.

    Indexing, `entries` and `to_dense` work on one train at a time. Anything else forms the cores of the whole.
    """

    def __init__(self, build: Callable[[int], TensorTrain], shape: tuple[int, ...], backend: Backend) -> None:
        self._build, self._modes, self._backend = build, shape, backend

    @classmethod
    def _of(cls, cores: Sequence[Array], backend: Backend, error: float = 0.0) -> Any:
        return TensorTrain._of(cores, backend, error)

    def _check_kind(self, other: object, name: str, kind: type[Train]) -> None:
        super()._check_kind(other, name, TensorTrain)

    @cached_property
    def _cores(self) -> list[Array]:  # type: ignore[override]
        backend, count = self._backend, self.shape[0]
        trains = [self._build(0).cores]
        entries = count**2 * sum(r * n * s for r, n, s in (core.shape for core in trains[0]))
        remedy = "Take them one at a time, by indexing the first axis."
        arithmetic.require_entries(entries, f"One train of all {count} slices", remedy, backend)
        cores = arithmetic.block_diagonal(trains + [self._build(k).cores for k in range(1, count)], backend)
        return [backend.eye(count)[None, ...], *cores[:-1], backend.xp.sum(cores[-1], axis=2, keepdims=True)]

    @property
    def ranks(self) -> tuple[int, ...]:
        trains = [self._build(k).ranks[:-1] for k in range(self.shape[0])]
        return (1, *map(sum, zip(*trains, strict=True)), 1)

    def __repr__(self) -> str:
        return f"TensorTrain(shape={self.shape}, built a slice at a time, {self._backend})"

    def __getitem__(self, key: Any) -> Any:
        first, *others = positions(key, self.shape)
        rest = tuple(
            k if isinstance(k, int) else slice(k.start, k.stop if k.stop >= 0 else None, k.step) for k in others
        )
        if isinstance(first, int):
            return self._build(first)[rest]
        if shape := tuple(len(k) for k in others if not isinstance(k, int)):
            return Stack(partial(_part, self._build, first, rest), (len(first), *shape), self._backend)
        values = self._backend.asarray([self._build(k)[rest] for k in first])
        return TensorTrain._of([values[None, :, None]], self._backend)

    def entries(self, indices: Array) -> Array:
        indices, backend = check_indices(indices, self.shape), self._backend
        parts = [self._build(k).entries(indices[indices[:, 0] == k, 1:]) for k in np.unique(indices[:, 0]).tolist()]
        inverse = np.argsort(np.argsort(indices[:, 0], kind="stable"))
        return backend.xp.take(backend.xp.concat([backend.zeros(0), *parts]), backend.asarray(inverse, "int64"))

    def to_dense(self) -> Array:
        what = f"The dense form of a tensor train of shape {self.shape}"
        arithmetic.require_entries(2 * self.size, what, "Slice the train first, or read its entries.", self._backend)
        return self._backend.xp.stack([self._build(k).to_dense() for k in range(self.shape[0])])

    def to_backend(self, backend: Backend) -> Self:
        return type(self)(partial(_moved, self._build, backend), self.shape, backend)


def _part(build: Callable[[int], TensorTrain], chosen: range, key: tuple[Any, ...], k: int) -> Any:
    return build(chosen[k])[key]


def _moved(build: Callable[[int], TensorTrain], backend: Backend, k: int) -> TensorTrain:
    return build(k).to_backend(backend)
