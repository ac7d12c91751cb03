"""Estimators of the log-determinant and its gradient."""
