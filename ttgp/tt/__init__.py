"""Tensor trains: arithmetic, rounding, linear systems and cross approximation."""

from ttgp.tt.operator import TTOperator
from ttgp.tt.sums import round_product, round_sum
from ttgp.tt.tensor import TensorTrain

__all__ = ["TTOperator", "TensorTrain", "round_product", "round_sum"]
