"""The parameters of one model."""
