"""Whiteners: each makes the covariance nearly the identity, and bounds its log-determinant."""
