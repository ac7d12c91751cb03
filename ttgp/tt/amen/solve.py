"""The entry points for solving ``A x = b`` in tensor-train format by AMEn. `sweeps` has the method."""

from collections.abc import Iterator
from dataclasses import dataclass

from ttgp.checks import check_count
from ttgp.errors import ConvergenceError, InputError
from ttgp.krylov.result import Result
from ttgp.tt.amen.iteration import LinearSystem
from ttgp.tt.checks import check_accuracy
from ttgp.tt.implicit import Explicit
from ttgp.tt.operator import TTOperator
from ttgp.tt.tensor import TensorTrain

_REMEDIES = {
    "rank": "The ranks reached max_rank: raise it, or loosen tol.",
    "sweeps": "Raise max_sweeps, restart from this error's result.value with x0=, or loosen tol.",
    "stalled": "The operator is singular, or too ill-conditioned for this precision: loosen tol, or use float64.",
    "local": "Raise local_steps or leave it out, or loosen tol.",
    "memory": "The ranks outgrew the memory: loosen tol, or set max_rank.",
}


@dataclass(frozen=True)
class TrainResult(Result[TensorTrain]):
    """A train from `amen_solve` or `amen_sum`; ``iterations`` counts sweeps.

    Attributes
    ----------
    value, converged, iterations
        As in `ttgp.krylov.Result`.
    residual : float
        The true ``‖Ax - b‖ / ‖b‖`` of a solve, or the relative error of a sum.
    """

    residual: float


def amen_solve(
    A: TTOperator,
    b: TensorTrain,
    tol: float = 1e-8,
    *,
    x0: TensorTrain | None = None,
    max_rank: int | None = None,
    max_sweeps: int = 60,
    local_steps: int | None = None,
    seed: int = 0,
) -> TrainResult:
    """Solve ``A x = b`` by the alternating minimal energy method, which finds the ranks as it goes.

    Local systems are preconditioned automatically. A may be nonsymmetric or indefinite.

    Parameters
    ----------
    A : TTOperator
        Square.
    b : TensorTrain
        Of A's column shape (n_1, ..., n_D).
    tol : float
        The bound on the true residual ``‖Ax - b‖ / ‖b‖``.
    x0 : TensorTrain, optional
        A warm start.
    max_rank, max_sweeps : int
        Limits on the solution's ranks and on the passes over its cores.
    local_steps : int, optional
        A limit on the iterations of each local solve. About 10 makes sweeps much cheaper where ranks are large
        and ``tol`` is loose. By default each is solved to the accuracy that ``tol`` needs.
    seed : int
        Seeds the first approximation of the residual.

    Returns
    -------
    TrainResult
        ``value`` is x, and ``residual`` its true residual.

    Raises
    ------
    ConvergenceError
        If the residual stays above ``tol``. Its ``result`` holds the best solution found.

    Examples
    --------
    >>> import numpy as np
    >>> T, I = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1), np.eye(8)
    >>> A = TTOperator.from_kronecker([[T, I, I], [I, T, I], [I, I, T]])
    >>> amen_solve(A, TensorTrain.ones((8, 8, 8)), tol=1e-6).residual <= 1e-6
    True
    """
    if not isinstance(A, TTOperator):
        raise InputError(f"A must be a TTOperator, not a {type(A).__name__}.")
    A.check_operand(b, "b")
    if x0 is not None:
        A.check_operand(x0, "x0")
    check_accuracy(tol, max_rank, allow_zero=False)
    check_count(max_sweeps, "max_sweeps")
    if local_steps is not None:
        check_count(local_steps, "local_steps")
    system = LinearSystem(A._explicit, b._explicit, tol, A.is_symmetric(), max_rank, local_steps, seed)
    attempt = system.solve(None if x0 is None else x0._explicit, max_sweeps)
    x = TensorTrain._of(attempt.solution.rescaled(), b.backend)
    result = TrainResult(x, attempt.stop == "converged", attempt.sweeps, attempt.residual)
    if not result.converged:
        problem = (
            f"amen_solve did not converge: after {attempt.sweeps} sweeps the residual is {attempt.residual:.2g} "
            f"at rank {max(x.ranks)}, above tol={tol:g}."
        )
        cut_short = local_steps is not None and attempt.stop == "stalled"
        raise ConvergenceError(problem, _REMEDIES["local" if cut_short else attempt.stop], result)
    return result


def sweep_columns(A: TTOperator, B: TTOperator, max_rank: int, local_steps: int) -> Iterator[TTOperator]:
    """Yield ever better solutions of ``A X = B``, one for each sweep of AMEn. A is symmetric, and B is not zero."""
    backend = B.backend
    rhs = Explicit([backend.xp.reshape(core, (core.shape[0], -1, core.shape[3])) for core in B.cores], backend)
    system = LinearSystem(A._explicit, rhs, backend.eps, True, max_rank, local_steps)
    sweeper = system.start()
    while True:
        yield B._like(system.sweep(sweeper).rescaled())


class Sweeps:
    """AMEn on a symmetric ``A x = b``, one sweep at a time, for a caller that has its own rule for stopping."""

    def __init__(self, A: TTOperator, b: TensorTrain, max_rank: int) -> None:
        self._system = LinearSystem(A._explicit, b._explicit, b.backend.eps, True, max_rank)
        self._sweeper = self._system.start()

    def advance(self, local_steps: int) -> tuple[TensorTrain, float]:
        """Sweep once, and return x with a rough forecast of its relative residual."""
        self._sweeper.solver.steps = local_steps
        solution = self._system.sweep(self._sweeper)
        return TensorTrain._of(solution.rescaled(), solution.backend), self._sweeper.expected_residual

    def residual(self) -> float:
        """Return the true relative residual of the last x, which costs about as much as a sweep."""
        return self._system.residual(self._sweeper.solution())
