"""Fréchet derivatives of quadratic forms: from one Lanczos run, or from runs on block operators."""
