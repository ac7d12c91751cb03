"""The methods behind ``engine=``. Pass one of these objects in place of its name to change its options."""

from ttgp.engines.dense import CholeskyEngine
from ttgp.engines.iterative.engine import KroneckerEngine
from ttgp.engines.tt import TTEngine

__all__ = ["CholeskyEngine", "KroneckerEngine", "TTEngine"]
