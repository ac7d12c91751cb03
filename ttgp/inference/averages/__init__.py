"""Weighted averages of the posterior, and their errors."""
