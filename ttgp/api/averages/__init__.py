"""Weighted averages of a prediction, as a source of their own."""
