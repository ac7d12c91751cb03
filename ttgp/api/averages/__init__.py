"""Weighted averages of a prediction (block kriging). Each is a `Source`, so it is a `Prediction` in its turn."""
