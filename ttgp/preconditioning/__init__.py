"""Preconditioners: each transforms the covariance to nearly the identity, and bounds its log-determinant."""
