"""The engines, and the choice among them. A new one is a class with the `Competing` protocol, listed here."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

from ttgp.engines.base import Competing, Effort, Engine, Evaluation, Solution, traits_of
from ttgp.engines.compressed.engine import CompressedEngine
from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.engines.tt import TTEngine
from ttgp.engines.workplace import workplace
from ttgp.errors import InputError, Option, Wording
from ttgp.kernels.matrices import Covariance
from ttgp.model.observations import Observations

ENGINES: list[Competing] = [CholeskyEngine(), KroneckerEngine(), TTEngine(), TTEngine.reference()]
"""Where costs tie, the first wins."""

NAMES = ("auto", *(engine.name for engine in ENGINES))


def choose_engine(engine: str | Engine, data: Observations, covariance: Covariance, effort: Effort = "train") -> Engine:
    """Return the engine that a name or an object stands for. The effort ``"full"`` is for a likelihood alone."""
    named = {each.name: _with_projection(each) for each in ENGINES}
    if isinstance(engine, str) and engine == "auto":
        return min(named.values(), key=lambda each: each.cost(data, covariance, effort))
    if isinstance(engine, str) and engine in named:
        return named[engine]
    if isinstance(engine, str | type) or not (hasattr(engine, "prepare") and hasattr(engine, "name")):
        raise InputError(
            Option("engine"),
            " must be ",
            Wording("an engine object or "),
            f"one of auto, {', '.join(named)}, not {engine!r}.",
        )
    return _with_projection(cast(Competing, engine))


def _with_projection(engine: Competing) -> Competing:
    return CompressedEngine(engine) if traits_of(engine).projects else engine


class ChosenSolver:
    """An engine's solver, on the data as a kind of field that it takes, and within its `workplace`.

    ``logdet_per_cell`` is added so that the likelihood of data that was transformed or scaled is that of the data as it
    came.
    """

    def __init__(self, engine: Engine, data: Observations, seed: int, executor: Any, logdet_per_cell: float) -> None:
        self.name, self._logdet_per_cell, traits = engine.name, logdet_per_cell, traits_of(engine)
        data = data if isinstance(data.field, traits.lazy_fields) else data.in_memory()
        self._workplace = partial(workplace, data, traits.largest_product)
        with self._workplace():
            self._solver = engine.prepare(data, seed, executor)

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        with self._workplace():
            value = self._solver.evaluate(covariance, tolerance, effort)
        return replace(value, logdet=value.logdet + value.count * self._logdet_per_cell)

    def condition(self, covariance: Covariance) -> Solution:
        with self._workplace():
            return self._solver.condition(covariance)
