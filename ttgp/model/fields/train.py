"""A field that is a tensor train."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ttgp.backend import Backend, backend_of
from ttgp.errors import InputError
from ttgp.model.axes import Axis, Indices
from ttgp.model.fields.base import ArrayField, Field
from ttgp.model.fields.parts import Part
from ttgp.operators.compression.projection import Projection
from ttgp.operators.compression.ranges import Basis
from ttgp.protocols import Array, HostArray
from ttgp.tt import TensorTrain

TRAIN_TOLERANCE = 1e-12
"""The relative error with which results are compressed into tensor trains."""

_BLOCK_ENTRIES = 1 << 22  # A temporary has about this many entries at most.


class TrainField(Field):
    """A tensor train. Results stay on its cores' backend, even if the settings have changed since it was made."""

    values: TensorTrain
    container = format = "train"
    is_factored = True

    @staticmethod
    def holds(values: Any) -> bool:
        return isinstance(values, TensorTrain)

    def whole(self) -> Array:
        return self.values.to_dense()

    @property
    def anchor(self) -> Array:
        return self.values.cores[0]

    def without_gaps(self, axes: Sequence[Axis], backend: Backend) -> TensorTrain:
        cores = [backend.xp.asarray(backend.asarray(core), copy=True) for core in self.values.cores]
        if not all(bool(backend.xp.all(backend.xp.isfinite(core))) for core in cores):
            raise InputError(
                "y is a tensor train with NaN or infinity in its cores; a train cannot have missing cells."
            )
        return TrainField(TensorTrain.unchecked(cores)).select([axis.order for axis in axes])

    def copy(self) -> TensorTrain:
        return 1.0 * self.values

    def as_train(self, tolerance: float) -> TensorTrain:
        return self.values

    @classmethod
    def result(cls, field: Field, home: Backend) -> TensorTrain:
        return field.as_train(TRAIN_TOLERANCE).to_backend(home)

    def summed(self, parts: Sequence[Part], backend: Backend) -> TensorTrain:
        trains = []
        for core, factors in parts:
            field = TrainField(core) if self.holds(core) else ArrayField(core)
            train = self.result(field, self.values.backend)
            trains.append(TrainField(train).mapped(factors) if factors else train)
        return sum(trains[1:], start=trains[0]).round(tol=TRAIN_TOLERANCE)

    def select(self, indices: Sequence[Indices]) -> TensorTrain:
        pairs = zip(self.values.cores, indices, strict=True)
        return TensorTrain.unchecked([ArrayField(core).select([i, np.arange(core.shape[2])]) for core, i in pairs])

    def shifted(self, number: float) -> TensorTrain:
        return self.values + number * TensorTrain.ones(self.shape, backend=self.values.backend)

    def mapped(self, matrices: Sequence[HostArray | None]) -> TensorTrain:
        backend, pairs = backend_of(self.anchor), zip(self.values.cores, matrices, strict=True)
        return TensorTrain.unchecked([core if each is None else backend.asarray(each) @ core for core, each in pairs])

    def at_rows(self, matrices: Sequence[HostArray]) -> Array:
        cores, backend = self.values.cores, backend_of(self.anchor)
        xp, count = backend.xp, len(matrices[0])
        step = max(1, _BLOCK_ENTRIES // max(core.shape[1] * core.shape[2] for core in cores))
        blocks = []
        for start in range(0, count, step):
            left = backend.ones((min(step, count - start), 1))
            for core, matrix in zip(cores, matrices, strict=True):
                opened = xp.reshape(left @ xp.reshape(core, (core.shape[0], -1)), (-1, *core.shape[1:]))
                left = (backend.asarray(matrix[start : start + step])[:, None, :] @ opened)[:, 0, :]
            blocks.append(left[:, 0])
        return xp.concat(blocks)

    def project(self, bases: Sequence[Basis], backend: Backend) -> Projection:
        precise = self.values.to_backend(backend.with_dtype("float64"))
        level = precise.mean()
        # The level cancels once, here, so the norm and the coordinates are those of the same numbers.
        rest = TrainField(precise).shifted(-level).orthogonalize()
        core = TrainField(rest).mapped([basis if basis is None else basis.T for basis in bases]).to_dense()
        return Projection(core, tuple(bases), level, rest.norm() ** 2)

    def pack(self, name: str, arrays: dict[str, NDArray[Any]]) -> dict[str, Any]:
        arrays |= {f"{name}.core{d}": ArrayField(core).on_host() for d, core in enumerate(self.values.cores)}
        return {"format": self.format, "cores": self.values.ndim}

    @staticmethod
    def unpack(entry: Mapping[str, Any], name: str, arrays: Mapping[str, NDArray[Any]], backend: Backend) -> Any:
        return TensorTrain([backend.asarray(arrays[f"{name}.core{d}"]) for d in range(entry["cores"])])
