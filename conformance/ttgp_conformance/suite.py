"""The list of checks, and a run of them on one backend."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Literal

from ttgp.backend.backend import open_backend
from ttgp.backend.registry import plugin_named
from ttgp.errors import BackendError, InputError
from ttgp_conformance import gaps, hooks, likelihood, maps, matrix_functions, trains
from ttgp_conformance.harness import EXAMPLES, Check

CHECKS: Mapping[str, Check] = MappingProxyType(
    {
        name: function
        for module in (hooks, trains, matrix_functions, likelihood, maps, gaps)
        for name, function in vars(module).items()
        if name.startswith("check_")
    }
)
"""Every check by name, the most basic first. ``CHECKS[name](backend)`` raises if the backend is at fault."""


@dataclass(frozen=True)
class Outcome:
    """What became of one check.

    Attributes
    ----------
    check : str
        Its name.
    status : {"passed", "failed", "skipped"}
        A check is skipped only when the backend cannot run on this machine.
    error : Exception or None
        Why it failed or was skipped. The notes of a failure give the problem that was drawn.
    seconds : float
        How long it took.
    """

    check: str
    status: Literal["passed", "failed", "skipped"]
    error: Exception | None = None
    seconds: float = 0.0


def run_checks(
    backend: str,
    device: str | None = None,
    dtype: str = "float64",
    *,
    checks: Iterable[str] | None = None,
    examples: int = EXAMPLES,
) -> list[Outcome]:
    """Run the suite on a backend, and return the outcome of each check.

    Parameters
    ----------
    backend, device, dtype : str
        As for `ttgp.config`. No device means the backend's default one.
    checks : iterable of str, optional
        Names from `CHECKS`; by default all of them.
    examples : int
        The problems drawn for each property. The costliest properties get a share of them.
    """
    return list(iterate_checks(backend, device, dtype, checks, examples))


def iterate_checks(
    name: str, device: str | None, dtype: str, checks: Iterable[str] | None, examples: int
) -> Iterator[Outcome]:
    """Yield each outcome as soon as it is known."""
    names = list(CHECKS if checks is None else [checks] if isinstance(checks, str) else checks)
    if unknown := [check for check in names if check not in CHECKS]:
        raise InputError(f"There is no check {unknown[0]!r}. The checks are {', '.join(CHECKS)}.")
    if examples < 1:
        raise InputError(f"examples must be at least 1, not {examples}.")
    # A mistyped name or a malformed plugin is an error. Only a missing library or device is a reason to skip.
    _ = plugin_named(name).own_hooks
    try:
        backend = open_backend(name, device, dtype)
    except BackendError as error:
        for check in names:
            yield Outcome(check, "skipped", error)
        return
    for check in names:
        start, failure = time.perf_counter(), None
        try:
            CHECKS[check](backend, examples)
        except Exception as error:
            failure = error
        yield Outcome(check, "passed" if failure is None else "failed", failure, time.perf_counter() - start)
