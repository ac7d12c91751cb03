"""Where the results of a `Prediction` come from: one solve, tiles, or averages of another source."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, Protocol

import numpy as np

from ttgp.checks import check_probability
from ttgp.engines.tt.posterior.variance import GridVariance
from ttgp.inference.conditioned import Conditioned
from ttgp.kernels.matrices import Targets
from ttgp.model.fields.base import EXPANDABLE_CELLS
from ttgp.model.fields.kinds import field_of
from ttgp.model.fields.parts import Part
from ttgp.model.forms import Form
from ttgp.model.targets.layouts import Layout
from ttgp.protocols import Array
from ttgp.tiling.solver import Role

Builder = Callable[[Targets], list[Part]]
Seeds = Sequence[np.random.SeedSequence]


class Source(Protocol):
    """The targets, the form that results take, and the means to compute them."""

    layout: Layout
    form: Form

    def layers(self, roles: Sequence[Role]) -> list[Any]:
        """Return the mean, ``std``, ``std_stderr`` or a quantile for each role, as a bare array of the caller's own."""

    def joint(self) -> "Joint":
        """Return the posterior of all the targets together."""


class Marginals(Protocol):
    """Each target's distribution in the data's units, where that is not normal."""

    @property
    def mean(self) -> Array: ...

    @property
    def std(self) -> Array: ...

    def quantile(self, probability: float, noise: Array | None = None) -> Array: ...


def ends_of(level: float, noise: bool) -> list[Role]:
    """Return the roles of the two ends of a central interval."""
    tail = (1 - check_probability(level, "level")) / 2
    return [(tail, noise), (1 - tail, noise)]


class Joint(ABC):
    """A source that rests on one solve of all the data, and so has the joint posterior of its targets.

    Subclasses say how the Gaussian field is evaluated at their targets. Their arrays include the output scales.
    `placed` lays such an array out on the grid that the user asked for.
    """

    def __init__(self, conditioned: Conditioned, layout: Layout, form: Form, std_tolerance: float | None) -> None:
        self.conditioned, self.layout, self.form, self.std_tolerance = conditioned, layout, form, std_tolerance
        self.backend, self.data = conditioned.backend, conditioned.problem.data

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, Targets) and k != "marginals"}

    @abstractmethod
    def field(self, build: Builder, *, compact: bool = False) -> Any:
        """Evaluate the parts that ``build`` returns; with ``compact``, as a train if the weights are one."""

    @abstractmethod
    def find_std(self) -> tuple[Array, Array]:
        """Compute `gaussian_std`."""

    @abstractmethod
    def find_marginals(self) -> Marginals:
        """Compute `marginals`, for data that is not Gaussian."""

    @abstractmethod
    def noise_std(self) -> Array:
        """Return the standard deviation of a new measurement's noise."""

    @abstractmethod
    def drawn(self, seeds: Seeds) -> Array:
        """Return one joint draw in the data's units for each seed."""

    @abstractmethod
    def covariance(self) -> Array:
        """Return the covariance of the wanted targets."""

    @abstractmethod
    def placed(self, array: Any) -> Any:
        """Return an array, after any leading axis of samples, on the layout's grid, with NaN where it is not wanted."""

    @property
    @abstractmethod
    def is_whole_grid(self) -> bool:
        """Whether the targets are a grid along the layout's axes, with every cell wanted."""

    @cached_property
    def gaussian_mean(self) -> Any:
        return self.field(self.conditioned.mean_parts)

    @cached_property
    def gaussian_std(self) -> tuple[Array, Array]:
        """The standard deviation, and its standard error."""
        return self.find_std()

    @cached_property
    def marginals(self) -> Marginals | None:
        return None if self.data.is_gaussian else self.find_marginals()

    @property
    def expectation(self) -> Any:
        """The mean in the data's units."""
        return self.gaussian_mean if self.marginals is None else self.marginals.mean

    @cached_property
    def trains(self) -> GridVariance | None:
        """The standard deviation and the samples as tensor trains, on a grid that exists only as one."""
        return None

    @cached_property
    def _mean_train(self) -> Any:
        return self.field(self.conditioned.mean_parts, compact=True)

    def joint(self) -> "Joint":
        return self

    def layers(self, roles: Sequence[Role]) -> list[Any]:
        named = {"mean": self._mean, "std": self._std, "std_stderr": self._std_stderr}
        return [self.placed(named[role]() if isinstance(role, str) else self._quantile(*role)) for role in roles]

    def components(self) -> list[Any]:
        """Return the mean of each term."""
        terms = (slice(r, r + 1) for r in range(len(self.conditioned.kernel.members)))
        return [self.placed(self.field(partial(self.conditioned.term_parts, terms=term))) for term in terms]

    def trend(self) -> Any:
        """Return the mean function."""
        return self.placed(self.field(self.conditioned.prior_mean_parts))

    def samples(self, seeds: Seeds) -> Any:
        """Return one joint draw for each seed."""
        return self.placed(self.trains.sample(self._mean_train, seeds) if self.trains else self.drawn(seeds))

    def alike(self, *arrays: Any) -> list[Array]:
        """Return fields as arrays that can be combined: on the host if any is lazy, and else on the backend."""
        fields = [field_of(array) for array in arrays]
        if any(field.is_lazy for field in fields):
            return [field.on_host() for field in fields]
        return [self.backend.asarray(field.whole()) for field in fields]

    def _mean(self) -> Any:
        mean = self.expectation
        if self.marginals is None and field_of(mean).is_in_memory and math.prod(mean.shape) > EXPANDABLE_CELLS:
            del self.gaussian_mean  # A copy would double the memory of so large a grid, and it is quick to find again.
            return mean
        return 1.0 * mean

    def _std(self) -> Any:
        if self.trains:
            return self.trains.std
        return 1.0 * (self.gaussian_std[0] if self.marginals is None else self.marginals.std)

    def _std_stderr(self) -> Any:
        if self.trains:
            return self.trains.std_stderr
        std, stderr = self.gaussian_std
        return 1.0 * stderr if self.marginals is None else self.marginals.std * stderr / (std + self.backend.eps**2)

    def _quantile(self, probability: float, noise: bool) -> Any:
        if self.marginals is not None:
            return self.marginals.quantile(probability, self.noise_std() if noise else None)
        if not (z := NormalDist().inv_cdf(probability)):
            return 1.0 * self.gaussian_mean
        if self.trains:
            return self.trains.quantile(self._mean_train, z, float(self.noise_std()) if noise else 0.0)
        mean, std, level = self.alike(
            self.gaussian_mean, self.gaussian_std[0], self.noise_std() if noise else np.zeros(())
        )
        return mean + z * ((std**2 + level**2) ** 0.5 if noise else std)
