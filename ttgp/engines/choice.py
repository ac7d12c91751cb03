"""The engines, and the choice among them. A new one is a class with the `Competing` protocol, listed here."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

from ttgp.engines.base import Competing, Effort, Engine, Evaluation, Solution, Solver, Traits, traits_of
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.tt import TTEngine
from ttgp.engines.whitened.engine import KroneckerEngine
from ttgp.engines.workplace import workplace
from ttgp.errors import InputError
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations

ENGINES: list[Competing] = [CholeskyEngine(), KroneckerEngine(), TTEngine(), TTEngine.reference()]
"""Where costs tie, the first wins."""

NAMES = ("auto", *(engine.name for engine in ENGINES))

Place = Callable[[], AbstractContextManager[None]]


@dataclass(frozen=True)
class Chosen:
    """An engine, and another that ranks candidates if that is quicker at it. Each gets the data in a form it takes."""

    main: Engine
    screening: Engine

    @property
    def name(self) -> str:
        return self.main.name

    @property
    def traits(self) -> Traits:
        return traits_of(self.main)

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> "ChosenSolver":
        return ChosenSolver(self, data, seed, executor)


def choose_engine(engine: str | Engine, data: Observations, covariance: Covariance, effort: Effort = "train") -> Chosen:
    """Return the engine that a name or an object stands for. The effort ``"full"`` is for a likelihood alone."""
    named = {each.name: each for each in map(_at_work, ENGINES)}
    if isinstance(engine, str) and engine == "auto":
        main = _cheapest(data, covariance, effort)
        return Chosen(main, main if effort == "full" else _cheapest(data, covariance, "screen"))
    if isinstance(engine, str) and engine in named:
        return Chosen(named[engine], named[engine])
    if isinstance(engine, str | type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(f"engine must be an engine object or one of auto, {', '.join(named)}, not {engine!r}.")
    engine = _at_work(cast(Competing, engine))
    return Chosen(engine, engine)


def _at_work(engine: Competing) -> Competing:
    return CompressedEngine(engine) if traits_of(engine).projects else engine


def _cheapest(data: Observations, covariance: Covariance, effort: Effort) -> Engine:
    return min(map(_at_work, ENGINES), key=lambda engine: engine.cost(data, covariance, effort))


class ChosenSolver:
    """Gives each task to its engine, within that engine's `workplace`.

    Attributes
    ----------
    logdet_per_cell : float
        Added so that the likelihood of data that was transformed or scaled is that of the data as it came.
    """

    def __init__(self, chosen: Chosen, data: Observations, seed: int, executor: Any) -> None:
        self.name, self.logdet_per_cell = chosen.name, 0.0
        self._chosen, self._set_up = chosen, partial(_set_up, data, seed, executor)
        self._main = self._set_up(chosen.main)

    @cached_property
    def _screening(self) -> tuple[Solver, Place]:
        return self._main if self._chosen.screening == self._chosen.main else self._set_up(self._chosen.screening)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        solver, place = self._screening if effort == "screen" else self._main
        with place():
            value = solver.evaluate(covariance, tolerance, effort)
        return replace(value, logdet=value.logdet + value.count * self.logdet_per_cell)

    def condition(self, covariance: Covariance) -> Solution:
        solver, place = self._main
        with place():
            return solver.condition(covariance)


def _set_up(data: Observations, seed: int, executor: Any, engine: Engine) -> tuple[Solver, Place]:
    """Give an engine the data as a kind of field that it takes."""
    traits = traits_of(engine)
    if not isinstance(data.field, traits.lazy_fields):
        data = data.in_memory()
    place = partial(workplace, data, traits.largest_product)
    with place():
        return engine.prepare(data, seed, executor), place
