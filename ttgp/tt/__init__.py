"""Tensor trains: arithmetic, rounding, linear systems and cross approximation."""

from ttgp.tt.amen.solve import TrainResult, amen_solve
from ttgp.tt.amen.sum import amen_sum
from ttgp.tt.interpolation.cross import CrossResult, cross
from ttgp.tt.operator import TTOperator
from ttgp.tt.sums.rounded import round_product, round_sum
from ttgp.tt.tensor import TensorTrain

__all__ = [
    "CrossResult",
    "TTOperator",
    "TensorTrain",
    "TrainResult",
    "amen_solve",
    "amen_sum",
    "cross",
    "round_product",
    "round_sum",
]
