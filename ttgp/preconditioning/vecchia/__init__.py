"""The Vecchia preconditioner: a sparse inverse Cholesky factor, from conditioning each cell on its neighbours."""
