"""The methods behind ``engine=``. Pass one of these objects in place of its name to change its options."""

from ttgp.engines.cholesky import CholeskyEngine
from ttgp.engines.kronecker import KroneckerEngine
from ttgp.engines.tt import TTEngine

__all__ = ["CholeskyEngine", "KroneckerEngine", "TTEngine"]
