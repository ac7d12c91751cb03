"""The Kronecker preconditioner: one basis for each axis, from an approximate joint diagonalisation of the terms."""
