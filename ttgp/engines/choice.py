"""Which engine works on which data."""

import math
from dataclasses import dataclass, replace
from typing import Any

from ttgp.engines.base import EXPANDABLE_CELLS, Effort, Engine, Evaluation, Solution, Solver
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.threads import sharing_cores
from ttgp.engines.tt import TTEngine
from ttgp.engines.whitened.engine import KroneckerEngine
from ttgp.engines.whitened.sampled import SampledRegressions
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance, spans_maps
from ttgp.model.fields.chunked import ChunkedField
from ttgp.model.observations import Observations
from ttgp.tt import TensorTrain
from ttgp.whitening.bases.operator import product_flops

NAMES = ("auto", "cholesky", "kronecker", "tt", "tt-reference")

_FIXED_FLOPS = 3e8  # what an iterative evaluation costs however small the grid
# Typical counts of products with the covariance: in one evaluation and the spread that follows it, and in a screening.
_PRODUCTS = {"complete": (100, 30), "gaps": (3000, 150), "cell noise": (10000, 300)}


def choose_engine(engine: str | Engine, data: Observations, covariance: Covariance) -> Engine:
    """Return the engine that a name or an object stands for, ready for this kind of data."""
    if isinstance(engine, str) and engine == "auto":
        main, screening = (choose_engine(name, data, covariance) for name in _cheapest(data, covariance))
        return main if main == screening else _Screened(main, screening)
    if isinstance(engine, str):
        engine = _named(engine)
    elif isinstance(engine, type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(f"engine must be an engine object or one of {', '.join(NAMES)}, not {engine!r}.")
    if isinstance(engine, KroneckerEngine):
        return _Expanding(CompressedEngine(engine), trains=True, chunks=False)
    return _Expanding(engine, trains=isinstance(engine, CholeskyEngine | SampledRegressions), chunks=True)


def _named(name: str) -> Engine:
    if name not in NAMES:
        raise InputError(f"engine must be an engine object or one of {', '.join(NAMES)}, not {name!r}.")
    if name.startswith("tt"):
        return TTEngine() if name == "tt" else TTEngine.reference()
    return CholeskyEngine() if name == "cholesky" else KroneckerEngine()


def _cheapest(data: Observations, covariance: Covariance) -> list[str]:
    """Return the engines with the fewest estimated flops, for results and for screening.

    The estimate depends on the data alone, so that one call gives one answer on any machine.
    """
    shape, terms = tuple(data.values.shape), len(covariance.terms)
    cells = math.prod(shape)
    if spans_maps(covariance.terms):
        return ["cholesky" if data.count <= 1500 else "kronecker"] * 2
    if isinstance(data.values, TensorTrain) and cells > EXPANDABLE_CELLS:
        return ["tt", "tt"]
    if isinstance(data.values, ChunkedField):
        return ["kronecker", "kronecker"]
    observed = cells if data.missing is None else cells - int(data.backend.xp.count_nonzero(data.missing))
    kind = "cell noise" if data.cell_variance is not None else "gaps" if observed < cells else "complete"
    bases = _FIXED_FLOPS + (10 if terms == 1 else 60 * terms) * sum(float(size) ** 3 for size in shape)
    product = 2 * (terms + 1) * product_flops(shape)
    # The gradient needs the inverse as well as the factor, and each term visits every entry.
    cholesky = float(observed) ** 3 + 200.0 * terms * observed**2
    return ["cholesky" if cholesky <= bases + count * product else "kronecker" for count in _PRODUCTS[kind]]


@dataclass(frozen=True)
class _Screened:
    """An engine that leaves the ranking of candidates to a quicker one."""

    main: Engine
    screening: Engine

    @property
    def name(self) -> str:
        return self.main.name

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        return _ScreenedSolver(self.main.prepare(data, seed, executor), self.screening.prepare(data, seed, executor))


@dataclass(frozen=True)
class _ScreenedSolver:
    main: Solver
    screening: Solver

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        return (self.screening if effort == "screen" else self.main).evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        return self.main.condition(covariance)


@dataclass(frozen=True)
class _Expanding:
    """An engine that first turns the kinds of data that it cannot take into a full array."""

    inner: Engine
    trains: bool
    chunks: bool

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def minimises_its_estimate(self) -> bool:
        return bool(getattr(self.inner, "minimises_its_estimate", False))

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        if self.trains and isinstance(data.values, TensorTrain):
            data = replace(data, values=data.backend.asarray(data.values.to_dense()))
        elif self.chunks and isinstance(data.values, ChunkedField):
            data = replace(data, values=data.backend.asarray(data.values.load()))
        return sharing_cores(self.inner.prepare(data, seed, executor), data)
