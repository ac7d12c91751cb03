"""Gaussian processes on grids."""

from ttgp.errors import AccuracyWarning, BackendError, ConvergenceError, InputError
