"""What the alternating methods return."""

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
