"""Matrix functions, their Fréchet derivatives and their traces, for tensor trains and dense matrices alike."""

from ttgp.krylov.frechet.forms import frechet_quadratic
from ttgp.krylov.funm import funm_multiply, funm_quadratic
from ttgp.krylov.result import Result, TraceResult
from ttgp.krylov.trace import estimate_trace

__all__ = ["Result", "TraceResult", "estimate_trace", "frechet_quadratic", "funm_multiply", "funm_quadratic"]
