"""The engines, and the choice among them. A new one is a class with the `Competing` protocol, listed here."""

from dataclasses import dataclass
from typing import Any

from ttgp.engines.base import Competing, Effort, Engine, Evaluation, Solution, Solver
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.threads import SharingCores
from ttgp.engines.tt import TTEngine
from ttgp.engines.whitened.engine import KroneckerEngine
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations
from ttgp.tt import TensorTrain

ENGINES: list[Competing] = [CholeskyEngine(), KroneckerEngine(), TTEngine(), TTEngine.reference()]
"""Where costs tie, the first wins."""

NAMES = ("auto", *(engine.name for engine in ENGINES))


def choose_engine(engine: str | Engine, data: Observations, covariance: Covariance) -> Engine:
    """Return the engine that a name or an object stands for, ready for this kind of data."""
    named = {each.name: each for each in ENGINES}
    if isinstance(engine, str) and engine == "auto":
        main, screening = _cheapest(data, covariance, "full"), _cheapest(data, covariance, "screen")
        return _ready(main) if main is screening else _Screened(_ready(main), _ready(screening))
    if isinstance(engine, str) and engine in named:
        return _ready(named[engine])
    if isinstance(engine, str | type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(f"engine must be an engine object or one of auto, {', '.join(named)}, not {engine!r}.")
    return _ready(engine)


def _cheapest(data: Observations, covariance: Covariance, effort: Effort) -> Engine:
    return min(ENGINES, key=lambda engine: engine.cost(data, covariance, effort))


def _ready(engine: Engine) -> Engine:
    return _Expanding(CompressedEngine(engine) if isinstance(engine, KroneckerEngine) else engine)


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
    """An engine that is given a full array in place of any field that its ``lazy_fields`` does not list."""

    inner: Engine

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def minimises_its_estimate(self) -> bool:
        return bool(getattr(self.inner, "minimises_its_estimate", False))

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        if not isinstance(data.values, getattr(self.inner, "lazy_fields", TensorTrain)):
            data = data.in_memory()
        return SharingCores(self.inner.prepare(data, seed, executor), data, isinstance(self.inner, CholeskyEngine))
