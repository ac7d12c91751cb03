"""The user's ``fixed``, ``bounds`` and ``priors``, and the space of parameters that they leave."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.inference.problem import Problem
from ttgp.kernels.base import check_names
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training import thresholds
from ttgp.training.optimise.priors import Prior, support
from ttgp.training.scales import Scales

Interval: TypeAlias = tuple[float | None, float | None]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Space:
    """A process's free parameters, each within its bounds: angles in radians, and the others by their logarithms."""

    gp: Process
    names: Sequence[str]
    lower: HostArray
    upper: HostArray
    priors: Mapping[str, Prior]
    is_angle: NDArray[np.bool_]

    @property
    def bounds(self) -> tuple[HostArray, HostArray]:
        """The least and the greatest position."""
        return self._position(self.lower), self._position(self.upper)

    def position(self, gp: Process) -> HostArray:
        """Return the position that is nearest to a process's parameters."""
        values = gp.parameters
        return self._position(np.clip([values[name] for name in self.names], self.lower, self.upper))

    def values(self, position: HostArray) -> HostArray:
        """Return the parameters at a position. An angle that is free to turn is given between 1° and 181°."""
        values = np.where(self.is_angle, np.degrees(position), np.exp(position * ~self.is_angle))
        return np.where(self.lower < 0, (values - 1) % 180 + 1, values.clip(self.lower, self.upper))

    def rates(self, position: HostArray) -> HostArray:
        """Return how fast each parameter's logarithm changes with its coordinate."""
        return np.where(self.is_angle, 1 / np.radians(self.values(position)), 1.0)

    def process(self, position: HostArray) -> Process:
        """Return the process at a position."""
        return self.gp.with_parameters(dict(zip(self.names, self.values(position).tolist(), strict=True)))

    def _position(self, values: HostArray) -> HostArray:
        return np.where(self.is_angle, np.radians(values), np.log(np.where(self.is_angle, 1.0, values)))

    def at_bounds(self, gp: Process) -> dict[str, str]:
        """Return the side of each parameter that is on a bound."""
        values = gp.parameters
        return {
            name: side
            for name, *limits in zip(self.names, self.lower, self.upper, strict=True)
            for side, limit in zip(("lower", "upper"), limits, strict=True)
            if math.isclose(values[name], limit, rel_tol=1e-6)
        }


