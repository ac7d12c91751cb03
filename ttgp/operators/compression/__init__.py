"""The numerical range of smooth kernels on each axis, and data projected onto it."""
