"""Fields too large to solve whole: each tile, with a halo around it, is an ordinary problem in memory."""
