"""Hutchinson's estimator: tr f(A) = E[z' f(A) z], for random probes z with E[z z'] = I.

Each form comes from a Krylov run, which makes this stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017).
"""

from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.special

from ttgp.checks import check_count
from ttgp.errors import ConvergenceError
from ttgp.krylov.dense import as_matrix
from ttgp.krylov.functions import Scalar, as_function
from ttgp.krylov.funm import quadratic_form
from ttgp.krylov.options import Krylov, Options
from ttgp.krylov.result import Result, TraceResult
from ttgp.protocols import HostArray

ProbeRank: TypeAlias = int | Literal["full"]

_SIGMAS = 3  # The standard error is scaled so that this many of it cover the error as often as for a normal estimate.


def estimate_trace(
    f: str | Scalar,
    A: Any,
    probes: int = 30,
    seed: int | None = 0,
    *,
    probe_rank: ProbeRank = 1,
    tol: float = 1e-6,
    krylov: Krylov = "polynomial",
    max_steps: int | None = None,
    rounding: float | None = None,
    max_rank: int | None = None,
) -> TraceResult:
    """Estimate the trace of f(A) as the mean of z' f(A) z over Hutchinson probes z.

    Parameters
    ----------
    f : str or callable
        As in `funm_multiply`.
    A : TTOperator, or array (n, n)
    probes : int
        How many. The standard error falls as the inverse of its root.
    seed : int or None
        The same seed gives the same probes, and more probes extend the sequence.
    probe_rank : int or "full"
        The rank of the probes of a TTOperator, whose cores are random signs. Rank one is cheapest, but its
        variance can grow as 3^D. ``"full"`` draws a sign for every cell, as is always done for a dense matrix.
    tol : float
        The relative error of each form.
    krylov, max_steps, rounding, max_rank
        As in `funm_multiply`, whose errors it raises too.

    Returns
    -------
    TraceResult
        With ``value`` and ``stderr``. The latter allows for few probes, and for the long tail of those of low rank.

    Examples
    --------
    >>> round(estimate_trace("inv", np.diag([1.0, 2.0, 4.0]), probes=3).value, 6)
    1.75
    """
    function, options = as_function(f), Options(tol, krylov, max_steps, rounding, max_rank)
    check_count(probes, "probes")
    if seed is not None:
        check_count(seed, "seed", least=0)
    if probe_rank != "full":
        check_count(probe_rank, 'probe_rank, unless it is "full",')
    matrix = as_matrix(A, "A")
    results: list[Result[float]] = []
    symmetric, drawn = matrix.is_symmetric(), []
    for rng in np.random.default_rng(seed).spawn(probes):
        probe = matrix.probe(rng, None if probe_rank == "full" else probe_rank)
        matrix.check_operand(probe, "A probe")
        if probe_rank != "full":
            drawn.append(probe)
        try:
            results.append(quadratic_form(function, matrix, probe, options, symmetric=symmetric))
        except ConvergenceError as error:
            partial = _summary([*results, error.result]) if isinstance(error.result, Result) else None
            raise ConvergenceError(f"Probe {len(results) + 1}: {error.args[0]}", error.remedy, partial) from error
    return _summary(results, matrix.probe_errors(function, drawn) if len(drawn) > 1 else None)


def mean_and_stderr(samples: HostArray) -> tuple[Any, Any]:
    """Return the mean along the first axis and its standard error, which one sample leaves infinite."""
    if len(samples) < 2:
        return samples.mean(axis=0), np.full(samples.shape[1:], np.inf)
    unit = np.abs(samples).max(axis=0).clip(np.finfo(np.float64).tiny)  # Squares of large traces would overflow.
    return samples.mean(axis=0), unit * (samples / unit).std(axis=0, ddof=1) / len(samples) ** 0.5


def widened_stderr(samples: HostArray, modelled: HostArray | None = None, limit: float | None = None) -> float:
    """Return a standard error of the mean of a few probes' forms, three of which seldom fall short of its error.

    The scatter alone does: a few samples estimate it poorly, and those of trains mostly miss a long tail.

    Parameters
    ----------
    samples : (p,)
    modelled : (p,), optional
        The same probes' errors on a model of the matrix. Their mean shows what the sample missed.
    limit : float, optional
        A value that no form can pass. Forms that scatter widely beside their distance from it have a long tail.
    """
    mean, stderr = map(float, mean_and_stderr(samples))
    if len(samples) < 2 or (stderr == 0 and modelled is None):
        return stderr
    student = float(scipy.special.stdtrit(len(samples) - 1, scipy.special.ndtr(_SIGMAS))) / _SIGMAS
    if modelled is not None:
        unexplained = min(float(mean_and_stderr(samples - modelled)[1]), stderr or np.inf)
        return max(stderr, float(np.hypot(modelled.mean(), student * unexplained)))
    # If the scatter grows with the mean, it is larger at the far end of the interval than in the sample.
    skew = 0.0 if limit is None else 2 * _SIGMAS * stderr / max(abs(mean - limit), stderr)
    return student * stderr * (1 + skew)


def _summary(results: list[Result[float]], modelled: HostArray | None = None) -> TraceResult:
    samples = tuple(result.value for result in results)
    mean, stderr = np.mean(samples), widened_stderr(np.array(samples), modelled)
    converged, steps = all(result.converged for result in results), sum(result.iterations for result in results)
    return TraceResult(float(mean), converged, steps, float(stderr), samples)
