"""Whitening by regressing each cell on its neighbours: Vecchia's approximation, used as a preconditioner."""
