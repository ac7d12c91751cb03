"""The optimisation of one model's hyperparameters."""
