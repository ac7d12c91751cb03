"""The engines, and the choice among them. A new one is a class with the `Competing` protocol, listed here."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from ttgp.engines.base import Competing, Effort, Engine, Evaluation, Lazy, Solution, Solver
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.tt import TTEngine
from ttgp.engines.whitened.engine import KroneckerEngine
from ttgp.engines.workplace import workplace
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance
from ttgp.model.fields.train import TrainField
from ttgp.model.observations import Observations

ENGINES: list[Competing] = [CholeskyEngine(), KroneckerEngine(), TTEngine(), TTEngine.reference()]
"""Where costs tie, the first wins."""

NAMES = ("auto", *(engine.name for engine in ENGINES))


@dataclass(frozen=True)
class Chosen:
    """An engine, and another that ranks candidates if that is quicker at it. Each gets the data in a form it takes."""

    main: Engine
    screening: Engine

    @property
    def name(self) -> str:
        return self.main.name

    @property
    def minimises_its_estimate(self) -> bool:
        """Whether training must descend on one estimate from the very start, as the published method does."""
        return isinstance(self.main, TTEngine) and self.main.minimises_its_estimate

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        main = _AtWork(self.main, data, seed, executor)
        return main if self.screening is self.main else _Screened(main, _AtWork(self.screening, data, seed, executor))


def choose_engine(engine: str | Engine, data: Observations, covariance: Covariance) -> Chosen:
    """Return the engine that a name or an object stands for, ready for this kind of data."""
    named = {each.name: each for each in ENGINES}
    if isinstance(engine, str) and engine == "auto":
        return Chosen(_cheapest(data, covariance, "full"), _cheapest(data, covariance, "screen"))
    if isinstance(engine, str) and engine in named:
        return Chosen(named[engine], named[engine])
    if isinstance(engine, str | type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(f"engine must be an engine object or one of auto, {', '.join(named)}, not {engine!r}.")
    return engine if isinstance(engine, Chosen) else Chosen(engine, engine)


def _cheapest(data: Observations, covariance: Covariance, effort: Effort) -> Engine:
    return min(ENGINES, key=lambda engine: engine.cost(data, covariance, effort))


class _AtWork:
    """An engine's solver, within its `workplace`."""

    def __init__(self, engine: Engine, data: Observations, seed: int, executor: Any) -> None:
        engine = CompressedEngine(engine) if isinstance(engine, KroneckerEngine) else engine
        if not isinstance(data.field, engine.lazy_fields if isinstance(engine, Lazy) else TrainField):
            data = data.in_memory()
        self._place = partial(workplace, data, dense=isinstance(engine, CholeskyEngine))
        with self._place():
            self._solver = engine.prepare(data, seed, executor)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with self._place():
            return self._solver.evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        with self._place():
            return self._solver.condition(covariance)


@dataclass(frozen=True)
class _Screened:
    main: Solver
    screening: Solver

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        return (self.screening if effort == "screen" else self.main).evaluate(covariance, tolerance, effort)

    def condition(self, covariance: Covariance) -> Solution:
        return self.main.condition(covariance)
