"""Which engine works on which data."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ttgp.engines.base import Engine, Observations, Solver
from ttgp.engines.cholesky import CholeskyEngine
from ttgp.engines.compressed import CompressedEngine
from ttgp.engines.kronecker import KroneckerEngine
from ttgp.engines.tt import TTEngine
from ttgp.errors import InputError
from ttgp.kronecker.operator import product_flops
from ttgp.kronecker.streaming import ChunkedField
from ttgp.tt import TensorTrain

NAMES = ("auto", "cholesky", "kronecker", "tt", "tt-reference")

_EXPANDABLE_CELLS = 1 << 24
_FREE_FLOPS = 5e8  # about the fixed cost of an iterative evaluation, below which exactness is free
# Typical counts of products with the covariance in one evaluation.
_PRODUCTS_COMPLETE, _PRODUCTS_GAPS, _PRODUCTS_CELL_NOISE = 100, 3000, 10000


def choose_engine(engine: str | Engine, data: Observations, terms: int) -> Engine:
    """Return the engine that a name or an object stands for, ready for this kind of data."""
    if isinstance(engine, str):
        engine = _named(_cheapest(data, terms) if engine == "auto" else engine)
    elif isinstance(engine, type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(f"engine must be an engine object or one of {', '.join(NAMES)}, not {engine!r}.")
    if isinstance(engine, KroneckerEngine):
        return _Expanding(CompressedEngine(engine), trains=True, chunks=False)
    return _Expanding(engine, trains=isinstance(engine, CholeskyEngine), chunks=True)


def _named(name: str) -> Engine:
    if name not in NAMES:
        raise InputError(f"engine must be an engine object or one of {', '.join(NAMES)}, not {name!r}.")
    if name.startswith("tt"):
        return TTEngine() if name == "tt" else TTEngine.reference()
    return CholeskyEngine() if name == "cholesky" else KroneckerEngine()


def _cheapest(data: Observations, terms: int) -> str:
    """Compare estimated flops. They depend on the data alone, so that one call gives one answer on any machine."""
    shape = tuple(data.values.shape)
    cells = observed = math.prod(shape)
    if isinstance(data.values, TensorTrain) and cells > _EXPANDABLE_CELLS:
        return "tt"
    if isinstance(data.values, ChunkedField):
        return "kronecker"
    products = _PRODUCTS_COMPLETE
    if data.missing is not None:
        observed, products = cells - int(data.backend.xp.count_nonzero(data.missing)), _PRODUCTS_GAPS
    if data.cell_variance is not None:
        products = _PRODUCTS_CELL_NOISE
    bases = (10 if terms == 1 else 60 * terms) * sum(float(size) ** 3 for size in shape)
    kronecker = _FREE_FLOPS + bases + 2 * products * (terms + 1) * product_flops(shape)
    # The gradient needs the inverse as well as the factor, and each term visits every entry.
    cholesky = float(observed) ** 3 + 200.0 * terms * observed**2
    return "cholesky" if cholesky <= kronecker else "kronecker"


@dataclass(frozen=True)
class _Expanding:
    """An engine that first turns the kinds of data that it cannot take into a full array."""

    inner: Engine
    trains: bool
    chunks: bool

    @property
    def name(self) -> str:
        return self.inner.name

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        if self.trains and isinstance(data.values, TensorTrain):
            data = replace(data, values=data.backend.asarray(data.values.to_dense()))
        elif self.chunks and isinstance(data.values, ChunkedField):
            data = replace(data, values=data.backend.asarray(data.values.load()))
        return self.inner.prepare(data, seed, executor)
