"""Gaussian processes on grids: checked data, training, the posterior and its predictions."""
