"""A model and its data, handed to an engine: the likelihood, the solve and the diagnostics."""
