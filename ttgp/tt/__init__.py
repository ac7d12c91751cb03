"""Tensor trains: arithmetic, rounding, linear systems and cross approximation."""

from ttgp.tt.amen.solve import amen_solve
from ttgp.tt.amen.sum import amen_sum
from ttgp.tt.interpolation.cross import cross
from ttgp.tt.operator import TTOperator
from ttgp.tt.results import CrossResult, TrainResult
from ttgp.tt.sums import round_product, round_sum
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
