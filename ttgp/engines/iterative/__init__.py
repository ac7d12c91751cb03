"""The engine named "kronecker": conjugate gradients and probes on a whitened covariance."""