@dataclass(frozen=True)
class Constraints:
    """Checked constraints, keyed by parameter names or by patterns such as ``*.time.lengthscale``."""

    fixed: Mapping[str, float | None]
    bounds: Mapping[str, Interval]
    priors: Mapping[str, Prior]

    @classmethod
    def parse(cls, fixed: Any, bounds: Any, priors: Any) -> Self:
        """Check the form of the arguments, or raise InputError."""
        if not isinstance(fixed, Mapping):
            is_several = isinstance(fixed, Iterable) and not isinstance(fixed, str)
            names = list(fixed) if is_several else [] if fixed is None else [fixed]
            if not all(isinstance(name, str) for name in names):
                raise InputError(f"fixed must list parameter names or map them to values, but is {fixed!r}.")
            fixed = dict.fromkeys(names)
        for name, prior in _items(priors, "priors"):
            if not isinstance(prior, Prior) or isinstance(prior, type):
                raise InputError(
                    f"priors[{name!r}] must be a LogNormal or a frozen distribution of scipy.stats, but is {prior!r}."
                )
        return cls(
            {name: v if v is None else positive(v, f"fixed[{name!r}]") for name, v in _items(fixed, "fixed")},
            {name: _interval(pair, f"bounds[{name!r}]") for name, pair in _items(bounds, "bounds")},
            dict(priors or {}),
        )

    def unmatched(self, gp: Process) -> dict[str, list[str]]:
        """Return the keys of each argument that match none of a process's parameters."""
        names = list(gp.parameters)
        keys = {
            argument: [key for key in table if not any(_matches(name, key) for name in names)]
            for argument, table in vars(self).items()
        }
        return {argument: unknown for argument, unknown in keys.items() if unknown}

    def check(self, gp: Process) -> None:
        """Raise InputError for a key that matches none of a process's parameters."""
        for argument, keys in self.unmatched(gp).items():
            check_names(keys, gp.parameters, argument)

    def touch(self, names: Iterable[str]) -> bool:
        """Say whether the user has fixed, bounded or given a prior to any of these parameters."""
        return any(_matches(name, key) for name in names for table in vars(self).values() for key in table)

    def limits(self, name: str) -> bool:
        """Say whether a parameter is fixed or has bounds of the user's."""
        return any(_matches(name, key) for key in (*self.fixed, *self.bounds))

    @property
    def tell_terms_apart(self) -> bool:
        """Whether a constraint may apply to some terms only, so that the order of the terms matters."""
        return any(
            key != "noise_std" and not key.startswith(("*.", "term*.")) for t in vars(self).values() for key in t
        )

    def space(self, gp: Process, problem: Problem, scales: Scales) -> Space:
        """Return the free parameters of a process. Keys that match none of them are passed over."""
        gp = gp.with_parameters({name: value for name in gp.parameters if (value := _lookup(self.fixed, name))})
        kernel = problem.bind(gp)
        limits, priors = {}, {}
        for parameter in kernel.parameters:
            name = parameter.name
            if any(_matches(name, key) for key in self.fixed):
                continue
            default = scales.bounds(parameter, kernel)
            lower, upper = _overridden(default, _lookup(self.bounds, name) or (None, None))
            if parameter.kind == "angle" and not any(_matches(name, key) for key in (*self.bounds, *self.priors)):
                lower, upper = -thresholds.UNLIMITED, thresholds.UNLIMITED
            if (prior := _lookup(self.priors, name)) is not None:
                priors[name] = prior
                lower, upper = _within_support(name, prior, (lower, upper), _lookup(self.bounds, name) is None)
            if lower < upper:
                limits[name] = lower, upper
            else:
                gp = gp.with_parameters({name: lower})
        lowest, highest = np.reshape(list(limits.values()), (-1, 2)).T
        is_angle = np.array([p.kind == "angle" for p in kernel.parameters if p.name in limits], dtype=bool)
        priors = {name: priors[name] for name in priors if name in limits}
        return Space(gp, list(limits), lowest, highest, priors, is_angle)


def _matches(name: str, key: str) -> bool:
    return name == key or fnmatchcase(name, key)


def _lookup(table: Mapping[str, Value], name: str) -> Value | None:
    """Return a parameter's own entry, or else that of the last pattern that matches it."""
    if name in table:
        return table[name]
    return next((table[key] for key in reversed(list(table)) if _matches(name, key)), None)


def _items(table: Any, argument: str) -> list[tuple[str, Any]]:
    if table is None:
        return []
    if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
        raise InputError(f"{argument} must be a dict keyed by parameter names, but is {table!r}.")
    return list(table.items())


def _interval(pair: Any, where: str) -> Interval:
    problem = InputError(f"{where} must be (lower, upper) with 0 ≤ lower ≤ upper, or None for a side; it is {pair!r}.")
    try:
        lower, upper = (None if limit is None else float(limit) for limit in pair)
    except (TypeError, ValueError):
        raise problem from None
    least, most = 0.0 if lower is None else lower, math.inf if upper is None else upper
    if isinstance(pair, str) or not (0 <= least <= most and least < math.inf and most > 0):
        raise problem
    return lower, upper


def _overridden(default: tuple[float, float], given: Interval) -> tuple[float, float]:
    lower, upper = given
    least, most = (
        min(default[0], (upper or math.inf) / thresholds.WIDE),
        max(default[1], (lower or 0.0) * thresholds.WIDE),
    )
    return (
        least if lower is None else lower or least / thresholds.UNLIMITED,
        most if upper is None else upper if upper < math.inf else most * thresholds.UNLIMITED,
    )


def _within_support(name: str, prior: Prior, bounds: tuple[float, float], are_default: bool) -> tuple[float, float]:
    least, most = support(prior)
    if are_default and most > 0 and least < most:
        bounds = _overridden(bounds, (least if least > 0 else None, most if most < math.inf else None))
    lower, upper = max(bounds[0], least), min(bounds[1], most)
    if lower > upper:
        raise InputError(f"priors[{name!r}] has no density between the bounds {bounds[0]:.4g} and {bounds[1]:.4g}.")
    return lower, upper
