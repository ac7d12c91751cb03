"""What the iterative tensor-train methods return."""

from dataclasses import dataclass

from ttgp.krylov.result import Result
from ttgp.tt.tensor import TensorTrain


@dataclass(frozen=True)
class TrainResult(Result[TensorTrain]):
    """A train from `amen_solve` or `amen_sum`; ``iterations`` counts sweeps.

    Attributes
    ----------
    residual : float
        The true ``‖Ax - b‖ / ‖b‖`` of a solve, or the relative error of a sum.
    """

    residual: float


@dataclass(frozen=True)
class CrossResult(Result[TensorTrain]):
    """A train from `cross`; ``iterations`` counts sweeps.

    Attributes
    ----------
    error : float
        The relative error in the Frobenius norm, estimated on random entries that the train was not built from.
    evaluations : int
        The number of entries asked of the function.
    """

    error: float
    evaluations: int
