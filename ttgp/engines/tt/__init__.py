"""The engine in which data, covariance and solutions stay tensor trains."""

from ttgp.engines.tt.engine import TTEngine

__all__ = ["TTEngine"]
