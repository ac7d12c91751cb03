"""Fitting: from the data and the user's options to a process with trained hyperparameters, and a report."""
