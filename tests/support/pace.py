"""How fast this machine is, so that a benchmark can scale its targets."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

_USUAL = 0.10  # The work below takes so many seconds on the two-core EPYC for which the targets are set.


def pace(repeats=5):
    """Return how many times as long this machine takes over indexed reads, small factorisations and products."""
    rng, seconds = np.random.default_rng(0), []
    values, matrix = rng.random(1 << 20), rng.random((600, 600))
    indices = rng.integers(len(values), size=(200, 96, 96))
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            stack = values.take(indices)
            np.linalg.cholesky(stack @ stack.mT + np.eye(96))
            matrix @ matrix
            np.sort(values)
            seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)) / _USUAL
