"""The user's ``fixed``, ``bounds`` and ``priors``, and the space of parameters that they leave."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from ttgp.checks import positive
from ttgp.errors import InputError
from ttgp.inference.problem import Problem
from ttgp.kernels.base import check_names
from ttgp.model.process import Process
from ttgp.protocols import HostArray
from ttgp.training.optimise.priors import Prior, support
from ttgp.training.scales import Scales

Interval: TypeAlias = tuple[float | None, float | None]
Value = TypeVar("Value")

_UNLIMITED = 1e12  # how far from its default a bound of zero or infinity lies
_ROOM = 1e3  # kept between a user's bound and a default one on the other side


@dataclass(frozen=True)
class Space:
    """The logarithms of a process's free parameters, each within its bounds."""

    gp: Process
    names: Sequence[str]
    lower: HostArray
    upper: HostArray
    priors: Mapping[str, Prior]

    def position(self, gp: Process) -> HostArray:
        """Return the position that is nearest to a process's parameters."""
        values = gp.parameters
        return np.asarray(np.log([values[name] for name in self.names]).clip(np.log(self.lower), np.log(self.upper)))

    def process(self, position: HostArray) -> Process:
        """Return the process at a position."""
        values = np.exp(position).clip(self.lower, self.upper)
        return self.gp.with_parameters(dict(zip(self.names, values.tolist(), strict=True)))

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

    def limits(self, name: str) -> bool:
        """Say whether a parameter is fixed or has bounds of the user's."""
        return any(_matches(name, key) for key in (*self.fixed, *self.bounds))

    @property
    def tell_terms_apart(self) -> bool:
        """Whether it matters which term comes first."""
        return any(
            key != "noise_std" and not key.startswith(("*.", "term*.")) for t in vars(self).values() for key in t
        )

    @property
    def leave_terms_free(self) -> bool:
        """Whether terms may be reordered and started anew."""
        return not self.tell_terms_apart and all(key == "noise_std" or value for key, value in self.fixed.items())

    def space(self, gp: Process, problem: Problem, scales: Scales) -> Space:
        """Return the free parameters of a process. Keys that match none of them are passed over."""
        gp = gp.with_parameters({name: value for name in gp.parameters if (value := _lookup(self.fixed, name))})
        kernel = problem.bind(gp)
        limits, priors = {}, {}
        for parameter in kernel.parameters:
            name = parameter.name
            if any(_matches(name, key) for key in self.fixed):
                continue
            default = scales.bounds(parameter, kernel, problem)
            lower, upper = _overridden(default, _lookup(self.bounds, name) or (None, None))
            if (prior := _lookup(self.priors, name)) is not None:
                priors[name] = prior
                lower, upper = _within_support(name, prior, (lower, upper), _lookup(self.bounds, name) is None)
            if lower < upper:
                limits[name] = lower, upper
            else:
                gp = gp.with_parameters({name: lower})
        lowest, highest = np.reshape(list(limits.values()), (-1, 2)).T
        return Space(gp, list(limits), lowest, highest, {name: priors[name] for name in priors if name in limits})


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
    least, most = min(default[0], (upper or math.inf) / _ROOM), max(default[1], (lower or 0.0) * _ROOM)
    return (
        least if lower is None else lower or least / _UNLIMITED,
        most if upper is None else upper if upper < math.inf else most * _UNLIMITED,
    )


def _within_support(name: str, prior: Prior, bounds: tuple[float, float], are_default: bool) -> tuple[float, float]:
    least, most = support(prior)
    if are_default and most > 0 and least < most:
        bounds = _overridden(bounds, (least if least > 0 else None, most if most < math.inf else None))
    lower, upper = max(bounds[0], least), min(bounds[1], most)
    if lower > upper:
        raise InputError(f"priors[{name!r}] has no density between the bounds {bounds[0]:.4g} and {bounds[1]:.4g}.")
    return lower, upper
