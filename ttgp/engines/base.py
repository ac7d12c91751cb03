"""What the model asks of an engine, and what it gets back."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, cast, runtime_checkable

from ttgp.kernels.matrices import Covariance, Targets
from ttgp.model.fields.base import Field
from ttgp.model.fields.train import TrainField
from ttgp.model.observations import Observations
from ttgp.protocols import Array, HostArray

Effort: TypeAlias = Literal["screen", "train", "report", "full"]
"""How hard an evaluation works.

``full`` meets the tolerance. ``train`` uses a few Hutchinson probes, the same at every call, starts from the last
call's state and adds the information matrix. ``screen`` may also be biased: it only ranks candidates. ``report`` is
``full`` with few probes and no warning, and is used only where probes are expensive.
"""

DEFAULT_STD_TOLERANCE = 0.02
"""The relative standard error of an estimated standard deviation, wherever that comes at a fair cost."""


@dataclass(frozen=True)
class Evaluation:
    """The negative log-likelihood, ``(count log 2π + logdet + quadratic) / 2``, at the best trend coefficients.

    ``stderr`` is that of the negative log-likelihood. The gradient, its standard error and the
    information (a cheap positive semidefinite approximation of the Hessian) follow ``Covariance.directions``.
    """

    count: int
    logdet: float
    quadratic: float
    stderr: float
    gradient: HostArray
    gradient_stderr: HostArray
    information: HostArray | None = None
    converged: bool = True
    probes: int = 0
    iterations: int = 0


@dataclass(frozen=True)
class Weights:
    """A solution of the covariance system: ``core``, multiplied on each axis by its (n_d, m_d) basis.

    Multiplying a basis into the cross-covariance first avoids cancellation, and keeps compressed
    solutions small. The core is an array of the backend or a TensorTrain. No bases means identities.
    A solve that stopped early leaves a ``residual`` on the observed cells, which predictions must krige and add.
    """

    core: Any
    bases: Sequence[HostArray] | None = None
    residual: Array | None = None

    def __neg__(self) -> "Weights":
        return Weights(-1.0 * self.core, self.bases, None if self.residual is None else -self.residual)


class Solution(Protocol):
    """The process conditioned on the data. Variances and draws treat the trend's coefficients as known."""

    @property
    def weights(self) -> Weights:
        """The solve with the data less its fitted trend."""

    @property
    def trend_weights(self) -> Sequence[Weights]:
        """The solve with each column of the trend."""

    @property
    def coefficients(self) -> HostArray:
        """The trend's coefficients, shape (q,)."""

    @property
    def coefficient_covariance(self) -> HostArray:
        """Their covariance, shape (q, q)."""

    def variance(self, targets: Targets, tolerance: float | None) -> tuple[Array, Array]:
        """Return the variance and its standard error; ``tolerance`` is the relative one wanted on its root.

        None is `DEFAULT_STD_TOLERANCE`, or less accuracy where that would be expensive.
        Both have the targets' shape, and any finite values at those that are not wanted.
        """

    def covariance(self, targets: Targets) -> Array:
        """Return the (m, m) covariance of scattered targets."""

    def deviations(self, targets: Targets, seeds: Sequence[int]) -> Array:
        """Return one joint draw about the mean per seed on a grid, shape (len(seeds), *targets.shape)."""

    def precision_diagonal(self) -> Array:
        """Return the diagonal of the inverse covariance on the training grid; arbitrary at missing cells."""

    def information(self) -> HostArray:
        """Return the Fisher or the average information along the directions, for standard errors."""


class Solver(Protocol):
    """An engine set up for one data set, so that set-up and warm starts serve a whole fit."""

    def evaluate(self, covariance: Covariance, tolerance: float | None, effort: Effort) -> Evaluation:
        """Return the likelihood and its gradient. A tolerance of None is the engine's default."""

    def condition(self, covariance: Covariance) -> Solution:
        """Solve accurately, with no log-determinant."""


def product_along_an_axis(data: Observations) -> float:
    """Return the operations in multiplying the grid by a matrix along its longest axis."""
    return 2.0 * math.prod(data.shape) * max(data.shape)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What an engine says of itself, so that nothing else need know which one it is.

    Attributes
    ----------
    lazy_fields
        The kinds of `Field` that it takes as they are. Any other comes as a full array.
    is_general
        Whether it takes gaps, uneven noise and kernels over a map.
    projects
        Whether to run it on a projection of the data, when the kernels are smooth enough for that to pay.
    is_preconditioned
        Whether it iterates under a preconditioner, which gives training a bound or a Vecchia likelihood to step on.
    minimises_its_estimate
        Whether training must descend on one estimate from the very start, as the published method does.
    largest_product
        The operations in its largest product of matrices, which says whether the host's threads are worth using.
    """

    lazy_fields: tuple[type[Field], ...] = (TrainField,)
    is_general: bool = True
    projects: bool = False
    is_preconditioned: bool = False
    minimises_its_estimate: bool = False
    largest_product: Callable[[Observations], float] = product_along_an_axis


class Engine(Protocol):
    """An immutable set of options for one method. It has ``traits`` where they differ from the defaults."""

    @property
    def name(self) -> str: ...

    def prepare(self, data: Observations, seed: int, executor: Any = None) -> Solver:
        """Return a solver, or raise InputError for data that this engine cannot take."""


def traits_of(engine: Engine) -> Traits:
    """Return what an engine says of itself."""
    return getattr(engine, "traits", Traits())


@dataclass(frozen=True)
class Route:
    """An engine that has settled how it will solve one problem, and its methods in plain words."""

    engine: Engine
    solve: str
    variance: str


def route_of(engine: Engine, data: Observations, covariance: Covariance) -> Route:
    """Return how an engine will solve. One with several ways has a method ``route``, which chooses among them."""
    if hasattr(engine, "route"):
        return cast(Route, engine.route(data, covariance))
    return Route(engine, f"the {engine.name} engine", "the same engine")


class Competing(Engine, Protocol):
    """An engine that ``engine="auto"`` may choose."""

    def cost(self, data: Observations, covariance: Covariance, effort: Effort) -> float:
        """Estimate the operations in an evaluation and the variance after it; infinity if it should not be chosen.

        With the effort ``"full"``, only the likelihood will be asked for. The figure depends on the problem alone, and
        on whether its field fits in memory, so that one call gives one answer on any machine that has the room.
        """


@runtime_checkable
class Limited(Protocol):
    """A solution whose engine has a limit of precision that can hold training back."""

    @property
    def barrier_notice(self) -> str:
        """Why a fit that ends here has not converged, if that limit stopped it; else ''."""
