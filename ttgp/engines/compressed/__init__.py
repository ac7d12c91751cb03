"""Runs an engine on the projection of the data onto the numerical range of smooth kernels."""
